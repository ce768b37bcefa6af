//! Runs the policy as policy-server does: a request and the settings go in, lookups are answered,
//! and an AdmissionResponse with a JSON patch comes out.

mod guest;
mod lookups;
mod reasons;
mod response;
mod wapc;
mod wasm;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use svclb_policy::pools::Pools;

pub use self::guest::{Guest, Linked};
pub use self::lookups::{ListCache, Lookups, NoAccess, Objects, Selector};
pub(crate) use self::lookups::{ParsedServices, api_service};
pub(crate) use self::reasons::Reasons;
pub use self::response::{AdmissionResponse, Status};
pub use self::wasm::Module;

/// A guest, and settings that it has accepted.
#[derive(Clone)]
pub struct Policy {
    guest: Arc<dyn Guest>,
    settings: Value,
    reasons: Option<Reasons>,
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
        Ok(Self { guest, settings, reasons: None })
    }

    /// The same guest under other settings.
    pub fn with_settings(&self, settings: Value) -> Result<Self> {
        Self::new(Arc::clone(&self.guest), settings)
    }

    /// The same policy, and the reasons that it gives from now on.
    pub(crate) fn noting_reasons(&self) -> (Self, Reasons) {
        let reasons = Reasons::default();
        (Self { reasons: Some(reasons.clone()), ..self.clone() }, reasons)
    }

    /// The settings, as they were given.
    pub fn settings(&self) -> &Value {
        &self.settings
    }

    /// As `svclb-node` reads them.
    pub(crate) fn pools(&self) -> Result<Pools> {
        let part = Value::from(svclb_node::Settings::part_of(&self.settings));
        Pools::from_settings(&part.to_string()).map_err(anyhow::Error::msg)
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
        let response =
            review().unwrap_or_else(|error| AdmissionResponse::internal_error(uid, &error));
        self.reasons.iter().for_each(|reasons| reasons.note(request, &response));
        response
    }
}
