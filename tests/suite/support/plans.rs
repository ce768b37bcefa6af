//! Small clusters, and their plans.

use serde_json::{Value, json};
use svclb_harness::host::Policy;
use svclb_harness::input::{Skipped, objects_in};
use svclb_harness::objects::Key;
use svclb_harness::plan::{Plan, Report};
use svclb_harness::snapshot::Snapshot;
use svclb_harness::traffic::Network;

use super::{merged, policy};

pub fn snapshot(objects: &[Value]) -> Snapshot {
    Snapshot::of(objects_in(&json!(objects)).unwrap(), Skipped::default(), "kube-system")
}

pub fn report_with(network: Value, policy: &Policy, objects: &[Value]) -> Report {
    let network: Network = serde_json::from_value(network).unwrap();
    Report::new(&snapshot(objects), policy, &network, &mut |_, _| {}).unwrap()
}

pub fn plan_with(network: Value, policy: &Policy, objects: &[Value]) -> Plan {
    report_with(network, policy, objects).plan
}

/// What `svclb plan` prints, without colours.
pub fn text(settings: Value, objects: &[Value]) -> String {
    let report = report_with(json!({}), &policy(&settings), objects);
    let coloured = format!("{}{}", report.page(4), report.advice());
    let mut parts = coloured.split('\u{1b}');
    parts.next().into_iter().chain(parts.map(|part| part.split_once('m').unwrap().1)).collect()
}

/// A dump of the cluster in which these objects were created under these settings.
pub fn installed(settings: &Value, objects: &[Value]) -> Vec<Value> {
    let mut cluster = snapshot(objects).unsettled().unwrap();
    cluster.set_policy(Some(policy(settings)));
    for key in cluster.store().services.keys().cloned().collect::<Vec<Key>>() {
        cluster.patch_service(&key, &json!({})).unwrap();
    }
    cluster.settle().unwrap();
    let store = cluster.store();
    let others = objects.iter().filter(|object| object["kind"] != "Service");
    let services = store.services.values().map(|service| &service.json);
    others.chain(services).chain(store.daemon_sets.values().map(|it| &it.json)).cloned().collect()
}

pub fn plan(settings: Value, objects: &[Value]) -> Plan {
    plan_with(json!({}), &policy(&settings), objects)
}

pub fn node(number: u8, external: bool) -> Value {
    let mut addresses =
        vec![json!({"type": "InternalIP", "address": format!("192.0.2.1{number}")})];
    addresses.extend(
        external.then(|| json!({"type": "ExternalIP", "address": format!("203.0.113.1{number}")})),
    );
    json!({"kind": "Node", "metadata": {"name": format!("node{number}")}, "status": {"addresses": addresses}})
}

pub fn balancer(name: &str, spec: Value) -> Value {
    merged(
        json!({
            "kind": "Service",
            "metadata": {"name": name},
            "spec": {"type": "LoadBalancer", "ports": [{"port": 80}]}
        }),
        json!({"spec": spec}),
    )
}

pub fn endpoint_on(node: &str) -> Value {
    let endpoint = json!({"addresses": ["10.42.1.18"], "nodeName": node});
    json!({
        "kind": "EndpointSlice",
        "metadata": {"labels": {"kubernetes.io/service-name": "web"}},
        "endpoints": [endpoint]
    })
}

/// Each path from outside, as `address port change`.
pub fn changes(plan: &Plan) -> Vec<String> {
    let from_outside = plan.paths.iter().filter(|path| !path.address.is_loopback());
    from_outside.map(|it| format!("{} {} {:?}", it.address, it.port, it.change)).collect()
}

/// The settings that a plan prints for a move from another load balancer, as YAML.
pub fn printed_settings(report: &str) -> String {
    let lines = report.lines().skip_while(|line| !line.contains("These settings come")).skip(1);
    lines.map_while(|line| line.strip_prefix("    ")).collect::<Vec<_>>().join("\n")
}

/// A node that k3s runs on with these arguments.
pub fn started_with(node: Value, arguments: &str) -> Value {
    let arguments = json!(Vec::from_iter(arguments.split(' '))).to_string();
    merged(node, json!({"metadata": {"annotations": {"k3s.io/node-args": arguments}}}))
}
