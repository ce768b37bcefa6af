//! What the API server holds.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{Container, PodSpec, PodTemplateSpec};
use serde_json::{Value, json};
use svclb_policy::{Listed, keys};

use super::kubelet::{self, Program};
use crate::host::{ListCache, Lookups, ParsedServices, Selector, api_service};
use crate::objects::{
    Distribution, Endpoints, HostPort, Key, Labels, NetworkPolicy, Node, Port, Service, Typed,
};

/// An index into [`Store::nodes`].
pub type NodeId = usize;
/// Counts up, so a lower one is older.
pub type PodId = u64;
/// Counts up, so the older DaemonSet gets a contested port.
pub type DaemonId = u64;

/// The stored objects.
#[derive(Clone, Default)]
pub struct Store {
    /// The nodes, in the order that they joined.
    pub nodes: Vec<Node>,
    /// All Services.
    pub services: BTreeMap<Key, Arc<Service>>,
    /// The DaemonSets that have host ports.
    pub daemon_sets: BTreeMap<Key, Arc<Typed<DaemonSet>>>,
    /// The ready endpoints, by Service.
    pub endpoints: BTreeMap<Key, Endpoints>,
    /// The pods that have host ports.
    pub pods: BTreeMap<PodId, Pod>,
    pub(super) node_ids: HashMap<String, NodeId>,
    pub(crate) network_policies: BTreeMap<Key, NetworkPolicy>,
    /// The labels of namespaces, and of one pod behind each Service, where the input has them.
    pub(crate) namespaces: HashMap<String, Labels>,
    pub(crate) backend_labels: HashMap<Key, Labels>,
    /// Several pods may hold one port, on different addresses.
    pub(super) host_ports: HashMap<(NodeId, Port), Vec<PodId>>,
    pub(super) pod_lists: Arc<ListCache>,
    parsed_services: Arc<ParsedServices>,
    /// The Services at each of the last reviews. policy-server's watch has got as far as the oldest.
    pub(super) watched: VecDeque<BTreeMap<Key, Arc<Service>>>,
}

impl Store {
    /// Finds a node by its name.
    pub fn node_id(&self, name: &str) -> Option<NodeId> {
        self.node_ids.get(name).copied()
    }

    /// A pod that holds a port on a node, on any address.
    pub fn holder(&self, node: NodeId, port: Port) -> Option<&Pod> {
        self.holders(node, HostPort { port, address: None }).next()
    }

    /// The pods of a node that stand in the way of this claim, or would get a request to it.
    pub fn holders(&self, node: NodeId, wanted: HostPort) -> impl Iterator<Item = &Pod> {
        let pods = self.host_ports.get(&(node, wanted.port)).into_iter().flatten();
        pods.map(|id| &self.pods[id])
            .filter(move |pod| pod.claims.iter().any(|it| it.clashes_with(wanted)))
    }

    /// The Pod Security level of a namespace, if it is one that admits no pod with a hostPort.
    pub(crate) fn level_against_host_ports(&self, namespace: &str) -> Option<&str> {
        let level = self.namespaces.get(namespace)?.get("pod-security.kubernetes.io/enforce")?;
        (level != "privileged").then_some(level)
    }

    /// The labels of a pod that a Service selects, else its selector's.
    pub(crate) fn labels_behind<'a>(&'a self, service: &'a Service) -> Option<&'a Labels> {
        self.backend_labels.get(&service.key()).or(service.spec().selector.as_ref())
    }

    /// Whether a Service has a ready endpoint on a node.
    pub fn has_endpoint_on(&self, service: &Key, node: NodeId) -> bool {
        self.endpoints
            .get(service)
            .is_some_and(|endpoints| endpoints.nodes.contains(&self.nodes[node].name))
    }
}

/// A pod.
#[derive(Clone)]
pub struct Pod {
    /// Its namespace and name.
    pub key: Key,
    /// What it runs.
    pub template: Arc<Template>,
    /// Its node, or while it is Pending the only node that it may get.
    pub node: Option<NodeId>,
    /// How far it got.
    pub state: PodState,
    pub(crate) claims: Arc<[HostPort]>,
    pub(super) daemon: Option<DaemonId>,
}

impl Pod {
    pub(super) fn pending(
        key: Key,
        template: Arc<Template>,
        node: Option<NodeId>,
        daemon: Option<DaemonId>,
    ) -> Self {
        let claims = HostPort::all_of(&template.spec).into();
        Self { key, template, node, state: PodState::Pending, claims, daemon }
    }

    /// `Service ns/name` for an svclb pod, else `pod ns/name`.
    pub fn describe(&self) -> String {
        match &self.template.service {
            Some(service) => format!("Service {service}"),
            None => format!("pod {}", self.key),
        }
    }
}

/// How far a pod got.
#[derive(Clone, Debug, PartialEq)]
pub enum PodState {
    /// It has no node.
    Pending,
    /// It holds its ports, and has not started.
    Scheduled,
    /// It holds its ports, and cannot start for this reason.
    Failing(String),
    /// It runs.
    Ready,
}

/// What the pods of one revision share.
pub struct Template {
    /// The pods' labels.
    pub labels: Labels,
    /// The pods' spec.
    pub spec: PodSpec,
    /// The ports that each pod needs on its node.
    pub host_ports: Vec<Port>,
    /// The Service, if these are svclb pods.
    pub service: Option<Key>,
    /// What answers on each port of an svclb pod, or why it does not start.
    pub programs: Result<BTreeMap<Port, Program>, String>,
}

