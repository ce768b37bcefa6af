//! What `svclb verify` asks about the nodes' files.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};

use super::needs::Needs;
use crate::objects::Protocol;
use crate::snapshot::Snapshot;
use crate::text::some_of;
use crate::traffic::Guard;

/// sshd, the API server and the kubelet.
const NODES_OWN: [u16; 3] = [22, 6443, 10250];

/// One guard covers all of a node's addresses, so a few tell as much as all.
const MOST_TRIED: usize = 8;

/// The nodes, by what their label says. Each method gives a finding, if there is one.
#[derive(Default)]
pub struct Installed<'a> {
    current: Vec<&'a str>,
    outdated: Vec<&'a str>,
    missing: Vec<&'a str>,
    /// Whether an address must follow its backends, which no set-up by hand is likely to do.
    are_needed: bool,
}

impl Installed<'_> {
    fn is_anywhere(&self) -> bool {
        !self.current.is_empty() || !self.outdated.is_empty()
    }

    pub fn current(&self) -> Option<String> {
        names(&self.current).map(|nodes| format!("the files on {nodes} are up to date"))
    }

    pub fn outdated(&self) -> Option<String> {
        names(&self.outdated).map(|nodes| {
            format!(
                "the pool, the nodes or the Services have changed since the files on {nodes} were \
                 written: run svclb network again, and install what it writes"
            )
        })
    }

    pub fn missing(&self) -> Option<String> {
        names(&self.missing).filter(|_| self.are_needed || self.is_anywhere()).map(|nodes| {
            format!("no address can move to {nodes} without the files of svclb network")
        })
    }

    /// `open` are those of [`Needs::closed_ports`] that answered.
    pub fn leaks(&self, open: &[SocketAddr]) -> Option<String> {
        let remedy = match self.is_anywhere() {
            true => {
                "run systemctl reload svclb-network on the nodes, and if that does not help, \
                 write their files again"
            }
            false => "the files of svclb network close such ports",
        };
        names(open).map(|open| format!("a node answers at {open}, where no Service is: {remedy}"))
    }
}

fn names(items: &[impl Display]) -> Option<String> {
    (!items.is_empty()).then(|| some_of(items, 6))
}

impl Needs<'_> {
    pub fn installed(&self) -> Installed<'_> {
        let are_needed = self.following().any(|(address, _)| self.is_in_pool(address));
        let mut installed = Installed { are_needed, ..Installed::default() };
        for node in self.hosts.nodes.values() {
            let nodes = match node.labels.get(Guard::LABEL) {
                Some(digest) if *digest == self.digest(node) => &mut installed.current,
                Some(_) => &mut installed.outdated,
                None => &mut installed.missing,
            };
            nodes.push(&node.name);
        }
        installed
    }

    /// Where nothing should answer. Only addresses that a Service's status lists are sure to be
    /// this cluster's.
    pub fn closed_ports(&self, snapshot: &Snapshot) -> Vec<SocketAddr> {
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
        listed.retain(|address| self.is_in_pool(*address) && self.addresses.contains_key(address));
        let of_family = |is_ipv4| {
            listed.iter().filter(move |address| address.is_ipv4() == is_ipv4).take(MOST_TRIED)
        };

        // Other pods' ports are closed only by these files, and not by a firewall rule.
        let has_files = self.installed().is_anywhere();
        let mut host_ports = self.host_ports();
        host_ports.retain(|it| it.protocol == Protocol::Tcp && has_files);
        let host_ports = host_ports.iter().map(|it| it.port).take(MOST_TRIED);
        let ports = BTreeSet::from_iter(host_ports.chain(NODES_OWN));

        let addresses = of_family(true).chain(of_family(false));
        let closed = addresses.flat_map(|address| {
            ports.difference(&open[address]).map(|port| SocketAddr::new(*address, *port))
        });
        closed.collect()
    }
}
