//! [JSON merge patches](https://www.rfc-editor.org/rfc/rfc7386).

use serde_json::{Map, Value};

/// The patch that turns `old` into `new`.
pub fn replacing(old: &Value, new: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, new) else { return new.clone() };
    let mut patch: Map<String, Value> = old.keys().map(|key| (key.clone(), Value::Null)).collect();
    for (key, value) in new {
        patch.insert(key.clone(), replacing(old.get(key).unwrap_or(&Value::Null), value));
    }
    patch.into()
}

/// Whether `stored` says all that `wanted` does. The API server adds defaults, also within lists,
/// and drops what is empty.
pub fn contains(stored: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(wanted) => wanted.iter().all(|(key, value)| contains(&stored[key], value)),
        Value::Array(wanted) => {
            let stored = stored.as_array().map_or(&[][..], Vec::as_slice);
            stored.len() == wanted.len() && stored.iter().zip(wanted).all(|(a, b)| contains(a, b))
        }
        wanted => stored == wanted,
    }
}
