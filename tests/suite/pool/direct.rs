//! The data plane `direct`, through the whole loop.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, Refusal};
use svclb_harness::objects::{Endpoints, Service};

use super::{Home, NODES, NOWHERE, pinned, web};
use crate::support::plans::balancer;
use crate::support::*;

const A: &str = "192.0.2.240";

fn settings(data_plane: &str) -> Value {
    json!({
        "dataPlane": data_plane,
        "addressPool": [A, "2001:db8:5::1"],
        "addressCidrs": ["192.0.2.96/27"],
        "certificates": {"*/*": "tls"},
    })
}

fn running() -> Home {
    let mut home = Home::new(&settings("direct"));
    home.apply(&[web("a")]);
    home
}

impl Home {
    fn label(&self, name: &str, key: &str) -> Value {
        self.service(name).json["metadata"]["labels"][format!("svclb-policy/{key}")].clone()
    }

    fn pods(&self, name: &str) -> usize {
        self.0.pods_of(&self.service(name)).count()
    }

    fn ip_modes(&self, name: &str) -> Vec<String> {
        self.service(name).ingress().iter().filter_map(|entry| entry.ip_mode.clone()).collect()
    }

    /// Settles, and gives each status that the Service had on the way, without repeats.
    fn statuses_while_settling(&mut self, name: &str) -> Vec<String> {
        let mut seen = vec![self.ip_modes(name).concat()];
        self.0
            .settle_watching(&mut |cluster| {
                let ingress = cluster.store().services[&name.into()].ingress().iter();
                seen.push(ingress.filter_map(|entry| entry.ip_mode.clone()).collect());
            })
            .unwrap();
        assert_eq!(self.0.take_violations(), []);
        seen.dedup();
        seen
    }
}

#[test]
fn it_is_listed_at_once_with_no_pod_no_endpoint_and_no_privilege() {
    let ports = ["TCP", "UDP", "SCTP"]
        .map(|it| json!({"name": it.to_lowercase(), "port": 53, "protocol": it}));
    let spec = json!({"ports": ports, "externalTrafficPolicy": "Local", "ipFamilyPolicy": "RequireDualStack"});
    let mut home = Home::new(&settings("direct"));
    home.apply(&[balancer("a", spec)]);
    assert_eq!(home.serves_on("a"), [A, "2001:db8:5::1"]);
    assert_eq!((home.pods("a"), home.label("a", "data-plane")), (0, "direct".into()));
    assert_eq!(home.0.template_of(&home.service("a")).unwrap().privileges(), [].into());
    assert!(home.service("a").metadata.finalizers.is_some());
}

#[test]
fn a_thousand_ports_need_no_pod_and_a_short_record() {
    let port =
        |number: u16| json!({"name": format!("rtp-{number}"), "port": number, "protocol": "UDP"});
    let phone = json!({"ports": (10_000..11_000).map(port).collect::<Value>(), "allocateLoadBalancerNodePorts": false});
    let mut home = Home::new(&settings("direct"));
    home.apply(&[balancer("a", phone)]);
    assert_eq!((home.serves_on("a"), home.pods("a")), (vec![A.to_owned()], 0));
    assert_eq!(
        home.service("a").annotation("svclb-policy/held"),
        Some("192.0.2.240 on UDP/10000-10999")
    );
}

#[rstest]
#[case(annotated(web("a"), &[("addresses", "nodes")]), "on-the-nodes")]
#[case(annotated(web("a"), &[("ip-mode", "Proxy")]), "ip-mode")]
#[case(annotated(web("a"), &[("tls-ports", "80")]), "ip-mode")]
#[case(annotated(web("a"), &[("advertise", "lb.example")]), "advertise")]
#[case(annotated(balancer("a", json!({"ports": [{"port": 53, "protocol": "UDP"}]})), &[("udp-timeout", "53:9")]), "udp-timeout")]
#[case(merged(web("a"), json!({"metadata": {"annotations": {"service.beta.kubernetes.io/load-balancer-source-ranges": "10.0.0.0/8"}}})), "source-ranges")]
#[case(balancer("a", json!({"ipFamilyPolicy": "RequireDualStack", "loadBalancerSourceRanges": ["10.0.0.0/8"]})), "source-ranges")]
fn any_other_service_gets_the_proxy_and_says_why(#[case] manifest: Value, #[case] reason: &str) {
    let mut home = Home::new(&settings("direct"));
    home.apply(&[manifest]);
    assert_eq!([home.label("a", "data-plane"), home.label("a", "proxy-reason")], ["proxy", reason]);
    assert!(home.pods("a") == 2 && !home.service("a").ingress().is_empty());
}

