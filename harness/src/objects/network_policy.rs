//! What a [NetworkPolicy](https://kubernetes.io/docs/concepts/services-networking/network-policies/) allows.

use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::networking::v1::{self as networking, NetworkPolicyPeer, NetworkPolicyPort};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::key::{Key, Labels};
use super::port::Protocol;

/// A NetworkPolicy.
#[derive(Clone, Debug)]
pub struct NetworkPolicy {
    /// Its namespace and name.
    pub key: Key,
    spec: networking::NetworkPolicySpec,
}

/// Seen from the pod that a policy selects.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Ingress,
    Egress,
}

/// One end of a connection.
pub(crate) struct Peer<'a> {
    pub address: IpAddr,
    /// `None` outside the cluster.
    pub pod: Option<PeerPod<'a>>,
}

pub(crate) struct PeerPod<'a> {
    pub namespace: &'a str,
    pub namespace_labels: Labels,
    pub labels: &'a Labels,
}

/// The port that a connection goes to, as far as it is known.
pub(crate) struct TargetPort<'a> {
    pub protocol: Protocol,
    pub number: Option<i32>,
    pub name: Option<&'a str>,
}

impl NetworkPolicy {
    pub(super) fn new(policy: networking::NetworkPolicy) -> Self {
        Self { key: Key::of(&policy.metadata), spec: policy.spec.unwrap_or_default() }
    }

    /// Whether it makes a pod refuse all that no policy allows.
    pub(crate) fn isolates(&self, pod: &PeerPod<'_>, direction: Direction) -> bool {
        let types = self.spec.policy_types.as_deref().unwrap_or_default();
        let applies = match direction {
            Direction::Ingress => types.is_empty() || types.iter().any(|it| it == "Ingress"),
            Direction::Egress if types.is_empty() => {
                self.spec.egress.iter().flatten().next().is_some()
            }
            Direction::Egress => types.iter().any(|it| it == "Egress"),
        };
        applies
            && pod.namespace == self.key.namespace
            && selects(self.spec.pod_selector.as_ref(), pod.labels)
    }

    /// Whether it would select the pod if that had more labels than are known.
    pub(crate) fn may_select(&self, pod: &PeerPod<'_>) -> bool {
        let mut selector = self.spec.pod_selector.clone().unwrap_or_default();
        selector
            .match_labels
            .iter_mut()
            .for_each(|it| it.retain(|key, _| pod.labels.contains_key(key)));
        if let Some(requirements) = &mut selector.match_expressions {
            requirements.retain(|it| pod.labels.contains_key(&it.key));
        }
        pod.namespace == self.key.namespace && selects(Some(&selector), pod.labels)
    }

    /// The ranges that it lets in to the pods of a namespace with these labels.
    pub(crate) fn ranges_admitted_to(&self, namespace: &str, labels: &Labels) -> Vec<IpNet> {
        let applies =
            namespace == self.key.namespace && selects(self.spec.pod_selector.as_ref(), labels);
        let rules = self.spec.ingress.iter().flatten().filter(|_| applies);
        let peers = rules.flat_map(|rule| rule.from.iter().flatten());
        peers.filter_map(|peer| peer.ip_block.as_ref()?.cidr.parse().ok()).collect()
    }

    pub(crate) fn allows(
        &self,
        direction: Direction,
        other: &Peer<'_>,
        port: &TargetPort<'_>,
    ) -> bool {
        let rule = |peers: &Option<Vec<NetworkPolicyPeer>>,
                    ports: &Option<Vec<NetworkPolicyPort>>| {
            none_or_any(peers, |peer| self.is_peer(peer, other))
                && none_or_any(ports, |it| is_port(it, port))
        };
        match direction {
            Direction::Ingress => {
                self.spec.ingress.iter().flatten().any(|it| rule(&it.from, &it.ports))
            }
            Direction::Egress => {
                self.spec.egress.iter().flatten().any(|it| rule(&it.to, &it.ports))
            }
        }
    }

    fn is_peer(&self, peer: &NetworkPolicyPeer, other: &Peer<'_>) -> bool {
        let holds =
            |cidr: &String| cidr.parse::<IpNet>().is_ok_and(|it| it.contains(&other.address));
        if let Some(block) = &peer.ip_block {
            return holds(&block.cidr) && !block.except.iter().flatten().any(holds);
        }
        other.pod.as_ref().is_some_and(|pod| {
            let in_namespace = match &peer.namespace_selector {
                Some(selector) => selects(Some(selector), &pod.namespace_labels),
                None => pod.namespace == self.key.namespace,
            };
            in_namespace && selects(peer.pod_selector.as_ref(), pod.labels)
        })
    }
}

fn none_or_any<T>(list: &Option<Vec<T>>, test: impl Fn(&T) -> bool) -> bool {
    list.as_ref().is_none_or(|list| list.is_empty() || list.iter().any(test))
}

/// A name and a number that cannot be compared are taken to agree.
fn is_port(rule: &NetworkPolicyPort, port: &TargetPort<'_>) -> bool {
    rule.protocol.as_deref().unwrap_or("TCP") == port.protocol.to_string()
        && match &rule.port {
            None => true,
            Some(IntOrString::Int(first)) => port
                .number
                .is_none_or(|it| (*first..=rule.end_port.unwrap_or(*first)).contains(&it)),
            Some(IntOrString::String(name)) => port.name.is_none_or(|it| it == name),
        }
}

pub(crate) fn selects(selector: Option<&LabelSelector>, labels: &Labels) -> bool {
    let Some(selector) = selector else { return true };
    selector.match_labels.iter().flatten().all(|(key, value)| labels.get(key) == Some(value))
        && selector
            .match_expressions
            .iter()
            .flatten()
            .all(|it| holds(&it.operator, &it.values, labels.get(&it.key)))
}

/// One requirement of a selector, of pods or of nodes.
pub(crate) fn holds(operator: &str, values: &Option<Vec<String>>, value: Option<&String>) -> bool {
    let listed = values.iter().flatten().any(|listed| Some(listed) == value);
    match operator {
        "In" => listed,
        "NotIn" => !listed,
        "DoesNotExist" => value.is_none(),
        _ => value.is_some(),
    }
}
