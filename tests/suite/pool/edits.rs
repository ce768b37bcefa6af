//! Every way to spell a choice of addresses, to take it away, and to edit the families.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::Refusal;
use svclb_harness::objects::{Endpoints, Service};

use super::{Home, NODES, granted, pinned, pool, web};
use crate::support::lab::Lab;
use crate::support::plans::balancer;
use crate::support::*;

const A: &str = "192.0.2.240";
const B: &str = "192.0.2.241";
const SIX: &str = "2001:db8:5::1";

const FIELD: &str = "loadBalancerIP";
const OURS: &str = "svclb-policy/addresses";

fn naming(key: &str, value: Option<&str>) -> Value {
    match key {
        FIELD => json!({"spec": {key: value}}),
        _ => json!({"metadata": {"annotations": {key: value}}}),
    }
}

fn dual(name: &str) -> Value {
    balancer(name, json!({"ipFamilyPolicy": "PreferDualStack"}))
}

impl Home {
    #[track_caller]
    fn denial_of(&mut self, name: &str, patch: &Value) -> String {
        match self.0.patch_service(&name.into(), patch) {
            Err(Refusal::Denied(message)) => message,
            other => panic!("not denied: {other:?}"),
        }
    }

    /// Then has k3s write the status, and start the pods again.
    fn in_an_outage(&mut self, name: &str, patch: &Value) {
        self.0.set_policy_down(true);
        self.patch(name, patch.clone());
        self.after(|cluster| cluster.set_policy_down(false));
        self.after(|cluster| cluster.set_endpoints(&name.into(), Endpoints::on(["node11"])));
        self.then(|cluster| cluster.rollout_restart(&name.into()));
    }
}

#[rstest]
fn a_typo_in_any_spelling_is_denied_and_if_stored_costs_nothing(
    #[values(
        OURS,
        "metallb.io/loadBalancerIPs",
        "metallb.universe.tf/loadBalancerIPs",
        "kube-vip.io/loadbalancerIPs",
        "lbipam.cilium.io/ips",
        "io.cilium/lb-ipam-ips"
    )]
    key: &str,
    #[values("192.0.2.24l", "192.0.3.241", "2001:db8:5::1")] typo: &str,
    #[values(None, Some("192.0.2.240,192.0.2.241"))] advertised: Option<&str>,
) {
    let mut home = Home::new(&pool(&[A, B, SIX]));
    let manifest = merged(web("a"), naming("svclb-policy/advertise", advertised));
    home.apply(&[merged(manifest, naming(key, Some(&format!("{A},{B}"))))]);
    let mistyped = naming(key, Some(&format!("{A},{typo}")));
    assert_mentions(home.denial_of("a", &mistyped), &[key, typo]);
    home.in_an_outage("a", &mistyped);
    assert_eq!(home.service("a").listed().collect::<Vec<_>>(), [A, B]);
    assert_eq!(home.0.template_of(&home.service("a")).unwrap().addresses().len(), 2);
}

#[test]
fn a_mistyped_pin_of_an_advertised_address_outlasts_an_empty_status() {
    let mut home = Home::new(&pool(&[A]));
    let local = json!({"spec": {"externalTrafficPolicy": "Local"}});
    home.apply(&[annotated(merged(pinned("a", A, 80), local), &[("advertise", A)])]);
    home.in_an_outage("a", &naming(FIELD, Some("192.0.3.240")));
    for (nodes, status) in [(None, vec![]), (Some("node12"), vec![A])] {
        home.after(|cluster| cluster.set_endpoints(&"a".into(), Endpoints::on(nodes)));
        home.patch("a", json!({}));
        assert_eq!(home.service("a").listed().collect::<Vec<_>>(), status);
    }
}

