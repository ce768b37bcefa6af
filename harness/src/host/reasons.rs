//! The codes of the policy's warnings and denials. The API server shows those to no client, so they
//! are noted as the policy answers.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use svclb_policy::Reason;

use super::response::AdmissionResponse;
use crate::objects::Key;

/// By the Service or DaemonSet that was written, and each in the order of the writes.
#[derive(Clone, Default)]
pub struct Reasons(Arc<Mutex<BTreeMap<Key, Vec<Reason>>>>);

impl Reasons {
    pub(super) fn note(&self, request: &Value, response: &AdmissionResponse) {
        let listed = response.audit_annotations.as_ref().and_then(|it| it.get(Reason::ANNOTATION));
        if let Some(reasons) = listed.and_then(|it| serde_json::from_str::<Vec<Reason>>(it).ok()) {
            let text = |field: &str| request[field].as_str().unwrap_or_default();
            let mut all = self.0.lock().expect("noting does not panic");
            all.entry(Key::new(text("namespace"), text("name"))).or_default().extend(reasons);
        }
    }

    /// Those since the last call.
    pub fn take(&self) -> BTreeMap<Key, Vec<Reason>> {
        std::mem::take(&mut self.0.lock().expect("noting does not panic"))
    }
}
