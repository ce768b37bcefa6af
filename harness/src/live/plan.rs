//! `svclb plan` without a file.

use super::session::{Error, Session};
use super::state::{Inventory, Policies};
use crate::host::Policy;
use crate::plan::{Plan, Report};
use crate::traffic::Network;

/// Plans a live cluster. Unless `has_settings`, the installed policy's replace those of `policy`.
pub fn plan(
    session: &mut Session<'_>,
    policy: &Policy,
    has_settings: bool,
    network: &Network,
) -> anyhow::Result<Plan> {
    report(session, policy, has_settings, network).map(|report| report.plan)
}

/// As [`plan`], with what only the text says.
pub fn report(
    session: &mut Session<'_>,
    policy: &Policy,
    has_settings: bool,
    network: &Network,
) -> anyhow::Result<Report> {
    let mut inventory = Inventory::read(session).map_err(Error::report)?;
    inventory.add_other_balancers(session).map_err(Error::report)?;
    let (mut policy, mut has_settings) = (policy.clone(), has_settings);
    if !has_settings {
        let (installed, otherwise) = match Policies::read(session) {
            Err(error) if error.is_forbidden() => {
                (None, "You may not list clusteradmissionpolicies")
            }
            read => {
                (read.map_err(Error::report)?.configure(&policy)?, "The policy is not installed")
            }
        };
        inventory.assumptions.push(match installed {
            Some(_) => "The settings are those of the installed policy (--settings).".into(),
            None => format!(
                "{otherwise}, so the settings are the defaults, but for any above (--settings)."
            ),
        });
        has_settings = installed.is_some();
        policy = installed.unwrap_or(policy);
    }
    let new = if has_settings { Report::new } else { Report::without_settings };
    new(&inventory.snapshot(policy.namespace()), &policy, network, &mut |_, _| {})
}
