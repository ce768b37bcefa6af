//! Runs the policy as policy-server does: a request and the settings go in, lookups are answered,
//! and an AdmissionResponse with a JSON patch comes out.

mod guest;
mod lookups;
mod response;
mod wapc;
mod wasm;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::guest::{Guest, Linked};
pub(crate) use self::lookups::api_service;
pub use self::lookups::{ListCache, Lookups, NoAccess, Objects, Selector};
pub use self::response::{AdmissionResponse, Status};
pub use self::wasm::Module;

/// A guest, and settings that it has accepted.
#[derive(Clone)]
pub struct Policy {
    guest: Arc<dyn Guest>,
    settings: Value,
}

impl Policy {
    /// Fails with the policy's own message if it refuses the settings.
    pub fn new(guest: Arc<dyn Guest>, settings: Value) -> Result<Self> {
        #[derive(Deserialize)]
        struct SettingsValidationResponse {
            valid: bool,
            message: Option<String>,
        }

        let answer =
            guest.call("validate_settings", &serde_json::to_vec(&settings)?, Arc::new(NoAccess))?;
        let answer: SettingsValidationResponse =
            serde_json::from_slice(&answer).context("the module's answer makes no sense")?;
        if !answer.valid {
            bail!(answer.message.unwrap_or_else(|| "invalid settings".into()));
        }
        Ok(Self { guest, settings })
    }

    /// The same guest under other settings.
    pub fn with_settings(&self, settings: Value) -> Result<Self> {
        Self::new(Arc::clone(&self.guest), settings)
    }

    /// The settings, as they were given.
    pub fn settings(&self) -> &Value {
        &self.settings
    }

    /// The namespace that the settings say ServiceLB writes to.
    pub fn namespace(&self) -> &str {
        self.settings["namespace"].as_str().unwrap_or("kube-system")
    }

    /// Reviews an AdmissionRequest. A trap is a denial, as it is in policy-server.
    pub fn review(&self, request: &Value, lookups: Arc<dyn Lookups>) -> AdmissionResponse {
        #[derive(Serialize)]
        struct Payload<'a> {
            request: &'a Value,
            settings: &'a Value,
        }

        let uid = request["uid"].as_str().unwrap_or_default();
        let review = || {
            let payload = serde_json::to_vec(&Payload { request, settings: &self.settings })?;
            let answer = self.guest.call("validate", &payload, lookups)?;
            AdmissionResponse::new(uid, &request["object"], serde_json::from_slice(&answer)?)
        };
        review().unwrap_or_else(|error| AdmissionResponse::internal_error(uid, &error))
    }
}
