//! Services that are made from a copy of a stored one.

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::{ASSIGNED, Home, pinned, web};
use crate::support::generate::seeded;
use crate::support::plans::balancer;
use crate::support::*;

fn settings(general: &str) -> Value {
    let public = json!({"addresses": ["203.0.113.8/31"], "autoAssign": false});
    json!({"dataPlane": "direct", "addressPool": [general, "2001:db8:5::1-2001:db8:5::9"], "pools": {"public": public}})
}

fn statuses(home: &Home) -> BTreeMap<String, Vec<String>> {
    let names = home.0.store().services.keys().map(|key| key.name.clone());
    names.map(|name| (name.clone(), home.serves_on(&name))).collect()
}

/// A full pool that has grown, so that no Service is where a fresh draw would put it.
fn cluster_to_dump() -> Home {
    let with = |manifest, key: &str, value| {
        merged(manifest, json!({"metadata": {"annotations": {key: value}}}))
    };
    let on = |name, port: u16| balancer(name, json!({"ports": [{"port": port}]}));
    let key = "metallb.io/allow-shared-ip";
    let mut home = Home::new(&settings("192.0.2.240"));
    let batches = [
        vec![web("wiki"), with(web("front"), "svclb-policy/pool", "public")],
        vec![with(on("dns-tcp", 53), key, "dns"), with(on("dns-udp", 54), key, "dns")],
        vec![balancer("photos", json!({"ipFamilyPolicy": "PreferDualStack"}))],
        vec![
            pinned("git", "192.0.2.243", 22),
            with(on("git-web", 80), "metallb.io/address-pool", "public"),
        ],
    ];
    for (last, manifests) in (240..).zip(batches) {
        home.set(&settings(&format!("192.0.2.240-192.0.2.{last}")));
        home.apply(&manifests);
    }
    home.apply(&[web("waits")]);
    home
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn a_restore_in_any_order_gives_each_service_its_address_back(
        order in Just(Vec::from_iter(0..8)).prop_shuffle(),
        lag in 0..8_usize,
    ) {
        let dumped = cluster_to_dump();
        let services = Vec::from_iter(dumped.0.store().services.values());
        let copy = |at: &usize| merged(services[*at].json.clone(), json!({"metadata": {"uid": null}}));
        let mut home = Home::new(&settings("192.0.2.240-192.0.2.243"));
        home.0.set_list_lag(lag);
        home.apply(&Vec::from_iter(order.iter().map(copy)));
        prop_assert_eq!(statuses(&home), statuses(&dumped));
    }
}

#[test]
fn a_new_service_leaves_an_address_to_the_copy_that_comes_just_after_it() {
    let mut home = Home::new(&settings("192.0.2.240"));
    let copy =
        merged(web("restored"), json!({"metadata": {"annotations": {ASSIGNED: "192.0.2.240"}}}));
    home.apply(&[web("new"), copy]);
    assert_eq!(
        (home.serves_on("new").len(), home.serves_on("restored")),
        (0, vec!["192.0.2.240".to_owned()])
    );
}

/// The API server sends a creation that carries `assigned` to both policies, one after the other.
#[test]
fn a_second_review_of_the_creation_keeps_the_wish() {
    let settings = settings("192.0.2.224/27");
    for assigned in [Some("192.0.2.232"), None] {
        let copy =
            merged(service(json!({})), json!({"metadata": {"annotations": {ASSIGNED: assigned}}}));
        let (first, warnings) = admit_request(&settings, &request(&copy, None), Some(&[]));
        let proposed = first["metadata"]["annotations"]["svclb-policy/proposed"].as_str().unwrap();
        assert_eq!((proposed.starts_with("192.0.2.232 "), warnings.len()), (assigned.is_some(), 0));
        assert_same(&first, &admit_request(&settings, &request(&first, None), Some(&[])).0);
    }
}

#[test]
fn a_copy_remembers_its_address_through_failing_lookups_and_takes_only_one() {
    let mut home = Home::new(&settings("192.0.2.224/27"));
    home.0.set_lookups_fail(true);
    home.apply(&[merged(
        web("a"),
        json!({"metadata": {"annotations": {ASSIGNED: "192.0.2.232,192.0.2.233"}}}),
    )]);
    home.after(|cluster| cluster.set_lookups_fail(false));
    assert_eq!(home.serves_on("a"), ["192.0.2.232"]);
}
