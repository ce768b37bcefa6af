//! Plans for a cluster that comes from another load balancer. The input is in `tests/data/cases/moving`.

use rstest::rstest;
use serde_json::{Value, json};

use crate::support::command::{Run, run};
use crate::support::plans::*;
use crate::support::*;

const CASES: &str = "tests/data/cases/moving";

fn case(name: &str, flags: &str) -> Run {
    run(format!("plan {CASES}/{name}.yaml --settings {CASES}/settings.yaml {flags}").trim(), "")
}

/// The addresses in the status of the case's last Service, today and with the policy.
fn listed(name: &str) -> [Vec<String>; 2] {
    let found = case(name, "-o json");
    assert_eq!(found.status, 0, "{}", found.out);
    let plan: Value = serde_json::from_str(&found.out).unwrap();
    let service = plan["services"].as_array().unwrap().last().unwrap();
    ["before", "after"].map(|side| {
        let ingress = service[side]["ingress"].as_array().unwrap().iter();
        ingress.map(|entry| entry["ip"].as_str().unwrap().to_owned()).collect()
    })
}

#[rstest]
#[case("unpinned", &["192.0.2.241"], &["192.0.2.241"])]
#[case("kube-vip-pin", &[], &["192.0.2.241"])]
#[case("three-pins", &[], &["192.0.2.241", "192.0.2.242", "2001:db8:5::53"])]
fn a_service_gets_the_addresses_that_it_has_or_pins(
    #[case] name: &str,
    #[case] before: &[&str],
    #[case] after: &[&str],
) {
    assert_eq!(listed(name), [before, after]);
}

#[test]
fn what_runs_today_is_the_other_load_balancer() {
    let found = case("unpinned", "").out;
    assert_mentions(&found, &["another load balancer -> proxy", "--before-servicelb"]);
    assert!(!found.contains("NET_ADMIN") && !found.contains("192.0.2.11"), "{found}");
}

fn object(version: &str, kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec})
}

fn of_metallb(kind: &str, spec: Value) -> Value {
    object("metallb.io/v1beta1", kind, "own", spec)
}

/// The printed pool `own` without its addresses, and what is named as dropped.
#[track_caller]
fn assert_carried_over(objects: &[Value], fields: Value, dropped: &[&str]) {
    let web = json!({"metadata": {"annotations": {"metallb.io/address-pool": "own"}}});
    let input = json!([objects, &[merged(balancer("web", json!({})), web)]].concat()).to_string();
    let report = run("plan -", &input).out;
    let settings = printed_settings(&report);
    let expected = merged(json!({"addresses": ["192.0.2.240/30"]}), fields);
    let pools = &serde_saphyr::from_str::<Value>(&settings).unwrap()["pools"];
    assert_eq!(pools["own"], expected, "{report}");
    let named = report.lines().skip_while(|line| *line != "Not carried over").skip(1);
    let named = Vec::from_iter(named.take_while(|line| !line.is_empty()));
    assert_eq!(named.len(), dropped.len(), "{report}");
    assert_mentions(named.concat(), dropped);
    assert!(report.starts_with("These settings come") && !report.contains("The settings lack"));
}

#[rstest]
#[case(json!({"autoAssign": false}), json!({"autoAssign": false}), &[])]
#[case(json!({"serviceAllocation": {"namespaces": ["a"]}}), json!({"namespaces": ["a"]}), &[])]
#[case(
    json!({"serviceAllocation": {"namespaces": ["a"], "namespaceSelectors": [{"matchLabels": {"zone": "dmz"}}]}}),
    json!({"namespaces": ["a", "edge"]}), &["namespaceSelectors"],
)]
#[case(
    json!({"serviceAllocation": {"namespaceSelectors": [{"matchLabels": {"zone": "other"}}]}}),
    json!({"autoAssign": false}), &["select no Namespace"],
)]
#[case(
    json!({"serviceAllocation": {"namespaces": ["a"], "serviceSelectors": [{"matchLabels": {"a": "b"}}]}}),
    json!({"autoAssign": false, "namespaces": ["a"]}), &["serviceSelectors"],
)]
#[case(json!({"addresses": ["192.0.2.240/30", "${MORE}"]}), json!({}), &["${MORE}"])]
#[case(json!({"ofALaterRelease": 1}), json!({}), &["ofALaterRelease in IPAddressPool own"])]
fn a_pool_of_metallbs_keeps_its_limits_or_they_are_named(
    #[case] spec: Value,
    #[case] fields: Value,
    #[case] dropped: &[&str],
) {
    let pool = of_metallb("IPAddressPool", merged(json!({"addresses": ["192.0.2.240/30"]}), spec));
    let edge =
        json!({"kind": "Namespace", "metadata": {"name": "edge", "labels": {"zone": "dmz"}}});
    assert_carried_over(&[pool, edge, of_metallb("L2Advertisement", json!({}))], fields, dropped);
}

