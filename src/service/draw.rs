//! Which addresses a Service takes if it names none.
//!
//! An address from a pool is the Service's alone, but for its *partners*: the Services that have
//! the same sharing key. Those that are drawing at one time must agree on one address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::claims::{Claim, Claims, Right};
use super::state::State;
use super::stored::read;
use super::wish::Wish;
use super::write::Write;
use crate::annotations::addresses;
use crate::model::ledger::Assignment;
use crate::model::net::Family;
use crate::model::service::Service;

/// A release creates its Services moments apart, and a pinned partner may be the last of them. So a
/// Service with a key takes a fresh address only after so many tries.
const TRIES_FOR_PARTNERS: u32 = 8;
/// The same during a restore, in which the Service that had that address may be yet to come.
const TRIES_IN_A_RESTORE: u32 = 40;

/// Some addresses, and whether all who may be drawing at this time agree on them. Only then may they
/// be granted.
pub struct Drawn {
    pub addresses: Vec<IpAddr>,
    pub is_agreed: bool,
}

impl Drawn {
    pub fn agreed(addresses: Vec<IpAddr>) -> Self {
        Self { addresses, is_agreed: true }
    }
}

/// What it has of the pools', and more for each family in which that is nothing.
pub fn draw(state: &State, wish: &Wish, claims: &Claims<'_>) -> Drawn {
    let Write { context, settings, .. } = claims.write;
    let pools = context.pools();
    let is_in_its_pools = |address| pools.iter().any(|pool| pool.contains(address));
    let may_keep = |address| match wish.must_be_in_the_pool {
        true => is_in_its_pools(address),
        false => matches!(state, State::Pooled(_)) || settings.pools.contains(address),
    };
    // A partner may have an address of `addressCidrs`.
    let may_leave_the_pools = key(claims.write).is_some() && context.pool.is_none();
    let (mut own, mut is_agreed) = (state.grant().own.clone(), true);
    own.retain(|it| may_keep(*it) && context.allows(*it) && !claims.has_lost(*it));
    let lacks = |family: &Family| own.iter().all(|address| Family::of(*address) != *family);
    let may_get = |family: &Family| own.is_empty() || pools.iter().any(|pool| pool.has(*family));
    for family in Vec::from_iter(Family::ALL.into_iter().filter(lacks).filter(may_get)) {
        let fits = |it: &IpAddr| {
            Family::of(*it) == family
                && (is_in_its_pools(*it) || (may_leave_the_pools && !settings.pools.contains(*it)))
                && context.allows(*it)
                && claims.taken(*it).is_none()
        };
        let drawn = as_in_the_copy(claims, &fits).or_else(|| of_a_partner(claims.write, &fits));
        if let Some(drawn) = drawn.or_else(|| fresh(family, claims, &fits)) {
            let count = own.len() + drawn.addresses.len();
            let most = if addresses::check_size(count, context).is_ok() { count } else { 1 };
            own.extend(drawn.addresses.into_iter().take(most));
            is_agreed &= drawn.is_agreed;
        }
    }
    Drawn { addresses: own, is_agreed }
}

type Fits<'f> = &'f dyn Fn(&IpAddr) -> bool;

/// A copied `assigned` grants nothing, but is tried first. Only a key leads to several in one family.
fn as_in_the_copy(claims: &Claims<'_>, fits: Fits<'_>) -> Option<Drawn> {
    let copied = Assignment::addresses(claims.write.copy_of()).iter().copied();
    let free = copied.filter(|address| is_free(*address, claims) && fits(address));
    let addresses = Vec::from_iter(free.take(key(claims.write).map_or(1, |_| usize::MAX)));
    let is_agreed = addresses.iter().all(|address| is_uncontested(*address, claims));
    (!addresses.is_empty()).then_some(Drawn { addresses, is_agreed })
}

/// All that fit, of the first partner that has been granted any.
fn of_a_partner(write: &Write<'_>, fits: Fits<'_>) -> Option<Drawn> {
    let mut tried = BTreeSet::new();
    partners(write).into_iter().find_map(|partner| {
        let state = read(partner, write.settings);
        let is_granted = !state.is_waiting() && !state.grant().ports.is_empty();
        let mut shared = state.grant().own.clone();
        shared.retain(|address| is_granted && tried.insert(*address) && fits(address));
        (!shared.is_empty()).then(|| Drawn::agreed(shared))
    })
}

fn fresh(family: Family, claims: &Claims<'_>, fits: Fits<'_>) -> Option<Drawn> {
    let (write, mut pools) = (claims.write, claims.write.context.pools());
    pools.retain(|pool| write.context.may_have(family) && pool.has(family));
    if pools.is_empty() || write.cannot_list() {
        return None;
    }
    let mut tried = BTreeSet::new();
    let proposals = Vec::from_iter(proposals(write).filter(|it| tried.insert(*it) && fits(it)));
    let seed = key(write).cloned().unwrap_or_else(|| write.service.identity.to_string());
    let address = (proposals.iter().copied().filter(|it| write.settings.pools.contains(*it)))
        .chain(pools.iter().flat_map(|pool| pool.candidates(family, &seed)))
        .find(|address| is_free(*address, claims) && fits(address))?;
    let is_restored = |other: &Service| !Assignment::addresses(other.ledger.copy_of()).is_empty();
    let is_a_restore =
        write.copy_of().is_some() || write.neighbours.others(write.service).any(is_restored);
    let tries = key(write).map_or(0, |_| TRIES_FOR_PARTNERS);
    let tries = if is_a_restore { TRIES_IN_A_RESTORE } else { tries };
    let is_agreed = is_uncontested(address, claims) && proposals.iter().all(|it| *it == address);
    Some(Drawn {
        addresses: vec![address],
        is_agreed: is_agreed && write.ledger().tries() >= tries,
    })
}

/// Of two that propose one address, the one that ranks first stays, or both would move for ever.
fn is_free(address: IpAddr, claims: &Claims<'_>) -> bool {
    claims
        .on(address)
        .all(|it| is_a_partners(it, claims) || it.right == Right::Sought && claims.outranks(it))
}

/// Whoever else has proposed it may have been granted it since the list was made.
fn is_uncontested(address: IpAddr, claims: &Claims<'_>) -> bool {
    claims.on(address).all(|claim| is_a_partners(claim, claims))
}

fn is_a_partners(claim: &Claim<'_>, claims: &Claims<'_>) -> bool {
    let Claim { service, address, .. } = claim;
    key(claims.write).is_some_and(|key| service.foreign.sharing_key.as_ref() == Some(key))
        && service.is_ours()
        && claim.right != Right::External
        && !service.only_advertises(*address)
}

fn key<'a>(write: &Write<'a>) -> Option<&'a String> {
    write.service.foreign.sharing_key.as_ref()
}

/// Those in its own namespace come first.
fn partners<'a>(write: &Write<'a>) -> Vec<&'a Service> {
    let (Some(key), identity) = (key(write), &write.service.identity) else { return Vec::new() };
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
