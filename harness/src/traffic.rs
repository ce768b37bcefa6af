//! What becomes of a request: whether kube-proxy or the hostPort takes it, and what happens then.
//!
//! The rules for iptables and nftables agree with every request in `tests/data/traffic.tsv`.
//! Those for ipvs are reasoned from how kube-proxy programs it; nothing was measured.

mod guard;
mod isolation;
mod network;

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub(crate) use self::guard::{Arrival, Guard};
pub(crate) use self::isolation::Barrier;
use self::isolation::Isolation;
pub use self::network::{ExtraAddress, KubeProxy, Nat, Network, Origin, Via, WayIn};
use crate::cluster::kubelet::{Program, Proxy};
use crate::cluster::{Cluster, NodeId, Pod, PodState};
use crate::objects::{HostPort, Key, Port, Protocol, Service};

/// What the client sees.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    /// A backend of the Service answers.
    Served,
    /// It is reset or closed at once, or somebody else answers.
    Refused,
    /// Nothing comes back.
    Dropped,
}

/// Whose address a backend sees as the source.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Source {
    /// The client's own.
    Client,
    /// One of the node that the request entered.
    Node,
    /// The svclb pod's.
    Pod,
}

/// What becomes of one request.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Fate {
    /// What the client sees.
    pub outcome: Outcome,
    /// Whether it enters the Service's svclb pod.
    pub through_pod: bool,
    /// The source that the backend sees, if it is served.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backend_sees: Option<Source>,
}

impl Fate {
    fn new(result: Result<Source, Outcome>, through_pod: bool) -> Self {
        Self {
            outcome: result.err().unwrap_or(Outcome::Served),
            through_pod,
            backend_sees: result.ok(),
        }
    }

    /// Whether a backend answers.
    pub fn is_served(self) -> bool {
        self.outcome == Outcome::Served
    }
}

/// Follows requests to one Service.
pub struct Tracer<'a> {
    cluster: &'a Cluster,
    kube_proxy: KubeProxy,
    service: &'a Service,
    key: Key,
    cluster_ips: Vec<IpAddr>,
    external_ips: Vec<IpAddr>,
    vips: HashSet<IpAddr>,
    source_ranges: Vec<IpNet>,
    guard: Option<&'a Guard>,
}

/// The status addresses that kube-proxy takes for itself.
fn vips(service: &Service) -> impl Iterator<Item = IpAddr> {
    let entries = service.ingress().iter().filter(|it| it.ip_mode.as_deref() != Some("Proxy"));
    entries.filter_map(|it| it.ip.as_ref()?.parse().ok()).filter(|ip: &IpAddr| !ip.is_loopback())
}

fn within(ranges: &[IpNet], source: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&source))
}

impl<'a> Tracer<'a> {
    /// Looks at the cluster as it is now.
    pub fn new(cluster: &'a Cluster, kube_proxy: KubeProxy, service: &'a Service) -> Self {
        Self {
            cluster,
            kube_proxy,
            service,
            key: service.key(),
            cluster_ips: service.cluster_ips(),
            external_ips: service.external_ips(),
            vips: vips(service).collect(),
            source_ranges: service.source_ranges(),
            guard: None,
        }
    }

    pub(crate) fn with_guard(self, guard: &'a Guard) -> Self {
        Self { guard: Some(guard), ..self }
    }

    /// Whether Kubernetes wants a request that enters this node to be served at all.
    pub fn may_serve(&self, node: NodeId) -> bool {
        !self.service.is_local() || self.has_endpoint_on(node)
    }

    pub(crate) fn has_endpoint_on(&self, node: NodeId) -> bool {
        self.cluster.store().has_endpoint_on(&self.key, node)
    }

    pub(crate) fn has_endpoints(&self) -> bool {
        self.cluster.store().endpoints.get(&self.key).is_some_and(|endpoints| !endpoints.is_empty())
    }

    /// Follows one request.
    pub fn follow(&self, way: &WayIn, port: Port) -> Fate {
        let fate = self.up_to_the_backends(way, port);
        match self.barrier(way, port, fate) {
            // k3s's kube-router rejects what no NetworkPolicy admits.
            Some(Barrier::Total(_)) => Fate::new(Err(Outcome::Refused), fate.through_pod),
            _ => fate,
        }
    }

