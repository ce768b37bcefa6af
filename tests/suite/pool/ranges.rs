//! Source ranges that kube-proxy does not enforce.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::objects::{Endpoints, Service};

use super::{Home, web};
use crate::support::lab::Lab;
use crate::support::plans::{self, balancer};
use crate::support::*;

const ANNOTATION: &str = "service.beta.kubernetes.io/load-balancer-source-ranges";

fn in_the_annotation(list: &str) -> Value {
    merged(web("a"), json!({"metadata": {"annotations": {ANNOTATION: list}}}))
}

fn of_one_family(pin: Option<&str>) -> Value {
    let ranges = ["10.0.0.0/8"];
    balancer(
        "a",
        json!({"ipFamilyPolicy": "RequireDualStack", "loadBalancerSourceRanges": ranges, "loadBalancerIP": pin}),
    )
}

fn settings(data_plane: &str) -> Value {
    json!({"dataPlane": data_plane, "addressPool": ["192.0.2.240", "2001:db8:5::1"]})
}

#[rstest]
#[case::annotated(in_the_annotation("10.0.0.0/8"))]
#[case::one_family(of_one_family(None))]
#[case::asks_for_vip(annotated(in_the_annotation("10.0.0.0/8"), &[("ip-mode", "VIP")]))]
fn an_address_of_its_own_is_never_left_to_kube_proxy(
    #[case] manifest: Value,
    #[values("direct", "proxy", "reserve", "klipper")] data_plane: &str,
) {
    let mut home = Home::new(&settings(data_plane));
    home.0.apply_service(&Service::new(manifest).unwrap()).unwrap();
    let mut modes = Vec::new();
    let mut watch = |cluster: &svclb_harness::cluster::Cluster| {
        modes.extend(
            cluster.store().services[&"a".into()].ingress().iter().map(|it| it.ip_mode.clone()),
        )
    };
    home.0.settle_watching(&mut watch).unwrap();
    modes.dedup();
    assert_eq!(modes, [Some("Proxy".to_owned())]);
    assert_mentions(home.then(|_| Ok(())), &["enters the svclb pod, which enforces them"]);

    home.0.set_lookups_fail(true);
    let said = home.after(|cluster| cluster.restart_k3s());
    assert!(!said.contains("PodDeleted"), "{said}");
}

#[rstest]
#[case::everyone_is_allowed(in_the_annotation("0.0.0.0/0"))]
#[case::it_has_no_address_in_the_other_family(of_one_family(Some("192.0.2.240")))]
fn where_nobody_would_slip_through_the_status_stays_as_it_is(#[case] manifest: Value) {
    let mut home = Home::new(&settings("proxy"));
    home.apply(&[manifest]);
    assert_eq!(home.service("a").ingress()[0].ip_mode.as_deref(), Some("VIP"));
}

#[test]
fn on_the_nodes_the_write_the_plan_and_verify_say_what_is_open() {
    let (manifest, open) = (in_the_annotation("10.0.0.0/8"), "open to clients outside them");
    let mut home = Home::new(&json!({}));
    assert_mentions(home.apply(std::slice::from_ref(&manifest)), &[open]);
    assert_eq!(home.service("a").ingress()[0].ip_mode.as_deref(), Some("VIP"));

    let plan = plans::plan(json!({}), &[plans::node(1, false), manifest]);
    assert_mentions(plan.services[0].warnings.concat(), &[open]);

    let mut lab = Lab::with(Some(&json!({})));
    let ranges = json!({"metadata": {"annotations": {ANNOTATION: "10.0.0.0/8"}}});
    lab.site.cluster.patch_service(&"web".into(), &ranges).unwrap();
    lab.wait(2);
    assert_mentions(
        lab.verify().1,
        &["unknown  traffic: clients outside its source ranges are served on 192.0.2.11"],
    );
}

#[test]
fn verify_calls_an_open_address_of_its_own_broken() {
    let mut lab = Lab::with(Some(&settings("direct")));
    let manifest = balancer("a", json!({"ports": [{"port": 81}]}));
    lab.site.cluster.apply_service(&Service::new(manifest).unwrap()).unwrap();
    lab.site.cluster.set_endpoints(&"a".into(), Endpoints::on(["node1"]));
    lab.wait(2);
    // As release 0.4 left it: the status is VIP beside these ranges.
    lab.site.cluster.set_servicelb_off(true);
    lab.site.cluster.set_policy_down(true);
    let ranges = json!({"metadata": {"annotations": {ANNOTATION: "198.51.100.0/24"}}});
    lab.site.cluster.patch_service(&"a".into(), &ranges).unwrap();
    lab.site.cluster.set_policy_down(false);
    assert_mentions(
        lab.verify().1,
        &["BROKEN   traffic: clients outside its source ranges are served on 192.0.2.240"],
    );
}
