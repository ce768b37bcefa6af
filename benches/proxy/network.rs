//! A node in network namespaces joined by veth: a client, a backend, and two svclb pods.
//!
//! The proxy's pod is this process's own namespace. The other forwards as klipper-lb does.

use std::process::{Child, Command, Stdio};

use crate::support::pod::{program, run};

/// The node's two addresses, each with hostPort rules that lead to one of the pods.
pub const TO_PROXY: &str = "192.0.2.11";
pub const TO_KLIPPER: &str = "192.0.2.12";
const CLUSTER_IP: &str = "10.43.0.80";

pub fn inside(namespace: &str, name: &str, arguments: &str) -> Command {
    let mut command = Command::new(program("ip"));
    command.args(["netns", "exec", namespace]).arg(program(name)).args(arguments.split(' '));
    command
}

pub fn output(namespace: &str, name: &str, arguments: &str) -> String {
    let output = inside(namespace, name, arguments).output().unwrap();
    assert!(output.status.success(), "{name} {arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// It ends with the benchmark's process namespace.
pub fn spawn(namespace: &str, name: &str, arguments: &str) -> Child {
    inside(namespace, name, arguments).stdout(Stdio::null()).spawn().unwrap()
}

/// Joins a namespace, or with `None` this one, to the node.
fn attach(namespace: Option<&str>, link: &str, subnet: &str) {
    let ip = |arguments: String| match namespace {
        Some(name) => run("ip", &format!("-n {name} {arguments}")),
        None => run("ip", &arguments),
    };
    ip(format!("link add eth0 type veth peer name {link} netns node"));
    run("ip", &format!("-n node address add {subnet}.1/24 dev {link}"));
    run("ip", &format!("-n node link set {link} up"));
    ip(format!("address add {subnet}.2/24 dev eth0"));
    ip("link set eth0 up".into());
    ip("link set lo up".into());
    ip(format!("route add default via {subnet}.1"));
}

fn translate(namespace: &str, prerouting: &[String], postrouting: &[String]) {
    output(namespace, "sysctl", "-w net.ipv4.ip_forward=1");
    output(namespace, "nft", "add table ip nat");
    for (hook, priority, rules) in
        [("prerouting", "dstnat", prerouting), ("postrouting", "srcnat", postrouting)]
    {
        output(
            namespace,
            "nft",
            &format!("add chain ip nat {hook} {{ type nat hook {hook} priority {priority}; }}"),
        );
        for rule in rules {
            output(namespace, "nft", &format!("add rule ip nat {hook} {rule}"));
        }
    }
}

pub fn set_up() {
    run("mount", "-t tmpfs tmpfs /run");
    for name in ["node", "client", "klipper", "backend"] {
        run("ip", &format!("netns add {name}"));
    }
    attach(Some("client"), "client", "198.51.100");
    attach(None, "proxy", "10.42.1");
    attach(Some("klipper"), "klipper", "10.42.2");
    attach(Some("backend"), "backend", "10.42.3");

    let to = |address: &str, target: &str| format!("ip daddr {address} dnat to {target}");
    // The hostPorts, and kube-proxy.
    let node =
        [to(TO_PROXY, "10.42.1.2"), to(TO_KLIPPER, "10.42.2.2"), to(CLUSTER_IP, "10.42.3.2")];
    translate("node", &node, &[]);
    translate(
        "klipper",
        &[to("10.42.2.2", CLUSTER_IP)],
        &[format!("ip daddr {CLUSTER_IP} masquerade")],
    );
    output(
        "klipper",
        "nft",
        "add chain ip nat forward { type filter hook forward priority filter; }",
    );
    output(
        "klipper",
        "nft",
        &format!("add rule ip nat forward ip saddr 0.0.0.0/0 ip daddr {CLUSTER_IP} accept"),
    );
}
