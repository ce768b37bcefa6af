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

    pub fn ports_of(&self, protocol: Protocol) -> Vec<Port> {
        self.ports.iter().filter(|port| port.protocol == protocol).map(|port| port.number).collect()
    }
}

impl AskedPort {
    pub fn is_local(&self) -> bool {
        self.klipper.cluster_ips.is_empty()
    }
}
