//! The addresses that a Service may listen on, or show in its status.

use std::fmt::{self, Display};
use std::net::IpAddr;

use super::names::is_dns_name;

/// One entry of a Service's status.
#[derive(Clone, PartialEq)]
pub enum Ingress {
    Address(IpAddr),
    HostName(String),
}

impl Ingress {
    pub fn parse(text: &str) -> Option<Self> {
        // The API server takes `010.0.0.1` for an address, and refuses it as a host name.
        let is_numeric = text.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit());
        let name = || (is_dns_name(text) && !is_numeric).then(|| Self::HostName(text.to_owned()));
        text.parse().ok().map(Self::Address).or_else(name)
    }

    pub fn address(&self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(*address),
            Self::HostName(_) => None,
        }
    }
}

impl Display for Ingress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::HostName(name) => f.write_str(name),
        }
    }
}

/// What makes an address unfit for a Service, whatever the grant. kube-proxy would capture it on
/// every node, and with a loopback address what the nodes keep to themselves.
pub fn unfit(address: IpAddr) -> Option<&'static str> {
    match address {
        _ if address.is_unspecified() => Some("the unspecified address"),
        _ if address.is_multicast() => Some("a multicast address"),
        _ if address.is_loopback() => Some("a loopback address"),
        _ if address.to_canonical() != address => Some("an IPv4 address written as IPv6"),
        IpAddr::V4(address) if address.is_broadcast() => Some("the broadcast address"),
        IpAddr::V4(address) if address.is_link_local() => Some("a link-local address"),
        IpAddr::V6(address) if address.is_unicast_link_local() => Some("a link-local address"),
        _ => None,
    }
}

/// The items of a list, separated by commas or lines.
pub fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', '\n']).map(str::trim_ascii).filter(|entry| !entry.is_empty())
}

/// The entries of a list that are IP addresses.
pub fn addresses_in(list: &str) -> Vec<IpAddr> {
    entries(list).filter_map(|entry| entry.parse().ok()).collect()
}

/// `192.0.2.1,2001:db8::1`
pub fn joined(entries: &[impl ToString]) -> String {
    entries.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}
