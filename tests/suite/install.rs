//! `install`, `verify` and `uninstall` against the model.

mod back_out;
mod claims;
mod direct;
mod faults;
mod in_cluster;
mod kubewarden;
mod latch;
mod moving;
mod nodes;
mod others;
mod settings;
mod ssh;
mod status;
mod way_out;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{self, Outcome, Simulated};
use svclb_harness::objects::Node;
use svclb_harness::traffic::Network;

use crate::support::lab::*;
use crate::support::*;

#[rstest]
#[case::proxy(json!({}))]
#[case::hardened(hardened())]
#[case::klipper(json!({"dataPlane": "klipper"}))]
#[case::reserve(json!({"dataPlane": "reserve", "harden": true}))]
fn uninstalling_leaves_what_was_there_before_installing(#[case] settings: Value) {
    let mut lab = Lab::new();
    let before = lab.state();
    let outcome = lab.install_despite_losses(&settings);
    assert_eq!(outcome.unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(
        &lab.said,
        &["Converting default/dns (1 of 2)", "It still answers at 192.0.2.11:53, 192.0.2.12:53."],
    );
    let (broken, report) = lab.verify();
    assert_eq!(broken, 0, "{report}");
    assert_mentions(report, &["served: 192.0.2.11:80", "1 port not tried", "53/UDP"]);

    assert_eq!(lab.uninstall().unwrap(), Outcome::Done);
    assert_same(&before, &lab.state());
    assert_eq!(lab.site.cluster.take_violations(), []);
}

#[rstest]
#[case::crashes(|it: &mut Simulated| it.cluster.set_crashing(vec!["new".into()]), &["converting default/dns", "on node1", "exits soon"])]
#[case::no_image(|it: &mut Simulated| it.cluster.set_unpullable(vec!["new".into()]), &["node1 cannot pull example/new:1"])]
fn a_bad_image_is_backed_out_while_one_node_serves(
    #[values(None, Some(hardened()))] installed: Option<Value>,
    #[case] spoil: fn(&mut Simulated),
    #[case] reason: &[&str],
) {
    let mut lab = Lab::with(installed.as_ref());
    let before = lab.state();
    spoil(&mut lab.site);
    let Outcome::BackedOut(found) =
        lab.install(&json!({"images": {"haproxy": "example/new:1"}})).unwrap()
    else {
        panic!("{}", lab.said)
    };
    assert_mentions(found, reason);
    assert_same(&before, &lab.state());
    assert!(lab.fewest_pods > 0);
}

#[rstest]
#[case::no_module(|it: &mut Simulated| it.unpullable_module = Some("r.example".into()), "imagePullSecret")]
#[case::no_lookups(|it: &mut Simulated| it.cluster.set_lookups_fail(true), "cannot look up Services")]
fn a_policy_that_does_not_come_into_force_is_taken_out_again(
    #[case] spoil: fn(&mut Simulated),
    #[case] hint: &str,
) {
    let mut lab = Lab::new();
    let before = lab.state();
    spoil(&mut lab.site);
    let Outcome::BackedOut(reason) = lab.install(&json!({})).unwrap() else {
        panic!("{}", lab.said)
    };
    assert_mentions(reason, &[hint]);
    assert_same(&before, &lab.state());
}

#[rstest]
#[case(json!({"dataPlane": "reserve"}), true, "--allow-lost-paths")]
#[case(json!({"namespace": "lb"}), true, "ServiceLB writes to kube-system")]
#[case(json!({}), false, "the answer was no")]
fn a_refusal_changes_nothing(#[case] settings: Value, #[case] agrees: bool, #[case] reason: &str) {
    let mut lab = Lab::new();
    let before = lab.state();
    let outcome =
        lab.installing(&settings, agrees, |install, session| install.run(session)).unwrap();
    assert_mentions(format!("{outcome:?}"), &["Refused", reason]);
    assert_same(&before, &lab.state());
}

#[test]
fn a_dry_run_prints_what_installing_applies() {
    let mut lab = Lab::new();
    let before = lab.state();
    let (_, text) =
        lab.installing(&hardened(), true, |install, session| install.dry_run(session)).unwrap();
    assert_same(&before, &lab.state());
    assert_mentions(&text, &["haproxy:3.2-alpine on node1, node2", "patch daemonset svclb-web-"]);

    lab.install(&hardened()).unwrap();
    let manifests: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
    assert_eq!(manifests.len(), 2);
    for manifest in manifests {
        assert_same(
            &manifest["spec"],
            &lab.site.policies[manifest["metadata"]["name"].as_str().unwrap()]["spec"],
        );
    }
}

#[test]
fn an_upgrade_and_a_plan_keep_the_installed_settings() {
    let mut lab = Lab::with(Some(&hardened()));
    let before = lab.state();
    assert_eq!(lab.install(&Value::Null).unwrap(), Outcome::Done);
    assert_same(&before, &lab.state());
    for has_settings in [false, true] {
        let plan = lab.run(true, |session| {
            live::plan(session, &linked(&json!({})), has_settings, &Network::default())
        });
        assert_eq!(plan.unwrap().services[0].rolls_out, has_settings);
    }
}

#[test]
fn a_dead_node_is_named_and_not_waited_for() {
    let mut lab = Lab::new();
    lab.site.cluster.put_node(node(3));
    lab.state();
    lab.site.cluster.put_node(Node { not_ready: true, ..node(3) });
    lab.state();
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(lab.said.lines().next().unwrap(), &["node3 is not Ready"]);
    let pods = lab.site.cluster.store().pods.values();
    assert_eq!(pods.filter(|pod| pod.template.data_plane() == Some("proxy")).count(), 4);
    assert_eq!(lab.verify().0, 0);
}

#[test]
fn a_rollout_that_a_dead_node_holds_up_is_planned_and_pulled_for() {
    let mut lab = Lab::new();
    lab.site.cluster.put_node(Node { not_ready: true, ..node(2) });
    lab.site.cluster.set_policy(Some(linked(&json!({}))));
    lab.site.cluster.touch_daemon_sets().unwrap();
    lab.site.cluster.settle().unwrap();
    lab.site.cluster.set_policy(None);

    let (policy, network) = (linked(&json!({})), Network::default());
    let plan = lab.run(true, |session| live::plan(session, &policy, true, &network)).unwrap();
    assert!(plan.services.iter().all(|it| it.pods_left == 2 && !it.rolls_out));
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(&lab.said, &["New pods start for 2 Services", "Pulling 3 images on 1 node"]);
}

#[test]
fn the_pause_image_is_the_one_that_the_nodes_report() {
    let mut lab = Lab::new();
    lab.site.node_images = vec!["docker.io/rancher/mirrored-pause:3.6".into()];
    lab.site.nodes_without_images = vec!["node2".into()];
    lab.site.cluster.set_unpullable(vec!["pause:3.10".into()]);
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done);
    assert_eq!(
        lab.site.policies["svclb-policy"]["spec"]["settings"]["images"]["pause"],
        lab.site.node_images[0]
    );
}

