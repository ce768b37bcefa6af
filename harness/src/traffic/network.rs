//! The network around a cluster, and the ways into a Service that it offers.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::cluster::{NodeId, Store};
use crate::objects::{Node, Service};
use crate::text::some_of;

/// kube-proxy's mode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "kube-proxy's own words")]
pub enum KubeProxy {
    #[default]
    Iptables,
    Nftables,
    Ipvs,
}

impl Display for KubeProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A router's one-to-one mapping: `OUTSIDE=INSIDE`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nat {
    /// What clients dial.
    pub outside: IpAddr,
    /// The node's address that it arrives at.
    pub inside: IpAddr,
}

impl FromStr for Nat {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = text.split_once('=').and_then(|(outside, inside)| {
            Some(Self { outside: outside.parse().ok()?, inside: inside.parse().ok()? })
        });
        parsed.context("expected two IP addresses, such as 203.0.113.11=192.0.2.11")
    }
}

/// An address that a node holds and Kubernetes does not know of: `NODE=IP`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExtraAddress {
    /// The node's name.
    pub node: String,
    /// A floating or VPN address, or one of a second interface.
    pub address: IpAddr,
}

impl FromStr for ExtraAddress {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let parsed = text.split_once('=').and_then(|(node, address)| {
            Some(Self { node: node.into(), address: address.parse().ok()? })
        });
        parsed.context("expected a node and an IP address, such as node1=192.0.2.111")
    }
}

/// What the cluster's objects do not say.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Network {
    /// Unless given, what the nodes were started with.
    pub kube_proxy: Option<KubeProxy>,
    /// At most one for each family. Unless given, one that the Service allows.
    pub clients: Vec<IpAddr>,
    /// Mappings beyond those of the nodes' ExternalIPs.
    pub nat: Vec<Nat>,
    /// Addresses beyond the nodes' own.
    pub extra_addresses: Vec<ExtraAddress>,
}

/// Where a request starts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    /// Outside the cluster.
    Client,
    /// A process on the node itself.
    Node,
}

/// What kind of address a request goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Via {
    /// A node's InternalIP.
    NodeAddress,
    /// An address that a router maps to a node.
    Nat,
    /// Another address that a node holds.
    ExtraAddress,
    /// One of `spec.externalIPs` that no node holds, so that no hostPort rule matches it.
    Routed,
    /// 127.0.0.1 on a node.
    Localhost,
}

impl Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NodeAddress => "node address",
            Self::Nat => "NAT",
            Self::ExtraAddress => "extra address",
            Self::Routed => "externalIP",
            Self::Localhost => "localhost",
        })
    }
}

/// One way for a request to enter one node.
#[derive(Clone, Copy, Debug)]
pub struct WayIn {
    /// The node.
    pub node: NodeId,
    /// What kind of address it goes to.
    pub via: Via,
    /// The address that is dialled.
    pub address: IpAddr,
    /// The destination as the node sees it.
    pub arrives_at: IpAddr,
    /// The source as a pod would see it.
    pub source: IpAddr,
}

impl WayIn {
    /// Where it starts.
    pub fn origin(&self) -> Origin {
        if self.via == Via::Localhost { Origin::Node } else { Origin::Client }
    }
}

impl Network {
    /// Fails on a node or an address that the cluster does not have.
    pub fn check(&self, store: &Store) -> Result<()> {
        for ExtraAddress { node, address } in &self.extra_addresses {
            let names = some_of(store.nodes.iter().map(|node| &node.name), 8);
            ensure!(
                store.node_id(node).is_some(),
                "the extra address {address} is on {node}, and the nodes are {names}"
            );
        }
        for Nat { outside, inside } in &self.nat {
            ensure!(
                outside.is_ipv4() == inside.is_ipv4(),
                "the NAT from {outside} to {inside} joins two IP families"
            );
            ensure!(
                self.is_held(store, *inside),
                "the NAT from {outside} leads to {inside}, which is no node's InternalIP or extra address"
            );
        }
        Ok(())
    }

    /// kube-proxy's mode, if it was given or the nodes say.
    pub fn known_kube_proxy(&self, store: &Store) -> Option<KubeProxy> {
        let of_node = |node: &Node| clap::ValueEnum::from_str(node.arg("proxy-mode")?, true).ok();
        self.kube_proxy.or_else(|| store.nodes.iter().find_map(of_node))
    }

    /// Whether a node is known to hold an address.
    pub(crate) fn is_held(&self, store: &Store, address: IpAddr) -> bool {
        store.nodes.iter().any(|node| self.local_addresses(node).any(|(_, own)| own == address))
    }

