//! The steps of reviewing one write to a Service that is ServiceLB's. No JSON gets in here.

use super::claims::Claims;
use super::status::{Listing, Status};
use super::step::step;
use super::stored::to_ledger;
use super::write::{Write, Writer};
use super::{call_back, edit, warnings};
use crate::annotations::Choice;
use crate::model::ledger::Ledger;
use crate::model::names::StatusKind;
use crate::model::warning::Warning;

/// What becomes of a write that is accepted.
pub struct Outcome {
    pub ledger: Ledger,
    /// What the labels are made from. `None` leaves them as they are.
    pub labels: Option<(Choice, Option<StatusKind>)>,
    /// `None` for an owner's write, which cannot change the status.
    pub listing: Option<Listing>,
    pub warnings: Vec<Warning>,
}

/// The error is a denial.
pub fn review(write: &Write<'_>) -> Result<Outcome, Warning> {
    let claims = Claims::new(write);
    let step = step(&write.state, &write.wish, &claims);
    let (choice, _) = write.choose(&step.now);
    let status = Status { claims: &claims, state: &step.now, choice: &choice };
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
        // The one warning says what it waits for.
        Writer::Finalizer(_) if call_back::is_parked(write, &step) => {
            return Err(warnings.remove(0));
        }
        Writer::Finalizer(_) | Writer::Status(_) => {
            let (listing, kind) = status.listing(&mut warnings);
            let applies_next = matches!(write.writer, Writer::Finalizer(_));
            (Some(listing), kind, status.gains_or_loses_pods() && !applies_next)
        }
    };
    // A new label changes the EndpointSlices, and kube-proxy then rests for a second. It would miss
    // the status `VIP`, which k3s writes next, until after the pods have gone.
    let is_about_to_be_vip =
        choice.is_direct() && write.stored.is_some_and(|it| !it.status.is_vip());
    let labels = (listing.is_some() || !is_about_to_be_vip).then_some((choice, status_kind));
    let proposal = call_back::proposal(write, &step, needs_k3s);
    let ledger = to_ledger(&step.now, proposal, write.service, write.stored, &write.settings.pools);
    Ok(Outcome { ledger, labels, listing, warnings })
}
