//! Invariant 14: a pool's address goes only to a Service that the pool allows.

use std::net::IpAddr;

use serde_json::Value;

use crate::cluster::Cluster;
use crate::objects::{Key, Pool, Service};

fn written(service: &Service) -> Vec<IpAddr> {
    let annotated =
        ["addresses", "advertise"].map(|key| service.addresses_in(&format!("svclb-policy/{key}")));
    [service.pins(), annotated.concat()].concat()
}

fn listed(service: &Service) -> impl Iterator<Item = IpAddr> {
    service.listed().filter_map(|entry| entry.parse().ok())
}

/// Why a pool may not give this Service an address that it did not have.
fn objection(
    pool: &Pool,
    are_named: bool,
    old: &Service,
    new: &Service,
    address: IpAddr,
) -> Option<&'static str> {
    let of_metal_lb = ["metallb.io", "metallb.universe.tf"].into_iter().filter(|_| are_named);
    let mut of_metal_lb =
        of_metal_lb.filter_map(|it| new.annotation(&format!("{it}/address-pool")));
    let (ours, theirs) = (new.annotation("svclb-policy/pool"), of_metal_lb.next());
    // MetalLB's annotation does not move a Service from the address that MetalLB gave it.
    let is_adopted = listed(old).any(|it| it == address) && ours.is_none() && pool.auto_assign;
    match ours.or(theirs).map(str::trim) {
        _ if written(new).contains(&address) || is_adopted => None,
        Some(name) => (name != pool.name).then_some("it names another pool"),
        None => (!pool.auto_assign).then_some("it did not ask for that"),
    }
}

impl Cluster {
    /// For each write to a Service that the policy has accepted.
    pub(super) fn check_pools(&mut self, key: &Key, request: &Value, patched: &Value) {
        let (Some(policy), Ok(new)) = (&self.api.policy, Service::new(patched.clone())) else {
            return;
        };
        if self.is_excluded(key)
            || !new.wants_servicelb()
            || new.metadata.deletion_timestamp.is_some()
        {
            return;
        }
        let old = Service::new(request["oldObject"].clone()).ok().filter(Service::wants_servicelb);
        let had = old.as_ref().map(|old| [old.assigned(), old.held()].concat()).unwrap_or_default();
        let mut has = [new.assigned(), new.held()].concat();
        // Only k3s's writes can change the status.
        has.extend(listed(&new).filter(|_| request["subResource"] == "status"));
        let (pools, are_named) = (Pool::all(policy.settings()), Pool::are_named(policy.settings()));
        let fault = has.into_iter().find_map(|address| {
            let pool = pools.iter().find(|pool| pool.has(address))?;
            let why = match pool.admits(&key.namespace) {
                false => "its namespace may not",
                true if had.contains(&address) => return None,
                true => objection(pool, are_named, old.as_ref().unwrap_or(&new), &new, address)?,
            };
            Some(format!("it has {address} of the pool {}, and {why}", pool.name))
        });
        self.note(14, key, fault.map_or(Ok(()), Err));
    }
}
