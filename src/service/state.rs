//! What the policy has decided of a Service's addresses, and how that is read and stored.

use std::net::IpAddr;

use super::wish::{Place, wish};
use crate::annotations::Context;
use crate::model::ledger::{Assignment, Held, Ledger};
use crate::model::listening::Listening;
use crate::model::net::Family;
use crate::model::ports::Ports;
use crate::model::service::{Service, advertised};
use crate::settings::Settings;

/// [The parent module](super) has the diagram.
#[derive(Clone, PartialEq)]
pub enum State {
    /// k3s has yet to take it, and some pool has addresses of its family.
    New,
    /// It answers on every address of the nodes, as it does without the policy.
    OnTheNodes(Grant),
    /// It answers nowhere. Addresses that it had may be kept for it.
    Waiting(Grant),
    /// It answers on addresses that the pool, a partner or another load balancer gave it.
    Pooled(Grant),
    /// It answers on addresses that its owner named.
    Pinned(Grant),
}

/// What no other Service may have.
#[derive(Clone, Default, PartialEq)]
pub struct Grant {
    /// To listen on.
    pub own: Vec<IpAddr>,
    /// Only for its status to list.
    pub advertised: Vec<IpAddr>,
    /// Those of its ports that are known to be free on all of these addresses.
    pub ports: Ports,
}

impl Grant {
    pub fn addresses(&self) -> Vec<IpAddr> {
        [&self.own[..], &self.advertised].concat()
    }
}

pub fn answers(state: &State) -> Listening {
    match state {
        State::OnTheNodes(_) => Listening::Everywhere,
        State::New | State::Waiting(_) => Listening::Nowhere,
        State::Pooled(grant) | State::Pinned(grant) => Listening::on(grant.own.clone()),
    }
}

/// The state of a stored Service, whichever release or load balancer left it so.
pub fn read(service: &Service, settings: &Settings) -> State {
    let context = Context::of(service, settings);
    let (wish, listed) = (wish(service, &context), &service.status.addresses);
    let (named, advertised) = (wish.named(), advertised(&service.annotations));
    let is_named = matches!(wish.place, Place::Named(_));
    let unrecorded = || adopted(service, if is_named { named } else { &[] }, settings);
    let Held { addresses: held, ports } = service.ledger.held.clone().unwrap_or_else(unrecorded);
    let grant = |own: Vec<IpAddr>| Grant {
        advertised: held.iter().filter(|address| !own.contains(address)).copied().collect(),
        own,
        ports: ports.clone(),
    };
    // `held` lists what it listens on, and then what it advertises, so an address may be in it twice.
    let listens = |at: usize, address: &IpAddr| match service.ledger.assignment {
        _ if named.contains(address) => true,
        None | Some(Assignment::Nodes) => service.ledger.held.is_none(),
        _ if held[at + 1..].contains(address) => true,
        _ => !advertised.contains(address) || (at == 0 && listed.contains(address)),
    };
    let own =
        held.iter().enumerate().filter(|(at, it)| !held[..*at].contains(it) && listens(*at, it));
    let own: Vec<IpAddr> = own.map(|(_, address)| *address).collect();
    let is_untouched = !service.has_finalizer && service.status.is_empty();
    match &service.ledger.assignment {
        Some(Assignment::Addresses(assigned)) => State::Pooled(grant(assigned.clone())),
        Some(Assignment::Pending) => State::Waiting(grant(held.clone())),
        Some(Assignment::Pinned) if own.is_empty() => State::Waiting(Grant::default()),
        Some(Assignment::Pinned) => State::Pinned(grant(own)),
        _ if !own.is_empty() && is_named => State::Pinned(grant(own)),
        _ if !own.is_empty() && service.ledger.held.is_none() => {
            // Another load balancer gave it these. Of a pool that is on request, it must ask for them.
            let is_its = |it: &IpAddr| {
                settings
                    .pools
                    .of(*it)
                    .is_some_and(|pool| pool.auto_assign || context.pool == Some(&pool.name))
            };
            let own = Vec::from_iter(own.into_iter().filter(|it| is_its(it) || named.contains(it)));
            let state = if own.is_empty() { State::Waiting } else { State::Pooled };
            state(Grant { own, advertised: Vec::new(), ports })
        }
        None if is_untouched && wish.place != Place::Nodes => State::at_first(&context),
        None | Some(Assignment::Nodes) => State::OnTheNodes(grant(Vec::new())),
    }
}

/// Stands in for `held` on a Service of release 0.3, of another load balancer, or from an outage.
/// It has what was assigned or what its status lists. If neither says anything, its pods listen on
/// what it names, but no port is known to be free there, so its status cannot list that yet.
fn adopted(service: &Service, named: &[IpAddr], settings: &Settings) -> Held {
    let advertised = advertised(&service.annotations);
    let is_listed = |it: &IpAddr| service.status.addresses.contains(it) && !advertised.contains(it);
    let is_pooled = |address: &IpAddr| settings.pools.contains(*address);
    let addresses: Vec<IpAddr> = match (service.ledger.assigned(), named) {
        _ if service.ledger.is_pending() => return Held::default(),
        ([], []) => {
            service.status.addresses.iter().copied().filter(is_listed).filter(is_pooled).collect()
        }
        ([], named) => named.iter().copied().filter(is_listed).collect(),
        (assigned, _) => assigned.to_vec(),
    };
    match addresses.is_empty() {
        true => Held { addresses: named.to_vec(), ports: Ports::default() },
        false => Held { addresses, ports: service.port_set.clone() },
    }
}

impl State {
    /// Of a Service that has only now become ServiceLB's.
    pub fn at_first(context: &Context<'_>) -> Self {
        let is_pooled = |family| context.may_have(family) && context.settings.pools.has(family);
        let is_for_a_pool = context.pool.is_some() || Family::ALL.into_iter().any(is_pooled);
        if is_for_a_pool { Self::New } else { Self::OnTheNodes(Grant::default()) }
    }

    pub fn grant(&self) -> &Grant {
        static NOTHING: Grant =
            Grant { own: Vec::new(), advertised: Vec::new(), ports: Ports::NONE };
        match self {
            Self::New => &NOTHING,
            Self::OnTheNodes(it) | Self::Waiting(it) | Self::Pooled(it) | Self::Pinned(it) => it,
        }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self, Self::Waiting(_))
    }

    /// What [`read`] reads as this state again. `was` is the stored ledger.
    pub fn to_ledger(&self, service: &Service, was: &Ledger) -> Ledger {
        let (mut addresses, ports) = (self.grant().addresses(), self.grant().ports.clone());
        let advertised =
            if self.is_waiting() { Vec::new() } else { advertised(&service.annotations) };
        addresses.extend(self.grant().own.iter().filter(|own| advertised.contains(own)));
        let is_checked = was.held.is_some() || !ports.is_empty();
        let has_held = is_checked && !(addresses.is_empty() && advertised.is_empty());
        let assignment = match self {
            Self::New | Self::OnTheNodes(_) => None,
            Self::Waiting(_) => Some(Assignment::Pending),
            Self::Pooled(grant) => Some(Assignment::Addresses(grant.own.clone())),
            Self::Pinned(_) => Some(Assignment::Pinned),
        };
        Ledger { assignment, held: has_held.then_some(Held { addresses, ports }), proposal: None }
    }
}
