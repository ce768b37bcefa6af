//! `setup install` and `setup remove`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::objects::{POOL, direct, pod, proxied};
use crate::support::*;

const WEB: [&str; 2] = ["192.0.2.241", "2001:db8::241"];
const REMOVE: &str = "sh /etc/svclb-network/setup remove";

fn node(api: &Api) -> Node {
    let node = Node::boot(api, 1);
    node.kube_proxy("iptables");
    api.put(direct("web", &WEB));
    node
}

fn check(node: &Node) -> Value {
    serde_json::from_str(&node.run("sh /run/files/setup check")).unwrap()
}

#[track_caller]
fn assert_mentions(text: String, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}

#[test]
fn it_installs_twice_under_traffic_and_leaves_nothing_even_after_a_kill() {
    on_a_lan(|api| {
        let node = node(api);
        let before = node.state();
        assert_mentions(node.install().unwrap(), "Addresses served here: 2.");
        let mut connection = Connection::open(WEB[0], 80, Duration::from_secs(30)).unwrap();
        let once = node.state();
        node.install().unwrap();
        assert_eq!((node.state(), connection.ask().unwrap()), (once, "direct on node1".into()));
        assert_eq!(node.run("stat -c %a /etc/svclb-node/key"), "600\n");
        let complaints = node.run("systemd-analyze verify /etc/systemd/system/svclb-node*");
        assert!(!complaints.contains("svclb-node"), "{complaints}");

        node.signal("KILL");
        node.run(REMOVE);
        assert_eq!((node.state(), api.report("node1")), (before.clone(), None));
        node.run("sh /run/files/setup remove");
        assert_eq!(node.state(), before);
    });
}

#[test]
fn a_check_changes_nothing_and_finds_who_uses_the_pool_already() {
    on_a_lan(|api| {
        let node = node(api);
        sh("ip address add 192.0.2.243/24 dev lan0; ip address add 2001:db8::243/64 dev lan0");
        let pool = ["192.0.2.1", "192.0.2.240/29", "2001:db8::240/125"];
        node.configure(json!({"policy": {"addressPool": pool}}));
        let (before, router) = (node.state(), "02:00:00:00:00:01");
        let answered = json!({"192.0.2.1": router, "192.0.2.243": router, "2001:db8::243": router});
        let found =
            json!({"installed": "nothing", "apiServers": ["192.0.2.1"], "answered": answered});
        assert_eq!((check(&node), node.state()), (found, before));
    });
}

#[test]
fn an_update_keeps_the_installed_flags_and_a_check_says_whether_one_is_due() {
    on_a_lan(|api| {
        let node = node(api);
        node.configure(json!({"also": ["192.0.2.111/32"]}));
        node.install().unwrap();
        node.configure(json!({}));
        assert_eq!(check(&node)["installed"], "same");
        node.configure(json!({"namespace": "lb"}));
        assert_eq!(check(&node)["installed"], "other");
        node.run("sh /run/files/setup update");
        assert_mentions(node.run("cat /etc/svclb-node/settings.json"), "192.0.2.111/32");
        assert_eq!(check(&node)["installed"], "same");
        node.signal("KILL");
        eventually("a check misses it", || check(&node)["installed"] == "other");
    });
}

#[test]
fn it_refuses_what_cannot_work_and_changes_nothing() {
    on_a_lan(|api| {
        let node = node(api);
        let before = node.state();
        let refuses = |words| {
            assert_mentions(node.install().unwrap_err(), words);
            assert_eq!(node.state(), before);
        };
        api.set_away(true);
        refuses("cannot reach https://192.0.2.1:6443");
        api.set_away(false);

        api.set_strict(true);
        node.configure(json!({"policy": {"addressPool": POOL}}));
        api.put_all([proxied("shop", &["192.0.2.242"]), pod("shop", 1, true)]);
        refuses("default/shop needs its svclb pod");
        node.write("key", "short");
        refuses("too short for a key");
    });
}

#[test]
fn without_access_it_serves_the_pools_of_its_files_and_catches_up_later() {
    on_a_lan(|api| {
        let node = node(api);
        api.set_strict(true);
        node.configure(json!({"policy": {"addressPool": [POOL[0]]}}));
        assert_mentions(node.install().unwrap(), "until you apply the access.yaml");
        assert_eq!(WEB.map(|address| node.holds(address)), [true, false]);
        api.set_strict(false);
        comes_to_answer(WEB[1], 80, "direct on node1");
        eventually("it reports", || api.report("node1").is_some_and(|it| it.forbidden.is_empty()));
    });
}

#[test]
fn it_takes_nft_from_k3s_if_the_node_has_none() {
    on_a_lan(|api| {
        let node = node(api);
        node.run("cp $(command -v nft) /run/nft; mount --bind /dev/null $(command -v nft)");
        assert_mentions(node.install().unwrap_err(), "install the package nftables");
        let bundled = api.data_dir().join("data/current/bin/aux/nft");
        node.run(&format!("install -D /run/nft '{}'", bundled.display()));
        node.install().unwrap();
        comes_to_answer(WEB[0], 22, "refused");
    });
}

#[test]
fn an_upgrade_that_does_not_work_is_undone() {
    on_a_lan(|api| {
        let node = node(api);
        api.put(direct("vpn", &["192.0.2.99"]));
        node.configure(json!({"also": ["192.0.2.96/27"]}));
        node.install().unwrap();
        let before = node.state();

        node.configure(json!({}));
        assert_mentions(node.install().unwrap_err(), "again with --also 192.0.2.99");
        node.configure(json!({"also": ["192.0.2.96/27"]}));
        node.write("svclb-node.service", "ExecStart=false");
        assert_mentions(node.install().unwrap_err(), "it does not start");
        assert_eq!(node.state(), before);
        api.put(direct("blog", &["192.0.2.98"]));
        comes_to_answer("192.0.2.98", 80, "direct on node1");
    });
}

#[test]
fn it_takes_over_from_release_0_4() {
    on_a_lan(|api| {
        let node = node(api);
        let before = node.state();
        node.run(&format!(
            "cp -R '{}/tests/lan/release-0.4' /etc/svclb-network; cd /etc/svclb-network
             cp svclb-network.service /etc/systemd/system; sh setup start",
            env!("CARGO_MANIFEST_DIR")
        ));
        WEB.iter().for_each(|address| comes_to_answer(address, 22, "refused"));
        assert_mentions(sh("ip neighbour show 2001:db8::241"), "00:00:5e");

        assert_mentions(node.install().unwrap(), "The files of release 0.4 are gone");
        assert_mentions(sh("ip neighbour show 2001:db8::241"), "02:00:00:00:00:11");
        WEB.iter().for_each(|address| comes_to_answer(address, 80, "direct on node1"));
        node.run(REMOVE);
        assert_eq!(node.state(), before);
    });
}
