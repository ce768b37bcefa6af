//! How a request to a pool's address comes to a node. Set up by hand, the address is one of the
//! node's own. Under `svclb-node` or another announcer it is not, so no hostPort rule matches it.

use std::net::IpAddr;

use svclb_policy::pools::{Announce, Pools};

use super::network::Network;
use crate::objects::Node;

/// What brings an address to a node.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    /// The node has it.
    Local,
    /// `svclb-node`, which leads a `Proxy` address to its svclb pod, and refuses what no Service takes.
    Program,
    /// Something else, such as MetalLB's speaker. Only kube-proxy takes its traffic.
    Announcer,
}

/// The pools, and who announces them.
pub struct Guard {
    pools: Pools,
    /// The addresses that nodes are said to have. `None` if the pools' `announce` does not count.
    held: Option<Vec<IpAddr>>,
}

impl Guard {
    /// On a Node, the digest of the files that it has.
    pub const LABEL: &str = "svclb-policy/network";

    pub fn new(pools: &Pools, network: &Network) -> Self {
        let held = network.extra_addresses.iter().map(|extra| extra.address).collect();
        Self { pools: pools.clone(), held: Some(held) }
    }

    /// The input does not say how the pools are announced today, so what a new `announce` breaks
    /// must not count as broken already.
    pub fn today(pools: &Pools) -> Self {
        Self { pools: pools.clone(), held: None }
    }

    /// Whether a node says that it runs `svclb-node`.
    pub fn is_on(node: &Node) -> bool {
        node.labels.contains_key(Self::LABEL)
    }

    pub fn arrival(&self, node: &Node, address: IpAddr) -> Arrival {
        match (self.pools.of(address).map(|pool| pool.announce), &self.held) {
            (Some(Announce::None), Some(held)) if held.contains(&address) => Arrival::Local,
            (Some(Announce::None), Some(_)) => Arrival::Announcer,
            (Some(_), _) if Self::is_on(node) => Arrival::Program,
            _ => Arrival::Local,
        }
    }
}
