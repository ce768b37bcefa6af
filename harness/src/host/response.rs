//! Turns a policy's answer into the AdmissionResponse that the API server gets.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// An AdmissionResponse, with the fields that kwctl prints.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AdmissionResponse {
    /// The request's.
    pub uid: String,
    /// Whether the write may go ahead.
    pub allowed: bool,
    /// `JSONPatch`, if there is a patch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub patch_type: Option<String>,
    /// A JSON patch in base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub patch: Option<String>,
    /// Why the write was denied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
    /// For the API server's audit log.
    pub audit_annotations: Option<BTreeMap<String, String>>,
    /// For the client that made the write.
    pub warnings: Option<Vec<String>>,
}

/// What a policy answers.
#[derive(Deserialize)]
pub struct ValidationResponse {
    accepted: bool,
    message: Option<String>,
    code: Option<u16>,
    mutated_object: Option<Value>,
    audit_annotations: Option<BTreeMap<String, String>>,
    warnings: Option<Vec<String>>,
}

/// The reason for a denial.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// What the client is told.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// An HTTP status.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<u16>,
}

impl AdmissionResponse {
    /// The patch is the difference from the request's object, so what the policy drops is deleted.
    pub(super) fn new(uid: &str, object: &Value, answer: ValidationResponse) -> Result<Self> {
        let mut patch = None;
        if let Some(mutated) = &answer.mutated_object {
            ensure!(!object.is_null(), "the policy mutated a request that has no object");
            let operations = json_patch::diff(object, mutated);
            if !operations.is_empty() {
                patch = Some(BASE64_STANDARD.encode(serde_json::to_vec(&operations)?));
            }
        }
        let has_status = answer.message.is_some() || answer.code.is_some();
        Ok(Self {
            uid: uid.to_owned(),
            allowed: answer.accepted,
            patch_type: patch.as_ref().map(|_| "JSONPatch".into()),
            patch,
            status: has_status.then_some(Status { message: answer.message, code: answer.code }),
            audit_annotations: answer.audit_annotations,
            warnings: answer.warnings,
        })
    }

    pub(super) fn internal_error(uid: &str, error: &anyhow::Error) -> Self {
        let status =
            Status { message: Some(format!("internal server error: {error:#}")), code: Some(500) };
        Self { uid: uid.to_owned(), status: Some(status), ..Self::default() }
    }

    /// The object as the patch leaves it.
    pub fn patched(&self, mut object: Value) -> Result<Value> {
        if let Some(patch) = &self.patch {
            let patch: json_patch::Patch = serde_json::from_slice(&BASE64_STANDARD.decode(patch)?)?;
            json_patch::patch(&mut object, &patch)?;
        }
        Ok(object)
    }

    /// The reason for a denial, or nothing.
    pub fn message(&self) -> &str {
        self.status.as_ref().and_then(|status| status.message.as_deref()).unwrap_or_default()
    }

    /// The warnings, of which there may be none.
    pub fn warnings(&self) -> &[String] {
        self.warnings.as_deref().unwrap_or_default()
    }
}
