//! Small clusters, and their plans.

use serde_json::{Value, json};
use svclb_harness::host::Policy;
use svclb_harness::input::{Skipped, objects_in};
use svclb_harness::plan::Plan;
use svclb_harness::snapshot::Snapshot;
use svclb_harness::traffic::Network;

use super::{merged, policy};

pub fn snapshot(objects: &[Value]) -> Snapshot {
    Snapshot::of(objects_in(&json!(objects)).unwrap(), Skipped::default(), "kube-system")
}

pub fn plan_with(network: Value, policy: &Policy, objects: &[Value]) -> Plan {
    let network: Network = serde_json::from_value(network).unwrap();
    Plan::new(&snapshot(objects), policy, &network, &mut |_, _| {}).unwrap()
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