#[rstest]
#[case("L2", json!([{"interfaces": ["eth1"]}, {}]), json!({}), &[])]
#[case("L2", json!([{"interfaces": ["eth1"]}, {"ipAddressPools": ["other"]}]), json!({"interface": "eth1"}), &[])]
#[case("L2", json!([{"interfaces": ["eth1", "eth2"]}]), json!({}), &["interfaces eth1, eth2"])]
#[case(
    "L2", json!([{"nodeSelectors": [{"matchExpressions": [{"key": "a", "operator": "In", "values": ["b"]}]}]}]),
    json!({"nodes": {"a": "b"}}), &[],
)]
#[case(
    "L2", json!([{"nodeSelectors": [{"matchLabels": {"a": "b"}}, {"matchLabels": {"a": "c"}}]}]),
    json!({}), &["its choice of nodes"],
)]
#[case("L2", json!([{"serviceSelectors": [{"matchLabels": {"a": "b"}}]}]), json!({}), &["serviceSelectors in L2"])]
#[case("L2", json!([{"ipAddressPoolSelectors": [{"matchLabels": {"a": "b"}}]}]), json!({"announce": "none"}), &["no advertisement does"])]
#[case("L2", json!([]), json!({}), &["the input has no L2Advertisement"])]
#[case("BGP", json!([{}]), json!({"announce": "none"}), &["keep MetalLB's speakers"])]
fn so_do_its_advertisements(
    #[case] kind: &str,
    #[case] specs: Value,
    #[case] fields: Value,
    #[case] dropped: &[&str],
) {
    let mut objects = vec![of_metallb("IPAddressPool", json!({"addresses": ["192.0.2.240/30"]}))];
    for (name, spec) in ["a", "b"].into_iter().zip(specs.as_array().unwrap()) {
        objects.push(object(
            "metallb.io/v1beta1",
            &format!("{kind}Advertisement"),
            name,
            spec.clone(),
        ));
    }
    assert_carried_over(&objects, fields, dropped);
}

#[rstest]
#[case(json!({"cidr-own": "192.0.2.240/30", "range-own": "192.0.2.1-192.0.2.2"}), json!({"namespaces": ["own"]}), &[])]
#[case(
    json!({"cidr-own": "192.0.2.240/30", "cidr-too": "192.0.2.240/30", "interface-global": "eth1"}),
    json!({"namespaces": ["own", "too"], "interface": "eth1"}), &[],
)]
#[case(
    json!({"cidr-own": "192.0.2.240/30,0.0.0.0/32", "search-order": "desc", "skip-end-ips-in-cidr": "true"}),
    json!({"addresses": ["192.0.2.241-192.0.2.242"], "namespaces": ["own"]}), &["0.0.0.0/32", "search-order"],
)]
#[case(
    json!({"cidr-own": "192.0.2.240/30", "range-global": "192.0.2.200-192.0.2.210"}),
    json!({"namespaces": ["own"]}), &["the global pool is next"],
)]
fn so_does_kube_vips(#[case] data: Value, #[case] fields: Value, #[case] dropped: &[&str]) {
    let map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "kubevip"}, "data": data});
    assert_carried_over(&[map], fields, dropped);
}

#[rstest]
#[case(json!({"blocks": [{"start": "192.0.2.240", "stop": "192.0.2.243"}]}), json!({}), json!({"addresses": ["192.0.2.240-192.0.2.243"]}), &[])]
#[case(json!({"allowFirstLastIPs": "No"}), json!({}), json!({"addresses": ["192.0.2.241-192.0.2.242"]}), &[])]
#[case(json!({"serviceSelector": {"matchLabels": {"io.kubernetes.service.namespace": "a"}}}), json!({}), json!({"namespaces": ["a"]}), &[])]
#[case(json!({"serviceSelector": {"matchLabels": {"a": "b"}}}), json!({}), json!({"autoAssign": false}), &["serviceSelector"])]
#[case(json!({"disabled": true}), json!({}), json!({"autoAssign": false}), &["disabled"])]
#[case(
    json!({}), json!({"interfaces": ["^eth0\\.20$"], "nodeSelector": {"matchLabels": {"a": "b"}}}),
    json!({"interface": "eth0.20", "nodes": {"a": "b"}}), &[],
)]
#[case(json!({}), json!({"interfaces": ["^eth[0-9]+"]}), json!({}), &["^eth[0-9]+"])]
#[case(json!({}), json!({"loadBalancerIPs": false}), json!({}), &["If that is BGP"])]
fn so_does_ciliums(
    #[case] spec: Value,
    #[case] policy: Value,
    #[case] fields: Value,
    #[case] dropped: &[&str],
) {
    let spec = merged(json!({"blocks": [{"cidr": "192.0.2.240/30"}]}), spec);
    let policy = merged(json!({"loadBalancerIPs": true}), policy);
    let objects = [
        object("cilium.io/v2", "CiliumLoadBalancerIPPool", "own", spec),
        object("cilium.io/v2alpha1", "CiliumL2AnnouncementPolicy", "all", policy),
    ];
    assert_carried_over(&objects, fields, dropped);
}

