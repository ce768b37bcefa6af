//! Which address of the pool a Service proposes, and when it may have it.
//!
//! An address from the pool is the Service's alone, but for its *partners*: the Services that have
//! the same sharing key. Those that are drawing at one time must agree on one address.

use std::net::IpAddr;

use super::claims::{Claim, Right, Verdict, only_advertises};
use super::write::Write;
use crate::model::net::Family;

/// A release creates its Services moments apart, and a pinned partner may be the last of them. So a
/// Service with a key takes a fresh address only after so many tries.
const TRIES_FOR_PARTNERS: u32 = 8;

pub struct Draw<'w, 'a> {
    pub write: &'w Write<'a>,
}

impl Draw<'_, '_> {
    /// An address of this family, and [`Verdict::Clear`] or [`Verdict::Open`] for it.
    pub fn pick(&self, family: Family) -> Option<(IpAddr, Verdict)> {
        let fits = |address: &IpAddr| Family::of(*address) == family && self.can_join(*address);
        if let Some(address) = self.partners_addresses().into_iter().find(fits) {
            return Some((address, self.write.claims().verdict(address)));
        }
        let proposals: Vec<IpAddr> = self.proposals().into_iter().filter(fits).collect();
        let pool = &self.write.settings.address_pool;
        let seed = self.write.service.foreign.sharing_key.clone();
        let seed = seed.unwrap_or_else(|| self.write.service.identity.to_string());
        let address = (proposals.iter().copied().filter(|address| pool.contains(*address)))
            .chain(pool.candidates(family, &seed))
            .find(|address| self.is_free(*address))?;

        // Whoever else has proposed may have been granted it since the list was made.
        let is_settled =
            self.write.claims().on(address).iter().all(|claim| self.is_partners(claim))
                && proposals.iter().all(|proposed| *proposed == address)
                && (self.write.service.foreign.sharing_key.is_none()
                    || self.write.ledger().tries() >= TRIES_FOR_PARTNERS);
        Some((
            address,
            if is_settled { self.write.claims().verdict(address) } else { Verdict::Open },
        ))
    }

    fn is_partners(&self, claim: &Claim<'_>) -> bool {
        let (other, key) = (claim.service, &self.write.service.foreign.sharing_key);
        key.is_some()
            && other.foreign.sharing_key == *key
            && other.is_for_servicelb
            && !other.is_leaving
    }

    fn can_join(&self, address: IpAddr) -> bool {
        self.write.context.allows(address)
            && !matches!(self.write.claims().verdict(address), Verdict::Taken(_))
    }

    /// Of two that propose one address, the one that ranks first stays, or both would move for ever.
    fn is_free(&self, address: IpAddr) -> bool {
        let gives_way = |claim: &Claim<'_>| {
            claim.right == Right::Sought
                && (self.is_partners(claim) || self.write.claims().outranks(claim))
        };
        self.write.claims().on(address).iter().all(gives_way) && self.can_join(address)
    }

    /// Those that partners have or pin. The ones in its own namespace come first.
    fn partners_addresses(&self) -> Vec<IpAddr> {
        let is_where_it_listens = |claim: &&Claim<'_>| {
            (claim.is_granted() || claim.right == Right::Named)
                && !self.write.neighbours.is_everywhere(claim.service)
                && !only_advertises(claim.service, claim.address, self.write.settings)
        };
        let partners = self.write.claims().all().filter(|claim| self.is_partners(claim));
        let mut claims: Vec<&Claim<'_>> = partners.filter(is_where_it_listens).collect();
        claims.sort_by_key(|claim| {
            let is_elsewhere =
                claim.service.identity.namespace != self.write.service.identity.namespace;
            (is_elsewhere, !claim.is_granted())
        });
        claims.into_iter().map(|claim| claim.address).collect()
    }

    /// What it and its partners have drawn, in an order that they all agree on. They also propose
    /// what they advertise, and nobody need agree on that.
    fn proposals(&self) -> Vec<IpAddr> {
        let partners = self.write.claims().all().filter(|claim| self.is_partners(claim));
        let partners = partners
            .filter(|claim| claim.service.ledger.proposed().contains(&claim.address))
            .map(|claim| (claim.service, claim.address));
        let own = self.write.ledger().proposed().iter().map(|it| (self.write.service, *it));
        let mut all: Vec<_> = (partners.chain(own))
            .filter(|(service, address)| !only_advertises(service, *address, self.write.settings))
            .map(|(service, address)| (service.identity.key(), address))
            .collect();
        all.sort_unstable();
        all.into_iter().map(|(_, address)| address).collect()
    }
}
