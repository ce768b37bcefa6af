//! A deliberately faulty policy.

use std::sync::Arc;

use serde_json::Value;
use svclb_harness::host::{Guest, Linked, Lookups};

/// The policy, with its answers tampered with. The fault gets the request and the answer.
pub struct Faulty(pub fn(&Value, &mut Value));

impl Guest for Faulty {
    fn call(
        &self,
        operation: &str,
        payload: &[u8],
        lookups: Arc<dyn Lookups>,
    ) -> anyhow::Result<Vec<u8>> {
        let mut answer = serde_json::from_slice(&Linked.call(operation, payload, lookups)?)?;
        if operation == "validate" {
            self.0(&serde_json::from_slice::<Value>(payload)?["request"], &mut answer);
        }
        Ok(serde_json::to_vec(&answer)?)
    }
}

pub fn tamper(answer: &mut Value, pointer: &str, patch: Value) {
    if let Some(place) = answer.pointer_mut(&format!("/mutated_object{pointer}")) {
        json_patch::merge(place, &patch);
    }
}

pub fn always_proxy(request: &Value, answer: &mut Value) {
    if request["subResource"] == "status" {
        answer["mutated_object"] = request["object"].clone();
        let ingress = answer.pointer_mut("/mutated_object/status/loadBalancer/ingress");
        for entry in ingress.and_then(Value::as_array_mut).into_iter().flatten() {
            entry["ipMode"] = "Proxy".into();
        }
    }
}