#[rstest]
#[case(object("helm.toolkit.fluxcd.io/v2", "HelmRelease", "metallb", json!({})))]
#[case(object("apps/v1", "DaemonSet", "vip", json!({"selector": {}, "template": {"spec": {"containers": [
    {"name": "vip", "env": [{"name": "svc_enable", "value": "true"}]},
]}}})))]
#[case(merged(balancer("dns", json!({})), json!({"metadata": {"annotations": {"lbipam.cilium.io/ips": "192.0.2.53"}}})))]
fn klipper_lb_is_not_assumed_beside_a_sign_of_another_load_balancer(#[case] sign: Value) {
    let web = balancer("web", json!({"ports": [{"port": 8080}]}));
    assert_mentions(text(json!({}), std::slice::from_ref(&web)), &["klipper-lb ->"]);
    let report = text(json!({}), &[web, sign]);
    assert!(!report.contains("klipper-lb") && !report.contains("NET_ADMIN"), "{report}");
}

#[rstest]
fn a_status_that_servicelb_left_behind_is_no_loss(
    #[values(json!({}), json!({"dataPlane": "direct", "addressPool": ["192.0.2.240/29"]}))]
    settings: Value,
    #[values(json!([{"ip": "192.0.2.11"}]), json!([{"ip": "192.0.2.9"}, {"ip": "192.0.2.11"}]))]
    ingress: Value,
) {
    let traefik = service(json!({
        "metadata": {"finalizers": ["service.kubernetes.io/load-balancer-cleanup"]},
        "status": {"loadBalancer": {"ingress": ingress}},
    }));
    let objects =
        [started_with(node(1, false), "server --disable servicelb"), node(2, false), traefik];
    assert_eq!(
        changes(&plan(settings.clone(), &objects)),
        ["192.0.2.11 80/TCP Kept", "192.0.2.12 80/TCP Gained"]
    );
    assert_mentions(
        text(settings, &objects),
        &["No Service loses traffic.", "an old status -> proxy"],
    );
}

#[test]
fn the_settings_that_it_prints_for_metallbs_pools_keep_every_address() {
    let files = format!("plan {CASES}/metallb.yaml {CASES}/unpinned.yaml");
    let first = run(&files, "");
    assert_eq!(first.status, 0);
    assert_mentions(&first.out, &["No Service loses traffic.", "such as DNS", "(192.0.2.241)"]);
    let settings = printed_settings(&first.out);
    assert_eq!(
        serde_saphyr::from_str::<Value>(&settings).unwrap(),
        json!({
            "dataPlane": "direct",
            "pools": {
                "home": {"addresses": ["192.0.2.240-192.0.2.250", "2001:db8:5::/120"]},
                "reserved": {"addresses": ["192.0.2.200-192.0.2.205"], "autoAssign": false},
            },
        })
    );

    let second = run(&format!("{files} --settings -"), &settings);
    assert_mentions(&second.out, &["No Service loses traffic.", "1. svclb install --before"]);
    assert!(!second.out.contains("These settings") && !second.out.contains("-> 192."));
    assert_eq!(second.status, 0);
}

#[test]
fn without_a_pool_it_loses_its_address_and_is_opened() {
    let found = run(&format!("plan {CASES}/unpinned.yaml"), "");
    assert_mentions(
        found.out,
        &["loses    80/TCP on 192.0.2.241", "exposes  80/TCP on 192.0.2.11"],
    );
    assert_eq!(found.status, 1);
}

#[rstest]
#[case("node1", 1, &["would answer nowhere: default/mail", "remedy   its backends are on node2"])]
#[case("node2", 0, &["No Service loses traffic."])]
fn a_local_service_needs_its_address_on_a_node_with_a_backend(
    #[case] holder: &str,
    #[case] status: i32,
    #[case] words: &[&str],
) {
    let found = case("local-elsewhere", &format!("--extra-address {holder}=192.0.2.242"));
    assert_mentions(found.out, words);
    assert_eq!(found.status, status);
}

#[test]
fn a_service_with_a_class_is_named_and_keeps_its_address_from_the_pool() {
    assert_mentions(
        case("class", "").out,
        &["example.com/other: default/gateway (which has taken 192.0.2.248)", "empties the status"],
    );
    let found = run(&format!("plan {CASES}/class.yaml --settings -"), "addressPool: [192.0.2.248]");
    assert_mentions(found.out, &["would answer nowhere: default/wiki", "widen addressPool"]);
    assert_eq!(found.status, 1);
}

#[test]
fn a_gateway_is_named_unless_its_service_is_in_the_input() {
    let gateway = json!({"apiVersion": "gateway.networking.k8s.io/v1", "kind": "Gateway", "metadata": {"name": "edge"}});
    let labels =
        json!({"metadata": {"labels": {"gateway.networking.k8s.io/gateway-name": "edge"}}});
    let is_named = |service: Value| {
        text(json!({}), &[gateway.clone(), service]).contains("Gateway default/edge")
    };
    assert!(is_named(balancer("web", json!({}))));
    assert!(!is_named(merged(balancer("web", json!({})), labels)));
}
