//! A fault at each step of each command, with a pool, chosen addresses, TLS and `direct`. Where a
//! Service starts closed, the lab checks invariant 10 after every write and every second.

use std::collections::BTreeSet;

use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::live::{ApiError, Outcome, Uninstall};

use crate::support::lab::*;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    /// One request is refused.
    Refusal,
    LostConnection,
    CtrlC,
    /// From then on.
    FailingLookups,
}

type Command<'a> = &'a dyn Fn(&mut Lab) -> anyhow::Result<Outcome>;

/// Gives the cluster after each run that had the fault, and how that ended. Between two writes,
/// one read fails as the next does, so the fault comes at each write and just after it.
fn faulty_runs<'a>(
    start: &'a Lab,
    fault: Fault,
    command: Command<'a>,
) -> impl Iterator<Item = (Lab, Result<Outcome, String>)> + 'a {
    let mut smooth = start.clone();
    command(&mut smooth).unwrap();
    let steps: BTreeSet<usize> = match fault {
        Fault::Refusal => smooth.writes.iter().flat_map(|at| [*at, at + 1]).collect(),
        // These two leave the same behind, so they take turns.
        Fault::LostConnection => smooth.writes.into_iter().step_by(2).collect(),
        Fault::CtrlC => smooth.writes.into_iter().skip(1).step_by(2).collect(),
        Fault::FailingLookups => smooth.writes.into_iter().collect(),
    };
    assert!(steps.len() > 5);
    steps.into_iter().map(move |step| {
        let mut lab = start.clone();
        match fault {
            Fault::Refusal => lab.fault = Some((step, ApiError::Refused("no".into()))),
            Fault::LostConnection => lab.fault = Some((step, ApiError::Unreachable("gone".into()))),
            Fault::CtrlC => lab.fault = Some((step, ApiError::Interrupted)),
            Fault::FailingLookups => lab.lookups_fail_at = Some(step),
        }
        let outcome = command(&mut lab).map_err(|error| format!("{error:#}"));
        println!("With the fault at step {step}: {outcome:?}");
        (lab, outcome)
    })
}

/// What the exit status promises holds. Only a lost connection keeps a back-out from finishing.
fn assert_honest(lab: &mut Lab, outcome: &Result<Outcome, String>, before: &Value, after: &Value) {
    match outcome {
        Ok(Outcome::Done) => assert_same(after, &lab.state()),
        Ok(_) => assert_same(before, &lab.state()),
        Err(error) if error.contains("backing out") => {
            assert!(error.contains("gone"), "{error}\n{}", lab.said);
        }
        Err(_) => {}
    }
    assert!(lab.serves() && lab.fewest_pods > 0, "{}", lab.said);
}

/// The Services ask for what only the policy will give them.
fn without_a_policy() -> Lab {
    let mut lab = Lab::new();
    lab.add_guarded_services();
    lab.site.cluster.settle().unwrap();
    lab
}

fn without_kubewarden() -> Lab {
    let mut lab = without_a_policy();
    lab.site.without_kubewarden();
    lab
}

fn served_in_the_cluster() -> Lab {
    let mut lab = Lab::guarded(direct()).in_cluster("first");
    lab.assert_done(|lab| lab.install(&Value::Null));
    lab.afresh()
}

