//! Whether the installed policies are in force, and would be after policy-server restarts.

use super::findings::Verification;
use crate::deploy::POLICY;
use crate::host::Policy;
use crate::live::session::{Failure, Refusal, Result, Session};
use crate::live::site::Resource;
use crate::live::state::Policies;
use crate::live::state::kubewarden::{self, Standing};
use crate::live::state::probe::{self, Answer, Heard};
use crate::network::Concern;

const INSTALL: &str = "run svclb install";
const SERVER: &str =
    "if it stays so, see kubectl get pods -A -l kubewarden/policy-server, and their logs";

pub fn check(
    session: &mut Session<'_>,
    policies: &Policies,
    policy: &Policy,
    verification: &mut Verification,
) -> Result<()> {
    let mut add = |concern| verification.add(None, "policy", concern);
    if !policies.iter().any(|policy| policy.name() == POLICY) {
        add(Concern::broken(format!("{POLICY} is missing"), INSTALL));
    }
    if policies.only_monitor() {
        add(Concern::broken("it is in monitor mode, and changes nothing", INSTALL));
        return Ok(());
    }
    match Standing::of(session, policies) {
        Ok(Standing::Failing(Failure::PolicyServer { module, account, advice })) => {
            let what = format!("policy-server does not start with {module}: {account}");
            add(Concern::broken(what, advice));
        }
        Ok(Standing::Failing(failure)) => add(Concern::broken(failure.to_string(), SERVER)),
        Ok(Standing::Loading(missing)) => add(Concern::broken(missing, SERVER)),
        Ok(Standing::Settling(missing)) => add(Concern::Unknown(missing)),
        Ok(Standing::InForce) => {}
        Err(error) if error.is_forbidden() => {
            add(Concern::Unknown(format!("policy-server is not checked: {:#}", error.report())));
        }
        Err(error) => return Err(error),
    }
    if kubewarden::has_controller(session).is_ok_and(|runs| !runs) {
        add(Concern::Unknown(Refusal::NoController.to_string()));
    }
    let heard = match probe::ask(session, policy.namespace()) {
        Err(error) if !error.ends_the_run() => {
            add(Concern::broken(format!("it does not answer: {:#}", error.report()), SERVER));
            return Ok(());
        }
        heard => heard?,
    };
    add(of_answer(&heard, Answer::of(policy)));
    if let Heard::Answer(Answer { lookups, .. }) = heard {
        let remedy = "check contextAwareResources, and policy-server's RBAC";
        let concern = match lookups {
            true => Concern::Fine("they work".into()),
            false => Concern::broken("they fail", remedy),
        };
        verification.add(None, "lookups", concern);
    }
    Ok(())
}

fn of_answer(heard: &Heard, wanted: Option<Answer>) -> Concern {
    match (heard, wanted) {
        (Heard::Denied(cause), _) => Concern::Unknown(format!("a dry run is refused: {cause}")),
        (Heard::Answer(Answer { version, .. }), Some(own)) if *version != own.version => {
            Concern::Unknown(format!("it is release {version}, and this svclb is {}", own.version))
        }
        (Heard::Answer(found), Some(own)) if found.settings == own.settings => {
            Concern::Fine(format!("release {} is in force", own.version))
        }
        (Heard::Answer(_), Some(_)) => {
            Concern::broken("policy-server runs it with other settings than are stored", SERVER)
        }
        (Heard::FirstRelease, _) => Concern::broken("it is release 0.1", INSTALL),
        _ => Concern::broken(
            "it does not answer, since it is not active",
            "see the log of Kubewarden's controller, which writes its webhooks",
        ),
    }
}
