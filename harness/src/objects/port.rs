//! Ports.

use std::fmt::{self, Display};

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
        container.ports.iter().flatten().filter_map(|port| {
            let number =
                if pod.host_network == Some(true) { port.container_port } else { port.host_port? };
            Self::new(number, port.protocol.as_deref())
        })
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