    fn up_to_the_backends(&self, way: &WayIn, port: Port) -> Fate {
        if self.cluster.store().nodes[way.node].not_ready {
            return Fate::new(Err(Outcome::Dropped), false);
        }
        if self.is_another_services(way, port) {
            return Fate::new(Err(Outcome::Refused), false);
        }
        let is_vip = self.vips.contains(&way.arrives_at);
        // kube-proxy runs once for each family, and sees only the ranges of its own.
        let has_ranges =
            self.source_ranges.iter().any(|it| it.addr().is_ipv4() == way.source.is_ipv4());
        let firewalled = is_vip && has_ranges && !within(&self.source_ranges, way.source);
        let by_kube_proxy = self.is_taken(way).then(|| {
            if firewalled { Err(Outcome::Dropped) } else { self.via_kube_proxy(way.node) }
        });
        let is_rejected =
            self.kube_proxy == KubeProxy::Iptables && self.arrival(way) == Arrival::Program;
        let by_kube_proxy = by_kube_proxy
            .map(|result| result.map_err(|it| if is_rejected { Outcome::Refused } else { it }));
        let kube_proxy_first = match self.kube_proxy {
            // It rejects in the filter table, and by then the hostPort has rewritten the packet.
            KubeProxy::Iptables => matches!(by_kube_proxy, Some(Ok(_))),
            // The hostPort rule wins, but the source check comes before both.
            KubeProxy::Nftables => firewalled,
            // It accepts its addresses in the nat table, before the hostPort rule.
            KubeProxy::Ipvs => true,
        };
        let by_host_port = || self.through_host_port(way, port);
        let by_kube_proxy = by_kube_proxy.map(|result| Fate::new(result, false));
        let fate = if kube_proxy_first {
            by_kube_proxy.or_else(by_host_port)
        } else {
            by_host_port().or(by_kube_proxy)
        };
        fate.unwrap_or(Fate::new(Err(Outcome::Refused), false))
    }

    /// Whether kube-proxy hands the request to another Service, before this one's hostPort on every
    /// address can get it. That takes a `direct` Service, since two pods cannot hold one port.
    pub(crate) fn is_another_services(&self, way: &WayIn, port: Port) -> bool {
        let takes_it = |other: &Service| {
            vips(other).any(|address| address == way.arrives_at)
                && other.ports().any(|(own, _)| own == port)
        };
        way.via == Via::ExtraAddress
            && self.kube_proxy != KubeProxy::Nftables
            && !self.vips.contains(&way.arrives_at)
            && self.cluster.store().services.values().any(|other| takes_it(other))
    }

