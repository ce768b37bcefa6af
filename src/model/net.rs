//! Ports, protocols and IP families.

use std::net::IpAddr;
use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use super::keyword::{Keyword, keywords};

/// A port from 1 to 65535.
pub type Port = NonZeroU16;

/// Parses a port that is written in digits alone.
pub fn parse_port(text: &str) -> Option<Port> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Converts a JSON number.
pub fn to_port(number: impl TryInto<u16>) -> Option<Port> {
    Port::new(number.try_into().ok()?)
}

keywords! {
    /// The protocol of a Service's port.
    Protocol { Tcp = "TCP", Udp = "UDP", Sctp = "SCTP" }
}

/// `80/TCP`
pub fn spelled((protocol, number): (Protocol, Port)) -> String {
    format!("{number}/{}", protocol.as_str())
}

/// An IP family.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Family {
    IPv4,
    IPv6,
}

impl Family {
    pub const ALL: [Self; 2] = [Self::IPv4, Self::IPv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::IPv4 } else { Self::IPv6 }
    }

    /// In the order in which they first come.
    pub fn each_once(families: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut all = Vec::new();
        for family in families {
            all.extend((!all.contains(&family)).then_some(family));
        }
        all
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::IPv4 => "IPv4",
            Self::IPv6 => "IPv6",
        }
    }

    /// The sysctl that k3s sets so that klipper-lb can forward this family.
    pub fn forwarding_sysctl(self) -> &'static str {
        match self {
            Self::IPv4 => "net.ipv4.ip_forward",
            Self::IPv6 => "net.ipv6.conf.all.forwarding",
        }
    }
}
