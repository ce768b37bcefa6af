//! `--pool`, and what an install says of a change to the policy itself.

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{self, Kind};

use crate::support::lab::*;
use crate::support::*;

const POOL: &str = "192.0.2.240/29";

fn with_pool(lab: &mut Lab, given: &Value, range: &str) -> anyhow::Result<Value> {
    let (policy, ranges) = (linked(given), [range.to_owned()]);
    let policy =
        lab.run(true, |session| live::with_pool(session, &policy, !given.is_null(), &ranges))?;
    Ok(policy.settings().clone())
}

#[rstest]
#[case::first(None, json!(null), json!({"addressPool": [POOL], "dataPlane": "direct"}))]
#[case::first_with_a_file(
    None, json!({"harden": true}), json!({"addressPool": [POOL], "dataPlane": "direct", "harden": true}),
)]
#[case::the_file_names_a_data_plane(
    None, json!({"dataPlane": "proxy"}), json!({"addressPool": [POOL], "dataPlane": "proxy"}),
)]
#[case::later(Some(json!({"harden": true})), json!(null), json!({"addressPool": [POOL], "harden": true}))]
#[case::a_named_default(
    Some(json!({"pools": {"default": {"addresses": ["192.0.2.240"], "interface": "eth0"}}})), json!(null),
    json!({"pools": {"default": {"addresses": [POOL], "interface": "eth0"}}}),
)]
fn the_flag_sets_the_pool_and_a_second_run_changes_nothing(
    #[case] installed: Option<Value>,
    #[case] given: Value,
    #[case] expected: Value,
) {
    let mut lab = Lab::with(installed.as_ref());
    let settings = with_pool(&mut lab, &given, POOL).unwrap();
    assert_eq!(settings, expected);
    lab.assert_done(|lab| lab.install(&settings));
    assert_eq!(with_pool(&mut lab, &given, POOL).unwrap(), expected);
}

#[test]
fn a_bad_range_is_named() {
    let error = with_pool(&mut Lab::new(), &json!(null), "192.0.2.300/29").unwrap_err();
    assert_mentions(format!("{error:#}"), &["addressPool", "192.0.2.300/29"]);
}

#[test]
fn a_change_that_touches_no_service_says_that_policy_server_restarts() {
    let mut lab = Lab::with(Some(&json!({})));
    let settings = json!({"exclude": ["nowhere/*"]});
    lab.assert_done(|lab| lab.install(&settings));
    assert_mentions(&lab.said, &["No Service changes.", "policy-server restarts"]);
    assert!(!std::mem::take(&mut lab.said).contains("Nothing changes"));

    lab.assert_done(|lab| lab.install(&settings));
    assert_mentions(&lab.said, &["Nothing changes."]);
}

fn monitoring() -> Lab {
    let mut lab = Lab::guarded(direct());
    lab.patch_policies(json!({"spec": {"mode": "monitor"}}));
    lab.wait(15);
    lab
}

#[test]
fn monitor_mode_is_named_at_once_and_an_install_ends_it() {
    let mut lab = monitoring();
    assert_mentions(lab.verify().1, &["in monitor mode, and changes nothing: run svclb install"]);
    lab.assert_done(|lab| lab.install(&Value::Null));
    assert_mentions(&lab.said, &["Ends the policy's monitor mode."]);
    assert!(!lab.verify().1.contains("BROKEN   policy"));
    assert_eq!(lab.listed(Kind::ClusterAdmissionPolicy)[0]["spec"]["mode"], "protect");
}

#[test]
fn a_back_out_goes_back_to_monitor_mode() {
    let mut lab = monitoring();
    (lab.registry, lab.site.unpullable_module) = ("typo.example", Some("typo".into()));
    lab.assert_undone(&["BackedOut"], |lab| lab.install(&Value::Null));
}