    /// Somebody else's pod that has the port on an address of this Service's status. It gets the
    /// requests if kube-proxy is in nftables mode.
    pub(crate) fn rival(&self, way: &WayIn, port: Port) -> Option<&'a Pod> {
        let is_anothers = |pod: &&Pod| pod.template.service.as_ref() != Some(&self.key);
        self.holder(way, port).filter(|pod| is_anothers(pod) && self.vips.contains(&way.arrives_at))
    }

    /// Whether kube-proxy has rules for the address.
    pub(crate) fn is_taken(&self, way: &WayIn) -> bool {
        self.vips.contains(&way.arrives_at) || self.external_ips.contains(&way.arrives_at)
    }

    pub(crate) fn arrival(&self, way: &WayIn) -> Arrival {
        let node = &self.cluster.store().nodes[way.node];
        self.guard.map_or(Arrival::Local, |guard| guard.arrival(node, way.arrives_at))
    }

    /// The pod that a hostPort rule, or one of `svclb-node`'s, would send a request to.
    fn holder(&self, way: &WayIn, port: Port) -> Option<&'a Pod> {
        let dialled = HostPort { port, address: Some(way.arrives_at) };
        let gets_it = |pod: &&Pod| match self.arrival(way) {
            Arrival::Local => way.via != Via::Routed,
            Arrival::Program => {
                pod.claims.contains(&dialled) && !self.vips.contains(&way.arrives_at)
            }
            Arrival::Announcer => false,
        };
        self.cluster.store().holders(way.node, dialled).find(gets_it)
    }

    fn isolation<'w>(&self, way: &'w WayIn, port: Port) -> Option<Isolation<'w>>
    where
        'a: 'w,
    {
        let (store, service) = (self.cluster.store(), self.service);
        (!store.network_policies.is_empty()).then_some(Isolation { store, service, way, port })
    }

    /// A NetworkPolicy that stops a request at the svclb pod.
    pub(crate) fn stopped_at_pod(&self, way: &WayIn, port: Port) -> Option<Key> {
        self.isolation(way, port)?.of_svclb_pod(self.holder(way, port)?).cloned()
    }

    /// One that stops it at the backends, or may.
    pub(crate) fn stopped_at_backends(&self, way: &WayIn, port: Port) -> Option<Barrier> {
        self.isolation(way, port)?;
        self.barrier(way, port, self.up_to_the_backends(way, port))
    }

    fn barrier(&self, way: &WayIn, port: Port, fate: Fate) -> Option<Barrier> {
        let isolation = self.isolation(way, port).filter(|_| fate.is_served())?;
        isolation.of_backends(self.holder(way, port).filter(|_| fate.through_pod))
    }

    /// Whether the svclb pod would pass the client's address on.
    pub(crate) fn tells_address(&self, way: &WayIn, port: Port) -> bool {
        let program =
            self.holder(way, port).and_then(|pod| pod.template.programs.as_ref().ok()?.get(&port));
        matches!(program, Some(Program::Proxy(proxy)) if proxy.listeners.iter().any(|it| it.tells_address))
    }

    /// `None` if no hostPort rule matches.
    fn through_host_port(&self, way: &WayIn, port: Port) -> Option<Fate> {
        let pod = self.holder(way, port)?;
        if pod.template.service.as_ref() != Some(&self.key) {
            return Some(Fate::new(Err(Outcome::Refused), false));
        }
        let programs = pod.template.programs.as_ref().ok().filter(|_| pod.state == PodState::Ready);
        let result = match programs.and_then(|programs| programs.get(&port)) {
            _ if self.stopped_at_pod(way, port).is_some() => Err(Outcome::Dropped),
            None | Some(Program::Idle) => Err(Outcome::Refused),
            Some(Program::Klipper { ranges, addresses, port: target }) => {
                self.through_klipper(way, port, ranges, addresses.as_deref(), *target)
            }
            Some(Program::Proxy(proxy)) => self.through_proxy(way, port, proxy),
        };
        Some(Fate::new(result, true))
    }

    fn through_klipper(
        &self,
        way: &WayIn,
        port: Port,
        ranges: &[IpNet],
        addresses: Option<&[IpAddr]>,
        target: u16,
    ) -> Result<Source, Outcome> {
        let targets = addresses.unwrap_or(&self.cluster.store().nodes[way.node].internal);
        let address = targets
            .iter()
            .find(|address| address.is_ipv4() == way.source.is_ipv4())
            .ok_or(Outcome::Refused)?;
        if !within(ranges, way.source) {
            return Err(Outcome::Dropped);
        }
        match addresses {
            Some(_) => self.via_cluster_ip(
                way.node,
                self.cluster_ips.contains(address) && target == port.port,
            ),
            // kube-proxy lets a pod reach a node port's endpoints on any node, even under Local.
            None if self.has_endpoints()
                && self.service.ports().any(|own| own == (port, target.into())) =>
            {
                Ok(Source::Pod)
            }
            None => Err(Outcome::Refused),
        }
    }

    fn through_proxy(&self, way: &WayIn, port: Port, proxy: &Proxy) -> Result<Source, Outcome> {
        let listener = proxy
            .listeners
            .iter()
            .find(|it| it.port == port.port && it.ipv6 == way.source.is_ipv6())
            .ok_or(Outcome::Refused)?;
        if listener.allowed.as_ref().is_some_and(|ranges| !within(ranges, way.source)) {
            return Err(if port.protocol == Protocol::Tcp {
                Outcome::Refused
            } else {
                Outcome::Dropped
            });
        }
        // The proxy asks at the node's first address, and kube-proxy listens in the Service's families.
        let node_answers = proxy.node_check_port.map(i32::from)
            == self.service.spec().health_check_node_port
            && self.cluster.store().nodes[way.node]
                .internal
                .first()
                .is_some_and(|address| self.service.has_family_of(*address));
        if listener.checks_node && node_answers && !self.may_serve(way.node) {
            return Err(Outcome::Refused);
        }
        let is_own = match listener.upstream.parse::<SocketAddr>() {
            Ok(address) => self.cluster_ips.contains(&address.ip()) && address.port() == port.port,
            Err(_) => {
                listener
                    .upstream
                    .starts_with(&format!("{}.{}.svc.", self.key.name, self.key.namespace))
                    && listener.upstream.ends_with(&format!(":{}", port.port))
            }
        };
        self.via_cluster_ip(way.node, is_own)
    }

    fn via_cluster_ip(&self, node: NodeId, is_own: bool) -> Result<Source, Outcome> {
        let stays_on_node = self.service.is_internally_local();
        if !is_own {
            Err(Outcome::Dropped)
        } else if !self.has_endpoints() {
            Err(Outcome::Refused)
        } else if stays_on_node && !self.has_endpoint_on(node) {
            Err(Outcome::Dropped)
        } else {
            Ok(Source::Pod)
        }
    }

    fn via_kube_proxy(&self, node: NodeId) -> Result<Source, Outcome> {
        if !self.has_endpoints() {
            Err(Outcome::Refused)
        } else if !self.may_serve(node) {
            Err(Outcome::Dropped)
        } else {
            Ok(if self.service.is_local() { Source::Client } else { Source::Node })
        }
    }
}
