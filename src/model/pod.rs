//! The pod that the policy decides on.

use super::asked::Asked;
use super::keyword::keywords;
use super::net::Port;

keywords! {
    /// What carries the traffic that reaches an svclb pod.
    DataPlane { Proxy = "proxy", Reserve = "reserve", Klipper = "klipper" }
}

/// Starts the name of every variable that the policy adds.
pub const VARIABLE_PREFIX: &str = "SVCLB_POLICY_";

/// The decision.
pub struct Pod {
    /// What the pod really runs, which is klipper-lb if no port could be rewritten.
    pub data_plane: DataPlane,
    /// One for each asked port. `None` keeps klipper-lb.
    pub workloads: Vec<Option<Workload>>,
    pub grace_period_seconds: Option<u32>,
    /// Whether the policy must let unprivileged processes bind ports below 1024.
    pub opens_low_ports: bool,
    /// Whether the policy must widen the range of source ports.
    pub widens_source_ports: bool,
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
    /// Whether the `resources` setting is for this container.
    pub resources: bool,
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
    Http {
        port: Port,
        path: &'static str,
    },
    /// Asked only until it is there, since each try starts a process.
    File(&'static str),
}

impl Pod {
    /// The `klipper` data plane: the pod that k3s wrote.
    pub fn klipper(asked: &Asked) -> Self {
        Self {
            data_plane: DataPlane::Klipper,
            workloads: asked.ports.iter().map(|_| None).collect(),
            grace_period_seconds: None,
            opens_low_ports: false,
            widens_source_ports: false,
        }
    }
}
