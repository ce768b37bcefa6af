//! As much of the cluster as one node needs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::host::Family;

/// By `namespace/name`, or by the name alone if they have no namespace.
pub type Objects<T> = BTreeMap<String, T>;

#[derive(Default, Serialize, Deserialize)]
pub struct Cluster {
    /// Those with a granted address.
    pub services: Objects<Service>,
    pub slices: Objects<Slice>,
    pub nodes: Objects<Node>,
    /// This node's Ready svclb pods.
    pub pods: Objects<Pod>,
    /// The installed policy's settings. They outlast the policy, so that its Services do too.
    pub policy: Option<Map<String, Value>>,
    /// Where this node reaches the API server.
    pub server: Option<IpAddr>,
    /// From the Secret.
    pub key: Option<String>,
    /// The resources that this node may not list.
    pub forbidden: BTreeSet<String>,
}

impl Cluster {
    /// Where this node or its pods reach the API server.
    pub fn api_servers(&self) -> impl Iterator<Item = IpAddr> {
        let listed = self.slices.values().flat_map(|slice| match slice {
            Slice::ApiServers(addresses) => &addresses[..],
            Slice::Backend { .. } => &[],
        });
        listed.copied().chain(self.server)
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub uid: String,
    /// `externalTrafficPolicy: Local`.
    pub is_local: bool,
    pub ports: Vec<Port>,
    /// The addresses that both the policy's annotation and the status have.
    pub granted: Vec<(IpAddr, IpMode)>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum IpMode {
    /// kube-proxy takes the address's traffic.
    Vip,
    /// The svclb pod must get it.
    Proxy,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Port {
    pub protocol: Protocol,
    pub number: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Protocol {
    Tcp,
    Udp,
    Sctp,
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Sctp => "sctp",
        })
    }
}

/// An EndpointSlice that matters.
#[derive(PartialEq, Serialize, Deserialize)]
pub enum Slice {
    /// It has a ready endpoint on this node.
    Backend { service: String, family: Family },
    /// It is that of `default/kubernetes`.
    ApiServers(Vec<IpAddr>),
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    pub uid: String,
    pub labels: BTreeMap<String, String>,
    /// The first is where it gets its gossip.
    pub internal: Vec<IpAddr>,
    pub external: Vec<IpAddr>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Pod {
    pub service: String,
    pub addresses: Vec<IpAddr>,
    pub host_ports: Vec<Port>,
}
