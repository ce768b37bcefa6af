//! What the operator asks of an install.

use crate::host::Policy;
use crate::traffic::Network;

/// What to install.
pub struct Install<'a> {
    /// Where the module is published.
    pub registry: &'a str,
    /// The policy that the plan is made with.
    pub policy: &'a Policy,
    /// Whether its settings were given. If not, an upgrade keeps the installed ones.
    pub has_settings: bool,
    /// The PolicyServer, unless it is the installed policy's or Kubewarden's default.
    pub policy_server: Option<&'a str>,
    /// What the cluster's objects do not say.
    pub network: &'a Network,
    /// Whether to pull the images first.
    pub prepull: bool,
    /// Whether to go on although the plan loses a path.
    pub allow_lost_paths: bool,
}

/// More of what to install.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct InstallOptions {
    /// Install although ServiceLB is still off, for a move from another load balancer
    #[arg(long)]
    pub before_servicelb: bool,
}

/// How much of the set-up an install takes on.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Scope {
    /// The flags.
    pub options: InstallOptions,
    /// The annotated module, for the cluster to serve to itself in the place of a registry.
    pub in_cluster: Option<Vec<u8>>,
    /// Whether to put `svclb-node` on the nodes that are within reach, if a pool needs it.
    pub nodes: bool,
}
