//! Kubernetes objects, as the policy and k3s leave them.

use serde_json::{Value, json};

pub const POOL: [&str; 3] = ["192.0.2.240/29", "2001:db8::240/125", "198.51.100.240/29"];

pub fn policy(settings: Value) -> Value {
    json!({"kind": "ClusterAdmissionPolicy", "metadata": {"name": "svclb-policy"}, "spec": {"settings": settings}})
}

pub fn node(number: u8, labels: Value) -> Value {
    let addresses = [format!("192.0.2.1{number}"), format!("2001:db8::1{number}")];
    json!({
        "kind": "Node",
        "metadata": {"name": format!("node{number}"), "uid": format!("uid-{number}"), "labels": labels},
        "status": {"addresses": addresses.map(|it| json!({"type": "InternalIP", "address": it}))},
    })
}

/// Served by kube-proxy, on port 80.
pub fn direct(name: &str, addresses: &[&str]) -> Value {
    service(name, addresses, 80, "VIP")
}

pub fn local(name: &str, addresses: &[&str]) -> Value {
    let mut service = direct(name, addresses);
    service["spec"]["externalTrafficPolicy"] = "Local".into();
    service
}

/// Served by its svclb pod, on port 8443.
pub fn proxied(name: &str, addresses: &[&str]) -> Value {
    service(name, addresses, 8443, "Proxy")
}

fn service(name: &str, addresses: &[&str], port: u16, mode: &str) -> Value {
    let held = format!("{} on TCP/{port}", addresses.join(","));
    let ingress = Value::from_iter(addresses.iter().map(|it| json!({"ip": it, "ipMode": mode})));
    json!({
        "kind": "Service",
        "metadata": {"namespace": "default", "name": name, "uid": name, "annotations": {"svclb-policy/held": held}},
        "spec": {"type": "LoadBalancer", "ports": [{"port": port, "protocol": "TCP"}]},
        "status": {"loadBalancer": {"ingress": ingress}},
    })
}

/// A slice for each family, with a ready endpoint on these nodes and an unready one on the others.
pub fn backends(service: &str, ready: &[u8]) -> [Value; 2] {
    [("IPv4", "10.42.0."), ("IPv6", "fd42::")].map(|(family, network)| {
        let endpoints = [1, 2, 3].map(|number| {
            json!({
                "addresses": [format!("{network}{number}")],
                "nodeName": format!("node{number}"),
                "conditions": {"ready": ready.contains(&number)},
            })
        });
        let (name, labels) =
            (format!("{service}-{family}"), json!({"kubernetes.io/service-name": service}));
        json!({
            "kind": "EndpointSlice",
            "metadata": {"namespace": "default", "name": name, "labels": labels},
            "addressType": family,
            "endpoints": endpoints,
        })
    })
}

pub fn pod(service: &str, node: u8, is_ready: bool) -> Value {
    json!({
        "kind": "Pod",
        "metadata": {"namespace": "kube-system", "name": format!("svclb-{service}-{node}"), "labels": {
            "svccontroller.k3s.cattle.io/svcnamespace": "default",
            "svccontroller.k3s.cattle.io/svcname": service,
        }},
        "spec": {
            "nodeName": format!("node{node}"),
            "containers": [{"name": "lb", "ports": [{"containerPort": 8443, "hostPort": 8443}]}],
        },
        "status": {
            "conditions": [{"type": "Ready", "status": if is_ready { "True" } else { "False" }}],
            "podIPs": [{"ip": format!("10.42.{node}.5")}, {"ip": format!("fd42:{node}::5")}],
        },
    })
}
