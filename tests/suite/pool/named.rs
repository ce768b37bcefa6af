//! The setting `pools`. Each step also checks invariant 14.

use std::sync::Arc;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, Refusal};
use svclb_harness::host::Policy;
use svclb_harness::objects::{Endpoints, Service};

use super::{ASSIGNED, Home, NODES, NOWHERE, pinned, web};
use crate::support::faulty::{Faulty, tamper};
use crate::support::lab::Lab;
use crate::support::plans::balancer;
use crate::support::*;

const GENERAL: &str = "192.0.2.240";
const PUBLIC: &str = "203.0.113.8";
const TEAMS: &str = "198.51.100.40";

const OURS: &str = "svclb-policy/pool";
const METAL_LBS: &str = "metallb.io/address-pool";
const KEY: &str = "metallb.io/allow-shared-ip";

fn settings() -> Value {
    json!({
        "addressPool": [GENERAL],
        // A pool's rules hold here too.
        "addressCidrs": ["198.51.100.0/24"],
        "pools": {
            "public": {"addresses": [PUBLIC], "autoAssign": false},
            "team": {"addresses": [TEAMS], "namespaces": ["team"]},
        },
    })
}

fn with(manifest: Value, key: &str, value: &str) -> Value {
    merged(manifest, json!({"metadata": {"annotations": {key: value}}}))
}

fn on(name: &str, port: u16) -> Value {
    balancer(name, json!({"ports": [{"port": port}]}))
}

fn of_the_team(manifest: Value) -> Value {
    merged(manifest, json!({"metadata": {"namespace": "team"}}))
}

impl Home {
    /// The denial, or else what k3s is refused with, which `kubectl describe` shows.
    fn reason_for(&mut self, manifest: Value) -> String {
        if let Err(Refusal::Denied(message)) =
            self.0.apply_service(&Service::new(manifest).unwrap())
        {
            return message;
        }
        let said = self.then(|_| Ok(()));
        said.lines().filter(|line| line.contains(": Refused")).collect()
    }
}

#[rstest]
#[case::load_balancer_ip(pinned("a", TEAMS, 80))]
#[case::metal_lb(with(web("a"), "metallb.io/loadBalancerIPs", TEAMS))]
#[case::metal_lbs_older_pin(with(web("a"), "metallb.universe.tf/loadBalancerIPs", TEAMS))]
#[case::kube_vip(with(web("a"), "kube-vip.io/loadbalancerIPs", TEAMS))]
#[case::cilium(with(web("a"), "lbipam.cilium.io/ips", TEAMS))]
#[case::addresses(with(web("a"), "svclb-policy/addresses", TEAMS))]
#[case::advertise(with(web("a"), "svclb-policy/advertise", TEAMS))]
#[case::external_ips(balancer("a", json!({"externalIPs": [TEAMS]})))]
#[case::by_name(with(web("a"), OURS, "team"))]
#[case::by_metal_lbs_name(with(web("a"), METAL_LBS, "team"))]
fn another_namespace_is_refused_with_the_pool_and_its_rule(#[case] manifest: Value) {
    let rule = "the pool team is only for the namespaces [team]";
    assert_mentions(Home::new(&settings()).reason_for(manifest.clone()), &[rule]);

    let mut home = Home::new(&settings());
    home.0.set_policy_down(true);
    home.apply(std::slice::from_ref(&manifest));
    home.after(|cluster| cluster.set_policy_down(false));
    assert!(home.service("a").listed().all(|it| it == GENERAL));

    let mut home = Home::new(&settings());
    home.apply(&[of_the_team(manifest)]);
    assert_eq!(Vec::from_iter(home.service("team/a").listed()), [TEAMS]);
}

#[rstest]
fn a_key_a_copy_and_an_adoption_give_no_address_of_a_closed_pool(
    #[values(PUBLIC, TEAMS)] address: &str,
    #[values("key", "copy", "adoption")] way: &str,
) {
    let mut home = Home::new(&settings());
    match way {
        "key" => {
            home.apply(&[of_the_team(with(pinned("partner", address, 53), KEY, "k"))]);
            home.apply(&[with(web("a"), KEY, "k")]);
        }
        "copy" => drop(home.apply(&[with(web("a"), ASSIGNED, address)])),
        _ => home.adopt(web("a"), address),
    }
    assert_eq!(home.serves_on("a"), [GENERAL]);
}

