//! All that the files take from the cluster. When this changes, they must be written again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;

use k8s_openapi::api::core::v1::LoadBalancerIngress;
use serde_json::json;

use super::block::Block;
use crate::host::Policy;
use crate::objects::{Key, Manifest, Node, Object, Port, Range};
use crate::plan::{Plan, ServiceState};
use crate::snapshot::Snapshot;

/// Kubernetes' default. A range that was widened has ports that Services commonly use.
pub const NODE_PORTS: RangeInclusive<u16> = 30000..=32767;

/// How many addresses of a block are held before any Service has them. The policy starts each draw
/// among the pool's first 256 and counts on, so it takes over 256 Services to get past these.
pub const LISTED: usize = 512;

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

/// What the Services on one address need of it.
#[derive(Default)]
pub struct Tenants {
    pub services: BTreeSet<Key>,
    pub ports: BTreeSet<Port>,
    /// Those with `externalTrafficPolicy: Local`, by the port at which a node says whether it has
    /// one of their backends.
    pub health_checks: BTreeMap<u16, Key>,
}

pub struct Needs<'a> {
    pub hosts: &'a Hosts,
    pub pool: Vec<Block>,
    /// Each address that a Service has for its own, in the pool or not.
    pub addresses: BTreeMap<IpAddr, Tenants>,
    /// `Local` Services that are only manifests, so that their port is not known yet.
    pub unborn: BTreeSet<Key>,
    /// Services that only their pods serve, with an address that could move to a node without one.
    pub short_of_pods: BTreeSet<Key>,
    /// The ports of the Services on the nodes' addresses.
    shared_ports: BTreeSet<Port>,
}

impl<'a> Needs<'a> {
    pub fn new(hosts: &'a Hosts, snapshot: &Snapshot, plan: &Plan, policy: &Policy) -> Self {
        let pool = Range::pool(policy.settings());
        let mut needs = Self {
            hosts,
            pool: pool.into_iter().filter_map(Block::new).collect(),
            addresses: BTreeMap::new(),
            unborn: BTreeSet::new(),
            short_of_pods: BTreeSet::new(),
            shared_ports: BTreeSet::new(),
        };
        for planned in &plan.services {
            let Some(service) = snapshot.service(&planned.service) else { continue };
            let ports = || service.ports().map(|(port, _)| port);
            if holds_every_address(&planned.after) {
                needs.shared_ports.extend(ports());
            }
            if is_short_of_pods(&planned.after, hosts) {
                needs.short_of_pods.insert(service.key());
            }
            let health_check = service.spec().health_check_node_port;
            let health_check = health_check.and_then(|port| Port::new(port, None));
            for address in &planned.after.addresses {
                let tenants = needs.addresses.entry(*address).or_default();
                tenants.services.insert(service.key());
                tenants.ports.extend(ports());
                match health_check {
                    _ if !service.is_local() => {}
                    Some(check) => tenants.health_checks.extend([(check.port, service.key())]),
                    None => needs.unborn.extend([service.key()]),
                }
            }
        }
        needs
    }

    pub fn has_several_nodes(&self) -> bool {
        self.hosts.nodes.len() > 1
    }

    pub fn is_in_pool(&self, address: IpAddr) -> bool {
        self.pool.iter().any(|block| block.contains(address))
    }

    /// The addresses that must be on a node with a backend.
    pub fn following(&self) -> impl Iterator<Item = (IpAddr, &Tenants)> {
        let all = self.addresses.iter().map(|(address, tenants)| (*address, tenants));
        all.filter(|(_, tenants)| self.has_several_nodes() && !tenants.health_checks.is_empty())
    }

    /// The ports that some pod holds on every address of a node, and so would on the pool's.
    pub fn host_ports(&self) -> BTreeSet<Port> {
        &self.shared_ports | &self.hosts.ports
    }

    /// Services' own ports that look like node ports, such as Plex's 32400.
    pub fn high_ports(&self) -> BTreeSet<u16> {
        let ports = self.addresses.values().flat_map(|tenants| &tenants.ports);
        ports.map(|it| it.port).filter(|port| NODE_PORTS.contains(port)).collect()
    }

    /// Addresses that a Service has, beyond those of `block` that are always held.
    pub fn far_into(&self, block: Block) -> impl Iterator<Item = IpAddr> {
        let unlisted = block.addresses().nth(LISTED);
        let addresses = self.addresses.keys().copied();
        addresses
            .filter(move |it| block.contains(*it) && unlisted.is_some_and(|first| *it >= first))
    }

    /// Changes when the node's files are out of date. Other pods' host ports are left out, because
    /// they come and go, and most are of the host's network, which the guard closes anyway.
    pub fn digest(&self, node: &Node) -> String {
        let checks = self.following().map(|(address, tenants)| {
            (address, asked_at(node, address), Vec::from_iter(tenants.health_checks.keys()))
        });
        let facts = json!([
            Vec::from_iter(self.pool.iter().map(Block::to_string)),
            Vec::from_iter(self.pool.iter().flat_map(|block| self.far_into(*block))),
            self.has_several_nodes(),
            Vec::from_iter(checks),
            Vec::from_iter(self.shared_ports.iter().map(Port::to_string)),
            self.high_ports(),
        ]);
        sha1_smol::Sha1::from(facts.to_string()).digest().to_string()[..10].to_owned()
    }
}

/// Whether a Service's pods have its ports on every address of some node.
fn holds_every_address(state: &ServiceState) -> bool {
    let runs_on = |node: &String| state.pending.iter().all(|waiting| waiting.node != *node);
    state.addresses.is_empty() && state.nodes.iter().any(runs_on)
}

/// kube-proxy serves on every node, but only what the status lists as a `VIP`.
fn is_short_of_pods(state: &ServiceState, hosts: &Hosts) -> bool {
    let is_vip = |it: &LoadBalancerIngress| it.ip_mode.as_deref() == Some("VIP");
    !state.addresses.is_empty()
        && !state.ingress.iter().any(is_vip)
        && hosts.nodes.keys().any(|node| !state.nodes.contains(node))
}

/// Where a node answers the health checks of the Services on `address`. kube-proxy listens only in
/// a Service's own families, and in nftables mode not on loopback.
pub fn asked_at(node: &Node, address: IpAddr) -> Option<IpAddr> {
    node.internal.iter().copied().find(|own| own.is_ipv4() == address.is_ipv4())
}
