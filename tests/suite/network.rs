//! `svclb network`. What it writes is put to work in `node/tests`.

mod verify;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use rstest::rstest;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::command::{Run, run};
use crate::support::{assert_mentions, merged};

const POOL: &str = "192.0.2.240/29, 2001:db8::240/125, 198.51.100.240/28";

fn node(number: u8) -> Value {
    let addresses = [format!("192.0.2.1{number}"), format!("2001:db8::1{number}")];
    json!({
        "apiVersion": "v1",
        "kind": "Node",
        "metadata": {"name": format!("node{number}")},
        "status": {"addresses": addresses.map(|it| json!({"type": "InternalIP", "address": it}))},
    })
}

/// A stored Service, which is on the nodes' addresses unless it says otherwise.
fn stored(name: &str, spec: Value) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": name, "finalizers": ["service.kubernetes.io/load-balancer-cleanup"]},
        "spec": merged(json!({"type": "LoadBalancer", "ports": [{"port": 8080}]}), spec),
    })
}

fn pinned(name: &str, addresses: &str, spec: Value) -> Value {
    let annotations = json!({"svclb-policy/addresses": addresses});
    merged(stored(name, spec), json!({"metadata": {"annotations": annotations}}))
}

fn local(name: &str, addresses: &str, health_check: u16) -> Value {
    let spec = json!({
        "ipFamilies": ["IPv4", "IPv6"],
        "ipFamilyPolicy": "RequireDualStack",
        "externalTrafficPolicy": "Local",
        "healthCheckNodePort": health_check,
    });
    pinned(name, addresses, spec)
}

/// So many nodes, Traefik, and more.
fn cluster(nodes: u8, more: &[Value]) -> Value {
    let ports = json!([{"name": "web", "port": 80}, {"name": "websecure", "port": 443}]);
    let traefik = stored("traefik", json!({"ports": ports}));
    let items = (1..=nodes).map(node).chain([traefik]).chain(more.iter().cloned());
    json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(items)})
}

fn network(cluster: &Value, pool: &str, flags: &str) -> Run {
    let settings = tempfile::NamedTempFile::new().unwrap();
    let pool = Vec::from_iter(pool.split(", ").filter(|entry| !entry.is_empty()));
    let text =
        json!({"dataPlane": "direct", "addressPool": pool, "addressCidrs": ["100.64.0.0/24"]});
    fs::write(&settings, text.to_string()).unwrap();
    let arguments = format!("network - --settings {} {flags}", settings.path().display());
    run(arguments.trim_end(), cluster.to_string())
}

fn written(cluster: &Value, pool: &str, flags: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let run = network(cluster, pool, &format!("--output-dir {} {flags}", folder.path().display()));
    assert_eq!(run.status, 0, "{}", run.err);
    folder
}

fn read(folder: &Path, file: &str) -> String {
    fs::read_to_string(folder.join(file)).unwrap()
}

#[test]
fn it_prints_what_it_would_write_and_how_to_install_that() {
    let cluster = cluster(2, &[local("git", "192.0.2.244", 31000)]);
    let (printed, folder) = (network(&cluster, POOL, ""), written(&cluster, POOL, ""));
    assert_eq!((printed.status, &*printed.err), (0, ""));
    for file in ["settings.json", "setup", "svclb-node.service", "svclb-node-release.service"] {
        assert_mentions(&printed.out, &[&read(&folder.path().join("node2"), file)]);
    }
    let parts = [
        "==> settings.json, for node1, node2 <==",
        "key: (not shown)",
        "kubectl apply -f DIR/access.yaml\nscp -r DIR/node1 node1: &&",
        "ssh -t node2 sudo sh node2/setup install &&",
        "kubectl label --overwrite node node2 svclb-policy/network=",
        "ssh -t NODE sudo sh /etc/svclb-network/setup remove",
    ];
    assert_mentions(printed.out, &parts);
    assert!(!network(&cluster, POOL, "--node node2").out.contains("node1"));
}

