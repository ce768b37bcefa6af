//! What a node says of itself on its Lease. It is for people: no node ever reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One node's view, as JSON in the annotation [`Self::ANNOTATION`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Report {
    /// The program's release.
    pub version: String,
    /// The addresses for which it answers ARP or NDP.
    pub held: BTreeSet<IpAddr>,
    /// The addresses of routed pools that it serves if a router sends them here.
    pub routed: BTreeSet<IpAddr>,
    /// The addresses that it would take if their holder failed.
    pub standby: BTreeSet<IpAddr>,
    /// Why it cannot serve each of the other granted addresses, or a Service on one that it holds.
    pub obstacles: BTreeMap<IpAddr, Obstacle>,
    /// The MAC address of another machine that answers for an address that should be this node's.
    pub rivals: BTreeMap<IpAddr, String>,
    /// The other nodes from which no gossip arrives.
    pub unheard: BTreeSet<String>,
    /// The resources that it may not read.
    pub forbidden: BTreeSet<String>,
    /// What keeps failing, in sentences.
    pub faults: Vec<String>,
}

impl Report {
    /// On the Lease.
    pub const ANNOTATION: &str = "svclb-policy/report";
}

/// Why a node cannot serve an address. It reads as the rest of a sentence about that node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Obstacle {
    /// A node, a gateway or the API server has the address.
    Reserved,
    /// The node has the label `node.kubernetes.io/exclude-from-external-load-balancers`.
    Excluded,
    /// The node lacks a label of the pool's `nodes`.
    NotSelected,
    /// No interface is on the address's network.
    NotOnNetwork,
    /// The interface that was named is missing or down.
    InterfaceDown,
    /// The kernel does not forward the address's family.
    NoForwarding,
    /// kube-proxy has no rules for the address's family.
    NoKubeProxy,
    /// A `Local` Service has no ready endpoint on the node.
    NoBackend,
    /// A Service with `ipMode: Proxy` has no Ready svclb pod on the node.
    NoPod,
    /// The node may not list the svclb pods.
    PodsForbidden,
    /// The kernel refused something. [`Report::faults`] says what.
    Fault,
    /// A reason that only a later release knows.
    #[serde(other)]
    Other,
}

impl Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Reserved => "knows it as the address of a node, a gateway or the API server",
            Self::Excluded => {
                "has the label node.kubernetes.io/exclude-from-external-load-balancers"
            }
            Self::NotSelected => "lacks the labels in the pool's nodes",
            Self::NotOnNetwork => {
                "has no working interface on its network (see the pool's interface and announce)"
            }
            Self::InterfaceDown => "lacks the pool's interface, or that is down",
            Self::NoForwarding => "does not forward that IP family",
            Self::NoKubeProxy => "has no rules from kube-proxy for that IP family",
            Self::NoBackend => "has no ready backend, which externalTrafficPolicy Local needs",
            Self::NoPod => "has no Ready svclb pod, which ipMode Proxy needs",
            Self::PodsForbidden => "may not list the svclb pods (apply access.yaml)",
            Self::Fault => "cannot set up its kernel (see journalctl -u svclb-node)",
            Self::Other => "gives a reason that this release does not know",
        })
    }
}
