//! What is answered, and what is not.

use rstest::rstest;
use serde_json::json;
use svclb_node::Obstacle;

use crate::support::objects::{self, POOL, backends, direct, local, pod, policy, proxied};
use crate::support::*;

const DIRECT: [&str; 3] = ["192.0.2.241", "2001:db8::241", "198.51.100.241"];
const PROXY: [&str; 2] = ["192.0.2.242", "2001:db8::242"];

#[track_caller]
fn comes_to_serve(node: &str) {
    DIRECT.iter().for_each(|it| comes_to_answer(it, 80, &format!("direct on {node}")));
    PROXY.iter().for_each(|it| comes_to_answer(it, 8443, &format!("proxy on {node}")));
}

#[track_caller]
fn comes_to_report(api: &Api, node: &str, address: &str, obstacle: Obstacle) {
    eventually(&format!("{node} says {obstacle:?} of {address}"), || {
        let obstacles = api.report(node).unwrap_or_default().obstacles;
        obstacles.get(&address.parse().unwrap()) == Some(&obstacle)
    });
}

fn one_node(api: &Api, mode: &str) -> Node {
    let node = Node::boot(api, 1);
    node.kube_proxy(mode);
    node.start();
    api.put_all([direct("web", &DIRECT), proxied("shop", &PROXY), pod("shop", 1, true)]);
    comes_to_serve("node1");
    node
}

#[rstest]
fn only_the_services_ports_and_ping_answer(#[values("iptables", "legacy", "nftables")] mode: &str) {
    on_a_lan(|api| {
        let node = one_node(api, mode);
        for address in DIRECT.iter().chain(&PROXY) {
            [22, 443, 30080].iter().for_each(|port| comes_to_answer(address, *port, "refused"));
            sh(&format!("ping -c 1 -w 30 {address}"));
        }
        for (port, who) in [(22, "sshd"), (80, "traefik"), (30080, "direct")] {
            comes_to_answer("192.0.2.11", port, &format!("{who} on node1"));
        }
        assert_eq!(ask("192.0.2.243", 80), "silent");
        assert!(sh("ip neighbour show 192.0.2.241").contains("02:00:00:00:00:11"));
        assert!(!node.run("ip address").contains("241"));

        // A router that checks on an address asks by unicast.
        sh("ip neighbour replace 2001:db8::241 dev lan0 lladdr 02:00:00:00:00:11 nud probe");
        let is_confirmed = || sh("ip neighbour show 2001:db8::241").contains("REACHABLE");
        eventually("the node confirms the address", is_confirmed);

        api.delete(direct("web", &DIRECT));
        eventually("it lets go", || DIRECT.iter().all(|address| !node.holds(address)));
        api.put(direct("web", &DIRECT));
        comes_to_serve("node1");
    });
}

#[test]
fn what_is_taken_out_of_the_kernel_is_put_back_and_nothing_opens_meanwhile() {
    on_a_lan(|api| {
        let node = one_node(api, "nftables");
        node.signal("STOP");
        node.run("nft flush ruleset");
        PROXY.iter().for_each(|address| assert_eq!(ask(address, 22), "silent"));
        node.signal("CONT");
        node.kube_proxy("nftables");
        comes_to_serve("node1");

        let state = || {
            let mut lines = Vec::from_iter(node.state().lines().map(String::from));
            lines.sort();
            lines
        };
        let before = state();
        for harm in [
            "nft flush table inet svclb_node",
            "ip neighbour del proxy 192.0.2.241 dev enp1s0",
            "ip route flush dev svclb0; ip -6 route flush dev svclb0",
            "ip link set svclb0 down",
            "ip link delete svclb0",
            "echo 0 >/proc/sys/net/ipv6/conf/all/proxy_ndp",
            "ip link set iot down; ip link set iot up",
        ] {
            node.run(harm);
            eventually(&format!("it repairs `{harm}`"), || state() == before);
            sh("ip neighbour flush all");
            comes_to_serve("node1");
        }
    });
}