#[rstest]
#[case::first_install(without_a_policy(), hardened())]
#[case::first_install_of_direct(without_a_policy(), direct())]
#[case::upgrade(Lab::guarded(json!({})), hardened())]
#[case::proxy_to_direct(Lab::guarded(json!({})), direct())]
#[case::direct_to_proxy(Lab::guarded(direct()), json!({}))]
#[case::one_command(without_kubewarden().in_cluster("first"), direct())]
#[case::into_the_cluster(Lab::guarded(direct()).in_cluster("first"), direct())]
#[case::upgrade_in_the_cluster(served_in_the_cluster().in_cluster("second"), hardened())]
fn after_a_fault_the_cluster_serves_and_a_second_install_finishes(
    #[case] start: Lab,
    #[case] settings: Value,
    #[values(Fault::Refusal, Fault::LostConnection, Fault::CtrlC, Fault::FailingLookups)]
    fault: Fault,
) {
    let settings = merged(guarding(), settings);
    let (install, mut smooth) = (|lab: &mut Lab| lab.install(&settings), start.clone());
    smooth.assert_done(install);
    smooth.assert_closed();
    let (before, after) = (start.clone().state(), smooth.state());
    let (mut backed_out, mut seen) = (0, vec![before.clone()]);
    for (mut lab, outcome) in faulty_runs(&start, fault, &install) {
        backed_out += usize::from(matches!(outcome, Ok(Outcome::BackedOut(_))));
        assert_honest(&mut lab, &outcome, &before, &after);
        if !seen.contains(&lab.state()) {
            seen.push(lab.state());
            lab.site.cluster.set_lookups_fail(false);
            lab.assert_done(install);
            assert_same(&after, &lab.state());
        }
    }
    assert_eq!(backed_out > 5, matches!(fault, Fault::Refusal | Fault::FailingLookups));
}

/// `dns` is left out, so that the first pod to crash is not the first step.
#[rstest]
#[case::proxy(json!({}), json!({}))]
#[case::proxy_to_direct(json!({"exclude": ["*/dns"]}), direct())]
#[case::direct_to_proxy(json!({"exclude": ["*/dns"], "dataPlane": "direct"}), json!({"dataPlane": "proxy"}))]
fn a_fault_in_a_back_out_opens_nothing_and_a_good_install_mends_it(
    #[case] installed: Value,
    #[case] change: Value,
    #[values(Fault::Refusal, Fault::LostConnection, Fault::FailingLookups)] fault: Fault,
) {
    let mut start = Lab::guarded(installed.clone());
    start.site.cluster.set_crashing(vec!["new".into()]);
    let (before, good) = (start.clone().state(), merged(guarding(), installed));
    let bad = merged(merged(good.clone(), change), json!({"images": {"haproxy": "example/new:1"}}));
    let mut seen = vec![before.clone()];
    for (mut lab, outcome) in faulty_runs(&start, fault, &|lab| lab.install(&bad)) {
        assert!(outcome != Ok(Outcome::Done) && lab.fewest_pods > 0, "{}", lab.said);
        assert!(outcome.is_err() || lab.state() == before, "{}", lab.said);
        if !seen.contains(&lab.state()) {
            seen.push(lab.state());
            lab.site.cluster.set_lookups_fail(false);
            lab.assert_done(|lab| lab.install(&good));
            assert_same(&before, &lab.state());
        }
    }
}

#[rstest]
#[case::hardened(Lab::guarded(hardened()))]
#[case::direct(Lab::guarded(direct()))]
#[case::in_the_cluster(served_in_the_cluster())]
fn after_a_fault_an_uninstall_closes_what_it_opened_or_a_second_one_finishes(
    #[case] installed: Lab,
    #[values(Fault::Refusal, Fault::LostConnection, Fault::CtrlC)] fault: Fault,
) {
    let start = Lab { stays_closed: false, ..installed };
    let mut options = Uninstall::default();
    options.open_addresses = true;
    let uninstall = |lab: &mut Lab| lab.run(true, |session| options.run(session));
    let mut smooth = start.clone();
    smooth.assert_done(uninstall);
    let (before, after) = (start.clone().state(), smooth.state());
    assert_eq!((&after["fixtures"], &after["machines"]), (&json!([]), &json!("{}")));
    assert!(!after["daemonSets"].to_string().contains("svclb-policy/"));
    for key in ["assigned", "held", "data-plane", "status", "proxy-reason"] {
        assert!(!after["services"].to_string().contains(&format!("svclb-policy/{key}")), "{key}");
    }
    for (mut lab, outcome) in faulty_runs(&start, fault, &uninstall) {
        assert_honest(&mut lab, &outcome, &before, &after);
        if outcome.is_err() {
            lab.assert_done(uninstall);
            assert_same(&after, &lab.state());
        } else if outcome != Ok(Outcome::Done) {
            lab.assert_closed();
        }
    }
}