impl Template {
    /// Works out what pods of this template would do.
    pub fn new(template: &PodTemplateSpec) -> Self {
        let labels = template
            .metadata
            .as_ref()
            .and_then(|metadata| metadata.labels.clone())
            .unwrap_or_default();
        let spec = template.spec.clone().unwrap_or_default();
        let service = Distribution::owner(&labels).map(|(_, service)| service);
        let programs =
            if service.is_some() { kubelet::programs(template) } else { Ok(BTreeMap::new()) };
        Self { host_ports: Port::all_on_host(&spec), labels, spec, service, programs }
    }

    /// The template of a DaemonSet.
    pub fn of(daemon_set: &DaemonSet) -> Self {
        Self::new(
            daemon_set.spec.as_ref().map_or(&PodTemplateSpec::default(), |spec| &spec.template),
        )
    }

    /// The value of the policy's data-plane label.
    pub fn data_plane(&self) -> Option<&str> {
        self.labels.get(keys::DATA_PLANE).map(String::as_str)
    }

    /// What its `lb-*` containers hold: added capabilities, `root`, and forwarding `sysctls`.
    pub fn privileges(&self) -> BTreeSet<String> {
        let mut privileges = BTreeSet::new();
        for container in kubelet::lb_containers(&self.spec) {
            let context = container.security_context.clone().unwrap_or_default();
            privileges.extend(
                context.capabilities.and_then(|capabilities| capabilities.add).unwrap_or_default(),
            );
            let root_image = container
                .image
                .as_ref()
                .is_some_and(|image| image.contains("klipper-lb") || image.contains("busybox"));
            privileges.extend(
                context.run_as_user.map_or(root_image, |user| user == 0).then(|| "root".to_owned()),
            );
        }
        let mut sysctls =
            self.spec.security_context.iter().flat_map(|context| context.sysctls.iter().flatten());
        privileges.extend(
            sysctls.any(|sysctl| sysctl.name.contains("forward")).then(|| "sysctls".to_owned()),
        );
        privileges
    }

    /// The addresses that its host ports are on. None means all.
    pub fn addresses(&self) -> BTreeSet<IpAddr> {
        let entries = kubelet::lb_containers(&self.spec).flat_map(|it| it.ports.iter().flatten());
        entries.filter_map(|entry| entry.host_ip.as_ref()?.parse().ok()).collect()
    }

    /// Whether the policy keeps its pods off every node, because the Service has no address.
    pub fn answers_nowhere(&self) -> bool {
        self.spec.node_selector.as_ref().is_some_and(|it| it.contains_key(keys::HAS_NO_ADDRESS))
    }

    /// Whether the policy keeps its pods off every node, because kube-proxy alone serves the Service.
    pub(crate) fn needs_no_pod(&self) -> bool {
        self.spec.node_selector.as_ref().is_some_and(|it| it.contains_key(keys::NEEDS_NO_POD))
    }

    /// Whether its ports are on every address of the nodes.
    pub(crate) fn listens_everywhere(&self) -> bool {
        self.addresses().is_empty() && !self.answers_nowhere()
    }

    /// The images of its containers.
    pub fn images(&self) -> impl Iterator<Item = &str> {
        self.spec.containers.iter().filter_map(|container| container.image.as_deref())
    }
}

impl Lookups for Store {
    fn list_cache(&self) -> Option<&ListCache> {
        Some(&self.pod_lists)
    }

    fn parsed_services(&self, query: &[u8]) -> Option<Vec<Listed>> {
        self.parsed_services.list(self.watched.front().unwrap_or(&self.services).values(), query)
    }

    fn get(&self, kind: &str, namespace: &str, name: &str) -> Result<Cow<'_, Value>> {
        ensure!(kind == "Service", "the model cannot get a {kind}");
        let is_ipv6 =
            self.nodes.first().and_then(|node| node.internal.first()).is_some_and(IpAddr::is_ipv6);
        let service = self.services.get(&Key::new(namespace, name));
        service
            .map(|service| Cow::Borrowed(&service.json))
            .or_else(|| {
                api_service(namespace, name, if is_ipv6 { "fd00:43::1" } else { "10.43.0.1" })
            })
            .with_context(|| format!("cannot find Service {namespace}/{name}"))
    }

    fn list(&self, kind: &str, namespace: &str, selector: &Selector) -> Result<Vec<Value>> {
        if kind == "Service" {
            let services = self.watched.front().unwrap_or(&self.services).iter();
            let own = services.filter(|(key, _)| [&*key.namespace, ""].contains(&namespace));
            let own = own.map(|(_, service)| &service.json);
            let is_selected =
                |it: &&Value| selector.matches(|key| it["metadata"]["labels"][key].as_str());
            return Ok(own.filter(is_selected).cloned().collect());
        }
        ensure!(kind == "Pod", "the model cannot list {kind}s");
        let selected = |pod: &&Pod| {
            pod.key.namespace == namespace
                && selector.matches(|key| pod.template.labels.get(key).map(String::as_str))
        };
        // A list can be long, so only what tells one kind of pod from another is written out.
        let container = |it: &Container| json!({"name": it.name, "image": it.image, "command": it.command, "ports": it.ports});
        let render = |pod: &Pod| {
            let ready = if pod.state == PodState::Ready { "True" } else { "False" };
            let addresses = pod.node.iter().flat_map(|node| &self.nodes[*node].internal);
            let host_ips: Value = addresses.map(|address| json!({"ip": address})).collect();
            json!({
                "metadata": {"name": pod.key.name, "namespace": namespace, "labels": pod.template.labels},
                "spec": {"containers": pod.template.spec.containers.iter().map(container).collect::<Value>()},
                "status": {"conditions": [{"type": "Ready", "status": ready}], "hostIPs": host_ips},
            })
        };
        Ok(self.pods.values().filter(selected).map(render).collect())
    }
}
