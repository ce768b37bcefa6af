//! The ports that `svclb verify` expects to find closed on the pools' addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use super::needs::Needs;
use crate::objects::Protocol;
use crate::snapshot::Snapshot;

/// sshd, the API server and the kubelet.
const NODES_OWN: [u16; 3] = [22, 6443, 10250];

/// A node treats all its addresses alike, so a few tell as much as all.
const MOST_TRIED: usize = 8;

impl Needs<'_> {
    /// Where nothing should answer. Only addresses that a Service's status lists are sure to be
    /// this cluster's.
    pub fn closed_ports(&self, snapshot: &Snapshot, has_files: bool) -> Vec<SocketAddr> {
        let mut open: BTreeMap<IpAddr, BTreeSet<u16>> = BTreeMap::new();
        let mut listed = BTreeSet::new();
        for service in snapshot.services() {
            let own = Vec::from_iter(service.listed().filter_map(|it| it.parse::<IpAddr>().ok()));
            let named = service.chosen_addresses().into_iter().chain(service.external_ips());
            for address in named.chain(own.iter().copied()) {
                open.entry(address).or_default().extend(service.ports().map(|(it, _)| it.port));
            }
            listed.extend(own.into_iter().filter(|_| service.wants_servicelb()));
        }
        listed.retain(|address| self.is_ours(*address) && self.addresses.contains_key(address));
        let of_family = |is_ipv4| {
            listed.iter().filter(move |address| address.is_ipv4() == is_ipv4).take(MOST_TRIED)
        };

        // Other pods' ports are closed only by these files, and not by a firewall rule.
        let host_ports =
            self.host_ports.iter().filter(|it| it.protocol == Protocol::Tcp && has_files);
        let host_ports = host_ports.map(|it| it.port).take(MOST_TRIED);
        let ports = BTreeSet::from_iter(host_ports.chain(NODES_OWN));

        let addresses = of_family(true).chain(of_family(false));
        let closed = addresses.flat_map(|address| {
            ports.difference(&open[address]).map(|port| SocketAddr::new(*address, *port))
        });
        closed.collect()
    }
}