#[test]
fn each_folder_has_the_program_and_one_key_that_only_its_owner_can_read() {
    let folder = written(&cluster(2, &[]), POOL, "--node node1");
    let (folder, other) = (folder.path(), written(&cluster(2, &[]), POOL, ""));
    let key = read(folder, "node1/key");
    assert_ne!(key, read(other.path(), "node1/key"));

    let again = network(&cluster(3, &[]), POOL, &format!("--output-dir {}", folder.display()));
    assert_eq!((again.status, read(folder, "node3/key")), (0, key.clone()));
    assert_mentions(read(folder, "access.yaml"), &[&key, "name: system:kube-proxy"]);
    for file in ["access.yaml", "node1/key"] {
        assert_eq!(folder.join(file).metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    let version = Command::new(folder.join("node3/svclb-node")).arg("--version").output().unwrap();
    assert!(version.stdout.starts_with(b"svclb-node "), "{version:?}");
}

#[test]
fn the_flags_become_the_nodes_settings() {
    let args = json!({"k3s.io/node-args": r#"["agent", "--data-dir", "/srv/k3s"]"#});
    let moved = merged(node(1), json!({"metadata": {"annotations": args}}));
    let flags = "--also 100.64.0.16/28 --routed 2001:db8::241 --interface 192.0.2.241=eth0.20";
    let folder = written(&cluster(0, &[moved]), "192.0.2.240/29, 2001:db8::240/125", flags);
    let expected = json!({
        "namespace": "kube-system",
        "dataDirs": ["/srv/k3s", "/var/lib/rancher/k3s", "/var/lib/rancher/rke2"],
        "policy": {"addressPool": ["192.0.2.240/29", "2001:db8::240/125"]},
        "also": ["100.64.0.16/28"],
        "routed": ["2001:db8::240/125"],
        "interfaces": {"192.0.2.240/29": "eth0.20"},
    });
    let settings = read(folder.path(), "node1/settings.json");
    assert_eq!(serde_json::from_str::<Value>(&settings).unwrap(), expected);
}

#[rstest]
#[case(cluster(0, &[]), POOL, "", "there is no Node in the input")]
#[case(cluster(1, &[]), "", "", "no addressPool")]
#[case(cluster(2, &[]), POOL, "--node node3", "expected node1, node2")]
#[case(cluster(2, &[]), "192.0.2.12-192.0.2.20", "--node node1", "the address of node2")]
#[case(cluster(1, &[]), POOL, "--also 192.0.2.0/24", "would lock you out")]
#[case(cluster(1, &[]), POOL, "--also 192.0.2.9-2001:db8::1", "expected a CIDR")]
#[case(cluster(2, &[]), POOL, "--routed 203.0.113.1", "203.0.113.1 is not in the pool")]
#[case(cluster(2, &[]), POOL, "--interface 192.0.2.240=a;b", "expected an interface's name")]
#[case(
    cluster(0, &[merged(node(1), json!({"metadata": {"name": "../$(id)"}}))]),
    POOL, "", "expected a DNS name",
)]
#[case(
    cluster(0, &[merged(node(1), json!({"metadata": {"annotations": {
        "k3s.io/node-args": r#"["server", "--kube-proxy-arg", "proxy-mode=ipvs"]"#,
    }}}))]),
    POOL, "", "ipvs mode",
)]
#[case(
    cluster(1, &[merged(node(2), json!({"metadata": {"labels": {"kubernetes.io/arch": "s390x"}}}))]),
    POOL, "", "svclb-node runs on amd64, arm64 and arm",
)]
fn it_writes_nothing_that_cannot_work(
    #[case] cluster: Value,
    #[case] pool: &str,
    #[case] flags: &str,
    #[case] reason: &str,
) {
    let folder = tempfile::tempdir().unwrap();
    let run = network(&cluster, pool, &format!("--output-dir {} {flags}", folder.path().display()));
    assert_eq!((run.status, fs::read_dir(&folder).unwrap().count()), (2, 0));
    assert_mentions(run.err, &[reason]);
}

#[rstest]
#[case(pinned("vpn", "100.64.0.7", json!({})), POOL, "", "default/vpn: the files leave out")]
#[case(local("git", "192.0.2.244", 31000), POOL, "--routed 192.0.2.240", "cannot follow")]
fn it_says_what_the_files_leave_out(
    #[case] service: Value,
    #[case] pool: &str,
    #[case] flags: &str,
    #[case] warning: &str,
) {
    let run = network(&cluster(2, &[service]), pool, flags);
    assert_eq!(run.status, 0, "{}", run.err);
    assert_mentions(run.err, &[warning]);
}

#[test]
fn also_covers_addresses_beside_the_pool() {
    let cluster = cluster(2, &[local("git", "100.64.0.7", 31000)]);
    assert_eq!(network(&cluster, POOL, "--also 100.64.0.0/28").err, "");
}

#[rstest]
#[case::another_node(cluster(3, &[]))]
#[case::local(cluster(2, &[local("git", "192.0.2.244", 31000)]))]
#[case::on_the_nodes(cluster(2, &[stored("mail", json!({}))]))]
#[case::high_port(cluster(2, &[pinned("plex", "192.0.2.241", json!({"ports": [{"port": 32400}]}))]))]
fn the_files_depend_on_no_service_and_no_other_node(#[case] changed: Value) {
    let [before, after] = [cluster(2, &[]), changed].map(|it| network(&it, POOL, "--node node1"));
    assert_eq!((after.status, after.out), (0, before.out));
}
