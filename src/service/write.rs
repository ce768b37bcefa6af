//! One write to a Service that is ServiceLB's, and all that its review may consult.

use super::neighbours::Neighbours;
use super::state::{Grant, State, answers};
use super::stored::read;
use super::wish::{Wish, wish};
use crate::annotations::{Choice, Context, Problem};
use crate::model::ledger::{Assignment, Ledger};
use crate::model::names::Distribution;
use crate::model::service::Service;
use crate::settings::Settings;

#[derive(Clone, Copy)]
pub enum Writer {
    Owner,
    /// k3s adds its finalizer, which it does through the status. It applies the DaemonSet next.
    Finalizer(Distribution),
    /// k3s lists the nodes that have a Ready pod.
    Status(Distribution),
}

impl Writer {
    pub fn distribution(self) -> Option<Distribution> {
        match self {
            Self::Owner => None,
            Self::Finalizer(distribution) | Self::Status(distribution) => Some(distribution),
        }
    }

    pub fn lists_ready_pods(self, written: &Service) -> bool {
        matches!(self, Self::Status(_)) && !written.status.is_empty()
    }
}

pub struct Write<'a> {
    /// As the API server will store it.
    pub service: &'a Service,
    /// `None` if it is being created, or was not ServiceLB's.
    pub stored: Option<&'a Service>,
    pub is_creation: bool,
    pub writer: Writer,
    pub settings: &'a Settings,
    pub neighbours: &'a Neighbours<'a>,
    pub context: Context<'a>,
    /// Before this write.
    pub state: State,
    pub wish: Wish,
}

impl<'a> Write<'a> {
    pub fn new(
        service: &'a Service,
        old: Option<&'a Service>,
        writer: Writer,
        neighbours: &'a Neighbours<'a>,
    ) -> Self {
        let (settings, stored) = (neighbours.settings, old.filter(|old| old.is_for_servicelb));
        let context = Context::of(service, settings);
        let state = match stored.map(|stored| read(stored, settings)) {
            None => State::at_first(&context),
            // It has Ready pods, so it only looks new because `kubectl replace` took its finalizer.
            Some(State::New) if writer.lists_ready_pods(service) => {
                State::OnTheNodes(Grant::default())
            }
            Some(state) => state,
        };
        let (wish, is_creation) = (wish(service, &context), old.is_none());
        Self { service, stored, is_creation, writer, settings, neighbours, context, state, wish }
    }

    /// An owner's write that would change nothing. What is wrong with that is not this one's doing.
    pub fn unchanged(&self) -> Option<Self> {
        Some(Self::new(self.stored?, self.stored, Writer::Owner, self.neighbours))
    }

    /// The stored one.
    pub fn ledger(&self) -> &'a Ledger {
        static EMPTY: Ledger = Ledger { assignment: None, held: None, proposal: None };
        self.stored.map_or(&EMPTY, |stored| &stored.ledger)
    }

    /// What `assigned` said in the manifest of a Service that is being made from a copy. Both policies
    /// may review a creation, and the second finds this in the proposal of the first.
    pub fn copy_of(&self) -> Option<&'a Assignment> {
        let Ledger { assignment, proposal, .. } = &self.service.ledger;
        let is_as_written =
            self.stored.is_none() && (proposal.is_none() || !self.service.ledger.is_pending());
        let ledger = &self.stored.unwrap_or(self.service).ledger;
        if is_as_written { assignment.as_ref() } else { ledger.copy_of() }
    }

    /// What the annotations ask for, once the Service is in this state.
    pub fn choose(&self, state: &State) -> (Choice, Vec<Problem>) {
        Choice::resolve(&self.service.annotations, &self.context, answers(state))
    }

    pub fn cannot_list(&self) -> bool {
        self.neighbours.services().is_none()
    }
}
