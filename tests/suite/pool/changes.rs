//! Edits and new settings that could cost a running Service its address, or open it.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::Kind;
use svclb_harness::objects::{Endpoints, Service};
use svclb_harness::preview;

use super::{Home, NODES, NOWHERE, five, granted, pinned, pool, web};
use crate::support::lab::Lab;
use crate::support::*;

#[test]
fn a_service_that_was_excluded_gets_its_address_back() {
    let mut home = Home::new(&five());
    home.apply(&[web("a")]);
    let own = home.serves_on("a");
    home.set(&merged(five(), json!({"exclude": ["*/a"]})));
    assert_eq!(home.serves_on("a"), NODES);
    home.set(&five());
    assert_eq!(home.serves_on("a"), own);
}

#[test]
fn a_pin_still_counts_when_the_annotation_beside_it_goes() {
    let mut home = Home::new(&granted());
    home.apply(&[annotated(pinned("a", "192.0.2.111", 80), &[("addresses", "192.0.2.111")])]);
    home.set(&json!({}));
    home.annotate("a", "svclb-policy/addresses", None);
    assert_eq!(home.serves_on("a"), NOWHERE);
}

#[rstest]
fn a_pin_is_judged_with_the_ignored_annotation_that_it_brings_to_life(
    #[values("proxy", "direct")] data_plane: &str,
    #[values("kube-vip.io/loadbalancerIPs", "lbipam.cilium.io/ips")] key: &str,
) {
    let with = |entry| merged(pool(&[entry]), json!({"dataPlane": data_plane}));
    let mut home = Home::new(&with("192.0.2.240"));
    home.apply(&[web("a")]);
    home.set(&with("192.0.2.240-192.0.2.242"));
    home.apply(&[pinned("holder", "192.0.2.242", 80)]);
    home.annotate("a", key, Some("192.0.2.241,192.0.2.242"));

    let pin = json!({"spec": {"loadBalancerIP": "192.0.2.241"}});
    let denial = home.0.patch_service(&"a".into(), &pin).unwrap_err();
    assert_mentions(denial.to_string(), &["default/holder holds port 80/TCP on 192.0.2.242"]);
    assert_eq!(home.serves_on("a"), ["192.0.2.240"]);

    home.then(|cluster| cluster.delete_service(&"holder".into()));
    home.patch("a", pin);
    assert_eq!(home.serves_on("a"), ["192.0.2.241", "192.0.2.242"]);
}

#[test]
fn a_service_that_is_deleted_while_its_finalizer_is_out_leaves_no_daemon_set() {
    let mut home = Home::new(&five());
    home.apply(&[web("a")]);
    home.0.patch_service(&"a".into(), &json!({"spec": {"ports": [{"port": 81}]}})).unwrap();
    assert_eq!(home.service("a").metadata.finalizers, None);
    home.then(|cluster| cluster.delete_service(&"a".into()));
    assert!(home.0.store().daemon_sets.is_empty());
}

#[test]
fn a_replacement_that_changes_nothing_else_leaves_k3s_its_finalizer() {
    let mut home = Home::new(&five());
    let manifest = Service::new(web("a")).unwrap();
    home.then(|cluster| cluster.replace_service(&manifest));
    home.then(|cluster| cluster.replace_service(&manifest));
    home.then(|cluster| cluster.delete_service(&"a".into()));
    assert!(home.0.store().daemon_sets.is_empty());
}

#[test]
fn a_key_with_a_capital_opens_nothing() {
    let mut home = Home::new(&granted());
    home.0.set_policy_down(true);
    home.apply(&[annotated(web("a"), &[("Addresses", "192.0.2.111")])]);
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!(home.serves_on("a"), NOWHERE);
}

fn running() -> Value {
    json!({"addressPool": ["192.0.2.240-192.0.2.241"], "certificates": {"*/*": "tls"}})
}

#[test]
fn a_service_that_loses_its_certificate_is_not_left_to_kube_proxy() {
    let mut home = Home::new(&running());
    home.apply(&[annotated(pinned("a", "192.0.2.240", 443), &[("tls-ports", "443")])]);
    home.set(&pool(&["192.0.2.240"]));
    assert_eq!(home.service("a").ingress()[0].ip_mode.as_deref(), Some("Proxy"));
}

/// Two Services with TLS on one port, of which klipper-lb could serve only the first.
fn two_on_one_port() -> Lab {
    let mut lab = Lab::with(Some(&running()));
    for (name, address) in [("a", "192.0.2.240"), ("b", "192.0.2.241")] {
        let service = annotated(pinned(name, address, 443), &[("tls-ports", "443")]);
        lab.site.cluster.apply_service(&Service::new(service).unwrap()).unwrap();
        lab.site.cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
    }
    lab.wait(2);
    assert_eq!(lab.listed(Kind::DaemonSet).len(), 4);
    lab
}

#[rstest]
#[case::narrowed(pool(&["192.0.2.240"]), &["1 Service would answer nowhere: default/b", "widen addressPool"])]
#[case::moved(pool(&["192.0.2.224/29"]), &["nowhere: default/a, default/b", "443/TCP on 192.0.2.241"])]
#[case::no_certificate(json!({"certificates": {"*/*": null, "*/a": "tls"}}), &["nowhere: default/b", "name its Secret"])]
#[case::no_proxy(json!({"dataPlane": "klipper"}), &["nowhere: default/a, default/b", "only a proxy can end TLS"])]
#[case::excluded(json!({"exclude": ["*/b"]}), &["address of the nodes: default/b", "lose TLS: default/b"])]
fn install_refuses_to_take_away_what_a_service_has_today(
    #[case] change: Value,
    #[case] words: &[&str],
) {
    let settings = merged(running(), change);
    two_on_one_port().assert_undone(&[&["Refused"], words].concat(), |lab| lab.install(&settings));
}

#[test]
fn mutate_shows_the_daemon_set_on_the_address_that_the_pool_gives() {
    let previews = preview::admit(&plans::snapshot(&[web("a")]), &policy(&pool(&["192.0.2.240"])));
    let daemon_set = previews.unwrap().remove(1).after.unwrap();
    assert_eq!(pod_spec(&daemon_set)["containers"][0]["ports"][0]["hostIP"], "192.0.2.240");
}

#[test]
fn install_tests_the_traffic_of_an_address_from_the_pool_and_names_the_settings_that_it_drops() {
    let mut lab = Lab::with(Some(&merged(running(), json!({"stats": true}))));
    let service = Service::new(pinned("a", "192.0.2.240", 443)).unwrap();
    lab.site.cluster.apply_service(&service).unwrap();
    lab.site.cluster.set_endpoints(&"a".into(), Endpoints::on(["node1"]));
    lab.wait(2);
    lab.assert_done(|lab| lab.install(&running()));
    assert_mentions(&lab.said, &["go back to their defaults: stats."]);
    let own = lab.said.split("Converting default/a").nth(1).unwrap().split("Converting").next();
    assert_mentions(own.unwrap(), &["192.0.2.240:443"]);
    let registry = lab.run(true, svclb_harness::live::installed_registry).unwrap();
    assert_eq!(registry.as_deref(), Some(lab.registry));
}

#[test]
fn a_service_that_waits_behind_one_on_every_address_is_broken() {
    let mut lab = Lab::with(Some(&five()));
    lab.site.cluster.apply_service(&Service::new(web("blog")).unwrap()).unwrap();
    lab.wait(2);
    let (broken, report) = lab.verify();
    assert_eq!(broken, 1, "{report}");
    assert_mentions(report, &["default/web holds 80/TCP", "svclb-policy/addresses=pool"]);
}
