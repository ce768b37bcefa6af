//! `svclb verify`: whether the cluster is what the installed policy wants, and serves.

mod findings;
mod objects;
mod traffic;

use anyhow::{Context, Result};

pub use self::findings::{Finding, Level, Verification};
use super::inventory::Inventory;
use super::policies::Installed;
use super::probe::{self, Answer};
use super::rollout::Balancer;
use super::session::Session;
use super::site::ApiError;
use crate::host::Policy;
use crate::plan::Plan;
use crate::traffic::Network;

/// Changes nothing. The installed policy's settings replace those of `policy`.
pub fn verify(
    session: &mut Session<'_>,
    policy: &Policy,
    network: &Network,
) -> Result<Verification> {
    let mut verification = Verification::default();
    let installed = Installed::now(session)?;
    let Some(settings) = installed.settings() else {
        verification.note(Level::Broken, None, "policy", "it is not installed");
        return Ok(verification);
    };
    let policy = policy.with_settings(settings).context("the installed policy's settings")?;
    if installed.unfinished().is_some() {
        verification.note(
            Level::Broken,
            None,
            "policy",
            "an install or uninstall was not finished: run it again",
        );
    }
    check_policy(session, &policy, &mut verification)?;

    let inventory = Inventory::read(session)?;
    for node in inventory.dead_nodes() {
        verification.note(
            Level::Unknown,
            None,
            "pods",
            format!("{node} is not Ready, so its pods are not checked"),
        );
    }
    let snapshot = inventory.snapshot(&policy);
    let plan = Plan::new(&snapshot, &policy, network, &mut |_, _| {})?;
    let wanted =
        objects::Wanted { snapshot: &snapshot, cluster: snapshot.unsettled()?, policy: &policy };
    let balancers = Balancer::all(session, policy.namespace())?;
    for service in &plan.services {
        let balancer = balancers.iter().find(|it| it.service == service.service);
        wanted.check(session, service, balancer, &mut verification)?;
    }
    traffic::check(session, &plan, &snapshot, &mut verification);
    Ok(verification)
}

fn check_policy(
    session: &mut Session<'_>,
    policy: &Policy,
    verification: &mut Verification,
) -> Result<()> {
    let wanted = Answer::of(policy);
    let answers = match probe::ask(session, policy.namespace()) {
        Ok(answers) => answers.into_iter().collect::<Option<Vec<Answer>>>(),
        Err(error @ ApiError::Unreachable(_)) => return Err(error.into()),
        Err(error) => {
            let level = if matches!(error, ApiError::Forbidden(_)) {
                Level::Unknown
            } else {
                Level::Broken
            };
            verification.note(
                level,
                None,
                "policy",
                format!("it cannot be asked with a dry run: {error}"),
            );
            return Ok(());
        }
    };
    let Some((answers, wanted)) = answers.zip(wanted) else {
        verification.note(
            Level::Broken,
            None,
            "policy",
            "it does not answer: it is not active, or older than this svclb",
        );
        return Ok(());
    };
    let (level, text) = match answers.iter().find(|it| it.version != wanted.version) {
        Some(other) => (
            Level::Unknown,
            format!("it is release {}, and is held to {}", other.version, wanted.version),
        ),
        None if answers.iter().all(|it| it.settings == wanted.settings) => {
            (Level::Fine, format!("release {} is in force", wanted.version))
        }
        None => (
            Level::Broken,
            "policy-server runs it with other settings than the installed ones".into(),
        ),
    };
    verification.note(level, None, "policy", text);
    match answers.iter().all(|it| it.lookups) {
        true => verification.note(Level::Fine, None, "lookups", "they work"),
        false => verification.note(
            Level::Broken,
            None,
            "lookups",
            "they fail: check contextAwareResources, and policy-server's RBAC",
        ),
    }
    Ok(())
}
