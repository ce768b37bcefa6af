//! Whether an install has work on the nodes, and what they say of its pools.

use serde_json::Value;
use svclb_policy::pools::{Announce, Pools};

use crate::host::Policy;
use crate::live::change::machines::{Flags, Machines};
use crate::live::network;
use crate::live::session::{Result, Session};
use crate::live::state::{Inventory, Policies, services};
use crate::network::Options;

fn pools(settings: &Value) -> Pools {
    Pools::from_settings(&settings.to_string()).unwrap_or_default()
}

/// `None` if the nodes have nothing to answer for.
pub fn needed(
    session: &mut Session<'_>,
    inventory: &Inventory,
    policy: &Policy,
) -> Result<Option<Machines>> {
    if pools(policy.settings()).iter().all(|pool| pool.announce == Announce::None) {
        return Ok(None);
    }
    let setup = network::setup(session, inventory.clone(), policy, &Options::default())?;
    Ok(Some(Machines::new(setup, Flags::Installed)))
}

pub fn check(
    session: &mut Session<'_>,
    machines: &mut Machines,
    installed: &Policies,
) -> Result<()> {
    machines.check(session)?;
    // Whoever answers for a Service today is no rival, but the load balancer to be replaced.
    let (taken, services) = (installed.settings().map(pools), services::read(session, "")?);
    let listed = || services.values().flat_map(|service| service.listed());
    machines.vet(session, |address| {
        taken.as_ref().is_none_or(|pools| pools.of(address).is_none())
            && !listed().any(|it| it.parse() == Ok(address))
    })
}
