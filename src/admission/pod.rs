//! Reads a listed svclb pod.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{Container, ContainerPort, Pod};

use crate::model::keys;
use crate::model::keyword::Keyword;
use crate::model::names::Distribution;
use crate::model::net::{Port, Protocol, to_port};
use crate::model::pod::DataPlane;
use crate::model::service::Service;

/// A Ready svclb pod. No other matters to a Service's review.
pub struct ReadyPod {
    /// Its Service's.
    pub namespace: String,
    pub name: String,
    /// Whether it forwards nothing.
    pub is_idle: bool,
    /// Its ports, on the addresses that it names or else on its node's own. None if it is going.
    pub holds: Vec<(IpAddr, (Protocol, Port))>,
}

impl ReadyPod {
    pub fn is_of(&self, service: &Service) -> bool {
        service.identity.key() == (&self.namespace, &self.name)
    }
}

pub fn read(pod: &Pod, distribution: Distribution) -> Option<ReadyPod> {
    let (status, label) = (pod.status.as_ref()?, |key| pod.metadata.labels.as_ref()?.get(key));
    status.conditions.iter().flatten().find(|it| it.type_ == "Ready" && it.status == "True")?;
    let containers = || pod.spec.iter().flat_map(|spec| &spec.containers);
    // A command replaces klipper-lb's own, whoever put it there.
    let sleeps = |it: &Container| it.name.starts_with("lb-") && it.command.is_some();
    let of_its_node = Vec::from_iter(status.host_ips.iter().flatten().map(|host| &host.ip));
    let held = |entry: &ContainerPort| {
        let port = (Protocol::parse(entry.protocol.as_ref()?).ok()?, to_port(entry.host_port?)?);
        let addresses = entry.host_ip.as_ref().map_or(of_its_node.clone(), |named| vec![named]);
        Some(Vec::from_iter(addresses.into_iter().filter_map(|it| Some((it.parse().ok()?, port)))))
    };
    let entries = containers().flat_map(|container| container.ports.iter().flatten());
    let entries = entries.filter(|_| pod.metadata.deletion_timestamp.is_none());
    Some(ReadyPod {
        namespace: label(distribution.service_namespace_label)?.clone(),
        name: label(distribution.service_name_label)?.clone(),
        is_idle: label(keys::DATA_PLANE).is_some_and(|it| it == DataPlane::Reserve.as_str())
            || containers().any(sleeps),
        holds: entries.filter_map(held).flatten().collect(),
    })
}
