//! The three-way [strategic merge] behind `kubectl apply` and k3s's own applies.
//!
//! [strategic merge]: https://kubernetes.io/docs/tasks/manage-kubernetes-objects/declarative-config/#how-apply-calculates-differences-and-merges-changes

use std::collections::HashMap;

use serde_json::Value;

/// Removes from `current` what `original` had and `modified` has not, and sets all that `modified`
/// has. What others added to `current` stays, unless it is in a list that is replaced whole.
pub fn three_way(original: &Value, modified: &Value, current: &Value) -> Value {
    let (Value::Object(wanted), Value::Object(stored)) = (modified, current) else {
        return modified.clone();
    };
    let mut merged = stored.clone();
    merged.retain(|key, _| wanted.contains_key(key) || original.get(key).is_none());
    for (key, value) in wanted {
        let value = match (value, &current[key]) {
            (Value::Null, _) => {
                merged.remove(key);
                continue;
            }
            (Value::Array(wanted), Value::Array(stored)) => match merge_key(key, wanted) {
                Some(by) => merge_list(by, &original[key], wanted, stored),
                None => value.clone(),
            },
            (_, stored) => three_way(&original[key], value, stored),
        };
        merged.insert(key.clone(), value);
    }
    Value::Object(merged)
}

fn merge_key(list: &str, items: &[Value]) -> Option<&'static str> {
    match list {
        "containers" | "initContainers" | "env" | "volumes" => Some("name"),
        "volumeMounts" => Some("mountPath"),
        "ports" if items.iter().all(|item| item.get("containerPort").is_some()) => {
            Some("containerPort")
        }
        _ => None,
    }
}

fn merge_list(by: &str, original: &Value, wanted: &[Value], stored: &[Value]) -> Value {
    fn index<'a>(items: &'a [Value], by: &str) -> HashMap<&'a Value, usize> {
        items.iter().enumerate().rev().map(|(at, item)| (&item[by], at)).collect()
    }
    let original = original.as_array().map_or(&[][..], Vec::as_slice);
    let (in_original, in_wanted, in_stored) =
        (index(original, by), index(wanted, by), index(stored, by));
    // Of several items with one key, the first is merged and the rest stay.
    let is_others = |at: usize, key: &Value| match in_wanted.contains_key(key) {
        true => in_stored[key] != at,
        false => !in_original.contains_key(key),
    };
    let mut others =
        stored.iter().enumerate().filter(|(at, item)| is_others(*at, &item[by])).peekable();

    let mut merged = Vec::new();
    for item in wanted {
        let Some(&at) = in_stored.get(&item[by]) else {
            merged.push(item.clone());
            continue;
        };
        // Other people's items stay in front of those that they were in front of.
        while let Some((_, other)) = others.next_if(|(other_at, _)| *other_at < at) {
            merged.push(other.clone());
        }
        let before = in_original.get(&item[by]).map_or(&Value::Null, |at| &original[*at]);
        merged.push(three_way(before, item, &stored[at]));
    }
    merged.extend(others.map(|(_, other)| other.clone()));
    merged.into()
}
