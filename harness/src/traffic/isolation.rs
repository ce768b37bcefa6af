//! NetworkPolicies on the way to a Service's backends: those of the svclb pod, and their own.

use std::net::{IpAddr, Ipv6Addr};

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::network::{Via, WayIn, bridge_address};
use crate::cluster::{Pod, Store};
use crate::objects::network_policy::{Direction, Peer, PeerPod, TargetPort};
use crate::objects::{Key, Labels, Port, Service};

/// One request.
pub struct Isolation<'a> {
    pub store: &'a Store,
    pub service: &'a Service,
    pub way: &'a WayIn,
    pub port: Port,
}

/// A NetworkPolicy that isolates the backends from a request.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Barrier {
    /// None of them admits it.
    Total(Key),
    /// Only those on some nodes do.
    Partial(Key),
    /// Another policy admits it, if they have labels that the input does not show.
    Doubtful(Key),
}

impl<'a> Isolation<'a> {
    /// A policy that keeps the client out of the svclb pod, or the pod from the backends.
    pub fn of_svclb_pod(&self, pod: &Pod) -> Option<&'a Key> {
        let key = self.service.key();
        let labels = self.store.labels_behind(self.service).cloned().unwrap_or_default();
        let name = format!("lb-{}-{}", self.port.protocol, self.port.port).to_lowercase();
        let port = TargetPort {
            protocol: self.port.protocol,
            number: Some(self.port.port.into()),
            name: Some(&name),
        };
        let svclb = self.svclb(pod);
        // A pod's own node may always reach it.
        let inbound = self
            .blocker(&svclb, Direction::Ingress, &self.client(), &port)
            .filter(|_| self.way.via != Via::Localhost);
        let backend = self.peer(&key.namespace, &labels);
        inbound.or_else(|| self.blocker(&svclb, Direction::Egress, &backend, &self.target()))
    }

    /// For a request that comes from this svclb pod, or else straight from kube-proxy.
    pub fn of_backends(&self, pod: Option<&Pod>) -> Option<Barrier> {
        let (key, target) = (self.service.key(), self.target());
        let backend = self.peer(&key.namespace, self.store.labels_behind(self.service)?);
        let sources =
            pod.map_or_else(|| self.sources_under_kube_proxy(), |it| vec![self.svclb(it)]);
        let blocker = |source| self.blocker(&backend, Direction::Ingress, source, &target);
        let blockers = Vec::from_iter(sources.iter().filter_map(blocker));
        let policy = (*blockers.first()?).clone();
        let may_be_admitted = |source| {
            self.store.network_policies.values().any(|other| {
                backend.pod.as_ref().is_some_and(|pod| other.may_select(pod))
                    && other.allows(Direction::Ingress, source, &target)
            })
        };
        Some(if blockers.len() < sources.len() {
            Barrier::Partial(policy)
        } else if !self.store.backend_labels.contains_key(&key)
            && sources.iter().any(may_be_admitted)
        {
            Barrier::Doubtful(policy)
        } else {
            Barrier::Total(policy)
        })
    }

    /// kube-proxy masquerades a request after the filter of the node that it entered. So that node's
    /// backends are judged by the client's address, and those of other nodes by the node's.
    fn sources_under_kube_proxy(&self) -> Vec<Peer<'a>> {
        let (key, node) = (self.service.key(), &self.store.nodes[self.way.node]);
        let mut hosts = self.store.endpoints.get(&key).into_iter().flat_map(|it| &it.nodes);
        let leaves_the_node = !self.service.is_local() && hosts.any(|name| *name != node.name);
        let has_no_tunnel =
            self.store.nodes.iter().any(|it| it.arg("flannel-backend") == Some("host-gw"));
        let own = node.internal.iter().find(|it| it.is_ipv4() == self.way.source.is_ipv4());
        let address = own.copied().filter(|_| has_no_tunnel).unwrap_or(self.in_the_pod_range());
        let here = self.store.has_endpoint_on(&key, self.way.node).then(|| self.client());
        here.into_iter().chain(leaves_the_node.then_some(Peer { address, pod: None })).collect()
    }

    fn blocker(
        &self,
        own: &Peer<'_>,
        direction: Direction,
        other: &Peer<'_>,
        port: &TargetPort<'_>,
    ) -> Option<&'a Key> {
        let pod = own.pod.as_ref()?;
        let mut isolating =
            self.store.network_policies.values().filter(|it| it.isolates(pod, direction));
        let allowed = isolating.clone().any(|policy| policy.allows(direction, other, port));
        isolating.next().filter(|_| !allowed).map(|policy| &policy.key)
    }

    fn client(&self) -> Peer<'a> {
        Peer { address: self.way.source, pod: None }
    }

    fn svclb<'p>(&self, pod: &'p Pod) -> Peer<'p> {
        self.peer(&pod.key.namespace, &pod.template.labels)
    }

    /// The node's pods have such an address, and so has its end of flannel's tunnels.
    fn in_the_pod_range(&self) -> IpAddr {
        let node = &self.store.nodes[self.way.node];
        match (self.way.source, node.pod_cidrs.iter().find(|it| it.addr().is_ipv6())) {
            (IpAddr::V4(_), _) => bridge_address(node),
            (_, Some(range)) => range.addr(),
            (_, None) => Ipv6Addr::new(0xfd00, 0x42, 0, 0, 0, 0, 0, 1).into(),
        }
    }

    fn peer<'p>(&self, namespace: &'p str, labels: &'p Labels) -> Peer<'p> {
        let address = self.in_the_pod_range();
        let mut namespace_labels =
            self.store.namespaces.get(namespace).cloned().unwrap_or_default();
        namespace_labels.insert("kubernetes.io/metadata.name".into(), namespace.into());
        Peer { address, pod: Some(PeerPod { namespace, namespace_labels, labels }) }
    }

    fn target(&self) -> TargetPort<'a> {
        let mut ports = self.service.spec().ports.iter().flatten();
        let own = ports.find(|it| Port::new(it.port, it.protocol.as_deref()) == Some(self.port));
        let (number, name) = match own.and_then(|it| it.target_port.as_ref()) {
            Some(IntOrString::String(name)) => (None, Some(name.as_str())),
            Some(IntOrString::Int(number)) => (Some(*number), None),
            None => (Some(self.port.port.into()), None),
        };
        TargetPort { protocol: self.port.protocol, number, name }
    }
}
