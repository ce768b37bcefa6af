//! What the policy knows of a Service.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::address::addresses_in;
use super::asked::Asked;
use super::keyword::keywords;
use super::ledger::Ledger;
use super::names::{StatusKind, TrafficPolicy};
use super::net::{Family, Port, Protocol};
use super::pins::{Foreign, Pin};
use super::ports::Ports;

/// A Service's annotations under the policy's prefix, without it.
pub type Annotations = BTreeMap<String, String>;

/// The IP addresses in `advertise`, whether or not they are allowed.
pub fn advertised(annotations: &Annotations) -> Vec<IpAddr> {
    annotations.get("advertise").map(|list| addresses_in(list)).unwrap_or_default()
}

#[derive(Clone)]
pub struct Service {
    pub identity: Identity,
    pub has_finalizer: bool,
    pub is_leaving: bool,
    pub is_load_balancer: bool,
    /// Of type LoadBalancer, and without a class.
    pub is_for_servicelb: bool,
    /// The owner's.
    pub annotations: Annotations,
    pub ledger: Ledger,
    pub labels: Labels,
    pub ports: Vec<ServicePort>,
    /// The same ports, for looking one up.
    pub port_set: Ports,
    /// None yet while it is being created.
    pub cluster_ips: Vec<IpAddr>,
    /// The primary one first. Empty where they are not known.
    pub families: Vec<Family>,
    pub family_policy: Option<FamilyPolicy>,
    pub foreign: Foreign,
    pub external_ips: Vec<IpAddr>,
    pub status: Status,
    /// `spec.loadBalancerSourceRanges`.
    pub source_ranges: Vec<IpNet>,
    /// The ranges of the older annotation, if that stands in for the field. kube-proxy does not read it.
    pub annotated_ranges: Option<Vec<IpNet>>,
    pub selector: BTreeMap<String, String>,
    pub external_traffic_policy: TrafficPolicy,
    pub internal_traffic_policy: TrafficPolicy,
    pub health_check_node_port: Option<Port>,
    pub has_affinity: bool,
    pub has_node_ports: bool,
}

keywords! {
    /// A Service's `ipFamilyPolicy`.
    FamilyPolicy { Single = "SingleStack", PreferDual = "PreferDualStack", RequireDual = "RequireDualStack" }
}

impl Service {
    /// Whether the policy decides its addresses.
    pub fn is_ours(&self) -> bool {
        self.is_for_servicelb && !self.is_leaving
    }

    /// Every address that its owner has written on it, whether or not that counts.
    pub fn written_addresses(&self) -> Vec<IpAddr> {
        self.pinned_addresses().chain(advertised(&self.annotations)).collect()
    }

    /// Every address that it could have a claim to, whatever the settings.
    pub fn mentioned_addresses(&self) -> Vec<IpAddr> {
        let Self { ledger, status, external_ips, .. } = self;
        let held = ledger.held.as_ref().map_or(&[][..], |held| &held.addresses);
        let stored = [ledger.assigned(), held, ledger.proposed(), &status.addresses, external_ips];
        let mut all = [self.written_addresses(), stored.concat()].concat();
        all.sort_unstable();
        all.dedup();
        all
    }

    pub fn only_advertises(&self, address: IpAddr) -> bool {
        advertised(&self.annotations).contains(&address)
            && self.pinned_addresses().all(|pinned| pinned != address)
    }

    fn pinned_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let annotated = self.annotations.get("addresses").map(|list| addresses_in(list));
        self.foreign.pins.iter().flat_map(Pin::addresses).chain(annotated.into_iter().flatten())
    }

    pub fn must_be_dual_stack(&self) -> bool {
        self.family_policy == Some(FamilyPolicy::RequireDual)
    }

    fn may_be_dual_stack(&self) -> bool {
        self.family_policy.is_some_and(|policy| policy != FamilyPolicy::Single)
    }

    /// Gives a written Service the families that the API server will store, which works them out after
    /// admission: from the stored Service where the write is silent, and else from the cluster.
    pub fn complete_families(&mut self, old: Option<&Self>, of_cluster: Option<Family>) {
        let old = old.filter(|old| !old.families.is_empty());
        self.family_policy = self.family_policy.or(old.and_then(|old| old.family_policy));
        let (is_dual, was_dual) =
            (self.may_be_dual_stack(), old.is_some_and(Self::may_be_dual_stack));
        let mut families = old.map(|old| old.families.clone()).unwrap_or_default();
        families.extend(&self.families);
        families.extend(of_cluster.filter(|_| families.is_empty()));
        if is_dual && !was_dual {
            families.extend(Family::ALL);
        } else if was_dual && !is_dual {
            families.truncate(1);
        }
        self.families = Family::each_once(families);
    }

    pub fn port_keys(&self) -> impl Iterator<Item = (Protocol, Port)> + Clone {
        self.ports.iter().map(|port| (port.protocol, port.number))
    }

    /// The first port that both have.
    pub fn common_port(&self, other: &Self) -> Option<(Protocol, Port)> {
        other.port_keys().find(|port| self.port_set.contains(*port))
    }

    /// One of its families that has no source range, although another has. kube-proxy serves every
    /// client of such a family, and an svclb pod serves none.
    pub fn family_without_a_range(&self) -> Option<Family> {
        let allows_everyone = allows_everyone(&self.source_ranges);
        let lacks_a_range =
            |family: &Family| self.source_ranges.iter().all(|it| Family::of(it.addr()) != *family);
        self.families.iter().copied().find(lacks_a_range).filter(|_| !allows_everyone)
    }

    /// Whether it has source ranges that only an svclb pod heeds.
    pub fn has_ranges_beyond_kube_proxy(&self) -> bool {
        self.annotated_ranges.is_some() || self.family_without_a_range().is_some()
    }

    /// The families in which kube-proxy would serve a client that the source ranges keep out.
    pub fn unguarded_families(&self) -> Vec<Family> {
        let Some(ranges) = self.annotated_ranges.as_ref().filter(|it| !allows_everyone(it)) else {
            return Vec::from_iter(self.family_without_a_range());
        };
        let is_open = |family| {
            ranges.iter().any(|it| Family::of(it.addr()) == family && it.prefix_len() == 0)
        };
        let families = if self.families.is_empty() { &Family::ALL[..] } else { &self.families };
        families.iter().copied().filter(|family| !is_open(*family)).collect()
    }
}