#[test]
fn no_status_makes_it_answer_for_what_is_not_a_services() {
    on_a_lan(|api| {
        let pool = json!(["192.0.2.0/24"]);
        api.put(policy(json!({"addressPool": pool, "pools": {
            "bgp": {"addresses": ["198.51.100.240/29"], "announce": "none"},
        }})));
        let [node] = &cluster(api);
        node.run("ip route add 10.9.0.0/16 via 192.0.2.2; ip address add 192.0.2.3 dev lo");
        let mut servers = backends("kubernetes", &[])[0].clone();
        servers["endpoints"][0]["addresses"] = json!(["192.0.2.4"]);
        let reserved =
            ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "192.0.2.11", "192.0.2.12"];
        let (mut ungranted, mut classy) =
            (direct("ungranted", &["192.0.2.50"]), direct("classy", &["192.0.2.51"]));
        ungranted["status"]["loadBalancer"]["ingress"][0]["ip"] = "192.0.2.52".into();
        classy["spec"]["loadBalancerClass"] = "other".into();
        api.put_all([servers, objects::node(2, json!({})), direct("reserved", &reserved)]);
        api.put_all([ungranted, classy, direct("outside", &["2001:db8::241", "198.51.100.241"])]);
        reserved.iter().for_each(|it| comes_to_report(api, "node1", it, Obstacle::Reserved));

        api.put(direct("web", &["192.0.2.241"]));
        comes_to_answer("192.0.2.241", 80, "direct on node1");
        assert_eq!(node.run("ip neighbour show proxy").lines().count(), 1);
        api.comes_to_tell("reserved AddressNotServed: No node can serve 192.0.2.1: node1 knows it");
    });
}

#[test]
fn it_heeds_the_pools_as_they_change() {
    on_a_lan(|api| {
        let nodes = &cluster::<3>(api);
        let with = |pool| policy(json!({"addressPool": POOL, "pools": {"far": pool}}));
        let (far, address) = (["203.0.113.16/28"], "203.0.113.17");
        api.put_all([with(json!({"addresses": far})), direct("web", &[address])]);
        api.comes_to_tell("No node can serve 203.0.113.17: node2 has no working interface");

        sh("ip route add 203.0.113.16/28 dev lan1");
        api.put(objects::node(2, json!({"role": "edge"})));
        api.put(with(json!({"addresses": far, "interface": "iot", "nodes": {"role": "edge"}})));
        comes_to_answer(address, 80, "direct on node2");
        comes_to_report(api, "node1", address, Obstacle::NotSelected);

        let exclude = "node.kubernetes.io/exclude-from-external-load-balancers";
        api.put(objects::node(3, json!({"role": "edge"})));
        api.put(objects::node(2, json!({"role": "edge", exclude: ""})));
        comes_to_answer(address, 80, "direct on node3");

        api.put(with(json!({"addresses": far, "announce": "routed"})));
        api.put_all([proxied("shop", &["203.0.113.18"]), pod("shop", 1, true)]);
        sh("ip route replace 203.0.113.16/28 via 192.0.2.11");
        comes_to_answer(address, 80, "direct on node1");
        comes_to_answer("203.0.113.18", 8443, "proxy on node1");
        comes_to_answer(address, 22, "refused");
        eventually("no node announces it", || holders(nodes, address).is_empty());

        // The Services outlast the policy.
        api.delete(with(json!({})));
        api.put(direct("blog", &["192.0.2.241"]));
        holder(nodes, "192.0.2.241");
        comes_to_answer("203.0.113.18", 8443, "proxy on node1");
    });
}

#[test]
fn an_address_follows_its_backends_and_its_pods() {
    on_a_lan(|api| {
        let nodes = &cluster::<3>(api);
        api.put_all([local("web", &DIRECT), proxied("shop", &PROXY)]);
        for node in [2, 3, 1] {
            api.put_all(backends("web", &[node]));
            api.put_all([1, 2, 3].map(|it| pod("shop", it, it == node)));
            comes_to_serve(&format!("node{node}"));
        }
        api.comes_to_tell("web AddressMoved: 192.0.2.241 has moved from node2 to node3");

        // Its last connections may drain while no other node has a backend.
        api.put_all(backends("web", &[]));
        api.comes_to_tell("No node can serve 192.0.2.241: node2 has no ready backend");
        assert_eq!(holders(nodes, DIRECT[0]), [0]);
    });
}

#[test]
fn another_machine_with_the_address_is_an_event_and_a_metric() {
    on_a_lan(|api| {
        let scrape = || sh("curl --silent --noproxy '*' http://192.0.2.11:7948/metrics || true");
        let _node = one_node(api, "nftables");
        assert_eq!(scrape(), "");
        api.put(policy(json!({"addressPool": POOL, "stats": true})));
        sh("ip address add 192.0.2.241/32 dev lan0; ip address add 2001:db8::241/128 dev lan0");
        for address in &DIRECT[..2] {
            let words = format!("Another machine, 02:00:00:00:00:01, answers for {address} too");
            api.comes_to_tell(&format!("web AddressConflict: {words}"));
        }
        let stray = std::net::UdpSocket::bind("192.0.2.1:0").unwrap();
        stray.send_to(b"hello", ("192.0.2.11", svclb_node::PORT)).unwrap();
        for line in ["addresses{state=\"held\"} 5", "conflicts 2", "total{source=\"gossip\"} 1"] {
            eventually(&format!("the metrics have {line}"), || scrape().contains(line));
        }
        api.put(policy(json!({"addressPool": POOL})));
        eventually("the port is closed", || scrape().is_empty());
    });
}
