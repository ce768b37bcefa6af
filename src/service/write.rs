//! One write to a Service that is ServiceLB's, and all that its review may consult.

use std::cell::OnceCell;
use std::net::IpAddr;

use super::claims::{Claims, Verdict, only_advertises};
use super::neighbours::Neighbours;
use super::pods;
use crate::admission::lookup::Pods;
use crate::annotations::{Choice, Context, Problem};
use crate::model::ledger::{Assignment, Ledger};
use crate::model::names::Distribution;
use crate::model::net::Family;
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
}

pub struct Write<'a> {
    pub service: &'a Service,
    /// `None` if it is being created, or was not ServiceLB's.
    pub stored: Option<&'a Service>,
    pub is_creation: bool,
    pub writer: Writer,
    pub settings: &'a Settings,
    pub neighbours: &'a Neighbours<'a>,
    /// Of the Service as written, before anything is decided.
    pub context: Context<'a>,
    claims: OnceCell<Claims<'a>>,
}

impl<'a> Write<'a> {
    pub fn new(
        service: &'a Service,
        old: Option<&'a Service>,
        writer: Writer,
        neighbours: &'a Neighbours<'a>,
        cluster_family: Option<Family>,
    ) -> Self {
        let settings = neighbours.settings;
        let families = families(service, old, cluster_family);
        let mut write = Self {
            service,
            stored: old.filter(|old| old.is_for_servicelb),
            is_creation: old.is_none(),
            writer,
            settings,
            neighbours,
            context: Context {
                families,
                assignment: None,
                held: None,
                ..Context::of(service, settings)
            },
            claims: OnceCell::new(),
        };
        write.context.heeds_other_pins = write.heeds_other_pins();
        write
    }

    /// An owner's write that would change nothing. What is wrong with that is not this one's doing.
    pub fn unchanged(&self) -> Option<Self> {
        let stored = self.stored?;
        Some(Self::new(stored, Some(stored), Writer::Owner, self.neighbours, None))
    }

    /// The stored one.
    pub fn ledger(&self) -> &'a Ledger {
        static EMPTY: Ledger = Ledger { assignment: None, held: None, proposal: None };
        self.stored.map_or(&EMPTY, |stored| &stored.ledger)
    }

    /// Whether k3s has yet to take a Service that the pool has addresses for. That includes one that
    /// was created while policy-server was down.
    pub fn is_new_to_the_pool(&self) -> bool {
        let is_untouched = |stored: &Service| {
            !stored.has_finalizer && stored.status.is_empty() && self.service.status.is_empty()
        };
        self.ledger().assignment.is_none()
            && self.stored.is_none_or(is_untouched)
            && !self.context.pooled_families().is_empty()
    }

    /// As `kubectl replace` does.
    pub fn drops_the_finalizer(&self) -> bool {
        !self.service.has_finalizer && self.stored.is_some_and(|it| it.has_finalizer)
    }

    /// Whether it has been given addresses of its own, or waits for them.
    pub fn has_left_the_nodes(&self) -> bool {
        !matches!(self.ledger().assignment, None | Some(Assignment::Nodes))
    }

    /// The addresses of its own that it has today, and may keep. For a Service that is older than the
    /// pool, these are the pool's addresses in its status, whoever gave them.
    pub fn current(&self) -> Vec<IpAddr> {
        let Some(stored) = self.stored else { return Vec::new() };
        let mut addresses = stored.ledger.assigned().to_vec();
        if addresses.is_empty() {
            let is_pooled = |address: &&IpAddr| self.settings.address_pool.contains(**address);
            let listed = || stored.status.addresses.iter().filter(is_pooled).copied().collect();
            addresses = stored.ledger.held().map_or_else(listed, <[IpAddr]>::to_vec);
            addresses.retain(|address| !only_advertises(stored, *address, self.settings));
        }
        addresses.retain(|address| self.context.allows(*address));
        addresses
    }

    /// Release 0.3 ignored the pins of kube-vip and Cilium, so they count only where they move nothing.
    /// A pinned Service heeds them, so the write that pins it must too, or k3s's next would get
    /// addresses that nobody has checked.
    fn heeds_other_pins(&self) -> bool {
        let pins_now = self.service.pins.load_balancer_ip.is_some_and(|it| self.context.allows(it));
        match &self.current()[..] {
            _ if pins_now || self.ledger().assignment == Some(Assignment::Pinned) => true,
            [] => self.ledger().is_pending() || self.is_new_to_the_pool(),
            current => current.iter().all(|address| self.service.pins.other.contains(address)),
        }
    }

    /// What the annotations ask for, once this is the Service's ledger.
    pub fn choose(&self, ledger: &Ledger) -> (Choice, Vec<Problem>) {
        let (assignment, held) = (ledger.assignment.as_ref(), ledger.held());
        Choice::resolve(
            &self.service.annotations,
            &Context { assignment, held, ..self.context.clone() },
        )
    }

    /// While the Services cannot be listed, this has the Service's own claims alone.
    pub fn claims(&self) -> &Claims<'a> {
        let list = || self.neighbours.services().unwrap_or_default();
        self.claims.get_or_init(|| Claims::new(self.service, self.stored, list(), self.settings))
    }

    pub fn cannot_list(&self) -> bool {
        self.neighbours.services().is_none()
    }

    /// Only k3s's writes grant an address, for only they may list the pods too. A pod on every address
    /// of its node holds that node's own, which its Service's status need not say.
    pub fn confirm(&self, address: IpAddr, verdict: Verdict) -> Verdict {
        if matches!(verdict, Verdict::Kept | Verdict::Taken(_)) {
            return verdict;
        }
        let listed = self.writer.distribution().and_then(|distribution| {
            Some((distribution, self.neighbours.pods(Pods::All, distribution)?))
        });
        let Some((distribution, all)) = listed else { return Verdict::Open };
        let clash =
            all.iter().find_map(|pod| pods::clash(pod, distribution, self.service, address));
        clash.map_or(verdict, Verdict::Taken)
    }
}

/// The API server fills in the families after admission, starting with the cluster's own.
fn families(service: &Service, old: Option<&Service>, of_cluster: Option<Family>) -> Vec<Family> {
    let mut families = service.families.clone();
    families.extend(service.cluster_ips.iter().map(|address| Family::of(*address)));
    let is_widened = service.cluster_ips.len() < 2 && old.is_some_and(|old| !old.may_be_dual_stack);
    if service.may_be_dual_stack && (service.cluster_ips.is_empty() || is_widened) {
        families.extend(Family::ALL);
    } else if families.is_empty() {
        families.extend(of_cluster);
    }
    families
}
