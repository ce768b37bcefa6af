//! The scenario file. People keep these, so every later release must read every earlier version.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::Taint;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::cluster::Flavor;
use crate::input::{Invalid, objects_in, typed};
use crate::objects::{Distribution, Key, Labels, Manifest, Node, Object, Protocol};
use crate::text::some_of;
use crate::traffic::{Network, Outcome, Source};

const VERSION: u64 = 1;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    #[expect(dead_code, reason = "it is read before all else")]
    version: u64,
    #[serde(default)]
    pub description: String,
    pub cluster: ClusterSpec,
    #[serde(default)]
    pub network: Network,
    #[serde(default)]
    pub settings: Value,
    #[serde(default)]
    pub policy: PolicyState,
    pub deployment: Option<Deployment>,
    pub steps: Vec<Step>,
}

impl Document {
    pub fn new(document: &Value) -> Result<Self, Invalid> {
        if document["version"] != VERSION {
            return Err(Invalid::new(
                "version",
                format!(
                    "found {}, and this release reads scenarios of version {VERSION}: start the \
                     file with the line version: {VERSION}",
                    document["version"]
                ),
            ));
        }
        let mut document: Self = typed(document)?;
        for (index, step) in document.steps.iter_mut().enumerate() {
            if let Step::Apply(manifests) = step {
                manifests.objects = objects_in(&manifests.written)
                    .map_err(|invalid| invalid.within(&format!("steps.{index}.apply")))?;
            }
        }
        Ok(document)
    }

