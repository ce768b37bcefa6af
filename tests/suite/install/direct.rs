//! The commands, and Services that have no pods.

use std::sync::Arc;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::host::Policy;
use svclb_harness::live::{Kind, Outcome, Reply, Simulated, Site, Uninstall};
use svclb_harness::objects::Node;

use super::others::crashing;
use crate::support::faulty::{Faulty, tamper};
use crate::support::lab::*;
use crate::support::*;

fn pods_of(lab: &Lab, name: &str) -> usize {
    lab.site.cluster.pods_of(lab.service(name)).count()
}

/// Never done, so that it looks before every request.
fn assert_served(site: &mut Simulated) -> bool {
    let dialled = site.dial(&["192.0.2.240:8080", "192.0.2.111:22"].map(|it| it.parse().unwrap()));
    assert!(dialled.iter().all(|it| it.reply == Reply::Answered), "{dialled:?}");
    false
}

#[rstest]
fn from_proxy_to_direct_and_back_a_service_keeps_its_address_and_its_traffic(
    #[values("iptables", "nftables")] mode: &str,
) {
    let mut lab = Lab::guarded(json!({}));
    lab.start_k3s_with(&format!("--kube-proxy-arg=proxy-mode={mode}"));
    let before = lab.state();
    lab.meanwhile = Some(assert_served);

    lab.assert_done(|lab| lab.install(&merged(guarding(), direct())));
    assert_mentions(&lab.said, &["It still answers at 192.0.2.240:8080."]);
    assert!(!lab.said.contains("Pulling"), "{}", lab.said);
    assert_eq!(["pooled", "ssh", "secure"].map(|name| pods_of(&lab, name)), [0, 0, 2]);
    let (broken, report) = lab.verify();
    assert_eq!(broken, 0, "{report}");
    assert_mentions(report, &["fine     pods: it is direct", "served: 192.0.2.240:8080"]);

    lab.assert_done(|lab| lab.install(&guarding()));
    assert_mentions(&lab.said, &["Pulling 3 images on 2 nodes"]);
    assert_same(&before, &lab.state());
    assert_eq!(lab.site.cluster.take_violations(), []);
}

#[test]
fn a_direct_service_that_stops_answering_is_backed_out() {
    let mut lab = Lab::guarded(json!({}));
    lab.meanwhile = Some(|site| {
        let is_direct =
            site.cluster.pods_of(&site.cluster.store().services[&"pooled".into()]).count() == 0;
        let extra = if is_direct { "node1=192.0.2.241" } else { "node1=192.0.2.240" };
        site.network.extra_addresses[1] = extra.parse().unwrap();
        false
    });
    let words = ["BackedOut", "no answer yet from 192.0.2.240:8080"];
    lab.assert_undone(&words, |lab| lab.install(&merged(guarding(), direct())));
}

/// `pooled` has port 80, as `web` has on every address.
fn shadowed() -> (Lab, Value) {
    let settings = merged(guarding(), direct());
    let mut lab = Lab::with(Some(&settings));
    lab.site.network.extra_addresses = vec!["node1=192.0.2.240".parse().unwrap()];
    add(&mut lab.site, "pooled", 80, &[]);
    lab.wait(2);
    (lab, settings)
}

#[rstest]
#[case::iptables("proxy-mode=iptables", 0, "fine     traffic: served: 192.0.2.240:80")]
#[case::nftables("proxy-mode=nftables", 1, "BROKEN   traffic: another pod answers on 80/TCP")]
#[case::unknown("", 0, "unknown  traffic: not tried. If kube-proxy is in nftables mode")]
fn verify_does_not_take_another_pods_answer_for_a_direct_services(
    #[case] flags: &str,
    #[case] failures: usize,
    #[case] finding: &str,
) {
    let (mut lab, _) = shadowed();
    lab.start_k3s_with(flags);
    assert!(lab.answers("192.0.2.240:80"));
    let (broken, report) = lab.verify();
    assert_eq!(broken, failures, "{report}");
    assert_eq!(report.contains("served: 192.0.2.240:80"), flags.ends_with("iptables"), "{report}");
    assert_mentions(report, &[finding]);
}

#[rstest]
#[case::local(json!({"externalTrafficPolicy": "Local"}))]
#[case::source_ranges(json!({"loadBalancerSourceRanges": ["198.51.100.0/24"]}))]
fn nor_in_iptables_mode_where_kube_proxy_may_turn_this_client_away(#[case] spec: Value) {
    let (mut lab, _) = shadowed();
    lab.start_k3s_with("proxy-mode=iptables");
    lab.patch(Kind::Service, &"pooled".into(), json!({"spec": spec}));
    lab.wait(2);
    let report = lab.verify().1;
    assert!(!report.contains("served: 192.0.2.240:80"), "{report}");
    assert_mentions(report, &["unknown  traffic: not tried. If kube-proxy turns a client away"]);
}

