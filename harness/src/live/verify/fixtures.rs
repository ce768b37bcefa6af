//! Whether the latch is there and right, and the cluster could serve the module again.

use super::findings::{Level, Verification};
use crate::deploy::{self, Part};
use crate::host::Policy;
use crate::live::change::Found;
use crate::live::install::grants_addresses;
use crate::live::session::{Result, Session};
use crate::live::site::Kind;
use crate::live::state::Fixtures;

pub fn check(
    session: &mut Session<'_>,
    Found { policies, fixtures, .. }: &Found,
    policy: &Policy,
    verification: &mut Verification,
) -> Result<()> {
    let mut note = |level, message: &str| verification.note(level, None, "policy", message);
    let latch = Fixtures::new(deploy::latch(policy.settings()))?;
    let differing = latch.unmet_by(fixtures);
    if !differing.without(&latch.without(fixtures)).is_empty() {
        let stale = "the latch is not that of this release and these settings: run svclb install";
        note(Level::Broken, stale);
    } else if grants_addresses(policy) && !differing.is_empty() {
        let missing = "no latch is to be seen, so without the policy new Services would open on \
            the nodes: run svclb install";
        note(Level::Unknown, missing);
    }

    if policies.in_cluster_digest().is_some() {
        let server =
            fixtures.iter().find(|it| it.part == Part::Module && it.kind == Kind::Deployment);
        match server.map(|it| it.is_rolled_out(session)).transpose()? {
            Some(true) => {}
            Some(false) => note(
                Level::Broken,
                "the pod that serves its module is not ready, so a new policy-server could not \
                 start: see kubectl get pods -A -l app.kubernetes.io/part-of=svclb-policy",
            ),
            None => note(Level::Broken, "no pod is there to serve its module: run svclb install"),
        }
    }
    Ok(())
}
