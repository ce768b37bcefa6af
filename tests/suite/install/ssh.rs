//! What `svclb` asks of ssh and sudo. Scripts stand in for both, and run the commands here.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use serde_json::json;
use svclb_harness::input::objects_in;
use svclb_harness::live::{Access, Client, NodeError, Site, Ssh, Task};
use svclb_harness::network::{Options, Setup};
use svclb_harness::objects::Node;

use crate::support::lab::{linked, node};
use crate::support::*;

const SCRIPTS: [(&str, &str); 5] = [
    (
        "ssh",
        r#"printf '[%s]' "$@" >>"$HOME/../log"
           case " $* " in *" -G "*) echo hostname 192.0.2.11; exit;; *" -O exit "*) exit;; esac
           while [ "$1" != -- ]; do shift; done
           exec sh -c "$3""#,
    ),
    ("id", "echo 1000"),
    ("sudo", r#"echo "[sudo $1]" >>"$HOME/../log"; shift; exec "$@""#),
    ("ip", "echo '2: eth0    inet 192.0.2.11/24 scope global eth0'"),
    (
        "svclb-node",
        r#"[ "$1" != update ] || { echo 'error: it does not start' >&2; exit 1; }
           [ "$1" = --version ] || echo "$1" "$(stat -c %a "$2")" $(ls "$2")"#,
    ),
];

/// Runs the calling test again, with the scripts first on its path and beside its program.
fn with_the_scripts(body: impl FnOnce(&Path)) {
    if let Some(folder) = env::var_os("SVCLB_TEST_SSH").map(PathBuf::from) {
        return body(&folder);
    }
    let own = env::current_exe().unwrap();
    let folder = tempfile::tempdir_in(own.parent().unwrap()).unwrap();
    let within = |name: &str| folder.path().join(name);
    for (name, text) in SCRIPTS {
        fs::write(within(name), format!("#!/bin/sh\n{text}\n")).unwrap();
        fs::set_permissions(within(name), fs::Permissions::from_mode(0o755)).unwrap();
    }
    fs::create_dir(within("my home")).unwrap();
    fs::hard_link(own, within("test")).unwrap();
    let output = Command::new(within("test"))
        .args(["--exact", thread::current().name().unwrap()])
        .env("PATH", format!("{}:{}", folder.path().display(), env::var("PATH").unwrap()))
        .envs([("SVCLB_TEST_SSH", folder.path().into()), ("HOME", within("my home"))])
        .output()
        .unwrap();
    assert_mentions(String::from_utf8_lossy(&output.stdout), &["1 passed"]);
    assert_eq!(fs::read_dir(within("my home")).unwrap().count(), 0);
}

fn client(folder: &Path, user: Option<&str>) -> Client {
    let kubeconfig = json!({
        "current-context": "c",
        "contexts": [{"name": "c", "context": {"cluster": "c"}}],
        "clusters": [{"name": "c", "cluster": {"server": "http://127.0.0.1:9"}}],
    });
    fs::write(folder.join("config"), kubeconfig.to_string()).unwrap();
    let kubeconfig = Some(folder.join("config"));
    let access = Access { kubeconfig, context: None, request_timeout: Duration::ZERO };
    let mut ssh = Ssh::default();
    ssh.ssh_user = user.map(String::from);
    Client::new(&access).unwrap().with_ssh(&ssh)
}

fn setup() -> Setup {
    let node = json!({"kind": "Node", "metadata": {"name": "node1"}});
    let policy = linked(&json!({"addressPool": ["192.0.2.240/29"]}));
    Setup::new(objects_in(&node).unwrap(), Default::default(), &policy, &Options::default())
        .unwrap()
}

#[test]
fn the_files_go_into_a_private_folder_and_a_users_name_stays_text() {
    with_the_scripts(|folder| {
        let (mut client, setup) = (client(folder, Some("-o x; $(y)")), setup());
        let printed = client.on_node(&node(1), Task::Check(&setup)).unwrap();
        assert_mentions(printed, &["check 700 key output settings.json setup svclb-node "]);
        let failure = client.on_node(&node(1), Task::Update(&setup));
        assert_eq!(failure, Err(NodeError::Failed("it does not start".into())));
        drop(client);
        let words = ["[BatchMode=yes][-l][-o x; $(y)][-T][--][node1]", "[sudo -n]", "[-O][exit]"];
        assert_mentions(fs::read_to_string(folder.join("log")).unwrap(), &words);
    });
}

#[test]
fn only_the_node_itself_is_touched_and_this_machine_needs_no_ssh() {
    with_the_scripts(|folder| {
        let mut alone = client(folder, None);
        assert_eq!(alone.on_node(&node(1), Task::Reach), Err(NodeError::OutOfReach));
        let this_one = Node { internal: vec!["127.0.0.1".parse().unwrap()], ..node(3) };
        assert_eq!(alone.on_node(&this_one, Task::Reach), Ok(String::new()));
        assert_eq!(fs::read_to_string(folder.join("log")).unwrap(), "[sudo -n]\n");

        let error = client(folder, Some("pi")).on_node(&node(2), Task::Reach).unwrap_err();
        assert_mentions(error.to_string(), &["a machine without that node's address"]);
    });
}