#[rstest]
fn no_way_of_taking_a_choice_away_opens_a_service(
    #[values(FIELD, OURS)] key: &str,
    #[values("proxy", "direct")] data_plane: &str,
) {
    let mut home = Home::new(&merged(granted(), json!({"dataPlane": data_plane})));
    home.apply(&[merged(web("a"), naming(key, Some(A)))]);
    assert_mentions(home.denial_of("a", &naming(key, None)), &["addresses to nodes"]);
    assert!(home.0.replace_service(&Service::new(web("a")).unwrap()).is_err());
    if key == FIELD {
        assert_mentions(
            home.denial_of("a", &naming(key, Some("0.0.0.0"))),
            &["addresses to nodes"],
        );
    }
    if data_plane == "proxy" {
        home.in_an_outage("a", &naming(key, None));
    }
    assert_eq!(home.serves_on("a"), [A]);
    home.annotate("a", OURS, Some("nodes"));
    assert_eq!(home.serves_on("a"), NODES);
}

#[rstest]
#[case::from_the_pool(&[A, SIX], dual("a"), Ok(A))]
#[case::its_only_one_from_the_pool(&[SIX], dual("a"), Err(SIX))]
#[case::one_that_it_still_pins(&[A, SIX], merged(dual("a"), naming("metallb.io/loadBalancerIPs", Some("192.0.2.240,2001:db8:5::1"))), Err(SIX))]
#[case::one_that_it_does_not_pin(&[A, SIX], merged(dual("a"), naming(FIELD, Some(A))), Ok(A))]
fn dropping_a_family_gives_up_an_address_or_is_denied(
    #[case] entries: &[&str],
    #[case] manifest: Value,
    #[case] outcome: Result<&str, &str>,
    #[values("proxy", "direct")] data_plane: &str,
) {
    let mut home = Home::new(&merged(pool(entries), json!({"dataPlane": data_plane})));
    home.apply(&[manifest]);
    let single = json!({"spec": {"ipFamilyPolicy": "SingleStack"}});
    match outcome {
        Err(kept) => assert_mentions(home.denial_of("a", &single), &[kept]),
        Ok(left) => {
            home.patch("a", single);
            assert_eq!(home.serves_on("a"), [left]);
        }
    }
}

#[test]
fn a_replacement_that_is_silent_on_families_keeps_both() {
    let mut home = Home::new(&pool(&[A, SIX]));
    home.apply(&[dual("a")]);
    home.then(|cluster| cluster.replace_service(&Service::new(web("a")).unwrap()));
    assert_eq!(home.serves_on("a"), [A, SIX]);
}

#[test]
fn stale_annotations_do_not_come_back_to_life_in_an_outage() {
    let mut home = Home::new(&pool(&[A]));
    home.apply(&[web("a")]);
    let retype = |kind| json!({"spec": {"type": kind}});
    home.0.set_policy_down(true);
    home.patch("a", retype("ClusterIP"));
    home.0.set_policy_down(false);
    home.apply(&[web("b")]);
    home.0.set_policy_down(true);
    assert_eq!(
        home.0.patch_service(&"a".into(), &retype("LoadBalancer")),
        Err(Refusal::Unavailable)
    );
    home.0.take_violations();
    home.0.set_policy_down(false);
    home.patch("a", retype("LoadBalancer"));
    assert_eq!((home.serves_on("a").len(), home.serves_on("b")), (0, vec![A.to_owned()]));
}

#[test]
fn verify_says_how_a_service_gets_its_other_family_and_install_gives_it() {
    let settings = merged(pool(&[A, B, SIX]), json!({"dataPlane": "direct"}));
    let mut lab = Lab::with(Some(&settings));
    for (name, port) in [("first", 81), ("second", 82)] {
        let spec = json!({"ipFamilyPolicy": "RequireDualStack", "ports": [{"port": port}]});
        lab.site.cluster.apply_service(&Service::new(balancer(name, spec)).unwrap()).unwrap();
        lab.wait(1);
    }
    assert_mentions(lab.verify().1, &["no free IPv6 address", "next svclb install"]);
    lab.site.cluster.delete_service(&"first".into()).unwrap();
    lab.wait(1);
    assert_mentions(lab.verify().1, &[&format!("{SIX} (VIP): svclb install brings it")]);
    lab.assert_done(|lab| lab.install(&settings));
    assert!(lab.site.cluster.store().services[&"second".into()].listed().any(|it| it == SIX));
}