#[test]
fn install_counts_a_shadowed_service_as_lost_until_the_nodes_have_their_files() {
    let (mut lab, settings) = shadowed();
    lab.start_k3s_with("--kube-proxy-arg=proxy-mode=nftables");
    let words = ["Refused", "give Service default/web another port", "svclb network"];
    lab.assert_undone(&words, |lab| lab.install(&settings));
    for node in lab.site.cluster.store().nodes.clone() {
        let labels = [("svclb-policy/network".into(), "any".into())].into();
        lab.site.cluster.put_node(Node { labels, ..node });
    }
    lab.assert_done(|lab| lab.install(&settings));
}

/// No request fails yet, but the waiting pods would take `web`'s port at its next rollout.
#[rstest]
fn install_refuses_to_give_a_direct_service_pods_that_would_wait_for_its_port(
    #[values("proxy", "klipper")] data_plane: &str,
) {
    let (mut lab, _) = shadowed();
    let settings = merged(guarding(), json!({"dataPlane": data_plane}));
    let verdict = "1 Service would wait for a port that is in use: default/pooled.";
    lab.assert_undone(&["Refused", "--allow-lost-paths", verdict], |lab| lab.install(&settings));
}

#[test]
fn pods_that_wait_already_hold_up_no_install() {
    let (mut lab, _) = shadowed();
    lab.assert_done(|lab| lab.install_despite_losses(&guarding()));
    assert_mentions(&lab.said, &["The rollout stops here"]);

    lab.assert_done(|lab| lab.install(&guarding()));
    lab.assert_done(|lab| lab.install(&merged(guarding(), direct())));
    assert_eq!(pods_of(&lab, "pooled"), 0);
}

/// It knows neither the annotation `held` nor the selector of a DaemonSet without pods, and so
/// leaves both as it finds them.
fn as_release_0_3(request: &Value, answer: &mut Value) {
    const SELECTOR: &str = "svclb-policy/needs-no-pod";
    let object = &request["object"];
    let held = &object["metadata"]["annotations"]["svclb-policy/held"];
    tamper(answer, "/metadata/annotations", json!({"svclb-policy/held": held}));
    if let Some(value) = object["spec"]["template"]["spec"]["nodeSelector"].get(SELECTOR) {
        tamper(answer, "/spec/template/spec", json!({"nodeSelector": {SELECTOR: value}}));
    }
}

#[test]
fn a_back_out_to_release_0_3_leaves_nothing_that_it_would_not_know() {
    let settings = merged(guarding(), json!({"exclude": ["*/dns"]}));
    let mut lab = Lab::with(Some(&settings));
    lab.add_guarded_services();
    lab.wait(2);
    let module = Policy::new(Arc::new(Faulty(as_release_0_3)), json!({})).unwrap();
    lab.site.other_modules.insert("old.example".into(), module);
    lab.patch_policies(json!({"spec": {"module": "registry://old.example/svclb-policy:v0.3.0"}}));
    lab.wait(20);
    for name in ["pooled", "ssh"] {
        let unheld = json!({"metadata": {"annotations": {"svclb-policy/held": null}}});
        lab.patch(Kind::Service, &name.into(), unheld);
    }
    lab.stays_closed = true;

    let settings = merged(merged(settings, direct()), crashing(&mut lab));
    lab.assert_undone(&["BackedOut", "Restoring default/pooled"], |lab| lab.install(&settings));
    assert_eq!(lab.service("pooled").annotation("svclb-policy/held"), None);
    assert_eq!(pods_of(&lab, "pooled"), 2);
}

#[test]
fn uninstall_opens_a_direct_service_only_on_request() {
    let mut lab = Lab::guarded(direct());
    let words = ["Refused", "default/pooled (8080/TCP), now only on 192.0.2.240"];
    lab.assert_undone(&words, Lab::uninstall);
    lab.stays_closed = false;
    let mut options = Uninstall::default();
    options.open_addresses = true;
    assert_eq!(lab.run(true, |session| options.run(session)).unwrap(), Outcome::Done);
    assert_mentions(&lab.said, &["Pulling 1 image on 2 nodes"]);
    assert!(lab.answers("192.0.2.12:8080"));
}
