//! Kubernetes objects, reduced to what the model needs. Services and DaemonSets keep their JSON
//! too, because the policy must see every field.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::ops::Deref;
use std::str::FromStr;

use ipnet::IpNet;
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::service::Service;
use crate::cluster::{Distribution, validation};
use crate::input::{FromManifest, Invalid, typed};

mod service;

/// Labels or annotations.
pub type Labels = BTreeMap<String, String>;

/// A namespace and a name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub struct Key {
    /// `default`, unless given.
    pub namespace: String,
    /// The object's name.
    pub name: String,
}

impl Key {
    /// The key of an object.
    pub fn of(metadata: &ObjectMeta) -> Self {
        let namespace = metadata.namespace.as_deref().filter(|namespace| !namespace.is_empty());
        Self::new(namespace.unwrap_or("default"), metadata.name.as_deref().unwrap_or_default())
    }

    /// A key from its parts.
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        let (namespace, name) = text.split_once('/').unwrap_or(("default", text));
        Self::new(namespace, name)
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.to_string()
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// An object's JSON, and a typed view of it.
#[derive(Clone, Debug)]
pub struct Typed<T> {
    /// Every field, known or not.
    pub json: Value,
    view: T,
}

impl<T: DeserializeOwned> Typed<T> {
    /// Fails on a field of the wrong type.
    pub fn new(json: Value) -> Result<Self, Invalid> {
        Ok(Self { view: typed(&json)?, json })
    }
}

impl<T> Deref for Typed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.view
    }
}

/// The protocol of a port.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "UPPERCASE")]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Protocol {
    #[default]
    Tcp,
    Udp,
    Sctp,
}

impl Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A port and its protocol: what two pods on a node cannot share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Port {
    /// From 1 to 65535.
    pub port: u16,
    /// TCP, unless given.
    pub protocol: Protocol,
}

impl Port {
    /// `None` if the API server would refuse it.
    pub fn new(port: i32, protocol: Option<&str>) -> Option<Self> {
        let protocol = match protocol {
            None | Some("" | "TCP") => Protocol::Tcp,
            Some("UDP") => Protocol::Udp,
            Some("SCTP") => Protocol::Sctp,
            Some(_) => return None,
        };
        Some(Self { port: u16::try_from(port).ok().filter(|port| *port > 0)?, protocol })
    }

    /// The host ports of one container of a pod.
    pub fn on_host<'a>(
        pod: &'a core::PodSpec,
        container: &'a core::Container,
    ) -> impl Iterator<Item = Self> + 'a {
        container.ports.iter().flatten().filter_map(|port| {
            let number =
                if pod.host_network == Some(true) { port.container_port } else { port.host_port? };
            Self::new(number, port.protocol.as_deref())
        })
    }

    /// The host ports of a pod.
    pub fn all_on_host(pod: &core::PodSpec) -> Vec<Self> {
        pod.containers.iter().flat_map(|container| Self::on_host(pod, container)).collect()
    }
}

impl Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.port, self.protocol)
    }
}

/// An object that matters to the model.
#[derive(Clone)]
#[expect(missing_docs, reason = "each holds the kind that it names")]
pub enum Object {
    Node(Box<Node>),
    Service(Box<Service>),
    DaemonSet(Box<Typed<DaemonSet>>),
    Pod(Box<Pod>),
    /// An EndpointSlice, by its Service.
    Endpoints(Key, Endpoints),
}

impl FromManifest for Object {
    fn from_manifest(kind: &str, mut json: Value) -> Result<Option<Self>, Invalid> {
        // A template leaves `key:` where a value is unset, and Go reads that as an empty string.
        for map in ["/metadata/labels", "/metadata/annotations"] {
            let values = json
                .pointer_mut(map)
                .and_then(Value::as_object_mut)
                .into_iter()
                .flat_map(|map| map.values_mut());
            values.filter(|value| value.is_null()).for_each(|value| *value = "".into());
        }
        if kind != "EndpointSlice" && json["metadata"]["name"].is_null() {
            // Such an object is a Helm hook or the like, and is not in the cluster yet.
            let generated = json["metadata"]["generateName"].is_string();
            return if generated && kind != "Service" {
                Ok(None)
            } else {
                Err(Invalid::new("metadata.name", "expected a name"))
            };
        }
        Ok(match kind {
            "Node" => Some(Self::Node(Box::new(Node::new(typed(&json)?)?))),
            "Service" => {
                let service = Service::new(json)?;
                validation::service(&service)?;
                Some(Self::Service(Box::new(service)))
            }
            "DaemonSet" => Some(Self::DaemonSet(Box::new(Typed::new(json)?))),
            "Pod" => Pod::new(typed(&json)?).map(|pod| Self::Pod(Box::new(pod))),
            _ => Endpoints::of_slice(&typed(&json)?)
                .map(|(service, endpoints)| Self::Endpoints(service, endpoints)),
        })
    }
}

