//! From Kubernetes' objects to the little that is kept of each. `None` is an object of no interest.

use std::net::IpAddr;

use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value};
use svclb_policy::keys::HELD;

use crate::Settings;
use crate::model::cluster::{IpMode, Node, Pod, Port, Protocol, Service, Slice};
use crate::model::host::Family;

pub fn service(service: core::Service, _own_node: &str) -> Option<Service> {
    let spec = service.spec?;
    // The policy never sees a Service with a class, so its owner could write any annotation.
    if spec.type_.as_deref() != Some("LoadBalancer") || spec.load_balancer_class.is_some() {
        return None;
    }
    let (held, _ports) = service.metadata.annotations.as_ref()?.get(HELD)?.split_once(" on ")?;
    let held = addresses(held.split(','));
    let grant = |entry: core::LoadBalancerIngress| {
        let address = entry.ip?.parse().ok().filter(|address| held.contains(address))?;
        let is_proxy = entry.ip_mode.as_deref() == Some("Proxy");
        Some((address, if is_proxy { IpMode::Proxy } else { IpMode::Vip }))
    };
    let ingress = service.status?.load_balancer?.ingress?;
    let mut granted = Vec::from_iter(ingress.into_iter().filter_map(grant));
    granted.sort_by_key(|(address, _)| *address);
    granted.dedup_by_key(|(address, _)| *address);
    let ports = spec.ports.iter().flatten().filter_map(|it| port(it.port, it.protocol.as_deref()));
    (!granted.is_empty()).then(|| Service {
        uid: service.metadata.uid.unwrap_or_default(),
        is_local: spec.external_traffic_policy.as_deref() == Some("Local"),
        ports: ports.collect(),
        granted,
    })
}

pub fn slice(slice: EndpointSlice, own_node: &str) -> Option<Slice> {
    let name = label(&slice.metadata, "kubernetes.io/service-name")?;
    let service = format!("{}/{name}", slice.metadata.namespace.as_ref()?);
    let mut endpoints = slice.endpoints.iter().flatten();
    if service == "default/kubernetes" {
        return Some(Slice::ApiServers(addresses(endpoints.flat_map(|it| &it.addresses))));
    }
    let here = endpoints.find(|endpoint| {
        let is_ready = endpoint.conditions.as_ref().and_then(|it| it.ready).unwrap_or(true);
        is_ready && endpoint.node_name.as_deref() == Some(own_node)
    })?;
    Some(Slice::Backend { service, family: Family::of(*addresses(&here.addresses).first()?) })
}

pub fn node(node: core::Node, _own_node: &str) -> Option<Node> {
    let all = node.status?.addresses?;
    let of_kind = |kind| addresses(all.iter().filter(|it| it.type_ == kind).map(|it| &it.address));
    Some(Node {
        uid: node.metadata.uid.unwrap_or_default(),
        labels: node.metadata.labels.unwrap_or_default(),
        internal: of_kind("InternalIP"),
        external: of_kind("ExternalIP"),
    })
}

pub fn pod(pod: core::Pod, _own_node: &str) -> Option<Pod> {
    let service = ["k3s", "rke2"].iter().find_map(|distribution| {
        let part =
            |it| label(&pod.metadata, &format!("svccontroller.{distribution}.cattle.io/{it}"));
        Some(format!("{}/{}", part("svcnamespace")?, part("svcname")?))
    })?;
    let (spec, status) = (pod.spec?, pod.status?);
    let is_ready = status.conditions?.iter().any(|it| it.type_ == "Ready" && it.status == "True");
    let ports = spec.containers.iter().flat_map(|container| container.ports.iter().flatten());
    // ServiceLB gives each the same number inside the pod.
    let host_ports = ports.filter_map(|it| port(it.host_port?, it.protocol.as_deref()));
    (is_ready && pod.metadata.deletion_timestamp.is_none()).then(|| Pod {
        service,
        addresses: addresses(status.pod_ips.iter().flatten().map(|it| &it.ip)),
        host_ports: host_ports.collect(),
    })
}

pub fn policy(policy: Value, _own_node: &str) -> Option<Map<String, Value>> {
    Some(Settings::part_of(&policy["spec"]["settings"]))
}

pub fn key(secret: core::Secret, _own_node: &str) -> Option<String> {
    String::from_utf8(secret.data?.remove("key")?.0).ok().filter(|key| !key.trim().is_empty())
}

fn label<'a>(metadata: &'a ObjectMeta, key: &str) -> Option<&'a String> {
    metadata.labels.as_ref()?.get(key)
}

fn addresses(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<IpAddr> {
    texts.into_iter().filter_map(|text| text.as_ref().trim().parse().ok()).collect()
}

fn port(number: i32, protocol: Option<&str>) -> Option<Port> {
    let protocol = match protocol {
        None | Some("TCP") => Protocol::Tcp,
        Some("UDP") => Protocol::Udp,
        Some("SCTP") => Protocol::Sctp,
        Some(_) => return None,
    };
    Some(Port { protocol, number: number.try_into().ok()? })
}