#[test]
fn a_windows_node_is_named_and_rolled_past() {
    let mut lab = Lab::new();
    let labels = [("kubernetes.io/os".into(), "windows".into())].into();
    lab.site.cluster.put_node(Node { labels, ..node(3) });
    lab.state();
    lab.assert_done(|lab| lab.install(&json!({})));
    assert_mentions(&lab.said, &["node3 runs Windows", "on 2 nodes"]);
    assert_eq!(lab.verify().0, 0);
    lab.assert_done(Lab::uninstall);
    assert!(lab.serves() && lab.fewest_pods > 0);
}

#[test]
fn a_proxy_that_does_not_reach_its_backend_is_backed_out() {
    let mut lab = Lab::new();
    lab.site.proxies_are_cut_off = true;
    lab.assert_undone(&["BackedOut", "no answer yet from 192.0.2.11:53"], |lab| {
        lab.install(&hardened())
    });
}

fn write_past_the_policy(site: &mut Simulated) {
    site.cluster.set_policy(None);
    site.cluster.restart_k3s();
    site.cluster.settle().unwrap();
    site.cluster.set_policy(Some(linked(&json!({"ipMode": "Proxy"}))));
}

#[rstest]
#[case::lookups(|it: &mut Simulated| it.cluster.set_lookups_fail(true), &["BROKEN   lookups"])]
#[case::down(|it: &mut Simulated| it.cluster.set_policy_down(true), &["BROKEN   policy"])]
#[case::stale(|it: &mut Simulated| it.cluster.set_policy(Some(linked(&json!({})))), &["other settings"])]
#[case::cut_off(|it: &mut Simulated| it.proxies_are_cut_off = true, &["does not reach the backend: 192.0.2.11:80"])]
#[case::klipper_is_back(write_past_the_policy, &["the pod on node1 has another image", "should list 192.0.2.11 (Proxy)"])]
fn verify_finds_what_is_broken(#[case] spoil: fn(&mut Simulated), #[case] findings: &[&str]) {
    let mut lab = Lab::with(Some(&json!({"ipMode": "Proxy"})));
    spoil(&mut lab.site);
    let (broken, report) = lab.verify();
    assert_mentions(report, findings);
    assert!(broken > 0);
}

#[rstest]
#[case::chosen_addresses("ssh", "would be opened on every address")]
#[case::pool("pooled", "would be opened on every address")]
#[case::tls("secure", "would lose TLS")]
fn excluding_a_service_that_would_open_is_refused_as_a_loss(
    #[values(json!({}), direct())] installed: Value,
    #[case] name: &str,
    #[case] words: &str,
) {
    let mut lab = Lab::guarded(installed.clone());
    let settings = merged(merged(guarding(), installed), json!({"exclude": [format!("*/{name}")]}));
    let words = ["Refused", "--allow-lost-paths", words, "take it out of exclude"];
    lab.assert_undone(&words, |lab| lab.install(&settings));

    lab.stays_closed = false;
    lab.assert_done(|lab| lab.install_despite_losses(&settings));
    assert_eq!(lab.site.cluster.template_of(lab.service(name)).unwrap().data_plane(), None);
}
