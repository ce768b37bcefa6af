//! klipper-lb's five variables, separated by NUL bytes. What is rewritten must come back.
#![no_main]

use serde_json::json;
use svclb_fuzz::{Finds, check, create};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut payload = create();
    let env = &mut payload["request"]["object"]["spec"]["template"]["spec"]["containers"][0]["env"];
    for (variable, value) in env.as_array_mut().unwrap().iter_mut().zip(text.split('\0')) {
        variable["value"] = value.into();
    }
    let given = payload["request"]["object"]["spec"].clone();
    if let Some(rewritten) = check(payload.clone(), &Finds(None)) {
        payload["request"]["object"] = rewritten;
        payload["settings"] = json!({"exclude": ["*/*"]});
        assert_eq!(check(payload, &Finds(None)).unwrap()["spec"], given);
    }
});
