//! Uninstalling when things are not as they were at the install.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{Kind, Outcome, Uninstall};
use svclb_harness::objects::Service;

use crate::support::lab::*;
use crate::support::plans::balancer;
use crate::support::*;

fn uninstall_with(lab: &mut Lab, choose: fn(&mut Uninstall)) -> anyhow::Result<Outcome> {
    let mut options = Uninstall::default();
    choose(&mut options);
    lab.run(true, |session| options.run(session))
}

fn delete_the_policies(lab: &mut Lab) {
    lab.patch_policies(json!({"metadata": {"deletionTimestamp": "2000-01-01T00:00:00Z"}}));
    lab.wait(20);
}

#[test]
fn without_klipper_lbs_image_nothing_is_touched() {
    let mut lab = Lab::with(Some(&hardened()));
    lab.site.cluster.set_unpullable(vec!["klipper-lb".into()]);
    lab.fewest_pods = 2;
    lab.assert_undone(&["BackedOut", "node1 cannot pull rancher/klipper-lb"], Lab::uninstall);
    assert_eq!(lab.fewest_pods, 2);
}

#[test]
fn a_klipper_lb_that_does_not_start_brings_the_policy_back() {
    let mut lab = Lab::with(Some(&hardened()));
    lab.site.cluster.set_unpullable(vec!["klipper-lb".into()]);
    lab.assert_undone(&["BackedOut", "giving back default/dns"], |lab| {
        uninstall_with(lab, |options| options.no_prepull = true)
    });
    assert_eq!(lab.verify().0, 0);
}

#[test]
fn with_neither_image_nor_registry_the_pods_come_back_and_policy_server_can_start() {
    let mut lab = Lab::with(Some(&hardened()));
    lab.site.cluster.set_unpullable(vec!["klipper-lb".into()]);
    lab.site.unpullable_module = Some("r.example".into());
    let error = uninstall_with(&mut lab, |options| options.no_prepull = true).unwrap_err();
    assert_mentions(format!("{error:#}"), &["the pods are back, but not the policy"]);
    assert!(lab.serves() && lab.site.policies.is_empty());
}

fn without_a_registry(lab: &mut Lab) {
    lab.site.unpullable_module = Some("r.example".into());
    lab.site.restart_policy_server();
    lab.wait(5);
}

fn deleted_and_merged_over(lab: &mut Lab) {
    delete_the_policies(lab);
    lab.site.cluster.restart_k3s();
    lab.wait(1);
}

#[rstest]
#[case(without_a_registry)]
#[case(delete_the_policies)]
#[case(deleted_and_merged_over)]
fn the_way_out_needs_no_policy_server(#[case] spoil: fn(&mut Lab)) {
    let mut lab = Lab::with(Some(&json!({"harden": true, "ipMode": "Proxy"})));
    spoil(&mut lab);
    lab.assert_done(Lab::uninstall);
    assert_same(&Lab::new().state(), &lab.state());
    lab.assert_done(Lab::uninstall);
    assert_mentions(&lab.said, &["has left nothing"]);
}

#[test]
fn somebody_elses_service_with_our_label_is_left_alone() {
    let mut lab = Lab::with(Some(&json!({})));
    let labels = json!({"svclb-policy/data-plane": "theirs"});
    let theirs = balancer("theirs", json!({"loadBalancerClass": "example.com/other"}));
    let theirs = Service::new(merged(theirs, json!({"metadata": {"labels": labels}}))).unwrap();
    lab.site.cluster.apply_service(&theirs).unwrap();
    lab.assert_done(Lab::uninstall);
    assert_eq!(lab.site.cluster.store().services[&theirs.key()].json["metadata"]["labels"], labels);
}

#[test]
fn no_label_of_ours_is_left() {
    let mut lab = Lab::new();
    add(&mut lab.site, "secure", 443, &[("tls-ports", "443")]);
    lab.wait(2);
    lab.assert_done(|lab| lab.install_despite_losses(&direct()));
    let labels = |lab: &Lab| lab.service("secure").json["metadata"]["labels"].to_string();
    assert_mentions(labels(&lab), &["svclb-policy/problem", "svclb-policy/data-plane"]);
    lab.assert_done(Lab::uninstall);
    assert!(!labels(&lab).contains("svclb-policy/"), "{}", labels(&lab));
}

fn with_chosen_addresses() -> (Lab, Value) {
    let settings = json!({"addressCidrs": ["192.0.2.0/24"]});
    let mut lab = Lab::with(Some(&settings));
    let patch = json!({"metadata": {"annotations": {"svclb-policy/addresses": "192.0.2.11"}}});
    lab.patch(Kind::Service, &"web".into(), patch);
    lab.wait(1);
    (lab, settings)
}

#[rstest]
fn chosen_addresses_are_opened_only_on_request(#[values(false, true)] is_deleted: bool) {
    let (mut lab, _) = with_chosen_addresses();
    if is_deleted {
        delete_the_policies(&mut lab);
    }
    let words = ["Refused", "default/web (80/TCP), now only on 192.0.2.11", "--open-addresses"];
    lab.assert_undone(&words, Lab::uninstall);
    lab.assert_done(|lab| uninstall_with(lab, |options| options.open_addresses = true));
    assert!(lab.serves());
}

#[test]
fn a_failed_install_does_not_open_what_a_deleted_policy_left_closed() {
    let (mut lab, settings) = with_chosen_addresses();
    delete_the_policies(&mut lab);
    lab.site.cluster.set_crashing(vec!["new".into()]);
    let before = lab.state()["daemonSets"].take();
    let settings = merged(settings, json!({"images": {"haproxy": "example/new:1"}}));
    let outcome = lab.install_despite_losses(&settings);
    assert!(matches!(outcome, Ok(Outcome::BackedOut(_))), "{}", lab.said);
    assert_same(&before, &lab.state()["daemonSets"]);
}

#[rstest]
#[case::two_addresses(22, "default/other, default/ssh have 22/TCP")]
fn services_that_would_want_one_port_are_named_before_anything_is_removed(
    #[case] port: u16,
    #[case] words: &str,
) {
    let mut lab = Lab::guarded(json!({"addressPool": ["192.0.2.240", "192.0.2.241"]}));
    add(&mut lab.site, "other", port, &[]);
    lab.assert_undone(&["Refused", words, "Delete all but one"], |lab| {
        uninstall_with(lab, |options| options.open_addresses = true)
    });
}

#[test]
fn the_way_out_needs_no_kubewarden_once_its_chart_is_uninstalled() {
    let mut lab = Lab::with(Some(&json!({"harden": true, "serviceLabels": {"team": "net"}})));
    lab.site.controller_is_down = true;
    lab.assert_undone(&["Refused", "controller is not running"], Lab::uninstall);

    lab.site.uninstall_kubewarden();
    lab.site.cluster.set_unpullable(vec!["klipper-lb".into()]);
    lab.assert_undone(&["BackedOut"], |lab| uninstall_with(lab, |it| it.no_prepull = true));
    lab.site.cluster.set_unpullable(Vec::new());
    lab.assert_done(Lab::uninstall);
    assert_same(&Lab::new().state(), &lab.state());
}