impl Home {
    /// Another load balancer has given the Service an address, and then ServiceLB is turned on.
    fn adopt(&mut self, manifest: Value, address: &str) {
        self.0.set_policy(None);
        self.0.set_servicelb_off(true);
        self.apply(&[manifest]);
        self.then(|cluster| cluster.write_foreign_status(&"a".into(), address.parse().unwrap()));
        self.0.set_policy(Some(policy(&settings())));
        self.after(|cluster| cluster.set_servicelb_off(false));
    }
}

#[rstest]
#[case::it_names_the_pool(with(web("a"), METAL_LBS, "public"), PUBLIC)]
#[case::it_pins_the_address(with(web("a"), "kube-vip.io/loadbalancerIPs", PUBLIC), PUBLIC)]
#[case::it_names_a_pool_that_is_gone(with(web("a"), METAL_LBS, "first-pool"), GENERAL)]
fn it_keeps_what_another_load_balancer_gave_it_if(#[case] manifest: Value, #[case] address: &str) {
    let mut home = Home::new(&settings());
    home.adopt(manifest, address);
    assert_eq!(home.serves_on("a"), [address]);
}

#[test]
fn it_draws_from_its_namespaces_pools_then_from_default_then_by_name() {
    let pool = |address: &str| json!({"addresses": [address]});
    let own = merged(pool("192.0.2.201"), json!({"namespaces": ["default"]}));
    let pools = json!({"b": pool("192.0.2.204"), "z": own, "default": pool("192.0.2.202"), "a": pool("192.0.2.203")});
    let mut home = Home::new(&json!({"pools": pools}));
    for (name, last) in [("w", 201), ("x", 202), ("y", 203), ("z", 204)] {
        home.apply(&[web(name)]);
        assert_eq!(home.serves_on(name), [format!("192.0.2.{last}")]);
    }
    assert_mentions(home.reason_for(web("late")), &["each of the pools z, default, a, b is full"]);
}

#[rstest]
#[case(OURS, "public", "the pool public is full")]
#[case(METAL_LBS, "public", "the pool public is full")]
#[case("metallb.universe.tf/address-pool", "public", "the pool public is full")]
#[case(OURS, "pubic", "there is no pool \"pubic\": expected one of [default, public]")]
#[case(METAL_LBS, "pubic", "there is no pool \"pubic\"")]
fn a_full_or_unknown_pool_leads_into_no_other(
    #[case] key: &str,
    #[case] name: &str,
    #[case] reason: &str,
) {
    let mut home = Home::new(&settings());
    home.apply(&[pinned("holder", PUBLIC, 53)]);
    assert_mentions(home.reason_for(with(web("a"), key, name)), &[reason]);
    home.0.set_policy_down(true);
    home.apply(&[with(web("a"), key, name)]);
    assert_mentions(home.after(|cluster| cluster.set_policy_down(false)), &[reason]);
    assert_eq!(home.serves_on("a"), NOWHERE);
}

#[test]
fn a_pin_must_be_in_the_pool_that_our_annotation_names() {
    let manifest = with(pinned("a", GENERAL, 80), OURS, "public");
    assert_mentions(
        Home::new(&settings()).reason_for(manifest),
        &["192.0.2.240 is not in that pool"],
    );
}

#[test]
fn with_no_pool_for_it_a_service_waits_and_does_not_open_on_the_nodes() {
    let mut home = Home::new(&merged(settings(), json!({"addressPool": null})));
    assert_mentions(home.reason_for(web("a")), &["name a pool", "addresses to nodes"]);
}

