//! The questions that the model asks of a Service.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;
use k8s_openapi::api::core::v1::{self as core, LoadBalancerIngress, ServiceSpec};
use svclb_policy::keys;

use super::key::Key;
use super::port::Port;
use super::typed::Typed;

/// A Service.
pub type Service = Typed<core::Service>;

fn addresses(texts: &Option<Vec<String>>) -> Vec<IpAddr> {
    texts.iter().flatten().filter_map(|text| text.parse().ok()).collect()
}

impl Service {
    /// Its namespace and name.
    pub fn key(&self) -> Key {
        Key::of(&self.metadata)
    }

    /// Its spec, or an empty one.
    pub fn spec(&self) -> &ServiceSpec {
        static EMPTY: LazyLock<ServiceSpec> = LazyLock::new(ServiceSpec::default);
        self.spec.as_ref().unwrap_or(&EMPTY)
    }

    /// One of its annotations.
    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.metadata.annotations.as_ref()?.get(key).map(String::as_str)
    }

    /// The entries of an annotation that is a list.
    pub(crate) fn entries(&self, annotation: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.annotation(annotation).unwrap_or_default().split([',', '\n']).map(str::trim)
    }

    /// The IP addresses that one of its annotations lists.
    pub(crate) fn addresses_in(&self, annotation: &str) -> Vec<IpAddr> {
        self.entries(annotation).filter_map(|entry| entry.parse().ok()).collect()
    }

    /// Whether one of the policy's annotations, such as `tls-ports`, lists this port.
    pub(crate) fn names_port(&self, annotation: &str, port: u16) -> bool {
        let entries = self.entries(&format!("{}{annotation}", keys::PREFIX));
        let mut ports = entries.filter_map(|entry| entry.split(':').next());
        ports.any(|named| named.trim().parse() == Ok(port))
    }

    /// Whether the policy keeps it off the nodes' addresses. The label shows that the policy has
    /// taken the Service, and so has acted on the annotations.
    pub(crate) fn has_left_the_nodes(&self) -> bool {
        let choice = self.annotation(keys::ADDRESSES);
        self.json["metadata"]["labels"][keys::DATA_PLANE].is_string()
            && choice.or(self.annotation(keys::ASSIGNED)).is_some_and(|it| it != "nodes")
    }

    /// Whether the policy or another load balancer has marked the addresses in its status as its own.
    pub(crate) fn has_own_addresses(&self) -> bool {
        let mut annotations = self.metadata.annotations.iter().flatten();
        let is_listed = |pin: &IpAddr| self.listed().any(|it| it.parse() == Ok(*pin));
        self.has_left_the_nodes()
            || annotations.any(|(key, _)| key.ends_with("/ip-allocated-from-pool"))
            || self.annotated_pins().iter().any(is_listed)
    }

    /// Whether the policy has yet to give it an address.
    pub(crate) fn is_pending(&self) -> bool {
        self.annotation(keys::ASSIGNED) == Some("pending")
    }

    /// Whether it is stored and k3s has yet to take it, as while the latch holds k3s back.
    pub(crate) fn is_held_back(&self) -> bool {
        self.metadata.uid.is_some()
            && self.metadata.finalizers.is_none()
            && self.status.is_some()
            && self.ingress().is_empty()
    }

    /// What `loadBalancerIP` and the annotations of MetalLB, kube-vip and Cilium name.
    pub(crate) fn pins(&self) -> Vec<IpAddr> {
        let field = self.spec().load_balancer_ip.iter().filter_map(|it| it.parse().ok());
        field.chain(self.annotated_pins()).collect()
    }

    /// What those annotations name.
    pub(crate) fn annotated_pins(&self) -> Vec<IpAddr> {
        const KEYS: [&str; 5] = [
            "metallb.io/loadBalancerIPs",
            "metallb.universe.tf/loadBalancerIPs",
            "kube-vip.io/loadbalancerIPs",
            "lbipam.cilium.io/ips",
            "io.cilium/lb-ipam-ips",
        ];
        KEYS.into_iter().flat_map(|key| self.addresses_in(key)).collect()
    }

    /// What the policy has given it from `addressPool`.
    pub fn assigned(&self) -> Vec<IpAddr> {
        self.addresses_in(keys::ASSIGNED)
    }

    /// The addresses that the policy has granted it, to listen on or to advertise.
    pub(crate) fn held(&self) -> Vec<IpAddr> {
        let record = self.annotation(keys::HELD).unwrap_or_default();
        record.split([',', ' ']).filter_map(|entry| entry.parse().ok()).collect()
    }

    /// Every address that it names or was given, whether or not it may have it.
    pub(crate) fn chosen_addresses(&self) -> BTreeSet<IpAddr> {
        let pins = self.pins();
        BTreeSet::from_iter(match self.annotation(keys::ADDRESSES).map(str::trim) {
            Some("pool") => self.assigned(),
            Some(_) => self.addresses_in(keys::ADDRESSES),
            None if pins.is_empty() || !self.assigned().is_empty() => self.assigned(),
            None => pins,
        })
    }

    /// Whether its type is LoadBalancer.
    pub fn is_load_balancer(&self) -> bool {
        self.spec().type_.as_deref() == Some("LoadBalancer")
    }

    /// Whether ServiceLB answers it with a DaemonSet.
    pub fn wants_servicelb(&self) -> bool {
        self.is_load_balancer() && self.spec().load_balancer_class.is_none()
    }

    /// Whether `externalTrafficPolicy` is Local.
    pub fn is_local(&self) -> bool {
        self.spec().external_traffic_policy.as_deref() == Some("Local")
    }

    /// Its ports, each with its node port or 0.
    pub fn ports(&self) -> impl Iterator<Item = (Port, i32)> {
        let ports = self.spec().ports.iter().flatten();
        ports.filter_map(|it| {
            Some((Port::new(it.port, it.protocol.as_deref())?, it.node_port.unwrap_or(0)))
        })
    }

    /// Its cluster IPs, in the order of its families.
    pub fn cluster_ips(&self) -> Vec<IpAddr> {
        addresses(&self.spec().cluster_ips)
    }

    /// `spec.externalIPs`.
    pub fn external_ips(&self) -> Vec<IpAddr> {
        addresses(&self.spec().external_ips)
    }

    /// Whether it has the family of this address.
    pub fn has_family_of(&self, address: IpAddr) -> bool {
        let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
        self.spec().ip_families.iter().flatten().any(|own| own == family)
    }

    /// `spec.loadBalancerSourceRanges`, which is all that kube-proxy enforces.
    pub fn source_ranges(&self) -> Vec<IpNet> {
        let ranges = self.spec().load_balancer_source_ranges.iter().flatten();
        ranges.filter_map(|range| range.trim().parse().ok()).collect()
    }

    /// The source ranges that reach the svclb pod: the field's, else the annotation's.
    pub fn pod_source_ranges(&self) -> Result<Vec<IpNet>, String> {
        const KEY: &str = "service.beta.kubernetes.io/load-balancer-source-ranges";
        let ranges = self.source_ranges();
        match self
            .annotation(KEY)
            .map(str::trim)
            .filter(|text| ranges.is_empty() && !text.is_empty())
        {
            Some(text) => {
                let parsed: Result<_, _> =
                    text.split(',').map(|range| range.trim().parse()).collect();
                parsed.map_err(|_| format!("{KEY} is {text:?}: expected CIDRs separated by commas"))
            }
            None => Ok(ranges),
        }
    }

    /// Each address or host name in its status.
    pub fn listed(&self) -> impl Iterator<Item = &str> {
        self.ingress().iter().filter_map(|entry| entry.ip.as_deref().or(entry.hostname.as_deref()))
    }

    /// Whether `internalTrafficPolicy` is Local.
    pub fn is_internally_local(&self) -> bool {
        self.spec().internal_traffic_policy.as_deref() == Some("Local")
    }

    /// `status.loadBalancer.ingress`.
    pub fn ingress(&self) -> &[LoadBalancerIngress] {
        let ingress = || self.status.as_ref()?.load_balancer.as_ref()?.ingress.as_deref();
        ingress().unwrap_or_default()
    }
}
