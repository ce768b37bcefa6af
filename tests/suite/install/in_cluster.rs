//! The one command: Kubewarden from its chart, and a module that the cluster serves to itself.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{self, Install, Kind, Simulated};

use crate::support::lab::*;
use crate::support::*;

fn pooled() -> Value {
    json!({"addressPool": ["192.0.2.240/29"], "dataPlane": "direct"})
}

fn fresh() -> Lab {
    let mut lab = Lab::new().in_cluster("first");
    lab.site.without_kubewarden();
    lab
}

fn installed() -> Lab {
    let mut lab = fresh();
    lab.assert_done(|lab| lab.install(&pooled()));
    lab.afresh()
}

fn names(lab: &mut Lab, kind: Kind) -> Vec<Value> {
    lab.listed(kind).iter().map(|it| it["metadata"]["name"].clone()).collect()
}

fn spec(lab: &Lab, field: &str) -> String {
    lab.site.policies["svclb-policy"]["spec"][field].as_str().unwrap().into()
}

fn kinds(lab: &Lab) -> Vec<&str> {
    lab.site.fixtures.iter().map(|it| it["kind"].as_str().unwrap()).collect()
}

#[test]
fn one_run_makes_a_fresh_cluster_serve_and_a_second_changes_nothing() {
    let mut lab = fresh();
    lab.assert_done(|lab| lab.install(&pooled()));
    let plan = ["Kubewarden is missing", "Adds the latch", "systemd unit, on node1, node2"];
    assert_mentions(&lab.said, &plan);
    assert_eq!(names(&mut lab, Kind::PolicyServer), ["svclb-policy"]);
    let reference = "registry://svclb-module.kubewarden.svc:5000/svclb-policy@sha256:";
    assert!(spec(&lab, "module").starts_with(reference));
    add(&mut lab.site, "new", 22, &[]);
    let (first, fixtures) = (lab.state(), lab.site.fixtures.clone());
    assert_mentions(lab.service("new").listed().collect::<String>(), &["192.0.2.24"]);

    let mut lab = lab.afresh();
    assert!(lab.run(true, live::is_in_cluster).unwrap());
    assert_eq!(lab.run(true, live::installed_registry).unwrap(), None);
    lab.machines.log.clear();
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert_mentions(&lab.said, &["Nothing changes."]);
    assert_same(&first, &lab.state());
    assert_eq!(lab.site.fixtures, fixtures);
    assert_eq!(lab.machines.log, ["check node1", "check node2"]);
}

#[test]
fn an_uninstall_leaves_only_kubewarden_and_says_how_to_remove_that() {
    let mut lab = installed();
    lab.assert_done(Lab::uninstall);
    assert_eq!(kinds(&lab), ["Namespace", "HelmChart"]);
    assert!(lab.machines.installed.is_empty() && lab.serves());
    assert_mentions(&lab.said, &["has left nothing.", "delete helmchart kubewarden"]);
    assert!(!lab.state()["nodes"].to_string().contains("svclb"));
    lab.assert_done(Lab::uninstall);
    assert_mentions(&lab.said, &["The policy is not installed"]);
}

#[test]
fn a_deleted_policy_is_put_back_where_it_was_served() {
    let mut lab = installed();
    lab.site.policies.clear();
    assert!(lab.run(true, live::is_in_cluster).unwrap());
    lab.assert_done(Lab::uninstall);
    assert!(!lab.run(true, live::is_in_cluster).unwrap());
}

#[test]
fn an_existing_kubewarden_is_not_changed() {
    let mut lab = Lab::new().in_cluster("first");
    let (before, config) = (lab.state(), lab.listed(Kind::ConfigMap));
    lab.assert_done(|lab| lab.install(&pooled()));
    assert!(
        !kinds(&lab).contains(&"HelmChart") && lab.listed(Kind::ConfigMap).contains(&config[0])
    );
    let server = lab.listed(Kind::PolicyServer).pop().unwrap();
    assert_eq!(server["spec"]["image"], "ghcr.io/kubewarden/adm-controller/policy-server:v1.37.2");
    lab.assert_done(Lab::uninstall);
    assert_same(&before, &lab.state());
}

#[test]
fn with_a_registry_the_chart_brings_its_default_server() {
    let mut lab = Lab::new();
    lab.site.without_kubewarden();
    lab.assert_done(|lab| lab.install(&json!({})));
    assert_eq!(names(&mut lab, Kind::PolicyServer), ["default"]);
}