/// A Node.
#[derive(Clone, Debug, Default)]
pub struct Node {
    /// Its name.
    pub name: String,
    /// Its labels.
    pub labels: Labels,
    /// Its InternalIPs. The first is `status.hostIP`.
    pub internal: Vec<IpAddr>,
    /// Its ExternalIPs.
    pub external: Vec<IpAddr>,
    /// Its taints.
    pub taints: Vec<core::Taint>,
    /// Whether its kubelet is away.
    pub not_ready: bool,
    /// The ranges of its pods.
    pub pod_cidrs: Vec<IpNet>,
    /// The kubelet's version, such as `v1.33.4+k3s1`.
    pub version: String,
    /// Which of the two left its command line on the node.
    pub distribution: Option<Distribution>,
    /// The words of the command line that k3s or RKE2 was started with, split at `=` too.
    pub args: Vec<String>,
}

impl Node {
    fn new(node: core::Node) -> Result<Self, Invalid> {
        let (spec, status) = (node.spec.unwrap_or_default(), node.status.unwrap_or_default());
        let addresses = |kind: &str| {
            let of_kind = status
                .addresses
                .iter()
                .flatten()
                .enumerate()
                .filter(|(_, address)| address.type_ == kind);
            of_kind
                .map(|(index, it)| {
                    parse(
                        &it.address,
                        &format!("status.addresses.{index}.address"),
                        "an IP address",
                    )
                })
                .collect::<Result<_, _>>()
        };
        let annotations = node.metadata.annotations.unwrap_or_default();
        let args_of =
            |it: Distribution| Some((it, annotations.get(&format!("{}.io/node-args", it.name()))?));
        let (distribution, args) =
            [Distribution::K3s, Distribution::Rke2].into_iter().find_map(args_of).unzip();
        let args: Vec<String> =
            args.and_then(|args| serde_json::from_str(args).ok()).unwrap_or_default();
        Ok(Self {
            name: node.metadata.name.unwrap_or_default(),
            labels: node.metadata.labels.unwrap_or_default(),
            internal: addresses("InternalIP")?,
            external: addresses("ExternalIP")?,
            taints: spec.taints.unwrap_or_default(),
            not_ready: status
                .conditions
                .iter()
                .flatten()
                .any(|it| it.type_ == "Ready" && it.status != "True"),
            pod_cidrs: spec
                .pod_cidr
                .iter()
                .chain(spec.pod_cidrs.iter().flatten())
                .filter_map(|cidr| cidr.parse().ok())
                .collect(),
            version: status.node_info.map(|info| info.kubelet_version).unwrap_or_default(),
            distribution,
            args: args.iter().flat_map(|arg| arg.split('=')).map(String::from).collect(),
        })
    }

    /// The value of a flag in [`Self::args`], which may be a flag within a flag: `proxy-mode`.
    pub fn arg(&self, flag: &str) -> Option<&str> {
        self.args
            .windows(2)
            .rfind(|pair| pair[0].trim_start_matches('-') == flag)
            .map(|pair| pair[1].as_str())
    }
}

/// Parses the text at `path`.
pub(crate) fn parse<T: FromStr>(text: &str, path: &str, expected: &str) -> Result<T, Invalid> {
    text.trim()
        .parse()
        .map_err(|_| Invalid::new(path, format!("found {text:?}, expected {expected}")))
}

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
    /// klipper-lb's image, if it runs that.
    pub klipper_image: Option<String>,
    /// Where it may be scheduled, if it is not yet.
    pub placement: Option<Box<core::PodSpec>>,
}

impl Pod {
    fn new(pod: core::Pod) -> Option<Self> {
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

/// The image of the first container that has klipper-lb's env.
pub(crate) fn klipper_image(spec: &core::PodSpec) -> Option<String> {
    let is_klipper = |container: &&core::Container| {
        container.env.iter().flatten().any(|variable| variable.name == "DEST_IPS")
    };
    spec.containers.iter().find(is_klipper)?.image.clone()
}

/// A Service's ready endpoints.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Endpoints {
    /// The nodes that have one.
    pub nodes: BTreeSet<String>,
    /// Whether there is one on no node, such as outside the cluster.
    pub elsewhere: bool,
}

impl Endpoints {
    /// One endpoint on each of these nodes.
    pub fn on(nodes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { nodes: nodes.into_iter().map(Into::into).collect(), elsewhere: false }
    }

    fn of_slice(slice: &EndpointSlice) -> Option<(Key, Self)> {
        let name = slice.metadata.labels.as_ref()?.get("kubernetes.io/service-name")?;
        let mut endpoints = Self::default();
        for endpoint in slice.endpoints.iter().flatten() {
            if endpoint.conditions.as_ref().and_then(|conditions| conditions.ready) != Some(false) {
                endpoints.nodes.extend(endpoint.node_name.clone());
                endpoints.elsewhere |= endpoint.node_name.is_none();
            }
        }
        Some((Key { name: name.clone(), ..Key::of(&slice.metadata) }, endpoints))
    }

    /// Whether there is none at all.
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && !self.elsewhere
    }
}
