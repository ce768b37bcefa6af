//! Where a Service listens.

use std::net::IpAddr;

use super::address::joined;

#[derive(Clone, Debug, PartialEq)]
pub enum Listening {
    /// On every address of the nodes.
    Everywhere,
    /// Never empty.
    On(Vec<IpAddr>),
    Nowhere,
}

impl Listening {
    pub fn on(addresses: Vec<IpAddr>) -> Self {
        if addresses.is_empty() { Self::Nowhere } else { Self::On(addresses) }
    }

    /// Empty unless it listens on some addresses and not on all.
    pub fn addresses(&self) -> &[IpAddr] {
        if let Self::On(addresses) = self { addresses } else { &[] }
    }

    /// As a pod template's annotation spells it. Everywhere needs none, and is empty.
    pub fn text(&self) -> String {
        if *self == Self::Nowhere { "none".into() } else { joined(self.addresses()) }
    }
}

/// What a DaemonSet needs to know of its Service's addresses.
pub struct Placement {
    pub listening: Listening,
    /// What the Service asks for and has not been granted, or nothing. A change of this rolls the
    /// pods, and so has k3s write the status, which grants what was asked for in an outage.
    pub awaited: String,
}