#[rstest]
#[case::by_annotation(json!({"addressPool": [A]}), annotated(web("a"), &[("data-plane", "direct")]))]
#[case::with_ranges_that_kube_proxy_enforces(settings("direct"), balancer("a", json!({"loadBalancerSourceRanges": ["10.0.0.0/8"]})))]
fn it_qualifies(#[case] settings: Value, #[case] manifest: Value) {
    let mut home = Home::new(&settings);
    home.apply(&[manifest]);
    assert_eq!((home.serves_on("a"), home.pods("a")), (vec![A.to_owned()], 0));
}

#[test]
fn its_status_outlasts_k3ss_empty_writes_an_outage_and_failed_lookups() {
    let mut home = running();
    let said = home.after(|cluster| cluster.set_endpoints(&"a".into(), Endpoints::on(["node11"])));
    assert_mentions(said, &["UnAvailableLoadBalancer"]);
    for fault in [Cluster::set_policy_down, Cluster::set_lookups_fail] {
        for is_on in [true, false] {
            fault(&mut home.0, is_on);
            home.0.restart_k3s();
            assert_eq!(home.statuses_while_settling("a"), ["VIP"]);
            assert_eq!(home.pods("a"), 0);
        }
    }
}

#[test]
fn its_status_follows_a_pin_a_family_and_the_grant_with_no_event() {
    let mut home = running();
    home.patch("a", json!({"spec": {"ipFamilyPolicy": "PreferDualStack"}}));
    assert_eq!(home.serves_on("a"), [A, "2001:db8:5::1"]);
    home.patch("a", json!({"spec": {"loadBalancerIP": "192.0.2.111"}}));
    assert_eq!(home.serves_on("a"), ["192.0.2.111"]);
    home.set(&merged(settings("direct"), json!({"addressCidrs": null})));
    assert_eq!(home.serves_on("a"), NOWHERE);
    home.set(&settings("direct"));
    assert_eq!((home.serves_on("a"), home.pods("a")), (vec!["192.0.2.111".to_owned()], 0));
    home.annotate("a", "svclb-policy/addresses", Some("nodes"));
    assert_eq!(home.serves_on("a")[..2], NODES);
}

#[rstest]
#[case::a_pin(json!({"spec": {"loadBalancerIP": "192.0.2.111"}}), true)]
#[case::ciliums(json!({"metadata": {"annotations": {"io.cilium/lb-ipam-ips": A}}}), true)]
#[case::a_port(json!({"spec": {"ports": [{"port": 81}]}}), true)]
#[case::a_family(json!({"spec": {"ipFamilyPolicy": "PreferDualStack"}}), true)]
#[case::tls(json!({"metadata": {"annotations": {"svclb-policy/tls-ports": "80"}}}), true)]
#[case::its_record(json!({"metadata": {"annotations": {"svclb-policy/held": null}}}), true)]
#[case::a_selector(json!({"spec": {"selector": {"app": "new"}}}), false)]
#[case::a_note(json!({"metadata": {"annotations": {"example.com/note": "x"}}}), false)]
fn in_an_outage_only_an_edit_that_its_status_must_follow_waits(
    #[case] patch: Value,
    #[case] waits: bool,
) {
    let mut home = running();
    home.0.set_policy_down(true);
    assert_eq!(
        home.0.patch_service(&"a".into(), &patch).err(),
        waits.then_some(Refusal::Unavailable)
    );
    home.after(|cluster| cluster.set_policy_down(false));
}

#[rstest]
#[case::deleted(|it: &mut Cluster| it.delete_service(&"a".into()))]
#[case::retyped(|it: &mut Cluster| it.patch_service(&"a".into(), &json!({"spec": {"type": "ClusterIP"}})))]
fn it_leaves_nothing_behind(#[case] end: fn(&mut Cluster) -> Result<(), Refusal>) {
    let mut home = running();
    home.patch("a", json!({"metadata": {"finalizers": ["example.com/slow", "service.kubernetes.io/load-balancer-cleanup"]}}));
    home.then(end);
    assert!(home.service("a").ingress().is_empty() && home.0.store().daemon_sets.is_empty());
}

#[test]
fn without_the_policy_it_answers_nowhere() {
    let mut home = running();
    home.0.set_policy(None);
    home.after(|cluster| cluster.restart_k3s());
    assert_eq!((home.serves_on("a").len(), home.pods("a")), (0, 0));
}

