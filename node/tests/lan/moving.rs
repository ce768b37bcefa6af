//! When an address moves, and when it must not.

use std::thread::sleep;
use std::time::Duration;

use rstest::rstest;
use serde_json::json;

use crate::support::objects::direct;
use crate::support::*;

const WEB: [&str; 2] = ["192.0.2.241", "2001:db8::241"];
/// Several times what a wrong move would take.
const A_WHILE: Duration = Duration::from_secs(3);

/// Enough addresses that each node is likely to hold some.
fn many(api: &Api) -> Vec<String> {
    let of = |last| [format!("192.0.2.24{last}"), format!("2001:db8::24{last}")];
    let addresses = Vec::from_iter((1..8).flat_map(of));
    api.put(direct("web", &Vec::from_iter(addresses.iter().map(String::as_str))));
    addresses
}

fn open(address: &str) -> Connection {
    let mut connection = Connection::open(address, 80, Duration::from_secs(30)).unwrap();
    connection.ask().unwrap();
    connection
}

#[rstest]
#[case::its_cable_is_pulled(|node: &Node, is_cut| node.set_cables(if is_cut { "down" } else { "up" }))]
#[case::it_is_partitioned(Node::set_partitioned)]
fn a_holder_that_fails_is_replaced_without_the_api_and_takes_nothing_back(
    #[case] cut: fn(&Node, bool),
) {
    on_a_lan(|api| {
        let nodes = &cluster::<3>(api);
        let addresses = many(api);
        let failing = &nodes[holder(nodes, WEB[0])];
        eventually("every node knows every address", || {
            let reports = nodes.iter().map(|node| api.report(&node.name).unwrap());
            reports.into_iter().all(|it| it.held.len() + it.standby.len() == addresses.len())
        });
        addresses.iter().for_each(|address| drop(open(address)));
        // From now on only an announcement can teach this client another MAC address.
        sh("echo 600000 | tee /proc/sys/net/ipv*/neigh/lan0/base_reachable_time_ms
            echo 600 | tee /proc/sys/net/ipv*/neigh/lan0/delay_first_probe_time");

        api.set_away(true);
        cut(failing, true);
        let is_served = |address: &String| {
            ask(address, 80).strip_prefix("direct on ").is_some_and(|node| node != failing.name)
        };
        eventually("the others serve every address", || addresses.iter().all(is_served));
        sleep(A_WHILE);
        let mut connections = Vec::from_iter(addresses.iter().map(|address| open(address)));

        cut(failing, false);
        api.set_away(false);
        eventually("it is a standby", || {
            api.report(&failing.name).unwrap().standby.len() == addresses.len()
        });
        for (address, connection) in addresses.iter().zip(&mut connections) {
            let who = format!("direct on {}", nodes[holder(nodes, address)].name);
            comes_to_answer(address, 80, &who);
            assert_eq!(connection.ask().unwrap(), who);
        }
        api.comes_to_tell(&format!("192.0.2.241 has moved from {} to", failing.name));
    });
}

#[test]
fn nothing_moves_while_the_holders_kernel_serves() {
    on_a_lan(|api| {
        let nodes = &cluster::<3>(api);
        api.put(direct("web", &WEB));
        let before = WEB.map(|address| vec![holder(nodes, address)]);
        let node = &nodes[before[0][0]];
        eventually("the holders have said so", || api.events().lines().count() >= WEB.len());
        let (mut connections, events) = (WEB.map(open), api.events());
        let mut survives = |what: &str, act: &dyn Fn()| {
            act();
            sleep(A_WHILE);
            assert_eq!(WEB.map(|address| holders(nodes, address)), before, "{what}");
            connections.iter_mut().for_each(|it| drop(it.ask().expect(what)));
        };
        survives("the API is away", &|| api.set_away(true));
        survives("every program restarts without it", &|| nodes.iter().for_each(Node::start));
        survives("the API is back", &|| api.set_away(false));
        survives("the program is starved", &|| node.signal("STOP"));
        survives("the program is killed", &|| node.signal("KILL"));
        survives("it starts again", &|| node.start());
        let firewall = "table inet wall { chain c { type filter hook input priority 0; udp dport 7948 drop; }; }";
        survives("a firewall drops the gossip", &|| drop(node.run(&format!("nft '{firewall}'"))));
        eventually("it says so", || api.report(&node.name).unwrap().unheard.len() == 2);
        survives("the firewall opens", &|| drop(node.run("nft delete table inet wall")));
        in_touch(api, nodes);
        assert_eq!(
            api.events().matches("AddressMoved").count(),
            events.matches("AddressMoved").count()
        );
    });
}

#[test]
fn a_new_node_takes_nothing_from_a_holder_and_nothing_at_all_without_kube_proxy() {
    on_a_lan(|api| {
        let [first] = cluster(api);
        let addresses = many(api);
        addresses.iter().for_each(|it| comes_to_answer(it, 80, "direct on node1"));

        // Its files are from another run of `svclb network`, so only the Secret unites the two.
        let second = Node::boot(api, 2);
        second.write("key", &"x".repeat(64));
        second.start();
        api.put(
            json!({"kind": "Secret", "metadata": {"name": "gossip"}, "data": {"key": "c2VjcmV0"}}),
        );
        let nodes = &[first, second];
        in_touch(api, nodes);
        nodes[0].set_cables("down");
        sleep(A_WHILE);
        assert_eq!(nodes[1].run("ip neighbour show proxy"), "");

        nodes[0].set_cables("up");
        addresses.iter().for_each(|it| comes_to_answer(it, 80, "direct on node1"));
        nodes[1].kube_proxy("iptables");
        eventually("it is a standby", || {
            api.report("node2").unwrap().standby.len() == addresses.len()
        });
        sleep(A_WHILE);
        assert_eq!(nodes[1].run("ip neighbour show proxy"), "");

        nodes[0].run("nft flush ruleset");
        addresses.iter().for_each(|it| comes_to_answer(it, 80, "direct on node2"));
    });
}
