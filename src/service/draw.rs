//! Which addresses a Service takes if it names none.
//!
//! An address from the pool is the Service's alone, but for its *partners*: the Services that have
//! the same sharing key. Those that are drawing at one time must agree on one address.

use std::net::IpAddr;

use super::claims::{Claim, Claims, Right};
use super::state::{State, read};
use super::write::Write;
use crate::model::net::Family;
use crate::model::service::Service;

/// A release creates its Services moments apart, and a pinned partner may be the last of them. So a
/// Service with a key takes a fresh address only after so many tries.
const TRIES_FOR_PARTNERS: u32 = 8;

/// What it has of the pool's, and more for each family in which that is nothing. Also says whether
/// its draw is settled: only then may it be granted.
pub fn draw(state: &State, claims: &Claims<'_>) -> (Vec<IpAddr>, bool) {
    let Write { context, settings, .. } = claims.write;
    let is_pooled = |it| matches!(state, State::Pooled(_)) || settings.address_pool.contains(it);
    let (mut own, mut is_settled) = (state.grant().own.clone(), true);
    own.retain(|it| is_pooled(*it) && context.allows(*it) && !claims.has_lost(*it));
    let mut lacking = if own.is_empty() { Family::ALL.into() } else { context.pooled_families() };
    lacking.retain(|family| own.iter().all(|address| Family::of(*address) != *family));
    for family in lacking {
        let fits = |it: &IpAddr| {
            Family::of(*it) == family && context.allows(*it) && claims.taken(*it).is_none()
        };
        if let Some(shared) = of_a_partner(claims.write, &fits) {
            own.extend(shared);
        } else if let Some((address, is_agreed)) = fresh(family, claims, &fits) {
            own.push(address);
            is_settled &= is_agreed;
        }
    }
    (own, is_settled)
}

/// All that fit, of the first partner that has been granted any.
fn of_a_partner(write: &Write<'_>, fits: &dyn Fn(&IpAddr) -> bool) -> Option<Vec<IpAddr>> {
    let states = partners(write).into_iter().map(|partner| read(partner, write.settings));
    let granted = states.filter(|state| !state.is_waiting() && !state.grant().ports.is_empty());
    let mut shared = granted.map(|it| Vec::from_iter(it.grant().own.iter().copied().filter(fits)));
    shared.find(|addresses| !addresses.is_empty())
}

/// A free address of the pool, and whether all who may be drawing at this time agree on it.
fn fresh(
    family: Family,
    claims: &Claims<'_>,
    fits: &dyn Fn(&IpAddr) -> bool,
) -> Option<(IpAddr, bool)> {
    let write = claims.write;
    let (pool, key) = (&write.settings.address_pool, &write.service.foreign.sharing_key);
    if !write.context.pooled_families().contains(&family) || write.cannot_list() {
        return None;
    }
    let is_partners = |it: &Claim<'_>| key.is_some() && it.service.foreign.sharing_key == *key;
    // Of two that propose one address, the one that ranks first stays, or both would move for ever.
    let gives_way = |it: &Claim<'_>| match it.right {
        Right::Named => is_partners(it),
        right => right == Right::Sought && (is_partners(it) || claims.outranks(it)),
    };
    let proposals = Vec::from_iter(proposals(write).filter(fits));
    let seed = key.clone().unwrap_or_else(|| write.service.identity.to_string());
    let address = (proposals.iter().copied().filter(|address| pool.contains(*address)))
        .chain(pool.candidates(family, &seed))
        .find(|address| claims.on(*address).all(gives_way) && fits(address))?;
    // Whoever else has proposed may have been granted it since the list was made.
    let is_agreed = claims.on(address).all(is_partners)
        && proposals.iter().all(|proposed| *proposed == address)
        && (key.is_none() || write.ledger().tries() >= TRIES_FOR_PARTNERS);
    Some((address, is_agreed))
}

/// Those in its own namespace come first.
fn partners<'a>(write: &Write<'a>) -> Vec<&'a Service> {
    let Service { identity, foreign, .. } = write.service;
    let Some(key) = &foreign.sharing_key else { return Vec::new() };
    let others = write.neighbours.others(write.service);
    let mut all = Vec::from_iter(others.filter(|it| it.foreign.sharing_key.as_ref() == Some(key)));
    all.sort_by_key(|other| (other.identity.namespace != identity.namespace, other.identity.key()));
    all
}

/// What it and its partners propose to listen on, in an order that they all agree on.
fn proposals<'a>(write: &Write<'a>) -> impl Iterator<Item = IpAddr> + use<'a> {
    let mut all = Vec::from_iter(partners(write).into_iter().chain(write.stored));
    all.sort_by_key(|service| service.identity.key());
    all.into_iter().flat_map(|service| {
        service.ledger.proposed().iter().copied().filter(|it| !service.only_advertises(*it))
    })
}
