//! What k3s asked for, whichever way the DaemonSet arrived.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::klipper::Klipper;
use super::names::{Distribution, DnsLabel, TrafficPolicy};
use super::net::{Family, Port, Protocol};

/// The Service that a DaemonSet is for.
pub struct Owner {
    pub distribution: Distribution,
    pub namespace: DnsLabel,
    pub name: DnsLabel,
}

pub struct Asked {
    pub owner: Owner,
    /// In the order of the containers. Never empty.
    pub ports: Vec<AskedPort>,
    /// The families that have a forwarding sysctl.
    pub forwarding: Vec<Family>,
    /// Every port that any container declares.
    pub declared_ports: BTreeSet<Port>,
    /// The lowest port that may be bound without privileges, if somebody else has set that.
    pub port_start: Option<u16>,
    /// Whether somebody else has set the range of source ports.
    pub has_source_ports: bool,
}

/// One port of the Service, which is one container.
pub struct AskedPort {
    pub name: String,
    pub protocol: Protocol,
    pub number: Port,
    pub destination_port: u16,
    pub klipper: Rc<Klipper>,
    /// Where other people's volumes are mounted.
    pub other_mounts: Vec<String>,
}

impl Asked {
    pub fn traffic_policy(&self) -> TrafficPolicy {
        let local = self.ports.iter().any(AskedPort::is_local);
        if local { TrafficPolicy::Local } else { TrafficPolicy::Cluster }
    }

    /// The Service's IP families. Releases of 2022 show them only in the cluster IPs.
    pub fn families(&self) -> Vec<Family> {
        let addresses = self.ports[0].klipper.cluster_ips.iter();
        addresses
            .map(|address| Family::of(*address))
            .chain(self.forwarding.iter().copied())
            .collect()
    }
}

impl AskedPort {
    pub fn is_local(&self) -> bool {
        self.klipper.cluster_ips.is_empty()
    }

    /// Whether both go to the Service's own port, for the same clients, as k3s's always do.
    pub fn forwards_like(&self, other: &Self) -> bool {
        let (own, other) = (&self.klipper, &other.klipper);
        let same = Rc::ptr_eq(own, other)
            || (own.source_ranges == other.source_ranges && own.cluster_ips == other.cluster_ips);
        same && (self.is_local() || self.destination_port == self.number.get())
    }

    pub fn has_mount_at(&self, folder: &str) -> bool {
        self.other_mounts.iter().any(|path| path == folder)
    }
}
