//! Invariant 12: an address, protocol and port belong to one Service.
//!
//! Who has a port is told from the statuses, and never from the policy's own record.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::template::grants;
use crate::cluster::{Cluster, Pace};
use crate::objects::{Key, Port, Service};

fn listed(service: &Service) -> Vec<IpAddr> {
    service.listed().filter_map(|entry| entry.parse().ok()).collect()
}

fn ports(service: &Service) -> Vec<Port> {
    service.ports().map(|(port, _)| port).collect()
}

/// Whether it has the address, or its owner has written that anywhere on a LoadBalancer Service.
fn claims(service: &Service, address: IpAddr) -> bool {
    let annotated =
        ["addresses", "advertise"].map(|key| service.addresses_in(&format!("svclb-policy/{key}")));
    let is_written = service.pins().contains(&address) || annotated.concat().contains(&address);
    let is_claimed = service.is_load_balancer() && is_written || has(service, address);
    service.metadata.deletion_timestamp.is_none()
        && (is_claimed || service.external_ips().contains(&address))
}

/// Its pods may not be Ready yet, so its status need not say so.
fn has(service: &Service, address: IpAddr) -> bool {
    let granted = [service.assigned(), service.held()].concat();
    listed(service).contains(&address) || service.wants_servicelb() && granted.contains(&address)
}

fn sharing_key(service: &Service) -> Option<&String> {
    let mut annotations = service.metadata.annotations.iter().flatten();
    annotations
        .find(|(key, _)| key.ends_with("/allow-shared-ip") || key.ends_with("sharing-key"))
        .map(|(_, value)| value)
}

impl Cluster {
    /// For each write to a Service that the policy has accepted.
    pub(super) fn check_claims(&mut self, key: &Key, request: &Value, patched: &Value) {
        let stored = request.get("oldObject").filter(|it| !it.is_null()).cloned();
        let old = Service::new(stored.unwrap_or_else(|| json!({"kind": "Service"})));
        let (Ok(old), Ok(new)) = (old, Service::new(patched.clone())) else { return };
        let found = self
            .gains_anothers_port(&old, &new)
            .or_else(|| self.draws_a_claimed_address(&old, &new));
        self.note(12, key, found.map_or(Ok(()), Err));
    }

    /// The others, now and when the cluster was last at rest. What has changed since, a list that
    /// lags need not show.
    fn others(
        &self,
        own: &Service,
    ) -> impl Iterator<Item = (&Service, Option<&Service>)> + use<'_> {
        let own = own.key();
        let others = self.store().services.iter().filter(move |(key, _)| **key != own);
        others.map(|(key, now)| (&**now, self.at_rest.get(key).map(|then| &**then)))
    }

    fn is_the_policys_to_give(&self, service: &Service, address: IpAddr) -> bool {
        !self.is_excluded(&service.key())
            && self.api.policy.as_ref().is_some_and(|it| grants(it, address))
    }

    fn gains_anothers_port(&self, old: &Service, new: &Service) -> Option<String> {
        let is_gained =
            |it: &IpAddr| !listed(old).contains(it) && new.chosen_addresses().contains(it);
        let gained: Vec<IpAddr> = listed(new).into_iter().filter(is_gained).collect();
        self.others(new).filter(|_| !gained.is_empty()).find_map(|(other, then)| {
            let address = listed(other).into_iter().find(|address| gained.contains(address))?;
            let has = |port: &Port| {
                [Some(other), then].into_iter().flatten().all(|it| ports(it).contains(port))
            };
            let port = ports(new).into_iter().find(has)?;
            Some(format!("it takes {port} on {address}, which Service {} lists", other.key()))
        })
    }

    fn draws_a_claimed_address(&self, old: &Service, new: &Service) -> Option<String> {
        let had = [old.assigned(), old.held(), listed(old)].concat();
        let address = new.assigned().into_iter().find(|address| !had.contains(address))?;
        // A partner brings it onto that partner's own address, and no other.
        let is_partner =
            |other: &Service| sharing_key(new).is_some() && sharing_key(other) == sharing_key(new);
        let brings_it = |other: &Service| is_partner(other) && has(other, address);
        let watched = self.store().watched.iter().chain([&self.at_rest, &self.store().services]);
        if watched.flatten().any(|(key, other)| *key != new.key() && brings_it(other)) {
            return None;
        }
        let (other, _) = self.others(new).find(|(other, then)| {
            claims(other, address)
                && !is_partner(other)
                && (other.assigned().contains(&address)
                    || then.is_some_and(|it| claims(it, address)))
        })?;
        Some(format!("the pool gives it {address}, which Service {} claims", other.key()))
    }

    /// At rest, no two statuses list one address for one port, unless the policy has yet to see one.
    pub(in crate::cluster) fn check_owners(&mut self) {
        if self.pace != Pace::Stepwise {
            return;
        }
        self.narrow_choices();
        self.at_rest = self.store().services.clone();
        let (mut owners, mut twice) = (BTreeMap::new(), BTreeMap::new());
        for (key, service) in
            self.at_rest.iter().filter(|(key, _)| !self.api.unreviewed.contains(key))
        {
            for address in
                listed(service).into_iter().filter(|it| self.is_the_policys_to_give(service, *it))
            {
                for port in ports(service) {
                    if let Some(other) = owners.insert((address, port), key) {
                        twice.insert(
                            key.clone(),
                            format!("it lists {address} for {port}, as Service {other} does"),
                        );
                    }
                }
            }
        }
        twice.into_iter().for_each(|(key, message)| self.note(12, &key, Err(message)));
    }
}
