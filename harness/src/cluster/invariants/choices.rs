//! What each Service's owner has chosen, for invariant 10.
//!
//! It is read from what the owner wrote, and never from the policy's annotations: a policy that
//! erased those would otherwise turn the check off.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde_json::Value;

use super::template::grants;
use crate::cluster::Cluster;
use crate::host::Policy;
use crate::objects::{Key, Pool, Range, Service};

/// Of a Service that has left the nodes, and has not asked for `nodes` since.
#[derive(Clone, Default)]
pub struct Chosen {
    /// What its owner names, and what it may keep until it has been granted that.
    addresses: BTreeSet<IpAddr>,
    /// Whether it may have what the pool or a partner gives. Invariant 12 says which that is.
    draws: bool,
}

impl Chosen {
    pub fn allows(&self, address: IpAddr) -> bool {
        self.draws || self.addresses.contains(&address)
    }

    fn and(mut self, other: Self) -> Self {
        self.addresses.extend(other.addresses);
        Self { draws: self.draws || other.draws, ..self }
    }
}

/// What the Service says now, and whether that alone takes it off the nodes.
fn as_written(service: &Service, policy: &Policy) -> (Chosen, bool) {
    let pools = Pool::all(policy.settings());
    let is_pooled = |address: &IpAddr| pools.iter().any(|pool| pool.has(*address));
    let field = service.spec().load_balancer_ip.iter().filter_map(|it| it.parse().ok());
    let metal_lb = ["metallb.io", "metallb.universe.tf"]
        .map(|prefix| service.addresses_in(&format!("{prefix}/loadBalancerIPs")));
    let mut pins = field
        .filter(|it| grants(policy, *it))
        .chain(metal_lb.concat().into_iter().filter(is_pooled));
    let admits =
        |address| pools.iter().all(|it| !it.has(address) || it.admits(&service.key().namespace));
    let is_pinned = pins.any(|address| service.has_family_of(address) && admits(address));
    let (addresses, draws, leaves) = match service.annotation("svclb-policy/addresses") {
        Some("pool") => (Vec::new(), true, true),
        Some(_) => (service.addresses_in("svclb-policy/addresses"), false, true),
        None => (
            service.pins(),
            !is_pinned,
            is_pinned || service.annotation("svclb-policy/pool").is_some(),
        ),
    };
    (Chosen { addresses: addresses.into_iter().collect(), draws }, leaves)
}

fn asks_for_the_nodes(service: &Service) -> bool {
    !service.wants_servicelb() || service.annotation("svclb-policy/addresses") == Some("nodes")
}

impl Cluster {
    /// `None` if it may answer on the nodes.
    pub(super) fn chosen(&self, service: &Service) -> Option<Chosen> {
        let (written, leaves) = as_written(service, self.api.policy.as_ref()?);
        let earlier = self.choices.get(&service.key()).cloned().flatten();
        let has_left = (leaves || earlier.is_some()) && !asks_for_the_nodes(service);
        (has_left && !self.is_excluded(&service.key()))
            .then(|| earlier.unwrap_or_default().and(written))
    }

    /// For a write that the policy has accepted. A choice that it never saw binds nobody.
    pub(super) fn note_choice(&mut self, key: &Key, old: &Value) {
        let (Some(service), Some(policy)) = (self.store().services.get(key), &self.api.policy)
        else {
            return;
        };
        let pool = Range::pool(policy.settings());
        let is_new = old["spec"]["type"] != "LoadBalancer";
        let is_untaken = !self.choices.contains_key(key)
            && old["metadata"]["finalizers"].is_null()
            && old["status"]["loadBalancer"]["ingress"].is_null();
        let is_for_the_pool = (is_new || is_untaken)
            && pool.iter().any(|range| service.has_family_of(range.ends().0))
            && !asks_for_the_nodes(service)
            && !self.is_excluded(key);
        let drawn = is_for_the_pool.then(|| as_written(service, policy).0);
        if is_new {
            self.choices.remove(key);
        }
        let chosen = self.chosen(&self.store().services[key]).or(drawn);
        if !self.is_excluded(key) {
            self.choices.insert(key.clone(), chosen);
        }
    }

    /// At rest, a Service that runs may keep only what it has.
    pub(in crate::cluster) fn narrow_choices(&mut self) {
        let (services, mut choices) =
            (self.store().services.clone(), std::mem::take(&mut self.choices));
        choices.retain(|key, _| services.get(key).is_some_and(|it| it.wants_servicelb()));
        let is_healthy = !self.api.policy_down && !self.api.lookups_fail;
        for (key, chosen) in &mut choices {
            let service = &services[key];
            let listens = self.template_of(service).map(|it| it.addresses()).unwrap_or_default();
            let is_current =
                is_healthy && !listens.is_empty() && !self.api.unreviewed.contains(key);
            if let (Some(chosen), Some(policy), true) = (chosen, &self.api.policy, is_current) {
                let listed = service.listed().filter_map(|entry| entry.parse().ok());
                let has = listed.filter(|it| chosen.allows(*it)).chain(listens).collect();
                *chosen =
                    as_written(service, policy).0.and(Chosen { addresses: has, draws: false });
            }
        }
        self.choices = choices;
    }
}
