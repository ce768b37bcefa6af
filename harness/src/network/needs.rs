//! What a cluster needs of its nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Result, bail};
use svclb_node::check_labels;
use svclb_policy::pools::{Announce, Pools};

use super::block::Block;
use crate::host::Policy;
use crate::objects::{Key, Manifest, Node, Object, Port};
use crate::plan::{Plan, ServiceState};
use crate::snapshot::Snapshot;

/// The nodes as the input has them. A [`Snapshot`] would make up those that are missing.
pub struct Hosts {
    pub nodes: BTreeMap<String, Node>,
    /// What pods other than ServiceLB's hold on every address.
    ports: BTreeSet<Port>,
}

impl Hosts {
    pub fn of(manifests: &[Manifest]) -> Self {
        let mut hosts = Self { nodes: BTreeMap::new(), ports: BTreeSet::new() };
        for manifest in manifests {
            match manifest {
                Manifest::Object(Object::Node(node)) if !node.runs_windows() => {
                    hosts.nodes.insert(node.name.clone(), Node::clone(node));
                }
                Manifest::Object(Object::Pod(pod))
                    if pod.node.is_some() && pod.service().is_none() =>
                {
                    let everywhere = pod.claims.iter().filter(|claim| claim.address.is_none());
                    hosts.ports.extend(everywhere.map(|claim| claim.port));
                }
                _ => {}
            }
        }
        hosts
    }
}

/// The Services on one address.
#[derive(Default)]
pub struct Tenants {
    pub services: BTreeSet<Key>,
    /// Those with `externalTrafficPolicy: Local`.
    pub local: BTreeSet<Key>,
}

pub struct Needs<'a> {
    pub hosts: &'a Hosts,
    pub pools: Pools,
    /// Each address that a Service has for its own, in a pool or not.
    pub addresses: BTreeMap<IpAddr, Tenants>,
    /// The ports that some pod holds on every address of a node.
    pub host_ports: BTreeSet<Port>,
}

impl<'a> Needs<'a> {
    pub fn new(
        hosts: &'a Hosts,
        snapshot: &Snapshot,
        plan: &Plan,
        policy: &Policy,
    ) -> Result<Self> {
        let pools = policy.pools()?;
        let mut needs =
            Self { hosts, pools, addresses: BTreeMap::new(), host_ports: hosts.ports.clone() };
        for planned in &plan.services {
            let Some(service) = snapshot.service(&planned.service) else { continue };
            if holds_every_address(&planned.after) {
                needs.host_ports.extend(service.ports().map(|(port, _)| port));
            }
            for address in &planned.after.addresses {
                let tenants = needs.addresses.entry(*address).or_default();
                tenants.services.insert(service.key());
                tenants.local.extend(service.is_local().then(|| service.key()));
            }
        }
        Ok(needs)
    }

    /// The entries of every pool.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        let ranges = self.pools.iter().flat_map(|pool| pool.ranges());
        ranges.filter_map(|range| Block::new(range.into_inner()))
    }

    /// Fails if a block has an address of the API server.
    pub fn check_api_addresses(&self, blocks: &[Block]) -> Result<()> {
        for node in self.hosts.nodes.values() {
            for (address, flag) in node.api_addresses() {
                if let Some(block) = blocks.iter().find(|block| block.contains(address)) {
                    bail!(
                        "{block} includes {address}, an address of the API server ({flag} on {}), \
                         which no Service may have: leave that address out",
                        node.name
                    );
                }
            }
        }
        Ok(())
    }

    /// Whether the address is in a pool that the nodes answer for.
    pub fn is_ours(&self, address: IpAddr) -> bool {
        self.pools.of(address).is_some_and(|pool| !matches!(pool.announce, Announce::None))
    }

    /// Whether some pool wants this node to answer.
    pub fn wants(&self, node: &Node) -> bool {
        let mut ours = self.pools.iter().filter(|pool| !matches!(pool.announce, Announce::None));
        ours.any(|pool| check_labels(&node.labels, &pool.nodes).is_ok())
    }

    /// Whether an address must follow its backends, which no set-up by hand is likely to do.
    pub fn has_followers(&self) -> bool {
        let follows =
            |(at, tenants): (&IpAddr, &Tenants)| !tenants.local.is_empty() && self.is_ours(*at);
        self.hosts.nodes.len() > 1 && self.addresses.iter().any(follows)
    }
}

/// Whether a Service's pods have its ports on every address of some node.
fn holds_every_address(state: &ServiceState) -> bool {
    let runs_on = |node: &String| state.pending.iter().all(|waiting| waiting.node != *node);
    state.addresses.is_empty() && state.nodes.iter().any(runs_on)
}