#[rstest]
#[case::no_helm(|it: &mut Simulated| it.missing_kinds.push(Kind::HelmChart), &["Refused", "no Helm controller"])]
#[case::no_chart(|it: &mut Simulated| it.helm_fails = true, &["BackedOut", "installing Kubewarden", "CrashLoopBackOff"])]
#[case::no_busybox(|it: &mut Simulated| it.cluster.set_unpullable(vec!["busybox".into()]), &["BackedOut", "ImagePullBackOff"])]
#[case::no_dns(|it: &mut Simulated| it.unpullable_module = Some(".svc".into()), &["BackedOut", "the cluster's DNS"])]
fn a_first_run_that_fails_leaves_nothing(
    #[case] spoil: fn(&mut Simulated),
    #[case] words: &[&str],
) {
    let mut lab = fresh();
    spoil(&mut lab.site);
    lab.assert_undone(words, |lab| lab.install(&pooled()));
}

#[test]
fn an_upgrade_keeps_the_old_module_until_no_back_out_needs_it() {
    let mut lab = installed().in_cluster("second");
    let (old, maps) = (spec(&lab, "module"), names(&mut lab, Kind::ConfigMap));
    lab.site.cluster.set_crashing(vec!["new".into()]);
    let bad = merged(pooled(), json!({"images": {"haproxy": "example/new:1"}}));
    lab.assert_undone(&["BackedOut"], |lab| lab.install(&bad));

    lab.assert_done(|lab| lab.install(&pooled()));
    assert_ne!(spec(&lab, "module"), old);
    assert!(!names(&mut lab, Kind::ConfigMap).contains(maps.last().unwrap()));
    lab.site.restart_policy_server();
    lab.wait(5);
    assert_mentions(lab.verify().1, &["fine     policy: release"]);
}

#[test]
fn it_goes_from_a_registry_into_the_cluster_and_back() {
    let mut lab = Lab::with(Some(&hardened()));
    let before = lab.state();
    // k3s writes while neither server has the policy.
    lab.once = |site| site.policies.is_empty();
    lab.meanwhile = Some(|site| {
        site.cluster.set_policy(None);
        site.cluster.restart_k3s();
        site.cluster.settle().unwrap();
        assert!(site.cluster.store().pods.values().all(|it| it.template.programs.is_ok()));
        true
    });
    let mut lab = lab.in_cluster("first");
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert!(lab.meanwhile.is_none() && !kinds(&lab).contains(&"ValidatingAdmissionPolicy"));
    assert_eq!(spec(&lab, "policyServer"), "svclb-policy");

    lab.scope.in_cluster = None;
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert_eq!(
        kinds(&lab),
        ["ServiceAccount", "ClusterRole", "ClusterRoleBinding", "PolicyServer"]
    );
    lab.assert_done(|lab| {
        lab.installing(&Value::Null, true, |install, session| {
            Install { policy_server: Some("default"), ..install }.run(session)
        })
    });
    assert_same(&before, &lab.state());
}

#[test]
fn verify_misses_the_modules_pod_and_install_puts_it_back() {
    let mut lab = installed();
    let before = lab.state();
    lab.site.fixtures.retain(|it| it["kind"] != "Deployment");
    assert_mentions(lab.verify().1, &["BROKEN   policy: no pod is there to serve its module"]);
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert_same(&before, &lab.state());
}

#[test]
fn a_dry_run_prints_every_object_but_the_key_and_the_latch_first() {
    // Text that does not compress, so that it takes several ConfigMaps.
    let noise = (1..60_000_u64).map(|it| format!("{:x}", it.wrapping_pow(19) >> 32));
    let mut lab = fresh().in_cluster(&noise.collect::<String>());
    let (before, scope) = (lab.state(), lab.scope.clone());
    let (_, text) =
        lab.installing(&pooled(), true, |it, session| it.dry_run_in(session, &scope)).unwrap();
    assert_same(&before, &lab.state());
    assert_eq!(lab.machines.log, [""; 0]);

    lab.assert_done(|lab| lab.install(&pooled()));
    let printed: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
    assert!(printed[..4].iter().all(|it| it["kind"].to_string().contains("Validating")));
    assert!(printed.iter().filter(|it| it["kind"] == "ConfigMap").count() > 1);
    assert!(printed.iter().all(|it| it.to_string().len() < 256 * 1024 && it["kind"] != "Secret"));
    for stored in &lab.site.fixtures {
        let is_printed = printed.contains(&merged(stored.clone(), json!({"status": null})));
        assert_eq!(is_printed, stored["kind"] != "Secret" && stored["kind"] != "Lease", "{stored}");
    }
}
