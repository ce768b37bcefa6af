//! The settings. Valid ones must work.
#![no_main]

use serde_json::Value;
use svclb_fuzz::{Finds, check, create};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let answer: Value = serde_json::from_slice(&svclb_policy::validate_settings(bytes)).unwrap();
    if let (true, Ok(settings)) = (answer["valid"] == true, serde_json::from_slice(bytes)) {
        let mut payload = create();
        payload["settings"] = settings;
        check(payload, &Finds(None));
    }
});
