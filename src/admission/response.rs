//! The answer to a request.
//!
//! The SDK's helpers for this cannot carry warnings, so this fills in its type.

use std::fmt::Display;

use kubewarden_policy_sdk::response::ValidationResponse;
use serde_json::{Value, json};

use crate::model::warning::{Reason, Warning};

/// The API server drops warnings past 4 KiB in all.
const MAX_WARNINGS: usize = 12;

pub struct Response(ValidationResponse);

impl Response {
    pub fn untouched() -> Self {
        Self(ValidationResponse {
            accepted: true,
            message: None,
            code: None,
            mutated_object: None,
            audit_annotations: None,
            warnings: None,
        })
    }

    /// Accepts an object that looked like ours, and says why it was left alone.
    pub fn skipped(reason: impl Display) -> Self {
        Self::untouched().with_warnings(vec![format!("left untouched: {reason}").into()])
    }

    /// Accepts the object, and mutates it only if `edit` changes it. `edit` gives the warnings.
    pub fn edited(mut object: Value, edit: impl FnOnce(&mut Value) -> Vec<Warning>) -> Self {
        // As text, which takes a tenth of the memory of a copy.
        let before = object.to_string();
        let warnings = edit(&mut object);
        let after = object.to_string();
        let mutated_object = (after != before).then_some(object);
        Self(ValidationResponse { mutated_object, ..Self::untouched().0 }).with_warnings(warnings)
    }

    pub fn denied(denial: Warning) -> Self {
        let response = Self::untouched().with_reasons(std::slice::from_ref(&denial)).0;
        let (code, message) = (Some(422), Some(denial.text));
        Self(ValidationResponse { accepted: false, code, message, ..response })
    }

    fn with_warnings(mut self, mut warnings: Vec<Warning>) -> Self {
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.len() - (MAX_WARNINGS - 1);
            warnings.truncate(MAX_WARNINGS - 1);
            warnings.push(format!("{more} more warnings").into());
        }
        let signed = warnings.iter().map(|it| format!("svclb-policy: {}", it.text)).collect();
        self.0.warnings = (!warnings.is_empty()).then_some(signed);
        self.with_reasons(&warnings)
    }

    /// An audit annotation is the only part of a response that no person is shown.
    fn with_reasons(mut self, warnings: &[Warning]) -> Self {
        let reasons = Vec::from_iter(warnings.iter().filter_map(Warning::reason));
        let annotation = || [(Reason::ANNOTATION.into(), json!(reasons).to_string())].into();
        self.0.audit_annotations = (!reasons.is_empty()).then(annotation);
        self
    }

    /// Without the fields that are `null`.
    pub fn into_json(self) -> Vec<u8> {
        let mut json = json!(self.0);
        if let Value::Object(fields) = &mut json {
            fields.retain(|_, value| !value.is_null());
        }
        json.to_string().into_bytes()
    }
}
