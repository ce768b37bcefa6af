//! What else changes when all traffic enters the svclb pod: at admission, and in the plan.

use rstest::rstest;
use serde_json::{Value, json};

use crate::support::plans::*;
use crate::support::*;

fn case(name: &str) -> Vec<Value> {
    serde_saphyr::from_multiple(&read(&format!("tests/data/cases/{name}.yaml"))).unwrap()
}

fn on_two_nodes(service: &Value) -> [Value; 4] {
    let name = json!({"metadata": {"labels": {"kubernetes.io/service-name": service["metadata"]["name"]}}});
    // Under policy Local, klipper-lb serves nothing without node ports.
    let service = merged(service.clone(), json!({"spec": {"allocateLoadBalancerNodePorts": true}}));
    [node(1, false), node(2, false), service, merged(endpoint_on("node1"), name)]
}

#[rstest]
#[case("affinity", "all clients of a node stick to one backend", &["192.0.2.11 80/TCP Altered", "192.0.2.12 80/TCP Altered"])]
#[case("internal-local", "a node without an endpoint drops", &["192.0.2.11 443/TCP Altered", "192.0.2.12 443/TCP Lost"])]
#[case(
    "http3-local",
    "no longer show the client's address: 80/TCP, 443/UDP",
    &["192.0.2.11 80/TCP Altered", "192.0.2.11 443/TCP Kept", "192.0.2.11 443/UDP Altered"]
)]
fn the_owner_is_warned_and_the_plan_shows_it(
    #[case] name: &str,
    #[case] warning: &str,
    #[case] expected: &[&str],
) {
    let warnings =
        |service: &Value| admit_request(&json!({}), &request(service, None), Some(&[])).1;
    let given = case(name).remove(0);
    let [found] = &warnings(&given)[..] else { panic!("{:?}", warnings(&given)) };
    assert_mentions(found, &[warning]);
    assert_eq!(changes(&plan(json!({}), &on_two_nodes(&given)))[..expected.len()], *expected);

    let plain = merged(given, json!({"metadata": {"annotations": null}}));
    assert_eq!((warnings(&plain).len(), plan(json!({}), &on_two_nodes(&plain)).altered), (0, 0));
    let advertised = annotated(plain, &[("advertise", "lb.example")]);
    assert_mentions(warnings(&advertised).concat(), &["all traffic enters the svclb pod"]);
}

#[test]
fn kube_proxy_serves_a_family_without_a_range_and_the_pod_does_not() {
    let mut objects = case("ipv4-ranges-dual-stack");
    let found = plan(json!({}), &objects);
    assert_eq!(changes(&found), ["192.0.2.11 80/TCP Kept", "2001:db8:2::11 80/TCP Lost"]);
    assert_mentions(found.report(4).to_string(), &["add an IPv6 range"]);

    objects[1]["spec"]["loadBalancerSourceRanges"] = json!(["198.51.100.0/24", "::/0"]);
    assert_eq!(plan(json!({}), &objects).lost, 0);
}

fn network_policy(namespace: &str, spec: Value) -> Value {
    let metadata = json!({"name": "extra", "namespace": namespace});
    json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": metadata, "spec": spec})
}

#[rstest]
#[case::nothing(json!({"podSelector": {"matchLabels": {"app": "other"}}, "ingress": [{}]}), 1)]
#[case::everyone(json!({"ingress": [{}]}), 0)]
#[case::the_port(json!({"ingress": [{"ports": [{"port": 3000, "endPort": 4000}]}]}), 0)]
#[case::its_name(json!({"ingress": [{"ports": [{"port": "lb-tcp-3333"}]}]}), 0)]
#[case::another_port(json!({"ingress": [{"ports": [{"port": 80}, {"port": 3333, "protocol": "UDP"}]}]}), 1)]
#[case::any_address(json!({"ingress": [{"from": [{"ipBlock": {"cidr": "0.0.0.0/0"}}]}]}), 0)]
#[case::an_exception(json!({"ingress": [{"from": [{"ipBlock": {"cidr": "0.0.0.0/0", "except": ["128.0.0.0/1"]}}]}]}), 1)]
#[case::only_pods(json!({"ingress": [{"from": [{"namespaceSelector": {}}]}]}), 1)]
#[case::no_way_out(json!({"ingress": [{}], "policyTypes": ["Ingress", "Egress"]}), 1)]
fn a_network_policy_decides_whether_clients_reach_the_pod(
    #[case] spec: Value,
    #[case] lost: usize,
) {
    let objects = [case("cis"), vec![network_policy("kube-system", spec)]].concat();
    assert_eq!(plan(json!({}), &objects).lost, lost);
}

#[test]
fn the_shipped_network_policy_is_the_remedy_under_cis() {
    let mut objects = case("cis");
    let found = plan(json!({}), &objects);
    assert_eq!(changes(&found), ["192.0.2.11 3333/TCP Lost"]);
    assert_mentions(
        found.report(4).to_string(),
        &["kube-system/same-ns", "deploy/network-policy.yaml"],
    );

    let remedy = serde_saphyr::from_str(&read("deploy/network-policy.yaml")).unwrap();
    assert_eq!(plan(json!({}), &[objects.clone(), vec![remedy]].concat()).lost, 0);

    objects.pop();
    assert_mentions(
        plan(json!({}), &objects).report(4).to_string(),
        &["CIS profile", "add them to the input"],
    );
}