#[rstest]
fn our_annotation_moves_a_service_which_is_never_without_an_address(#[values(0, 5)] lag: usize) {
    let mut home = Home::new(&merged(settings(), json!({"dataPlane": "direct"})));
    home.0.set_list_lag(lag);
    home.apply(&[web("a"), with(on("holder", 53), OURS, "public")]);
    let public = json!({"metadata": {"annotations": {OURS: "public"}}});
    let denial = home.0.patch_service(&"a".into(), &public).unwrap_err();
    assert_mentions(denial.to_string(), &["the pool public is full"]);

    home.then(|cluster| cluster.delete_service(&"holder".into()));
    home.0.patch_service(&"a".into(), &public).unwrap();
    let mut seen = vec![GENERAL.to_owned()];
    let mut watch = |it: &Cluster| seen.push(it.store().services[&"a".into()].listed().collect());
    home.0.settle_watching(&mut watch).unwrap();
    seen.dedup();
    assert_eq!(seen, [GENERAL, PUBLIC]);
    home.annotate("a", OURS, None);
    assert_eq!(home.serves_on("a"), [PUBLIC]);
}

#[test]
fn a_move_that_would_cost_a_family_is_denied_until_that_is_free() {
    let pools = json!({"b": {"addresses": [PUBLIC, "2001:db8:6::1"], "autoAssign": false}});
    let mut home = Home::new(&json!({"addressPool": [GENERAL, "2001:db8:5::1"], "pools": pools}));
    let dual = |manifest| merged(manifest, json!({"spec": {"ipFamilyPolicy": "PreferDualStack"}}));
    home.apply(&[dual(web("a")), dual(pinned("holder", "2001:db8:6::1", 53))]);
    assert_mentions(home.reason_for(with(dual(web("a")), OURS, "b")), &["the pool b is full"]);
    home.then(|cluster| cluster.delete_service(&"holder".into()));
    home.annotate("a", OURS, Some("b"));
    assert_eq!(home.serves_on("a"), [PUBLIC, "2001:db8:6::1"]);
}

#[rstest]
fn it_also_moves_one_from_the_nodes_and_after_an_outage(
    #[values(false, true)] is_on_the_nodes: bool,
) {
    let mut home = Home::new(&if is_on_the_nodes { json!({}) } else { settings() });
    home.apply(&[web("a")]);
    home.set(&settings());
    home.0.set_policy_down(true);
    home.annotate("a", OURS, Some("public"));
    home.after(|cluster| cluster.set_policy_down(false));
    assert_eq!(home.serves_on("a"), [PUBLIC]);
}

#[rstest]
#[case::from_the_pool(json!({"addressPool": [GENERAL]}), &[GENERAL])]
#[case::on_the_nodes(json!({}), &NODES)]
fn metal_lbs_annotation_moves_no_running_service(#[case] before: Value, #[case] stays: &[&str]) {
    let mut home = Home::new(&before);
    home.apply(&[with(web("a"), METAL_LBS, "public")]);
    let said = home.set(&settings());
    assert_mentions(&said, &["To move it, set svclb-policy/pool"]);
    assert!(home.serves_on("a") == stays && !said.contains("PodDeleted"), "{said}");
}

#[test]
fn a_service_keeps_its_address_when_auto_assign_is_turned_off_and_loses_it_with_its_namespace() {
    let default =
        |rule: Value| json!({"pools": {"default": merged(json!({"addresses": [GENERAL]}), rule)}});
    let mut home = Home::new(&json!({"addressPool": [GENERAL]}));
    home.apply(&[web("a")]);
    assert!(!home.set(&default(json!({"autoAssign": false}))).contains("PodDeleted"));
    assert_eq!(home.serves_on("a"), [GENERAL]);
    home.set(&default(json!({"namespaces": ["team"]})));
    home.apply(&[of_the_team(web("b"))]);
    assert_eq!(
        (home.serves_on("a").len(), home.serves_on("team/b")),
        (0, vec![GENERAL.to_owned()])
    );
}

#[rstest]
#[case::a_pin_outside_the_settings(pinned("a", "192.0.3.1", 80), "192.0.3.1 is outside")]
#[case::a_pin_that_is_no_address(pinned("a", "typo", 80), "expected an IP address")]
#[case::a_pin_of_the_other_family(pinned("a", "2001:db8:5::1", 80), "2001:db8:5::1 is outside")]
fn the_reason_to_answer_nowhere_is_in_an_event(#[case] manifest: Value, #[case] reason: &str) {
    let mut home = Home::new(&settings());
    assert_mentions(home.reason_for(manifest), &[reason]);
    assert_mentions(home.after(Cluster::restart_k3s), &["Refused", reason]);
}

