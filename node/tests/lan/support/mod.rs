//! Three nodes on two LANs, in namespaces of their own, against the real kernel. The test is the
//! client, the gateway and the API server.

mod api;
mod client;
mod node;
pub mod objects;

use std::os::unix::fs::MetadataExt;
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

pub use self::api::Api;
pub use self::client::{Connection, ask, comes_to_answer};
pub use self::node::Node;

const INSIDE: &str = "SVCLB_TEST_LAN";

/// Runs the calling test again where no packet leaves, and nothing outlives it.
pub fn on_a_lan(body: impl FnOnce(&Api)) {
    match inside() {
        Some(api) => body(&api),
        None => {
            let test = thread::current().name().unwrap().to_owned();
            let output = succeed(this_program_inside().args(["--exact", &test, "--nocapture"]));
            assert!(output.contains("1 passed"), "{output}");
        }
    }
}

pub fn this_program_inside() -> Command {
    let is_root = fs::metadata("/proc/self").unwrap().uid() == 0;
    let mut command = Command::new("unshare");
    command
        .args((!is_root).then_some("--map-root-user"))
        .args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .arg(env::current_exe().unwrap())
        .env(INSIDE, "yes")
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()));
    command
}

/// Sets up the LANs, if this is [`this_program_inside`].
pub fn inside() -> Option<Api> {
    env::var_os(INSIDE)?;
    sh("echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad; ip link set lo up
        ip link add lan0 address 02:00:00:00:00:01 up type bridge mcast_snooping 0
        ip link add lan1 address 02:00:00:00:01:01 up type bridge mcast_snooping 0
        ip address add 192.0.2.1/24 dev lan0; ip address add 2001:db8::1/64 dev lan0
        ip address add 198.51.100.1/24 dev lan1");
    Some(Api::start())
}

#[track_caller]
pub fn sh(script: &str) -> String {
    succeed(Command::new("sh").args(["-ec", script]))
}

fn text(output: &Output) -> String {
    String::from_utf8_lossy(&[&*output.stdout, &output.stderr].concat()).into_owned()
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}\n{}", text(&output));
    text(&output)
}

/// The patience is for a busy machine. How fast things are is the benchmark's business.
#[track_caller]
pub fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(40), "it never came that {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Which of the nodes have a proxy entry for an address.
pub fn holders(nodes: &[Node], address: &str) -> Vec<usize> {
    (0..nodes.len()).filter(|index| nodes[*index].holds(address)).collect()
}

/// Waits until exactly one has.
#[track_caller]
pub fn holder(nodes: &[Node], address: &str) -> usize {
    let mut found = Vec::new();
    eventually(&format!("one node holds {address}"), || {
        found = holders(nodes, address);
        found.len() == 1
    });
    found[0]
}

/// Running nodes that hear each other.
pub fn cluster<const N: usize>(api: &Api) -> [Node; N] {
    let nodes = std::array::from_fn(|index| Node::boot(api, index as u8 + 1));
    nodes.iter().for_each(|node| node.kube_proxy("nftables"));
    nodes.iter().for_each(Node::start);
    in_touch(api, &nodes);
    nodes
}

#[track_caller]
pub fn in_touch(api: &Api, nodes: &[Node]) {
    eventually("the nodes hear each other", || {
        nodes.iter().all(|node| api.report(&node.name).is_some_and(|it| it.unheard.is_empty()))
    });
}
