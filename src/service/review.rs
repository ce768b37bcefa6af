//! The steps of reviewing one write to a Service that is ServiceLB's. No JSON gets in here.

use super::claims::Claims;
use super::state::State;
use super::status::{Listing, Status};
use super::step::{Step, step};
use super::wish::wish;
use super::write::{Write, Writer};
use super::{call_back, edit, warnings};
use crate::annotations::{Choice, Own};
use crate::model::ledger::{Assignment, Ledger};
use crate::model::names::StatusKind;

/// What becomes of a write that is accepted.
pub struct Outcome {
    pub ledger: Ledger,
    pub leaves_the_finalizer_out: bool,
    /// What they follow. `None` leaves them as they are.
    pub labels: Option<(Choice, Option<StatusKind>)>,
    /// `None` for an owner's write, which cannot change the status.
    pub listing: Option<Listing>,
    pub warnings: Vec<String>,
}

/// The error is a denial.
pub fn review(write: &Write<'_>) -> Result<Outcome, String> {
    let claims = Claims::new(write);
    let step = step(&write.state(), &wish(write.service, &write.context), &claims);
    let (choice, _) = write.choose(&step.state);
    let status = Status { claims: &claims, state: &step.state, choice: &choice };
    let mut warnings = warnings::of_obstacles(write, &step);
    let (listing, status_kind, needs_k3s) = match write.writer {
        Writer::Owner => {
            edit::judge(&claims, &step)?;
            warnings.extend(warnings::for_the_owner(&claims, &step.end));
            // Without its finalizer, k3s would miss a deletion, and leave pods that hold the address.
            let drops_the_finalizer =
                !write.service.has_finalizer && write.stored.is_some_and(|it| it.has_finalizer);
            (None, status.kind_as_stored(), status.is_stale() || drops_the_finalizer)
        }
        Writer::Finalizer(_) if call_back::is_parked(write, &step) => return Err(warnings.concat()),
        Writer::Finalizer(_) | Writer::Status(_) => {
            let (listing, kind) = status.listing(&mut warnings);
            (
                Some(listing),
                kind,
                matches!(write.writer, Writer::Status(_)) && status.changes_sides(),
            )
        }
    };
    // A new label changes the EndpointSlices, and kube-proxy then rests for a second. It would miss
    // the status `VIP`, which k3s writes next, until after the pods have gone.
    let is_about_to_be_vip =
        choice.is_direct() && write.stored.is_some_and(|it| !it.status.is_vip());
    let labels = (listing.is_some() || !is_about_to_be_vip).then_some((choice, status_kind));
    let ledger = ledger(write, &step, needs_k3s);
    let leaves_the_finalizer_out = ledger.proposal.is_some() || step.state.is_waiting();
    Ok(Outcome { ledger, leaves_the_finalizer_out, labels, listing, warnings })
}

fn ledger(write: &Write<'_>, step: &Step, needs_k3s: bool) -> Ledger {
    let mut ledger = step.state.to_ledger(write.service, write.ledger());
    ledger.proposal = call_back::proposal(write, step, needs_k3s);
    // A Service on the nodes has no ledger, unless it could otherwise be read as in another state.
    if matches!(step.state, State::OnTheNodes(_)) {
        let (pool, was) = (&write.settings.pools, write.ledger());
        let looks_new = ledger.proposal.is_some() && !pool.is_empty();
        if Own::annotation(&write.service.annotations).is_none()
            && (looks_new || was.assignment == Some(Assignment::Nodes))
        {
            ledger.assignment = Some(Assignment::Nodes);
        }
        let mut listed = write.stored.iter().flat_map(|stored| &stored.status.addresses);
        let looks_adopted = listed.any(|address| pool.contains(*address));
        if looks_adopted && was.held.is_some() && !write.lists_ready_pods() {
            ledger.held.get_or_insert_default();
        }
    }
    ledger
}
