//! Decides what an svclb pod runs. Each data plane is a module that describes its containers;
//! none of them touches JSON.

mod image;
mod proxy;
mod reserve;

use crate::annotations::Choice;
use crate::daemonset::{Asked, ServiceFacts};
use crate::names::keywords;
use crate::net::Port;
use crate::settings::Settings;

keywords! {
    /// What carries the traffic that reaches an svclb pod.
    DataPlane { Proxy = "proxy", Reserve = "reserve", Klipper = "klipper" }
}

/// Kubernetes' 256 KiB for an object's annotations, less room for what the CNI adds to a pod.
pub const MAX_ANNOTATION_BYTES: usize = 254 * 1024;

/// Starts the name of every variable that the policy adds.
pub const VARIABLE_PREFIX: &str = "SVCLB_POLICY_";

/// All that the decision depends on.
pub struct Inputs<'a> {
    pub asked: &'a Asked,
    pub facts: &'a ServiceFacts,
    pub choice: &'a Choice,
    pub settings: &'a Settings,
}

/// The decision.
pub struct Pod {
    /// What the pod really runs, which is klipper-lb if no port could be rewritten.
    pub data_plane: DataPlane,
    /// One for each asked port. `None` keeps klipper-lb.
    pub workloads: Vec<Option<Workload>>,
    pub grace_period_seconds: Option<u32>,
    /// Whether the policy must let unprivileged processes bind ports below 1024.
    pub opens_low_ports: bool,
}

/// What runs in the place of klipper-lb.
#[derive(Default)]
pub struct Workload {
    pub image: String,
    /// The user that the image runs as, or may as well.
    pub user: u32,
    pub command: Vec<String>,
    pub env: Vec<Variable>,
    pub config: Option<Config>,
    /// A folder that must be writable on a read-only root.
    pub scratch: Option<&'static str>,
    pub probe: Option<Probe>,
    pub stats_port: Option<Port>,
}

/// A variable from the downward API.
pub struct Variable {
    pub name: &'static str,
    pub field_path: &'static str,
}

/// A configuration file, and where the image looks for it.
pub struct Config {
    pub folder: &'static str,
    pub file: &'static str,
    pub text: String,
}

/// How the kubelet can tell that a workload is up.
pub enum Probe {
    Http { port: Port, path: &'static str },
    File(String),
}

impl Pod {
    /// The `klipper` data plane: the pod that k3s wrote.
    pub fn klipper(asked: &Asked) -> Self {
        Self {
            data_plane: DataPlane::Klipper,
            workloads: asked.ports.iter().map(|_| None).collect(),
            grace_period_seconds: None,
            opens_low_ports: false,
        }
    }
}

pub fn decide(inputs: &Inputs<'_>, warnings: &mut Vec<String>) -> Pod {
    let pod = match inputs.choice.data_plane {
        DataPlane::Proxy => proxy::pod(inputs, warnings),
        DataPlane::Reserve => Some(reserve::pod(inputs, warnings)),
        DataPlane::Klipper => None,
    };
    pod.filter(|pod| pod.workloads.iter().any(Option::is_some))
        .unwrap_or_else(|| Pod::klipper(inputs.asked))
}

pub fn too_large(asked: &Asked) -> String {
    let ports = asked.ports.len();
    format!(
        "the Service keeps klipper-lb: with {ports} ports, the annotations would pass \
         Kubernetes' limit of 256 KiB"
    )
}

fn keeps_klipper(container: &str, reason: &str) -> String {
    format!("{container} keeps klipper-lb and NET_ADMIN: {reason}")
}
