//! The record of a DaemonSet that has no env left.
#![no_main]

use std::sync::LazyLock;

use serde_json::Value;
use svclb_fuzz::{Finds, check, create};

static STORED: LazyLock<Value> = LazyLock::new(|| check(create(), &Finds(None)).unwrap());

libfuzzer_sys::fuzz_target!(|text: &str| {
    for data_plane in ["proxy", "klipper"] {
        let mut payload = create();
        payload["settings"]["dataPlane"] = data_plane.into();
        payload["request"]["object"] = STORED.clone();
        payload["request"]["object"]["metadata"]["annotations"]["svclb-policy/original"] =
            text.into();
        check(payload, &Finds(None));
    }
});