fn allows_everyone(ranges: &[IpNet]) -> bool {
    match ranges {
        [] => true,
        // k3s takes `0.0.0.0/0` alone to mean both families.
        [only] => only.addr().is_ipv4() && only.prefix_len() == 0,
        _ => false,
    }
}

#[derive(Clone)]
pub struct Identity {
    pub namespace: String,
    pub name: String,
    pub uid: Option<String>,
    /// In Unix seconds.
    pub created: Option<i64>,
}

impl Identity {
    pub fn key(&self) -> (&str, &str) {
        (&self.namespace, &self.name)
    }

    /// A Service that was deleted and made again is another one.
    pub fn is(&self, other: &Self) -> bool {
        self.key() == other.key() && self.uid == other.uid
    }
}

/// `namespace/name`
impl Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace.escape_default(), self.name.escape_default())
    }
}

/// What its labels say.
#[derive(Clone)]
pub struct Labels {
    pub is_direct: bool,
    pub status: Option<StatusKind>,
    /// Whether k3s's `lbpool` keeps its pods to some of the nodes.
    pub has_node_pool: bool,
}

#[derive(Clone)]
pub struct Status {
    pub addresses: Vec<IpAddr>,
    /// Whether any of these has `ipMode: Proxy`.
    pub is_proxy: bool,
    /// Whether any has no `ipMode`. An API server that knows the field fills it in before admission.
    pub lacks_ip_mode: bool,
    pub has_host_name: bool,
}

impl Status {
    pub fn is_empty(&self) -> bool {
        self.addresses.is_empty() && !self.has_host_name
    }

    /// Whether kube-proxy carries all that it lists.
    pub fn is_vip(&self) -> bool {
        !self.is_proxy && !self.has_host_name
    }
}

#[derive(Clone, PartialEq)]
pub struct ServicePort {
    pub protocol: Protocol,
    pub number: Port,
    /// Unless it is a name.
    pub target: Option<Port>,
}

impl ServicePort {
    /// Whether it leads from another port to the usual one of IPsec, OpenVPN, ZeroTier, Tailscale
    /// or WireGuard. People put these on 53, 123 and 443 to get through firewalls.
    fn is_disguised_tunnel(&self) -> bool {
        let target =
            self.target.filter(|target| self.protocol == Protocol::Udp && *target != self.number);
        target.is_some_and(|target| [500, 4500, 1194, 9993, 41641, 51820].contains(&target.get()))
    }
}

/// What a DaemonSet does not say about its Service. This is stored data: see the record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceFacts {
    #[serde(skip_serializing_if = "Annotations::is_empty")]
    pub annotations: Annotations,
    #[serde(rename = "clusterIPs")]
    pub cluster_ips: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check_node_port: Option<Port>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tunnel_ports: Vec<Port>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unguarded_families: Vec<Family>,
    /// Whether the Service would lose nothing if its pods went now.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub can_spare_pods: bool,
}

impl ServiceFacts {
    pub fn of(service: Service) -> Self {
        let tunnels = service.ports.iter().filter(|port| port.is_disguised_tunnel());
        // An empty status gets no write from k3s, unless the Service's own review has called for one.
        let status_will_do =
            service.status.is_vip() && (service.labels.is_direct || !service.status.is_empty());
        Self {
            tunnel_ports: tunnels.map(|port| port.number).collect(),
            can_spare_pods: status_will_do && !service.has_ranges_beyond_kube_proxy(),
            unguarded_families: service.unguarded_families(),
            annotations: service.annotations,
            cluster_ips: service.cluster_ips,
            health_check_node_port: service.health_check_node_port,
        }
    }

    /// Forgets what the DaemonSet shows that the Service has given up. Remembered through failing
    /// lookups, such an address or port could by then be another Service's.
    pub fn still_true_of(mut self, asked: &Asked) -> Self {
        if asked.traffic_policy() == TrafficPolicy::Cluster {
            self.health_check_node_port = None;
            self.cluster_ips.retain(|address| asked.ports[0].klipper.cluster_ips.contains(address));
        } else if !asked.forwarding.is_empty() {
            self.cluster_ips.retain(|address| asked.forwarding.contains(&Family::of(*address)));
        }
        self
    }
}