#[rstest]
#[case(json!({"certificates": null}), "tls-ports-lack-a-certificate")]
#[case(json!({"dataPlane": "klipper"}), "tls-ports-need-the-proxy-data-plane")]
fn the_reason_to_close_its_tls_ports_is_in_a_label(#[case] change: Value, #[case] reason: &str) {
    let working = merged(settings(), json!({"certificates": {"*/*": "tls"}}));
    let mut home = Home::new(&working);
    home.apply(&[annotated(web("a"), &[("tls-ports", "80")])]);
    for (settings, label) in
        [(merged(working.clone(), change), reason.into()), (working, Value::Null)]
    {
        home.0.set_policy(Some(policy(&settings)));
        home.after(Cluster::restart_k3s);
        assert_eq!(home.service("a").json["metadata"]["labels"]["svclb-policy/problem"], label);
    }
}

#[test]
fn a_pin_on_a_drawn_address_and_a_swap_are_explained() {
    let mut home = Home::new(&settings());
    home.apply(&[web("drawn")]);
    let said = home.apply(&[pinned("a", GENERAL, 53), pinned("b", PUBLIC, 53)]);
    assert_mentions(
        &said,
        &["default/a: PolicyWarning: the pool has given 192.0.2.240 to Service default/drawn"],
    );
    assert!(!said.contains("default/b: PolicyWarning"), "{said}");
    assert_mentions(
        home.reason_for(pinned("a", PUBLIC, 53)),
        &["default/b", "first pin one of them to a third"],
    );
}

#[rstest]
#[case("Local", "other", true)]
#[case("Local", "web", false)]
#[case("Cluster", "other", false)]
fn only_two_local_services_with_other_backends_are_warned(
    #[case] policy: &str,
    #[case] app: &str,
    #[case] is_warned: bool,
) {
    let spec =
        |policy, app| json!({"spec": {"externalTrafficPolicy": policy, "selector": {"app": app}}});
    let mut home = Home::new(&merged(settings(), json!({"dataPlane": "direct"})));
    home.apply(&[merged(pinned("a", PUBLIC, 80), spec("Local", "web"))]);
    let said = home.apply(&[merged(pinned("b", PUBLIC, 25), spec(policy, app))]);
    assert_eq!(said.contains("Service default/a is Local on 203.0.113.8 too"), is_warned, "{said}");
}

#[rstest]
#[case(json!({"a": {"addresses": ["192.0.2.0/24"]}}), &["the pools a and default both have 192.0.2.240"])]
#[case(json!({"a": {"addresses": ["10.1.0.0/16", "10.1.1.0/24"]}, "b": {"addresses": ["10.1.9.9"]}}), &["a and b both have 10.1.9.9"])]
#[case(json!({"default": {"addresses": [PUBLIC]}}), &["addressPool and pools.default", "only one"])]
#[case(json!({"Public": {"addresses": [PUBLIC]}}), &["pools.Public", "lower-case letters"])]
#[case(json!({"a": {"addresses": [PUBLIC], "autoassign": false}}), &["pools.a.autoassign", "autoAssign"])]
#[case(json!({"a": {"autoAssign": false}}), &["pools.a", "expected addresses"])]
#[case(json!({"a": [PUBLIC]}), &["pools.a", "expected a map"])]
#[case(json!([{"name": "a"}]), &["pools", "expected a map"])]
#[case(json!({"a": {"addresses": [PUBLIC], "autoAssign": "false"}}), &["true or false"])]
#[case(json!({"a": {"addresses": [PUBLIC], "namespaces": ["*"]}}), &["the name of a namespace"])]
#[case(json!({"a": {"addresses": [PUBLIC], "nodes": {"role": "a b"}}}), &["pools.a.nodes.role"])]
#[case(json!({"a": {"addresses": [PUBLIC], "interface": "eth0; reboot"}}), &["such as eth0.20"])]
#[case(json!({"a": {"addresses": [PUBLIC], "announce": "bgp"}}), &["lan, routed, none"])]
#[case((0..65).map(|it| (format!("p{it}"), json!({"addresses": [format!("10.0.0.{it}")]}))).collect(), &["at most 64"])]
fn bad_pools_are_refused_with_what_would_do(#[case] pools: Value, #[case] words: &[&str]) {
    let refused = Policy::new(module(), json!({"addressPool": [GENERAL], "pools": pools}));
    assert_mentions(format!("{:#}", refused.err().unwrap()), words);
}

