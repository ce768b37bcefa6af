//! NetworkPolicies on a Service's backends.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::plan::Cause;

use crate::support::plans::*;
use crate::support::*;

fn network_policy(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": name}, "spec": spec})
}

fn kube_system() -> Value {
    json!({"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "kube-system"}}})
}

fn block(cidr: &str) -> Value {
    json!({"ipBlock": {"cidr": cidr}})
}

/// With one backend, on node1, that admits only these.
fn cluster(traffic_policy: &str, from: &[Value]) -> Vec<Value> {
    let spec = json!({"selector": {"app": "web"}, "externalTrafficPolicy": traffic_policy});
    let rules = Vec::from_iter(from.iter().map(|peer| json!({"from": [peer]})));
    let isolating = network_policy("only", json!({"ingress": rules}));
    vec![node(1, false), node(2, false), balancer("web", spec), endpoint_on("node1"), isolating]
}

#[rstest]
#[case::nobody("Cluster", &[], "VIP", [false, false])]
#[case::nobody("Cluster", &[], "Proxy", [false, false])]
#[case::the_pods("Cluster", &[kube_system()], "VIP", [false, false])]
#[case::the_pods("Cluster", &[kube_system()], "Proxy", [true, true])]
#[case::the_lan("Cluster", &[block("192.168.1.0/24")], "VIP", [true, false])]
#[case::the_lan("Cluster", &[block("192.168.1.0/24")], "Proxy", [false, false])]
#[case::the_lan("Local", &[block("192.168.1.0/24")], "VIP", [true, false])]
#[case::the_pods_range("Cluster", &[block("10.42.0.0/16")], "VIP", [false, true])]
#[case::everybody("Cluster", &[block("0.0.0.0/0")], "VIP", [true, true])]
fn a_request_is_judged_by_the_source_that_the_backends_node_sees(
    #[case] traffic_policy: &str,
    #[case] from: &[Value],
    #[case] ip_mode: &str,
    #[case] served: [bool; 2],
) {
    let found = plan(json!({"ipMode": ip_mode}), &cluster(traffic_policy, from));
    let paths = found.paths.iter().filter(|path| !path.address.is_loopback());
    assert_eq!(Vec::from_iter(paths.map(|path| path.after.is_served())), served);
}

#[test]
fn taking_ip_mode_proxy_off_is_a_loss_where_only_kube_system_is_admitted() {
    let mut dump = installed(&json!({"ipMode": "Proxy"}), &cluster("Cluster", &[kube_system()]));
    let found = plan(json!({}), &dump);
    assert_eq!(changes(&found), ["192.0.2.11 80/TCP Lost", "192.0.2.12 80/TCP Lost"]);
    assert_eq!(found.paths[0].causes, [Cause::BackendPolicy]);
    assert_mentions(
        text(json!({}), &dump),
        &["default/only isolates its backends: admit the clients"],
    );

    dump[0] = started_with(dump[0].clone(), "server --disable-network-policy");
    assert_eq!(plan(json!({}), &dump).lost, 0);
}

#[test]
fn default_deny_is_named_although_nothing_is_lost() {
    let report = text(json!({}), &cluster("Cluster", &[]));
    assert_mentions(
        report,
        &["would answer nowhere, as today", "default/only keeps requests from its backends"],
    );
}

#[test]
fn backends_on_some_nodes_only_are_a_warning() {
    let objects =
        [cluster("Cluster", &[block("192.168.1.0/24")]), vec![endpoint_on("node2")]].concat();
    assert_mentions(text(json!({}), &objects), &["so a part of them fails"]);
}

#[rstest]
#[case(None, true)]
#[case(Some("front"), true)]
#[case(Some("back"), false)]
fn labels_that_the_input_lacks_stop_nothing(#[case] tier: Option<&str>, #[case] is_served: bool) {
    let open = json!({"podSelector": {"matchLabels": {"tier": "front"}}, "ingress": [{}]});
    let mut objects = [cluster("Cluster", &[]), vec![network_policy("open", open)]].concat();
    objects.extend(tier.map(|tier| {
        let metadata = json!({"name": "web", "labels": {"app": "web", "tier": tier}});
        json!({"kind": "Pod", "metadata": metadata, "spec": {"nodeName": "node1"}})
    }));
    let found = plan(json!({}), &objects);
    assert_eq!(found.paths[0].after.is_served(), is_served);
    assert_eq!(found.services[0].warnings.concat().contains("add its pods"), tier.is_none());
}
