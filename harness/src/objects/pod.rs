//! What the model keeps of a Pod. A dump may hold tens of thousands.

use std::net::IpAddr;
use std::sync::LazyLock;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1 as core;

use super::distribution::Distribution;
use super::key::{Key, Labels};
use super::port::{HostPort, Port};

/// A Pod of the input that has not finished.
#[derive(Clone, Debug)]
pub struct Pod {
    /// Its namespace and name.
    pub key: Key,
    /// Its labels.
    pub labels: Labels,
    /// The DaemonSet that owns it.
    pub daemon_set: Option<Key>,
    /// The node that it is scheduled on.
    pub node: Option<String>,
    /// That node's addresses.
    pub host_ips: Vec<IpAddr>,
    /// Whether it is Ready, or has no status that says otherwise.
    pub ready: bool,
    /// The ports that it holds, or waits for.
    pub host_ports: Vec<Port>,
    /// The same, with their addresses.
    pub claims: Vec<HostPort>,
    /// klipper-lb's image, if it runs that.
    pub klipper_image: Option<String>,
    /// Where it may be scheduled, if it is not yet.
    pub placement: Option<Box<core::PodSpec>>,
}

impl Pod {
    pub(super) fn new(pod: core::Pod) -> Option<Self> {
        let (spec, status) = (pod.spec.unwrap_or_default(), pod.status.unwrap_or_default());
        if matches!(status.phase.as_deref(), Some("Succeeded" | "Failed")) {
            return None;
        }
        let key = Key::of(&pod.metadata);
        let owner =
            pod.metadata.owner_references.iter().flatten().find(|owner| owner.kind == "DaemonSet");
        let host_ips =
            status.host_ip.iter().chain(status.host_ips.iter().flatten().map(|it| &it.ip));
        let mut host_ips: Vec<IpAddr> =
            host_ips.filter_map(|address| address.parse().ok()).collect();
        host_ips.dedup();
        let node = spec.node_name.clone().filter(|name| !name.is_empty());
        Some(Self {
            daemon_set: owner.map(|owner| Key::new(&key.namespace, &owner.name)),
            key,
            labels: pod.metadata.labels.unwrap_or_default(),
            host_ips,
            ready: !status
                .conditions
                .iter()
                .flatten()
                .any(|it| it.type_ == "Ready" && it.status != "True"),
            host_ports: Port::all_on_host(&spec),
            claims: HostPort::all_of(&spec),
            klipper_image: klipper_image(&spec),
            placement: node
                .is_none()
                .then(|| Box::new(core::PodSpec { containers: Vec::new(), ..spec })),
            node,
        })
    }

    /// The Service that it is an svclb pod of.
    pub fn service(&self) -> Option<Key> {
        Distribution::owner(&self.labels).map(|(_, service)| service)
    }
}

/// The spec of a DaemonSet's pods, or an empty one.
pub(crate) fn pod_spec(daemon_set: &DaemonSet) -> &core::PodSpec {
    static EMPTY: LazyLock<core::PodSpec> = LazyLock::new(core::PodSpec::default);
    daemon_set.spec.as_ref().and_then(|spec| spec.template.spec.as_ref()).unwrap_or(&EMPTY)
}

/// The image of the first container that has klipper-lb's env.
pub(crate) fn klipper_image(spec: &core::PodSpec) -> Option<String> {
    let is_klipper = |container: &&core::Container| {
        container.env.iter().flatten().any(|variable| variable.name == "DEST_IPS")
    };
    spec.containers.iter().find(is_klipper)?.image.clone()
}
