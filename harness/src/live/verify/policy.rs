//! Whether the installed policies are in force, and would be after policy-server restarts.

use super::findings::{Level, Verification};
use crate::deploy::POLICY;
use crate::host::Policy;
use crate::live::session::{Refusal, Result, Session};
use crate::live::site::Resource;
use crate::live::state::Policies;
use crate::live::state::kubewarden::{self, Standing};
use crate::live::state::probe::{self, Answer, Heard};

const SERVER: &str = "see kubectl get pods -A -l kubewarden/policy-server, and their logs";

pub fn check(
    session: &mut Session<'_>,
    policies: &Policies,
    policy: &Policy,
    verification: &mut Verification,
) -> Result<()> {
    let mut note = |level, message: String| verification.note(level, None, "policy", message);
    if !policies.iter().any(|policy| policy.name() == POLICY) {
        note(Level::Broken, format!("{POLICY} is missing: run svclb install"));
    }
    if policies.only_monitor() {
        note(Level::Broken, "it is in monitor mode, and changes nothing: run svclb install".into());
        return Ok(());
    }
    match Standing::of(session, policies) {
        Ok(Standing::Failing(failure)) => note(Level::Broken, failure.to_string()),
        Ok(Standing::Loading(missing)) => {
            note(Level::Broken, format!("{missing}. If it stays so, {SERVER}"));
        }
        Ok(Standing::Settling(missing)) => note(Level::Unknown, missing),
        Ok(Standing::InForce) => {}
        Err(error) if error.is_forbidden() => {
            note(Level::Unknown, format!("policy-server is not checked: {:#}", error.report()));
        }
        Err(error) => return Err(error),
    }
    if kubewarden::has_controller(session).is_ok_and(|runs| !runs) {
        note(Level::Unknown, Refusal::NoController.to_string());
    }
    let heard = match probe::ask(session, policy.namespace()) {
        Err(error) if !error.ends_the_run() => {
            note(Level::Broken, format!("it does not answer: {:#}\n    {SERVER}", error.report()));
            return Ok(());
        }
        heard => heard?,
    };
    let (level, message) = of_answer(&heard, Answer::of(policy));
    note(level, message);
    if let Heard::Answer(Answer { lookups, .. }) = heard {
        let failing = "they fail: check contextAwareResources, and policy-server's RBAC";
        let (level, message) =
            if lookups { (Level::Fine, "they work") } else { (Level::Broken, failing) };
        verification.note(level, None, "lookups", message);
    }
    Ok(())
}

fn of_answer(heard: &Heard, wanted: Option<Answer>) -> (Level, String) {
    match (heard, wanted) {
        (Heard::Denied(cause), _) => (Level::Unknown, format!("a dry run is refused: {cause}")),
        (Heard::Answer(Answer { version, .. }), Some(own)) if *version != own.version => {
            (Level::Unknown, format!("it is release {version}, and this svclb is {}", own.version))
        }
        (Heard::Answer(found), Some(own)) if found.settings == own.settings => {
            (Level::Fine, format!("release {} is in force", own.version))
        }
        (Heard::Answer(_), Some(_)) => {
            let stale = "policy-server runs it with other settings than are stored";
            (Level::Broken, format!("{stale}. If it stays so, {SERVER}"))
        }
        (Heard::FirstRelease, _) => (Level::Broken, "it is release 0.1: run svclb install".into()),
        _ => {
            let remedy = "see the log of Kubewarden's controller, which writes its webhooks";
            (Level::Broken, format!("it does not answer, since it is not active: {remedy}"))
        }
    }
}
