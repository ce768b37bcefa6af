//! How the policy has k3s write again, since it can act only when somebody writes.
//!
//! k3s looks at a Service whenever an annotation changes, and first adds its finalizer if that is
//! missing. So a write that changes the annotation `proposed` and leaves the finalizer out has k3s
//! back within moments. If that write of k3s's is refused, the reason shows in an event, and k3s tries
//! again at intervals that grow to five minutes. That is how a Service waits.

use std::net::IpAddr;

use super::obstacle::Obstacle;
use super::step::Step;
use super::write::{Write, Writer};
use crate::model::ledger::Proposal;

/// After so many, the list is taken to be stuck, and k3s's slower retries take over.
const MAX_TRIES: u32 = 50;

/// Whether k3s has nothing left to do for a Service that waits, so that it may be refused. It must
/// be let through once before that, to empty the status and close the DaemonSet.
pub fn is_parked(write: &Write<'_>, step: &Step) -> bool {
    let is_closed = write.stored.is_some_and(|stored| {
        let is_done = stored.ledger.proposal.is_none() || is_stuck(write, step);
        stored.ledger.is_pending() && stored.status.is_empty() && !stored.has_finalizer && is_done
    });
    reason_to_wait(write, step).is_some() && (write.is_creation || is_closed)
}

/// `None` unless the Service answers nowhere, and another try now would not change that.
pub fn reason_to_wait<'s>(write: &Write<'_>, step: &'s Step) -> Option<&'s Obstacle> {
    match &step.now {
        state if !state.is_waiting() => None,
        _ if step.sought.is_empty() => step.obstacles.first(),
        _ if write.cannot_list() => Some(&Obstacle::NoList),
        _ => is_stuck(write, step).then_some(&Obstacle::StuckList),
    }
}

/// What `proposed` says after this write. `is_needed` is for what only a write of k3s's can mend.
pub fn proposal(write: &Write<'_>, step: &Step, is_needed: bool) -> Option<Proposal> {
    let was = write.ledger();
    let again = |addresses: &[IpAddr]| {
        let copy_of = write.copy_of().filter(|_| step.now.is_waiting()).cloned();
        let (addresses, tries) = (addresses.to_vec(), was.tries().saturating_add(1));
        Some(Proposal { addresses, tries, copy_of })
    };
    match (reason_to_wait(write, step), write.writer) {
        (None, _) if !step.sought.is_empty() && !is_stuck(write, step) => again(&step.sought),
        (None, _) => again(&[]).filter(|_| is_needed),
        // What a copy asks for must not be forgotten.
        _ if write.is_creation && !step.sought.is_empty() => again(&step.sought),
        _ if is_parked(write, step) => was.proposal.clone(),
        // This is the write that k3s is let through with. The next is refused.
        (_, Writer::Finalizer(_)) if was.proposal.is_some() && !is_stuck(write, step) => None,
        _ => again(&step.sought),
    }
}

fn is_stuck(write: &Write<'_>, step: &Step) -> bool {
    let has_tried = write.ledger().tries() >= MAX_TRIES && write.ledger().proposed() == step.sought;
    !step.sought.is_empty() && (has_tried || write.cannot_list())
}
