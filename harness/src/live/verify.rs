//! `svclb verify`: whether the cluster is what the installed policy wants, and serves.

mod claims;
mod findings;
mod fixtures;
mod network;
mod objects;
mod policy;
mod ranges;
mod traffic;

pub use self::findings::{Finding, Level, Verification};
use self::objects::Audit;
use super::change::Found;
use super::session::{Error, Result, Session};
use super::state::Inventory;
use super::state::nodes::{self, Unusable};
use crate::host::Policy;
use crate::network::{Concern, Needs};
use crate::plan::Report;
use crate::text::{Tone, count};
use crate::traffic::Network;

/// Changes nothing. The installed policy's settings replace those of `policy`.
pub fn verify(
    session: &mut Session<'_>,
    policy: &Policy,
    network: &Network,
) -> anyhow::Result<Verification> {
    check_all(session, policy, network).map_err(Error::report)
}

fn check_all(
    session: &mut Session<'_>,
    policy: &Policy,
    network: &Network,
) -> Result<Verification> {
    let mut verification = Verification::default();
    session.say(Tone::Plain, "Checking the policy.");
    let found = Found::read(session)?;
    if let Some(note) = &found.unfinished {
        verification.add(None, "policy", Concern::Unknown(format!("{note}. Run it again")));
    }
    let Some(policy) = found.policies.configure(policy)? else {
        verification.add(
            None,
            "policy",
            Concern::broken("it is not installed", "run svclb install"),
        );
        return Ok(verification);
    };
    policy::check(session, &found.policies, &policy, &mut verification)?;
    fixtures::check(session, &found, &policy, &mut verification)?;

    let mut unusable = nodes::unusable(session)?;
    for (node, why) in &unusable {
        let message = format!("{node} {why}, so its pods are not checked");
        verification.add(None, "pods", Concern::Unknown(message));
    }
    // The model knows what a dead node does to a status.
    unusable.retain(|_, why| *why != Unusable::NotReady);
    let inventory = Inventory::read(session)?;
    let hosts = inventory.hosts();
    let snapshot = inventory.without(unusable.keys()).snapshot(policy.namespace());
    let services = snapshot.services().iter().filter(|it| it.wants_servicelb()).count();
    session.say(Tone::Plain, format_args!("Checking {}.", count(services, "Service")));
    let report = Report::new(&snapshot, &policy, network, &mut |_, _| {})?;
    if let Some(overlap) = report.overlap() {
        let remedy = "take that out of the pool, and run svclb install";
        verification.add(None, "network", Concern::broken(overlap.trim_end_matches('.'), remedy));
    }
    let (snapshot, policy, cluster) = (&snapshot, &policy, snapshot.unsettled()?);
    let mut audit =
        Audit { snapshot, cluster, policy, plan: &report.plan, found: &mut verification };
    objects::check(session, &mut audit)?;
    claims::check(&mut audit, &report);
    ranges::check(&mut audit);
    let shadowed = claims::check_shadows(&mut audit, network)?;
    traffic::check(session, &mut audit, &shadowed);
    let needs = Needs::new(&hosts, snapshot, &report.plan, policy)?;
    session.say(Tone::Plain, "Checking the nodes.");
    network::check(session, &needs, snapshot, &mut verification)?;
    Ok(verification)
}
