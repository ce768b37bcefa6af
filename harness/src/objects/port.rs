//! Ports.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr};

use k8s_openapi::api::core::v1 as core;
use serde::{Deserialize, Serialize};

/// The protocol of a port.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "UPPERCASE")]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Protocol {
    #[default]
    Tcp,
    Udp,
    Sctp,
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A port and its protocol: what two pods on a node cannot share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Port {
    /// From 1 to 65535.
    pub port: u16,
    /// TCP, unless given.
    pub protocol: Protocol,
}

impl Port {
    /// `None` if the API server would refuse it.
    pub fn new(port: i32, protocol: Option<&str>) -> Option<Self> {
        let protocol = match protocol {
            None | Some("" | "TCP") => Protocol::Tcp,
            Some("UDP") => Protocol::Udp,
            Some("SCTP") => Protocol::Sctp,
            Some(_) => return None,
        };
        Some(Self { port: u16::try_from(port).ok().filter(|port| *port > 0)?, protocol })
    }

    /// The host ports of one container of a pod.
    pub fn on_host<'a>(
        pod: &'a core::PodSpec,
        container: &'a core::Container,
    ) -> impl Iterator<Item = Self> + 'a {
        let entries = container.ports.iter().flatten();
        let mut ports: Vec<Self> =
            entries.filter_map(|it| Some(HostPort::of(pod, it)?.port)).collect();
        // One port may be there for several addresses.
        ports.dedup();
        ports.into_iter()
    }

    /// The host ports of a pod.
    pub fn all_on_host(pod: &core::PodSpec) -> Vec<Self> {
        pod.containers.iter().flat_map(|container| Self::on_host(pod, container)).collect()
    }
}

impl Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.port, self.protocol)
    }
}

/// A port of a node, on one address or on all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostPort {
    /// The number and the protocol.
    pub port: Port,
    /// The `hostIP`, unless it is `0.0.0.0` or absent.
    pub address: Option<IpAddr>,
}

impl HostPort {
    /// Those of a pod.
    pub fn all_of(pod: &core::PodSpec) -> Vec<Self> {
        let entries = pod.containers.iter().flat_map(|container| container.ports.iter().flatten());
        entries.filter_map(|entry| Self::of(pod, entry)).collect()
    }

    fn of(pod: &core::PodSpec, entry: &core::ContainerPort) -> Option<Self> {
        let number =
            if pod.host_network == Some(true) { entry.container_port } else { entry.host_port? };
        let address = entry.host_ip.as_ref().and_then(|address| address.parse::<IpAddr>().ok());
        let port = Port::new(number, entry.protocol.as_deref())?;
        Some(Self { port, address: address.filter(|it| *it != Ipv4Addr::UNSPECIFIED) })
    }

    /// Whether two pods of one node cannot have these.
    pub fn clashes_with(self, other: Self) -> bool {
        self.port == other.port
            && self.address.zip(other.address).is_none_or(|(own, other)| own == other)
    }
}

impl Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.port.fmt(f)?;
        self.address.map_or(Ok(()), |address| write!(f, " on {address}"))
    }
}
