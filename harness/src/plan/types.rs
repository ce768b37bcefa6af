//! A plan's parts. They are also its JSON output.

use std::collections::BTreeSet;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::LoadBalancerIngress;
use serde::Serialize;

use crate::cluster::kubelet::Route;
use crate::input::Unread;
use crate::objects::{Key, Port};
use crate::traffic::{Fate, KubeProxy, Origin, Via};

/// What the policy would do to a cluster.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// How many paths are [lost](Change::Lost).
    pub lost: usize,
    /// How many are served differently.
    pub altered: usize,
    /// The mode that the paths were followed in.
    pub kube_proxy: KubeProxy,
    /// What the input did not say.
    pub assumptions: Vec<String>,
    /// The Services in folders that could not be read, and so are not in the plan.
    pub unread: Vec<Unread>,
    /// How many files in folders held nothing that matters.
    pub skipped_files: usize,
    /// An estimate for a node that runs the pods of every Service, with the policy.
    pub idle_memory_bytes: u64,
    /// The images that no svclb pod runs yet.
    pub images_to_pull: BTreeSet<String>,
    /// Each Service that ServiceLB answers.
    pub services: Vec<ServicePlan>,
    /// Each way into each of their ports.
    pub paths: Vec<Path>,
}

/// What the policy would do to one Service.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServicePlan {
    /// `namespace/name`.
    pub service: Key,
    /// `None` if the policy leaves its DaemonSet alone.
    pub data_plane: Option<String>,
    /// Whether any of its pods is replaced.
    pub rolls_out: bool,
    /// How many of its pods the rollout never reaches, because it stops at one that is not Ready.
    pub pods_left: usize,
    /// Whether it has a ready endpoint.
    #[serde(skip)]
    pub has_endpoints: bool,
    /// As it runs today.
    pub before: ServiceState,
    /// With the policy and these settings.
    pub after: ServiceState,
    /// Ports that a waiting pod takes when the rollout frees them.
    pub handovers: Vec<Held>,
    /// Its HTTP routes.
    pub routes: Vec<Route>,
    /// What to do about what is lost or waits.
    pub remedies: Vec<String>,
    /// From the policy, and from the model.
    pub warnings: Vec<String>,
}

impl ServicePlan {
    /// Another's port, for which the pod of a running Service would begin to wait. No traffic is
    /// lost yet, but the pod takes the port as soon as its holder lets go.
    pub(crate) fn begins_to_wait_for(&self) -> Option<&Held> {
        let runs_today = self.before.pending.is_empty() && !self.before.ingress.is_empty();
        self.after.pending.first().filter(|_| runs_today && self.handovers.is_empty())
    }
}

/// A Service in one of the two clusters.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceState {
    /// Its status.
    pub ingress: Vec<LoadBalancerIngress>,
    /// What its pod template holds of `NET_ADMIN`, `root` and `sysctls`.
    pub privileges: BTreeSet<String>,
    /// The addresses that it listens on. None means all.
    pub addresses: BTreeSet<IpAddr>,
    /// The nodes that its pods are for.
    #[serde(skip)]
    pub nodes: BTreeSet<String>,
    /// The images of its pod template.
    #[serde(skip)]
    pub images: BTreeSet<String>,
    /// An estimate for one of its pods.
    pub idle_memory_bytes: u64,
    /// The connections that one of its TCP ports takes on a node, under a memory limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limited_connections: Option<u64>,
    /// Its pods that wait for a port.
    pub pending: Vec<Held>,
}

/// A port on a node, and who has it.
#[derive(Serialize)]
pub struct Held {
    /// The node's name.
    pub node: String,
    /// The port.
    #[serde(flatten)]
    pub port: Port,
    /// `Service ns/name` or `pod ns/name`.
    pub holder: String,
}

/// One way into one port, today and with the policy.
#[derive(Serialize)]
pub struct Path {
    /// `namespace/name`.
    pub service: Key,
    /// The node that it enters.
    pub node: String,
    /// Where it starts.
    pub from: Origin,
    /// What kind of address it goes to.
    pub via: Via,
    /// The address that is dialled.
    pub address: IpAddr,
    /// The port.
    #[serde(flatten)]
    pub port: Port,
    /// Today.
    pub before: Fate,
    /// With the policy and these settings.
    pub after: Fate,
    /// The difference.
    pub change: Change,
    /// Why, where the model can tell.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub causes: Vec<Cause>,
}

/// What happens to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Change {
    /// The Service should answer there and will not, or the path will be more open than it asked for.
    Lost,
    /// It is refused on purpose: the Service has chosen other addresses, or it enters a node with
    /// no endpoint under policy Local.
    Closed,
    /// It is served only with the policy.
    Gained,
    /// It is served both times.
    Kept,
    /// It is served neither time.
    Unserved,
    /// It is served both times, but no longer as it was.
    Altered,
}

/// Why a path changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Cause {
    /// The Service has chosen other addresses.
    Addresses,
    /// A NetworkPolicy isolates the svclb pod.
    NetworkPolicy,
    /// The pod holds clients to source ranges that kube-proxy did not.
    SourceRanges,
    /// The pod reaches only the endpoints of its own node.
    InternalTrafficPolicy,
    /// All clients of a node look like one.
    SessionAffinity,
    /// The backend no longer learns the client's address.
    ClientAddress,
    /// The Service has policy Local, and no endpoint on that node.
    ExternalTrafficPolicy,
    /// A pod that has the port on every address gets the request before kube-proxy does.
    OtherPod,
    /// The Service keeps to addresses of its own today, and will answer on the nodes' too.
    Opened,
    /// The port asks for TLS, and will be plain text.
    PlainText,
    /// The port asks for TLS, and will have no certificate, or no proxy to present it.
    Certificate,
    /// A NetworkPolicy keeps the request from the backends.
    BackendPolicy,
    /// No node that could serve the Service may answer for the pool's address.
    Holder,
    /// The address needs to lead to an svclb pod, and is left to another announcer.
    Announce,
}
