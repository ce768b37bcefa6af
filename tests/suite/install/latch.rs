//! The latch, which holds k3s back while the policy is not in force.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{self, Kind, Uninstall};
use svclb_harness::objects::{Endpoints, Node};

use crate::support::lab::*;
use crate::support::*;

fn has_latch(lab: &mut Lab) -> bool {
    !lab.listed(Kind::ValidatingAdmissionPolicyBinding).is_empty()
}

fn delete_the_policies(lab: &mut Lab) {
    lab.site.policies.clear();
}

fn only_monitor(lab: &mut Lab) {
    lab.patch_policies(json!({"spec": {"mode": "monitor"}}));
}

#[rstest]
fn without_the_policy_new_services_wait_and_running_ones_serve(
    #[values(json!({}), direct(), hardened())] settings: Value,
    #[values(delete_the_policies, only_monitor)] take_away: fn(&mut Lab),
) {
    let mut lab = Lab::guarded(merged(
        settings,
        json!({"addressPool": ["192.0.2.240/31"], "exclude": ["*/free"]}),
    ));
    let (before, policies) = (lab.state(), lab.site.policies.clone());
    take_away(&mut lab);
    lab.wait(15);
    lab.site.cluster.restart_k3s();
    for name in ["ssh", "pooled", "secure", "web"] {
        lab.site.cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
    }
    let labels = [("svccontroller.k3s.cattle.io/enablelb".into(), "true".into())].into();
    let mut relabelled = lab.clone();
    relabelled.site.cluster.put_node(Node { labels, ..node(1) });
    relabelled.wait(2);
    for part in ["services", "daemonSets", "pods"] {
        assert_same(&before[part], &lab.state()[part]);
    }

    add(&mut lab.site, "late", 2222, &[]);
    add(&mut lab.site, "free", 2223, &[]);
    lab.wait(5);
    assert!(!lab.answers("192.0.2.11:2222") && lab.answers("192.0.2.11:2223"));
    lab.site.cluster.delete_service(&"ssh".into()).unwrap();
    lab.wait(2);
    assert!(!lab.site.cluster.store().services.contains_key(&"ssh".into()));

    lab.site.policies = policies;
    lab.wait(20);
    assert_mentions(lab.service("late").listed().collect::<String>(), &["192.0.2.24"]);
    assert!(!lab.answers("192.0.2.11:2222"));
}

#[test]
fn a_service_that_it_holds_back_is_not_planned_as_running_on_the_nodes() {
    let settings = json!({"addressPool": ["192.0.2.240"], "dataPlane": "direct"});
    let mut lab = Lab::with(Some(&settings));
    delete_the_policies(&mut lab);
    lab.wait(15);
    add(&mut lab.site, "late", 22, &[]);
    lab.wait(2);
    lab.assert_done(|lab| lab.install(&settings));
    assert_mentions(&lab.said, &["none -> 192.0.2.240"]);
    assert!(!lab.said.contains("sshd"), "{}", lab.said);
}

#[test]
fn status_and_verify_do_not_blame_the_nodes_or_backends_of_a_service_that_it_holds_back() {
    let mut lab = Lab::with(Some(&json!({"addressPool": ["192.0.2.240"], "dataPlane": "direct"})));
    only_monitor(&mut lab);
    lab.wait(15);
    add(&mut lab.site, "late", 22, &[]);
    lab.wait(2);
    let status = lab.run(false, |session| live::status(session, &linked(&json!({})))).unwrap();
    assert_mentions(json!(status)["waiting"].to_string(), &["default/late", "the latch"]);
    let found = lab.verify().1;
    assert_mentions(&found, &["monitor mode", "not served until k3s takes the Service"]);
    assert!(!found.contains("no node holds"), "{found}");
}

#[test]
fn the_part_for_services_is_applied_first() {
    let latch: Value = serde_saphyr::from_str(svclb_policy::LATCH).unwrap();
    let names = latch["items"].as_array().unwrap().iter().map(|it| &it["metadata"]["name"]);
    assert_eq!(Vec::from_iter(names.take(2)), ["svclb-policy-latch-services"; 2]);
}

#[test]
fn it_comes_and_goes_with_the_addresses() {
    let mut lab = Lab::with(Some(&json!({})));
    assert!(!has_latch(&mut lab));
    lab.assert_done(|lab| lab.install(&json!({"addressCidrs": ["192.0.2.111/32"]})));
    assert!(has_latch(&mut lab));
    lab.assert_done(|lab| lab.install(&json!({})));
    assert_mentions(&lab.said, &["Removes the latch"]);
    assert_eq!(lab.site.fixtures, [] as [Value; 0]);
}

#[test]
fn an_uninstall_removes_a_latch_that_has_outlived_the_policy() {
    let mut lab = Lab { stays_closed: false, ..Lab::guarded(direct()) };
    delete_the_policies(&mut lab);
    let mut options = Uninstall::default();
    options.open_addresses = true;
    lab.assert_done(|lab| lab.run(true, |session| options.run(session)));
    assert!(!has_latch(&mut lab) && lab.serves());
}

#[test]
fn verify_names_a_latch_that_is_missing_or_stale_and_install_mends_it() {
    let mut lab = Lab::guarded(json!({}));
    assert!(!lab.verify().1.contains("latch"));
    lab.site.fixtures.retain(|it| it["kind"] != "ValidatingAdmissionPolicyBinding");
    assert_mentions(lab.verify().1, &["unknown  policy: no latch"]);
    lab.patch_policies(json!({"spec": {"settings": {"exclude": ["a/b"]}}}));
    lab.wait(15);
    assert_mentions(lab.verify().1, &["BROKEN   policy: the latch is not that of"]);
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert!(!lab.verify().1.contains("latch"));
}

#[test]
fn a_latch_that_flux_manages_is_left_alone() {
    let mut lab = Lab::guarded(json!({}));
    for object in &mut lab.site.fixtures {
        object["metadata"]["labels"]["kustomize.toolkit.fluxcd.io/name"] = "infra".into();
    }
    lab.assert_done(|lab| lab.install(&Value::Null));
    let words = ["Refused", "Flux manages ValidatingAdmissionPolicy svclb-policy-latch"];
    lab.assert_undone(&words, |lab| lab.install(&merged(guarding(), json!({"exclude": ["a/b"]}))));
    lab.assert_undone(&words, Lab::uninstall);
}

#[test]
fn an_older_kubernetes_is_told_that_it_has_no_latch() {
    let mut lab = Lab::new();
    lab.site.missing_kinds =
        vec![Kind::ValidatingAdmissionPolicy, Kind::ValidatingAdmissionPolicyBinding];
    lab.assert_done(|lab| lab.install(&guarding()));
    assert_mentions(&lab.said, &["The latch needs Kubernetes 1.30"]);
}