    fn local_addresses<'a>(&'a self, node: &'a Node) -> impl Iterator<Item = (Via, IpAddr)> + 'a {
        let extra = self
            .extra_addresses
            .iter()
            .filter(|extra| extra.node == node.name && !node.internal.contains(&extra.address));
        node.internal
            .iter()
            .map(|address| (Via::NodeAddress, *address))
            .chain(extra.map(|extra| (Via::ExtraAddress, extra.address)))
    }

    /// The client of one family: the given one, else one that the Service's source ranges and its
    /// backends' NetworkPolicies allow.
    pub(crate) fn client(&self, store: &Store, service: &Service, ipv4: bool) -> IpAddr {
        let usual: IpAddr = if ipv4 {
            Ipv4Addr::new(198, 51, 100, 2).into()
        } else {
            Ipv6Addr::new(0x2001, 0xdb8, 0x100, 0, 0, 0, 0, 2).into()
        };
        let lists = [service.pod_source_ranges().unwrap_or_default(), admitted(store, service)];
        let lists = lists
            .map(|all| Vec::from_iter(all.into_iter().filter(|it| it.addr().is_ipv4() == ipv4)));
        let is_in = |ranges: &[IpNet], client: &IpAddr| {
            ranges.is_empty() || ranges.iter().any(|range| range.contains(client))
        };
        let allowed = || {
            let firsts = lists.iter().flatten().filter_map(|range| range.hosts().next());
            let mut all = [usual].into_iter().chain(firsts).filter(|it| is_in(&lists[0], it));
            all.clone().find(|client| is_in(&lists[1], client)).or_else(|| all.next())
        };
        self.clients
            .iter()
            .copied()
            .find(|client| client.is_ipv4() == ipv4)
            .or_else(allowed)
            .unwrap_or(usual)
    }

    /// Every way into a Service, in its IP families.
    pub fn ways_in(&self, store: &Store, service: &Service) -> Vec<WayIn> {
        let clients = [false, true].map(|ipv4| self.client(store, service, ipv4));
        let mut ways = Vec::new();
        for (id, node) in store.nodes.iter().enumerate() {
            let local: Vec<(Via, IpAddr)> = self.local_addresses(node).collect();
            let is_local = |address: &IpAddr| local.iter().any(|(_, own)| own == address);
            let mapped = self.nat.iter().copied().filter(|nat| is_local(&nat.inside));
            let external = node
                .external
                .iter()
                .filter(|it| !is_local(it) && self.nat.iter().all(|nat| nat.outside != **it));
            let external = external.filter_map(|outside| {
                Some(Nat {
                    outside: *outside,
                    inside: *node
                        .internal
                        .iter()
                        .find(|inside| inside.is_ipv4() == outside.is_ipv4())?,
                })
            });
            let way = |via, address: IpAddr, arrives_at| WayIn {
                node: id,
                via,
                address,
                arrives_at,
                source: clients[usize::from(address.is_ipv4())],
            };
            ways.extend(local.iter().map(|(via, address)| way(*via, *address, *address)));
            ways.extend(mapped.chain(external).map(|nat| way(Via::Nat, nat.outside, nat.inside)));
            // Linux routes no IPv6 loopback packet to a pod.
            let localhost = Ipv4Addr::LOCALHOST.into();
            ways.push(WayIn {
                source: bridge_address(node),
                ..way(Via::Localhost, localhost, localhost)
            });
        }
        for address in service.external_ips() {
            if ways.iter().all(|way| way.address != address) {
                let source = clients[usize::from(address.is_ipv4())];
                ways.extend((0..store.nodes.len()).map(|node| WayIn {
                    node,
                    via: Via::Routed,
                    address,
                    arrives_at: address,
                    source,
                }));
            }
        }
        ways.retain(|way| service.has_family_of(way.address));
        ways
    }
}

/// The ranges outside the cluster that NetworkPolicies let in to a Service's backends.
fn admitted(store: &Store, service: &Service) -> Vec<IpNet> {
    let Some(labels) = store.labels_behind(service) else { return Vec::new() };
    let (namespace, policies) = (service.key().namespace, store.network_policies.values());
    let mut ranges =
        Vec::from_iter(policies.flat_map(|it| it.ranges_admitted_to(&namespace, labels)));
    ranges.retain(|range| !Node::pod_ranges(&store.nodes).any(|pods| pods.contains(range)));
    ranges
}

/// The hostPort rule masquerades a request from localhost as the node's end of the pod network.
pub(super) fn bridge_address(node: &Node) -> IpAddr {
    let first = node
        .pod_cidrs
        .iter()
        .find(|cidr| matches!(cidr, IpNet::V4(_)))
        .and_then(|cidr| cidr.hosts().next());
    first.unwrap_or(Ipv4Addr::new(10, 42, 0, 1).into())
}
