//! The nodes' part of `install`, `network --ssh` and `uninstall`.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{self, Outcome};
use svclb_harness::network::Options;

use crate::support::lab::*;
use crate::support::*;

fn pooled() -> Value {
    json!({"addressPool": ["192.0.2.240/29"]})
}

fn lab() -> Lab {
    Lab::new().in_cluster("module")
}

fn set_up(lab: &mut Lab) -> anyhow::Result<Outcome> {
    lab.run(true, |session| {
        let setup = live::network(session, &linked(&json!({})), false, &Options::default())?;
        live::set_up_nodes(session, &setup)
    })
}

#[test]
fn every_node_is_checked_before_any_is_changed() {
    let mut lab = lab();
    lab.assert_done(|lab| lab.install(&pooled()));
    assert_eq!(lab.machines.log, ["check node1", "check node2", "update node1", "update node2"]);
    assert!(!lab.said.contains("not served"), "{}", lab.said);
}

#[rstest]
#[case::check(|it: &mut Lab| it.machines.fails = Some(("node2", "check")), &["Refused", "node2: sudo: a password"])]
#[case::update(|it: &mut Lab| it.machines.fails = Some(("node2", "update")), &["BackedOut", "setting up node2"])]
#[case::firewall(|it: &mut Lab| it.machines.are_deaf = true, &["BackedOut", "node1 does not hear node2 on UDP port 7948"])]
#[case::api_server(
    |it: &mut Lab| it.machines.finds = json!({"apiServers": ["192.0.2.241"]}),
    &["Refused", "node1 reaches the API server at 192.0.2.241"],
)]
fn trouble_on_a_node_leaves_all_as_it_was(#[case] spoil: fn(&mut Lab), #[case] words: &[&str]) {
    let mut lab = lab();
    spoil(&mut lab);
    lab.assert_undone(words, |lab| lab.install(&pooled()));
}

#[test]
fn a_machine_that_answers_in_a_new_pool_is_named_once() {
    let mut lab = lab();
    lab.machines.finds = json!({"answered": {"192.0.2.243": "02:00:00:00:00:07"}});
    lab.assert_done(|lab| lab.install(&pooled()));
    let said = std::mem::take(&mut lab.said);
    assert_mentions(said, &["Another machine answers at 192.0.2.243 (02:00:00:00:00:07)."]);
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert!(!lab.said.contains("Another machine"));
}

#[rstest]
#[case::none(vec![], "The pool is not served yet")]
#[case::only_this_one(vec!["node1"], "The pool is not served by node2 yet")]
fn without_access_it_prints_the_commands(#[case] reach: Vec<&'static str>, #[case] words: &str) {
    let mut lab = lab();
    lab.machines.within_reach = reach.clone();
    lab.assert_done(|lab| lab.install(&pooled()));
    assert_mentions(&lab.said, &[words, "ssh -t node2 sudo sh node2/setup install"]);
    assert_eq!(lab.said.contains("ssh -t node1"), reach.is_empty());

    lab.machines.within_reach = vec!["node1", "node2"];
    lab.assert_done(set_up);
    assert_eq!(lab.machines.installed.len(), 2);
    let mut lab = lab.afresh();
    lab.machines.within_reach = reach;
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert!(!lab.said.contains("not served"), "{}", lab.said);

    lab.assert_done(Lab::uninstall);
    let removal = "ssh -t node2 sudo sh /etc/svclb-network/setup remove";
    assert_mentions(&lab.said, &["nothing in the cluster", removal]);
    lab.machines.within_reach = vec!["node1", "node2"];
    lab.assert_done(Lab::uninstall);
    assert!(lab.machines.installed.is_empty());
}

#[test]
fn the_files_of_release_0_4_are_replaced_only_by_svclb_network() {
    let mut lab = lab();
    lab.machines.installed = ["node1", "node2"].map(|it| (it.into(), "keepalived".into())).into();
    lab.assert_done(|lab| lab.install(&pooled()));
    assert_mentions(&lab.said, &["keep the files of an earlier release: node1, node2"]);
    lab.assert_done(set_up);
    assert_eq!(lab.machines.log[4..], ["install node1", "install node2"]);
}

#[test]
fn svclb_network_backs_out_too() {
    let mut lab = Lab::with(Some(&pooled()));
    lab.machines.within_reach = vec!["node1", "node2"];
    lab.machines.fails = Some(("node2", "install"));
    lab.assert_undone(&["BackedOut", "setting up node2"], set_up);
}

#[rstest]
#[case::no_pool(json!({}))]
#[case::announced_by_others(json!({"pools": {"bgp": {"addresses": ["198.51.100.0/29"], "announce": "none"}}}))]
fn no_node_is_touched_that_has_nothing_to_answer_for(#[case] settings: Value) {
    let mut lab = lab();
    lab.assert_done(|lab| lab.install(&settings));
    lab.assert_done(Lab::uninstall);
    assert_eq!(lab.machines.log, [""; 0]);
}

#[test]
fn an_uninstall_that_cannot_log_in_to_a_node_changes_nothing() {
    let mut lab = lab();
    lab.assert_done(|lab| lab.install(&pooled()));
    lab.machines.fails = Some(("node2", "reach"));
    lab.assert_undone(&["Refused", "node2: sudo"], Lab::uninstall);
}
