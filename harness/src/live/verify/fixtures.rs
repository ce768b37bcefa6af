//! Whether the latch is there and right, and the cluster could serve the module again.

use super::findings::Verification;
use crate::deploy::{self, Part};
use crate::host::Policy;
use crate::live::change::Found;
use crate::live::session::{Result, Session};
use crate::live::site::Kind;
use crate::live::state::Fixtures;
use crate::network::Concern;

const INSTALL: &str = "run svclb install";

pub fn check(
    session: &mut Session<'_>,
    Found { policies, fixtures, .. }: &Found,
    policy: &Policy,
    verification: &mut Verification,
) -> Result<()> {
    let mut concerns = vec![of_the_latch(fixtures, policy)?];
    if policies.in_cluster_digest().is_some() {
        concerns.push(of_the_module(session, fixtures)?);
    }
    concerns.into_iter().flatten().for_each(|concern| verification.add(None, "policy", concern));
    Ok(())
}

/// One that is missing may only be hidden from this user.
fn of_the_latch(found: &Fixtures, policy: &Policy) -> Result<Option<Concern>> {
    let latch = Fixtures::new(deploy::latch(policy.settings()))?;
    let missing = latch.without(found);
    if !latch.unmet_by(found).without(&missing).is_empty() {
        let stale = "the latch is not that of this release and these settings";
        return Ok(Some(Concern::broken(stale, INSTALL)));
    }
    let risk = "no latch is to be seen, so without the policy new Services would open on the nodes";
    let is_missed = deploy::needs_latch(policy.settings()) && !missing.is_empty();
    Ok(is_missed.then(|| Concern::Unknown(format!("{risk}: {INSTALL}"))))
}

fn of_the_module(session: &mut Session<'_>, found: &Fixtures) -> Result<Option<Concern>> {
    let Some(server) = found.iter().find(|it| it.kind == Kind::Deployment) else {
        return Ok(Some(Concern::broken("no pod is there to serve its module", INSTALL)));
    };
    let what = "the pod that serves its module is not ready, so no new policy-server could start";
    let remedy = format!("see kubectl describe pods -A -l {}", Part::Module.selector());
    Ok((!server.is_rolled_out(session)?).then(|| Concern::broken(what, remedy)))
}