#[rstest]
#[case::a_header("http-ports", &["VIP", "Proxy"])]
#[case::tls("tls-ports", &["VIP", "", "Proxy"])]
fn an_annotation_brings_its_pods_and_takes_them_away(#[case] key: &str, #[case] statuses: &[&str]) {
    let mut home = running();
    let annotate = |home: &mut Home, value: Option<&str>| {
        let patch = json!({"metadata": {"annotations": {format!("svclb-policy/{key}"): value}}});
        home.0.patch_service(&"a".into(), &patch).unwrap();
        // k3s sends an empty status at this event, as long as no pod is Ready.
        home.0.set_endpoints(&"a".into(), Endpoints::on(value.map(|_| "node11")));
    };
    annotate(&mut home, Some("80"));
    assert_eq!(
        (home.statuses_while_settling("a"), home.pods("a")),
        (statuses.iter().map(|it| it.to_string()).collect(), 2)
    );
    annotate(&mut home, None);
    // The label changes with the status, or kube-proxy would be late for that.
    assert_eq!(home.label("a", "data-plane"), "proxy");
    assert_eq!(home.statuses_while_settling("a"), ["Proxy", "VIP"]);
    assert_eq!((home.serves_on("a"), home.pods("a")), (vec![A.to_owned()], 0));
}

#[rstest]
fn a_change_of_the_setting_never_empties_the_status(
    #[values(false, true)] touches_the_service: bool,
) {
    let mut home = Home::new(&settings("proxy"));
    home.apply(&[web("a")]);
    for (data_plane, pods) in [("direct", 0), ("proxy", 2)] {
        home.0.set_policy(Some(policy(&settings(data_plane))));
        match touches_the_service {
            true => home.0.patch_service(&"a".into(), &json!({})).unwrap(),
            false => home.0.touch_daemon_sets().unwrap(),
        }
        assert_eq!(home.statuses_while_settling("a"), ["VIP"]);
        assert_eq!((home.pods("a"), home.label("a", "data-plane")), (pods, data_plane.into()));
    }
}

#[rstest]
#[case::on_the_nodes(annotated(web("a"), &[("addresses", "nodes")]))]
#[case::from_the_pool(web("a"))]
fn a_new_tls_port_is_plain_text_for_one_write_of_k3ss_and_not_for_an_outage(
    #[case] manifest: Value,
) {
    let mut home = Home::new(&settings("proxy"));
    home.apply(&[manifest]);
    let ports = json!([{"name": "a", "port": 80}, {"name": "b", "port": 443}]);
    let patch = json!({"metadata": {"annotations": {"svclb-policy/tls-ports": "443"}}, "spec": {"ports": ports}});
    home.0.set_policy_down(true);
    assert_eq!(home.0.patch_service(&"a".into(), &patch), Err(Refusal::Unavailable));
    home.0.take_violations();
    home.0.set_policy_down(false);
    home.0.patch_service(&"a".into(), &patch).unwrap();
    home.0.ensure_now(&"a".into());
    assert!(
        home.ip_modes("a").iter().all(|mode| mode == "Proxy") && !home.ip_modes("a").is_empty()
    );
}

#[test]
fn it_shares_a_port_with_the_nodes_and_both_owners_hear_of_nftables() {
    let mut home = Home::new(&settings("direct"));
    home.apply(&[annotated(web("traefik"), &[("addresses", "nodes")])]);
    let words =
        ["default/traefik has port 80/TCP on every address", "nftables", "traffic of default/a"];
    assert_mentions(home.apply(&[pinned("a", A, 80)]), &words);
    assert_mentions(home.annotate("traefik", "example.com/note", Some("x")), &words);
    assert_eq!(
        (home.serves_on("a"), home.serves_on("traefik")),
        (vec![A.to_owned()], NODES.map(String::from).to_vec())
    );

    let with_tls = Service::new(annotated(pinned("a", A, 80), &[("tls-ports", "80")])).unwrap();
    assert_mentions(
        home.0.apply_service(&with_tls).unwrap_err().to_string(),
        &["pods cannot start", "default/traefik"],
    );
}

#[test]
fn it_does_not_take_a_nodes_own_address_from_a_pod_that_no_status_lists() {
    let mut home = Home::new(&json!({"dataPlane": "direct", "addressCidrs": ["192.0.2.0/24"]}));
    home.apply(&[balancer("local", json!({"externalTrafficPolicy": "Local"}))]);
    assert_mentions(home.apply(&[pinned("a", NODES[0], 80)]), &["default/local holds port 80/TCP"]);
    assert_eq!(home.serves_on("a"), NOWHERE);
}
