//! What the files of `svclb network` do to a request: they keep the pool's addresses from the pods
//! that hold a port on every address of a node.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::objects::{Node, Port, Range};

/// What the files cover, on the nodes that have them.
pub struct Guard {
    pub pool: Vec<Range>,
    /// The files list each port, so they know only those that were held when they were written.
    pub ports: BTreeSet<Port>,
}

impl Guard {
    /// On a Node, the digest of the files that it has.
    pub const LABEL: &str = "svclb-policy/network";

    /// Whether a node says that it has the files.
    pub fn is_on(node: &Node) -> bool {
        node.labels.contains_key(Self::LABEL)
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.pool.iter().any(|range| range.overlaps(address))
    }

    /// Whether the files reject what no Service takes, before iptables' filter could drop it.
    pub fn rejects_the_rest(&self, node: &Node, address: IpAddr) -> bool {
        Self::is_on(node) && self.has_address(address)
    }

    pub fn covers(&self, node: &Node, address: IpAddr, port: Port) -> bool {
        self.rejects_the_rest(node, address) && self.ports.contains(&port)
    }
}
