//! `svclb network` without a file.

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use svclb_node::{NAMESPACE, SECRET};

use super::change::machines::{Flags, Machines};
use super::change::{Outcome, conclude, under_the_lease};
use super::session::{Error, Result, Session};
use super::site::Resource;
use super::state::{Fixtures, Inventory, Policies, node_leases};
use crate::host::Policy;
use crate::network::{Options, Setup};
use crate::text::{Tone, some_of};

/// The nodes' files. Unless `has_settings`, the installed policy's replace those of `policy`.
pub fn network(
    session: &mut Session<'_>,
    policy: &Policy,
    has_settings: bool,
    options: &Options,
) -> anyhow::Result<Setup> {
    let mut policy = policy.clone();
    if !has_settings {
        let policies = Policies::read(session).map_err(Error::report)?;
        policy =
            policies.configure(&policy)?.context("the policy is not installed: pass --settings")?;
    }
    let inventory = Inventory::read(session).map_err(Error::report)?;
    setup(session, inventory, &policy, options).map_err(Error::report)
}

pub(super) fn setup(
    session: &mut Session<'_>,
    inventory: Inventory,
    policy: &Policy,
    options: &Options,
) -> Result<Setup> {
    let hosts = inventory.hosts();
    let mut setup = Setup::of(&hosts, &inventory.snapshot(policy.namespace()), policy, options)?;
    if let Some(key) = installed_key(session)? {
        setup.keep_key(&key);
    }
    Ok(setup)
}

/// Does what the commands of `svclb network` would, on the nodes that are within reach.
pub fn set_up_nodes(session: &mut Session<'_>, setup: &Setup) -> anyhow::Result<Outcome> {
    conclude(try_to_set_up(session, Machines::new(setup.clone(), Flags::Given)))
}

fn try_to_set_up(session: &mut Session<'_>, mut machines: Machines) -> Result<Outcome> {
    let (found, access) = (Fixtures::read(session)?, machines.access()?);
    found.ensure_unmanaged(&access.unmet_by(&found))?;
    machines.check(session)?;
    let outcome = under_the_lease(session, |session| {
        match access.ensure(session).and_then(|()| machines.set_up(session)) {
            Ok(()) => Ok(Outcome::Done),
            Err(error) if error.ends_the_run() => Err(error),
            Err(error) => {
                // A node that has taken over from release 0.4 stays so, and needs its access.
                if node_leases::read(session)?.is_empty() {
                    access.without(&found).remove(session)?;
                }
                Ok(Outcome::BackedOut(format!("{:#}", error.report())))
            }
        }
    })?;
    if outcome == Outcome::Done {
        session
            .say(Tone::Good, format_args!("svclb-node runs on {}.", some_of(machines.names(), 8)));
        machines.report(session)?;
    }
    Ok(outcome)
}

/// Whoever may not read it gets a new key. The nodes prefer the Secret's to that of their files.
fn installed_key(session: &mut Session<'_>) -> Result<Option<String>> {
    let secrets = match session.list::<Secret>(NAMESPACE, "") {
        Err(error) if error.is_forbidden() => return Ok(None),
        secrets => secrets?,
    };
    let secret = secrets.iter().find(|secret| secret.name() == SECRET);
    let key = secret.and_then(|secret| secret.data.as_ref()?.get("key"));
    Ok(key.and_then(|key| String::from_utf8(key.0.clone()).ok()))
}
