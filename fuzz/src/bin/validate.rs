//! The whole payload. Any bytes get an answer, and JSON gets one in JSON.
#![no_main]

use serde_json::Value;
use svclb_fuzz::{Finds, check};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let answer = svclb_policy::validate(bytes, &Finds(None));
    if let Ok(payload) = serde_json::from_slice::<Value>(bytes) {
        assert!(serde_json::from_slice::<Value>(&answer).unwrap()["accepted"].is_boolean());
        if payload["request"]["kind"]["kind"] == "DaemonSet" {
            check(payload, &Finds(None));
        }
    }
});