    /// Only the single policy refuses a write to a Service during an outage. A file that expects
    /// that, and names no deployment, was written for it.
    pub fn deployment(&self) -> Deployment {
        let is_service = |it: &Manifest| matches!(it, Manifest::Object(Object::Service(_)));
        let writes_a_service = |step: &Step| match step {
            Step::Apply(manifests) => manifests.objects.iter().any(is_service),
            step => matches!(step, Step::Annotate { .. }),
        };
        let (mut state, mut is_blocked) = (self.policy, false);
        for step in &self.steps {
            match step {
                Step::Expect(it) if is_blocked && it.refused.is_some() => {
                    return self.deployment.unwrap_or(Deployment::Single);
                }
                Step::Expect(_) => continue,
                Step::Policy(next) => state = *next,
                _ => {}
            }
            is_blocked = state == PolicyState::Down && writes_a_service(step);
        }
        self.deployment.unwrap_or(Deployment::Split)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClusterSpec {
    #[serde(default)]
    distribution: Distribution,
    klipper_image: Option<String>,
    #[serde(default)]
    rootless: bool,
    pub nodes: Vec<NodeSpec>,
}

impl ClusterSpec {
    pub fn flavor(&self, namespace: &str) -> Flavor {
        let usual = Flavor::default();
        Flavor {
            distribution: self.distribution,
            namespace: namespace.to_owned(),
            klipper_image: self.klipper_image.clone().unwrap_or(usual.klipper_image),
            rootless: self.rootless,
            ..usual
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeSpec {
    name: String,
    #[serde(rename = "internalIPs")]
    internal: Vec<IpAddr>,
    #[serde(default, rename = "externalIPs")]
    external: Vec<IpAddr>,
    #[serde(default)]
    labels: Labels,
    #[serde(default)]
    taints: Vec<Taint>,
}

impl NodeSpec {
    pub fn to_node(&self) -> Node {
        Node {
            name: self.name.clone(),
            labels: self.labels.clone(),
            internal: self.internal.clone(),
            external: self.external.clone(),
            taints: self.taints.clone(),
            ..Node::default()
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PolicyState {
    #[default]
    Installed,
    Down,
    Removed,
}

/// `deploy/policy.yaml`, or `deploy/single.yaml`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Deployment {
    Split,
    Single,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Lookups {
    Work,
    Fail,
}

/// Labels or annotations, where `null` removes one.
pub type Changes = BTreeMap<String, Option<String>>;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub enum Step {
    Apply(Manifests),
    Annotate { service: Key, annotations: Changes },
    Delete(Target),
    RolloutRestart(Key),
    LabelNode { node: String, labels: Changes },
    Endpoints { service: Key, nodes: Vec<String> },
    TouchDaemonSets,
    RestartK3s,
    Settings(Value),
    Policy(PolicyState),
    Lookups(Lookups),
    Unpullable(Vec<String>),
    Crashing(Vec<String>),
    NodeDown(String),
    NodeUp(String),
    Expect(Box<Expectation>),
}

/// One manifest or a list of them.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct Manifests {
    written: Value,
    #[serde(skip)]
    pub objects: Vec<Manifest>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Target {
    Service(Key),
    DaemonSet(Key),
    Pod(Key),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Expectation {
    pub service: Key,
    pub exists: Option<bool>,
    pub refused: Option<String>,
    pub rolled: Option<bool>,
    #[serde(default)]
    pub events: Vec<String>,
    pub data_plane: Option<String>,
    pub privileged: Option<bool>,
    pub pods: Option<BTreeMap<String, Phase>>,
    pub status: Option<Vec<String>>,
    pub addresses: Option<BTreeSet<IpAddr>>,
    /// What the pool has given it.
    pub assigned: Option<BTreeSet<IpAddr>>,
    #[serde(default)]
    pub warnings: Vec<String>,
    pub ip_mode: Option<String>,
    #[serde(default)]
    pub labels: Changes,
    #[serde(default)]
    pub paths: Vec<PathExpectation>,
}

#[derive(Serialize, Deserialize)]
pub enum Phase {
    Ready,
    Pending,
    Failing,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PathExpectation {
    pub address: IpAddr,
    pub node: Option<String>,
    pub port: u16,
    #[serde(default)]
    pub protocol: Protocol,
    pub outcome: Outcome,
    pub through_pod: Option<bool>,
    pub backend_sees: Option<Source>,
}

fn describe(manifest: &Manifest) -> String {
    let object = match manifest {
        Manifest::Object(object) => object,
        Manifest::NetworkPolicy(policy) => return format!("NetworkPolicy {}", policy.key),
        Manifest::Namespace(name, _) => return format!("Namespace {name}"),
        Manifest::Chart(name) | Manifest::File(name) => return name.clone(),
        Manifest::Gateway(key) => return key.to_string(),
        Manifest::MetalLbPool(pool) => return pool.name.clone(),
        Manifest::Foreign(object) => return object.name.clone(),
    };
    match object {
        Object::Node(node) => format!("Node {}", node.name),
        Object::Service(service) => format!("Service {}", service.key()),
        Object::DaemonSet(daemon_set) => format!("DaemonSet {}", Key::of(&daemon_set.metadata)),
        Object::Pod(pod) => format!("Pod {}", pod.key),
        Object::Endpoints(service, _) => format!("the EndpointSlice of {service}"),
    }
}

/// As kubectl takes them: `key=value` and `key-`.
fn changes(changes: &Changes) -> String {
    some_of(
        changes.iter().map(|(key, value)| {
            value.as_ref().map_or_else(|| format!("{key}-"), |value| format!("{key}={value}"))
        }),
        4,
    )
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Apply(manifests) => {
                write!(f, "Apply {}", some_of(manifests.objects.iter().map(describe), 4))
            }
            Self::Annotate { service, annotations } => {
                write!(f, "Annotate {service}: {}", changes(annotations))
            }
            Self::Delete(Target::Service(key)) => write!(f, "Delete Service {key}"),
            Self::Delete(Target::DaemonSet(key)) => write!(f, "Delete DaemonSet {key}"),
            Self::Delete(Target::Pod(key)) => write!(f, "Delete Pod {key}"),
            Self::RolloutRestart(service) => write!(f, "Restart the svclb pods of {service}"),
            Self::LabelNode { node, labels } => write!(f, "Label {node}: {}", changes(labels)),
            Self::Endpoints { service, nodes } => {
                write!(f, "Endpoints of {service}: {}", some_of(nodes, 4))
            }
            Self::TouchDaemonSets => f.write_str("Touch every svclb DaemonSet"),
            Self::RestartK3s => f.write_str("Restart k3s"),
            Self::Settings(settings) => write!(f, "Change the settings to {settings}"),
            Self::Policy(PolicyState::Installed) => f.write_str("The policy is installed and up"),
            Self::Policy(PolicyState::Down) => f.write_str("policy-server goes down"),
            Self::Policy(PolicyState::Removed) => f.write_str("Remove the policy"),
            Self::Lookups(Lookups::Work) => f.write_str("Lookups work"),
            Self::Lookups(Lookups::Fail) => f.write_str("Lookups fail"),
            Self::Unpullable(images) => {
                write!(f, "Images that cannot be pulled: {}", some_of(images, 4))
            }
            Self::Crashing(images) => write!(f, "Images that crash: {}", some_of(images, 4)),
            Self::NodeDown(node) => write!(f, "{node} becomes unreachable"),
            Self::NodeUp(node) => write!(f, "{node} is back"),
            Self::Expect(expectation) => write!(f, "Check {}", expectation.service),
        }
    }
}