#[test]
fn other_programs_read_the_pools_as_the_policy_does() {
    use svclb_policy::pools::{Announce, Pools};
    let dmz = json!({"addresses": ["198.51.100.16/29"], "nodes": {"role": "edge"}, "interface": "eth0.20", "announce": "routed"});
    let pools =
        Pools::from_settings(&json!({"addressPool": [GENERAL], "pools": {"dmz": dmz}}).to_string())
            .unwrap();
    assert_eq!(Vec::from_iter(pools.iter().map(|pool| &pool.name)), ["default", "dmz"]);
    let dmz = pools.of("198.51.100.23".parse().unwrap()).unwrap();
    assert_eq!((dmz.announce, dmz.interface.as_deref()), (Announce::Routed, Some("eth0.20")));
    assert_eq!(dmz.nodes, [("role".into(), "edge".into())]);
}

#[rstest]
#[case::its_namespace(json!({"pools": {"public": {"namespaces": ["team"]}}}), "only for the namespaces [team]")]
#[case::its_pool(json!({"pools": {"public": {"addresses": ["203.0.113.9"]}}}), "loses    81/TCP on 203.0.113.8")]
#[case::a_nodes_address(json!({"pools": {"public": {"addresses": [PUBLIC, NODES[0]]}}}), "the pool public overlaps 192.0.2.11")]
fn install_refuses_settings_that_take_a_running_services_address(
    #[case] change: Value,
    #[case] words: &str,
) {
    let mut lab = Lab::with(Some(&settings()));
    lab.site
        .cluster
        .apply_service(&Service::new(with(on("a", 81), OURS, "public")).unwrap())
        .unwrap();
    lab.site.cluster.set_endpoints(&"a".into(), Endpoints::on(["node1"]));
    lab.wait(2);
    lab.assert_undone(&["Refused", words], |lab| lab.install(&merged(settings(), change)));
}

#[test]
fn verify_names_external_ips_that_the_policy_cannot_stop_and_why_a_service_waits() {
    let mut lab = Lab::with(Some(&settings()));
    let inside = balancer("inside", json!({"type": "ClusterIP", "externalIPs": [TEAMS]}));
    for manifest in [inside, with(on("a", 81), METAL_LBS, "gone")] {
        lab.site.cluster.apply_service(&Service::new(manifest).unwrap()).unwrap();
    }
    lab.wait(2);
    let words = [
        "BROKEN   status: 198.51.100.40 is of the pool team",
        "cannot stop",
        "there is no pool \"gone\"",
    ];
    assert_mentions(lab.verify().1, &words);
}

#[rstest]
#[case::unasked(|_: &Value, answer: &mut Value| give(answer, PUBLIC), web("a"), "it did not ask")]
#[case::to_another_namespace(|_: &Value, answer: &mut Value| give(answer, TEAMS), pinned("a", TEAMS, 80), "its namespace may not")]
#[case::of_another_pool(|_: &Value, answer: &mut Value| give(answer, GENERAL), with(web("a"), METAL_LBS, "public"), "it names another pool")]
fn invariant_14_catches_a_policy_that_gives_an_address(
    #[case] fault: fn(&Value, &mut Value),
    #[case] manifest: Value,
    #[case] words: &str,
) {
    let Home(mut cluster) = Home::new(&settings());
    cluster.set_policy(Some(Policy::new(Arc::new(Faulty(fault)), settings()).unwrap()));
    cluster.apply_service(&Service::new(manifest).unwrap()).unwrap();
    assert_mentions(format!("{:?}", cluster.take_violations()), &["invariant: 14", words]);
}

fn give(answer: &mut Value, address: &str) {
    tamper(answer, "/metadata/annotations", json!({ASSIGNED: address}));
}
