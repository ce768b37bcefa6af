//! `svclb status`.

use serde_json::{Value, json};
use svclb_harness::live::{self, Overview};

use crate::support::lab::*;
use crate::support::*;

fn status(lab: &mut Lab) -> anyhow::Result<Overview> {
    lab.wait(3);
    lab.run(false, |session| live::status(session, &linked(&json!({}))))
}

fn as_json(lab: &mut Lab) -> Value {
    json!(status(lab).unwrap())
}

#[test]
fn what_it_calls_free_is_what_services_can_get() {
    // The ranges overlap, and no Service draws 198.51.100.255 or 198.51.101.0.
    let ranges = ["198.51.100.254-198.51.101.2", "198.51.101.2"];
    let mut lab = Lab::with(Some(&json!({"addressPool": ranges, "dataPlane": "direct"})));
    for (used, name) in ["a", "b", "c"].into_iter().enumerate() {
        let pool = &as_json(&mut lab)["pools"][0];
        assert_eq!([&pool["used"], &pool["free"]], [used, 3 - used]);
        add(&mut lab.site, name, 80, &[]);
    }
    add(&mut lab.site, "d", 80, &[]);
    let found = as_json(&mut lab);
    assert_eq!(found["pools"][0]["free"], 0);
    assert_eq!(
        found["waiting"],
        json!([{"service": "default/d", "reason": "addressPool is full"}])
    );
}

#[test]
fn it_lists_every_address_and_writes_nothing() {
    let pools = json!({"pools": {"six": {"addresses": ["2001:db8:5::/64"]}}});
    let mut lab = Lab::guarded(pools);
    add(&mut lab.site, "late", 8080, &[("addresses", "192.0.2.240")]);
    lab.stays_closed = false;
    let found = as_json(&mut lab);
    let pooled = json!({
        "address": "192.0.2.240", "pool": "default", "service": "default/pooled",
        "ports": ["8080/TCP"], "dataPlane": "proxy", "nodes": null,
    });
    assert_eq!(found["addresses"][0], pooled);
    let text = status(&mut lab).unwrap().report().to_string();
    let text = Vec::from_iter(text.split(' ').filter(|it| !it.is_empty())).join(" ");
    let lines = [
        "default 192.0.2.240-192.0.2.240 1 0",
        "0 10000 or more",
        "192.0.2.240 default default/pooled 8080/TCP proxy unknown",
        "192.0.2.111 - default/ssh 22/TCP proxy -",
        "192.0.2.12 - default/web 80/TCP proxy -",
        "default/late Service default/pooled holds port 8080/TCP on 192.0.2.240",
    ];
    assert_mentions(text, &lines);
    assert_eq!(lab.writes, [] as [usize; 0]);
}

#[test]
fn without_the_policy_it_says_so() {
    let error = status(&mut Lab::new()).err().unwrap();
    assert_mentions(error.to_string(), &["not installed"]);
}
