//! What the harness takes from the policy: codes and keys, and never its wording.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use svclb_harness::host::Policy;

use crate::support::faulty::Faulty;
use crate::support::lab::linked;
use crate::support::plans::*;
use crate::support::*;

fn reword(_: &Value, answer: &mut Value) {
    let mut text = answer.to_string();
    for (old, new) in [
        ("answers nowhere, because", "is off:"),
        (". It waits", "; later"),
        ("nftables mode", "nft"),
    ] {
        text = text.replace(old, new);
    }
    *answer = serde_json::from_str(&text).unwrap();
}

/// One Service waits, and one has the port of a pod on every address.
fn crowded() -> (Value, Vec<Value>) {
    let settings = json!({"dataPlane": "direct", "addressPool": ["192.0.2.240/31"]});
    let traefik = annotated(balancer("traefik", json!({})), &[("addresses", "nodes")]);
    let others = ["a", "b", "c"].map(|name| balancer(name, json!({})));
    (settings, [&[node(1, false), traefik][..], &others].concat())
}

#[test]
fn rewording_the_policy_changes_no_plan() {
    let (settings, objects) = crowded();
    let reworded = Policy::new(Arc::new(Faulty(reword)), settings.clone()).unwrap();
    let [usual, found] =
        [linked(&settings), reworded].map(|it| plan_with(json!({}), &it, &objects));
    assert_same(&json!(usual), &json!(found));
    let warnings = Vec::from_iter(found.services.iter().flat_map(|it| &it.warnings));
    assert_eq!(warnings, ["it waits for an address, because addressPool is full"]);
}

/// The former keeps the Services parsed between its reviews.
#[test]
fn the_linked_in_policy_plans_as_the_module_does() {
    let (settings, objects) = crowded();
    let [linked, module] =
        [linked(&settings), policy(&settings)].map(|it| plan_with(json!({}), &it, &objects));
    assert_same(&json!(linked), &json!(module));
}

fn count_keys(folder: &Path, counts: &mut BTreeMap<String, usize>) {
    for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        // The checkers must not share a mistake with what they check.
        if ["invariants", "search"].iter().any(|it| file.file_stem().unwrap() == *it) {
            continue;
        } else if file.is_dir() {
            count_keys(&file, counts);
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        let keys = text.split("\"svclb-policy/").skip(1).filter_map(|rest| rest.split_once('"'));
        keys.for_each(|(key, _)| *counts.entry(key.to_owned()).or_default() += 1);
    }
}

#[test]
fn no_key_is_spelled_out_twice() {
    let mut counts = BTreeMap::new();
    ["src", "harness/src", "node/src"].iter().for_each(|root| count_keys(&path(root), &mut counts));
    assert_eq!(counts["held"], 1);
    counts.retain(|_, count| *count > 1);
    assert_eq!(counts, BTreeMap::new());
}
