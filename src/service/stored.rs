//! How a [`State`] is read from a stored Service, and how it is stored in one.

use std::net::IpAddr;

use super::state::{Grant, State};
use super::wish::{Place, Wish, wish};
use crate::annotations::{Context, Own};
use crate::model::ledger::{Assignment, Held, Ledger, Proposal};
use crate::model::pool::Pools;
use crate::model::ports::Ports;
use crate::model::service::{Service, advertised};
use crate::settings::Settings;

/// The state of a stored Service, whichever release or load balancer left it so.
pub fn read(service: &Service, settings: &Settings) -> State {
    let context = Context::of(service, settings);
    let wish = wish(service, &context);
    let state = match &service.ledger.held {
        Some(held) => Some(recorded(service, held, &wish)),
        None => adopted(service, &wish, &context),
    };
    let is_untouched =
        service.ledger.assignment.is_none() && !service.has_finalizer && service.status.is_empty();
    state.unwrap_or_else(|| match is_untouched && wish.place != Place::Nodes {
        true => State::at_first(&context),
        false => State::OnTheNodes(Grant::default()),
    })
}

fn recorded(service: &Service, Held { addresses: held, ports }: &Held, wish: &Wish) -> State {
    let with = |is_own: &dyn Fn(&IpAddr) -> bool| {
        let once = held.iter().enumerate().filter(|(at, it)| !held[..*at].contains(it));
        let (own, advertised) = once.map(|(_, address)| *address).partition(is_own);
        Grant { own, advertised, ports: ports.clone() }
    };
    // `held` lists what it listens on, and then what it advertises, so an address may be in it twice.
    // That tells them apart even if a pin was mistyped in an outage.
    let listens = |address: &IpAddr| {
        wish.named().contains(address)
            || !advertised(&service.annotations).contains(address)
            || held.iter().filter(|it| *it == address).count() > 1
            || (held[0] == *address && service.status.addresses.contains(address))
    };
    match &service.ledger.assignment {
        Some(Assignment::Addresses(own)) => {
            State::Pooled(Grant { own: own.clone(), ..with(&|it| own.contains(it)) })
        }
        Some(Assignment::Pending) => State::Waiting(with(&|_| true)),
        Some(Assignment::Pinned) if held.iter().any(listens) => State::Pinned(with(&listens)),
        Some(Assignment::Pinned) => State::Waiting(Grant::default()),
        // Without a pool, release 0.4 did not say `pinned` of a Service with `svclb-policy/addresses`.
        _ if matches!(&wish.place, Place::Named(named) if named.iter().any(|it| held.contains(it))) => {
            State::Pinned(with(&|it| wish.named().contains(it)))
        }
        None | Some(Assignment::Nodes) => State::OnTheNodes(with(&|_| false)),
    }
}

/// For a Service of release 0.3, of another load balancer, or from an outage, which has no `held`.
/// `None` if nothing says that it has addresses of its own.
fn adopted(service: &Service, wish: &Wish, context: &Context<'_>) -> Option<State> {
    let (pools, advertised) = (&context.settings.pools, advertised(&service.annotations));
    let is_listed = |it: &IpAddr| service.status.addresses.contains(it) && !advertised.contains(it);
    let listed = |of: &[IpAddr]| Vec::from_iter(of.iter().copied().filter(is_listed));
    let grant = |own| Grant { own, advertised: Vec::new(), ports: service.port_set.clone() };
    let mut pooled = listed(&service.status.addresses);
    pooled.retain(|address| pools.contains(*address));
    let was_pooled = !pooled.is_empty();
    // Of a pool that is on request, it keeps an address only if it asks for that.
    pooled.retain(|it| {
        let is_open =
            pools.of(*it).is_some_and(|pool| pool.auto_assign || context.pool == Some(&pool.name));
        is_open || wish.named().contains(it)
    });
    Some(match (&service.ledger.assignment, &wish.place) {
        (Some(Assignment::Addresses(assigned)), _) => State::Pooled(grant(assigned.clone())),
        (Some(Assignment::Pending), _) => State::Waiting(Grant::default()),
        (_, Place::Named(named)) if named.iter().any(is_listed) => {
            State::Pinned(grant(listed(named)))
        }
        // Its pods listen on what it names, but no port is known to be free there yet.
        (_, Place::Named(named)) if !named.is_empty() => {
            State::Pinned(Grant { ports: Ports::NONE, ..grant(named.clone()) })
        }
        (Some(Assignment::Pinned), _) if !pooled.is_empty() => State::Pinned(grant(pooled)),
        _ if !pooled.is_empty() => State::Pooled(grant(pooled)),
        (assignment, _) if was_pooled || *assignment == Some(Assignment::Pinned) => {
            State::Waiting(Grant::default())
        }
        _ => return None,
    })
}

/// What [`read`] reads as this state again, once `written` has replaced `stored`.
pub fn to_ledger(
    state: &State,
    proposal: Option<Proposal>,
    written: &Service,
    stored: Option<&Service>,
    pools: &Pools,
) -> Ledger {
    let was = stored.map(|stored| stored.ledger.clone()).unwrap_or_default();
    // Without its finalizer, a Service on the nodes would look new.
    let is_marked = Own::annotation(&written.annotations).is_none()
        && (was.assignment == Some(Assignment::Nodes) || proposal.is_some() && !pools.is_empty());
    let assignment = match state {
        State::New | State::OnTheNodes(_) => is_marked.then_some(Assignment::Nodes),
        State::Waiting(_) => Some(Assignment::Pending),
        State::Pooled(grant) => Some(Assignment::Addresses(grant.own.clone())),
        State::Pinned(_) => Some(Assignment::Pinned),
    };
    let (grant, advertised) = (state.grant(), advertised(&written.annotations));
    let mut addresses = grant.addresses();
    addresses.extend(grant.own.iter().filter(|it| advertised.contains(it) && !state.is_waiting()));
    // Without `held`, it would be taken to have what it advertises, or what its status still lists.
    let status = if written.status.is_empty() { stored } else { Some(written) };
    let mut listed = status.into_iter().flat_map(|service| &service.status.addresses);
    let would_adopt =
        !advertised.is_empty() || was.held.is_some() && listed.any(|it| pools.contains(*it));
    let is_checked = was.held.is_some() || !grant.ports.is_empty();
    let has_held = is_checked && (!addresses.is_empty() || would_adopt && !state.is_waiting());
    Ledger {
        assignment,
        held: has_held.then(|| Held { addresses, ports: grant.ports.clone() }),
        proposal,
    }
}
