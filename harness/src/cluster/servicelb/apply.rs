//! How k3s applies a DaemonSet: a three-way merge against the copy that it keeps in an annotation.

use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde_json::Value;

use crate::cluster::{defaults, merge};

const APPLIED: &str = "objectset.rio.cattle.io/applied";
/// The copy only has to say which fields were set, so its strings are cut.
pub const MAX_STRING_BYTES: usize = 64;
/// No request is larger, so no honest copy is.
const MAX_COPY_BYTES: u64 = 3 << 20;

/// The object that admission sees when k3s applies `wanted` over what is stored.
pub fn over(stored: Option<&Value>, wanted: Value) -> Value {
    let mut object = match stored {
        Some(stored) => {
            let mut merged =
                merge::three_way(&last_applied(stored).unwrap_or_default(), &wanted, stored);
            defaults::daemon_set(&mut merged);
            if merged == *stored {
                return merged;
            }
            merged
        }
        None => wanted.clone(),
    };
    object["metadata"]["annotations"][APPLIED] = encode(wanted).into();
    object
}

/// What k3s applied last, with its strings cut.
pub fn last_applied(daemon_set: &Value) -> Option<Value> {
    let bytes = BASE64_STANDARD_NO_PAD
        .decode(daemon_set["metadata"]["annotations"][APPLIED].as_str()?)
        .ok()?;
    let mut json = Vec::new();
    GzDecoder::new(&bytes[..]).take(MAX_COPY_BYTES).read_to_end(&mut json).ok()?;
    serde_json::from_slice(&json).ok()
}

fn encode(mut wanted: Value) -> String {
    cut_strings(&mut wanted);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    let compressed =
        encoder.write_all(wanted.to_string().as_bytes()).and_then(|()| encoder.finish());
    BASE64_STANDARD_NO_PAD.encode(compressed.expect("a Vec takes any bytes"))
}

fn cut_strings(value: &mut Value) {
    match value {
        Value::String(text) => text.truncate(text.floor_char_boundary(MAX_STRING_BYTES)),
        Value::Array(items) => items.iter_mut().for_each(cut_strings),
        Value::Object(fields) => fields.values_mut().for_each(cut_strings),
        _ => {}
    }
}
