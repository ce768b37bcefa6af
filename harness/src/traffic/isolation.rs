//! NetworkPolicies on the way through an svclb pod. No real network plugin has checked these rules.

use std::net::{IpAddr, Ipv6Addr};

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::network::{Via, WayIn, bridge_address};
use crate::cluster::{Pod, Store};
use crate::objects::network_policy::{Direction, Peer, PeerPod, TargetPort};
use crate::objects::{Key, Labels, Port, Service};

/// One request to one svclb pod.
pub struct Isolation<'a> {
    pub store: &'a Store,
    pub service: &'a Service,
    pub pod: &'a Pod,
    pub way: &'a WayIn,
    pub port: Port,
}

impl<'a> Isolation<'a> {
    /// A policy that keeps the client out of the svclb pod, or the pod from the backends.
    pub fn of_svclb_pod(&self) -> Option<&'a Key> {
        if self.store.network_policies.is_empty() {
            return None;
        }
        let (key, labels) = (self.service.key(), self.backend_labels());
        let client = Peer { address: self.way.source, pod: None };
        let name = format!("lb-{}-{}", self.port.protocol, self.port.port).to_lowercase();
        let port = TargetPort {
            protocol: self.port.protocol,
            number: Some(self.port.port.into()),
            name: Some(&name),
        };
        // A pod's own node may always reach it.
        let inbound = self
            .blocker(&self.svclb(), Direction::Ingress, &client, &port)
            .filter(|_| self.way.via != Via::Localhost);
        let backend = self.peer(&key.namespace, &labels);
        inbound.or_else(|| self.blocker(&self.svclb(), Direction::Egress, &backend, &self.target()))
    }

    /// A policy that keeps the svclb pod out of the backends.
    pub fn of_backends(&self) -> Option<&'a Key> {
        let (key, labels) = (self.service.key(), self.backend_labels());
        self.blocker(
            &self.peer(&key.namespace, &labels),
            Direction::Ingress,
            &self.svclb(),
            &self.target(),
        )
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

    fn svclb(&self) -> Peer<'a> {
        self.peer(&self.pod.key.namespace, &self.pod.template.labels)
    }

    /// A pod, with an address from the node's pod range.
    fn peer<'p>(&self, namespace: &'p str, labels: &'p Labels) -> Peer<'p> {
        let node = &self.store.nodes[self.way.node];
        let address =
            match (self.way.source, node.pod_cidrs.iter().find(|it| it.addr().is_ipv6())) {
                (IpAddr::V4(_), _) => bridge_address(node),
                (_, range) => range
                    .map_or(Ipv6Addr::new(0xfd00, 0x42, 0, 0, 0, 0, 0, 1).into(), |it| it.addr()),
            };
        let mut namespace_labels =
            self.store.namespaces.get(namespace).cloned().unwrap_or_default();
        namespace_labels.insert("kubernetes.io/metadata.name".into(), namespace.into());
        Peer { address, pod: Some(PeerPod { namespace, namespace_labels, labels }) }
    }

    /// Those of a pod that the Service selects, else the selector's.
    fn backend_labels(&self) -> Labels {
        let known = self.store.backend_labels.get(&self.service.key());
        known.or(self.service.spec().selector.as_ref()).cloned().unwrap_or_default()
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
