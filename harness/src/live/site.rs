//! What the steps need of a cluster.

mod client;
mod dial;
mod kubeconfig;
mod resource;
mod shell;
mod tls;

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};

use serde_json::Value;

pub use self::client::Client;
pub use self::kubeconfig::Access;
pub use self::resource::{
    ClusterAdmissionPolicy, MARK, PolicyServer, PolicySpec, Resource, default_server,
};
pub use self::shell::Ssh;
pub use self::tls::{Certificate, NO_HANDSHAKE};
use crate::network::Setup;
use crate::objects::{Key, Node};

/// A cluster, as seen from where `svclb` runs.
pub trait Site {
    /// Hands over each object whose labels match. An empty `namespace` is all of them.
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError>;

    /// Gives the object as the API server leaves it.
    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError>;

    /// The last lines of a container's log.
    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError>;

    /// Opens a TCP connection to each target, and sends nothing.
    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled>;

    /// Opens a TCP connection to each target, and finds out whether a backend is behind it. A proxy
    /// accepts before it knows that, so [`Self::dial`] cannot tell.
    fn greet(&mut self, targets: &[(SocketAddr, Greeting)]) -> Vec<Dialled> {
        self.dial(&Vec::from_iter(targets.iter().map(|(address, _)| *address)))
    }

    /// Makes a TLS handshake. `None` if that fails.
    fn certificate(&mut self, _target: SocketAddr) -> Option<Certificate> {
        None
    }

    /// Does something as root on a node, and gives what that printed.
    fn on_node(&mut self, _node: &Node, _task: Task<'_>) -> Result<String, NodeError> {
        Err(NodeError::OutOfReach)
    }

    /// Lets a second pass. This is the steps' only clock, and where they learn of Ctrl-C.
    fn pause(&mut self) -> Result<(), ApiError>;
}

/// The kinds that the steps read or write.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "Kubernetes' and Kubewarden's own words")]
#[non_exhaustive]
pub enum Kind {
    Node,
    Namespace,
    Service,
    ServiceAccount,
    Pod,
    DaemonSet,
    ControllerRevision,
    EndpointSlice,
    NetworkPolicy,
    ClusterAdmissionPolicy,
    PolicyServer,
    ConfigMap,
    Lease,
    IPAddressPool,
    L2Advertisement,
    BGPAdvertisement,
    CiliumLoadBalancerIPPool,
    CiliumL2AnnouncementPolicy,
    Secret,
    Deployment,
    Role,
    RoleBinding,
    ClusterRole,
    ClusterRoleBinding,
    ValidatingAdmissionPolicy,
    ValidatingAdmissionPolicyBinding,
    HelmChart,
}

impl Kind {
    /// Its `apiVersion`, and its name in a URL.
    pub fn resource(self) -> (&'static str, &'static str) {
        const RBAC: &str = "rbac.authorization.k8s.io/v1";
        const ADMISSION: &str = "admissionregistration.k8s.io/v1";
        match self {
            Self::Node => ("v1", "nodes"),
            Self::Namespace => ("v1", "namespaces"),
            Self::Service => ("v1", "services"),
            Self::ServiceAccount => ("v1", "serviceaccounts"),
            Self::Pod => ("v1", "pods"),
            Self::DaemonSet => ("apps/v1", "daemonsets"),
            Self::ControllerRevision => ("apps/v1", "controllerrevisions"),
            Self::EndpointSlice => ("discovery.k8s.io/v1", "endpointslices"),
            Self::NetworkPolicy => ("networking.k8s.io/v1", "networkpolicies"),
            Self::ClusterAdmissionPolicy => {
                ("policies.kubewarden.io/v1", "clusteradmissionpolicies")
            }
            Self::PolicyServer => ("policies.kubewarden.io/v1", "policyservers"),
            Self::ConfigMap => ("v1", "configmaps"),
            Self::Lease => ("coordination.k8s.io/v1", "leases"),
            Self::IPAddressPool => ("metallb.io/v1beta1", "ipaddresspools"),
            Self::L2Advertisement => ("metallb.io/v1beta1", "l2advertisements"),
            Self::BGPAdvertisement => ("metallb.io/v1beta1", "bgpadvertisements"),
            Self::CiliumLoadBalancerIPPool => ("cilium.io/v2", "ciliumloadbalancerippools"),
            Self::CiliumL2AnnouncementPolicy => {
                ("cilium.io/v2alpha1", "ciliuml2announcementpolicies")
            }
            Self::Secret => ("v1", "secrets"),
            Self::Deployment => ("apps/v1", "deployments"),
            Self::Role => (RBAC, "roles"),
            Self::RoleBinding => (RBAC, "rolebindings"),
            Self::ClusterRole => (RBAC, "clusterroles"),
            Self::ClusterRoleBinding => (RBAC, "clusterrolebindings"),
            Self::ValidatingAdmissionPolicy => (ADMISSION, "validatingadmissionpolicies"),
            Self::ValidatingAdmissionPolicyBinding => {
                (ADMISSION, "validatingadmissionpolicybindings")
            }
            Self::HelmChart => ("helm.cattle.io/v1", "helmcharts"),
        }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// A write to one object.
#[derive(Clone, Copy)]
pub enum Write<'a> {
    /// Creates it.
    Create(&'a Value),
    /// Takes it through admission, and stores nothing.
    DryRun(&'a Value),
    /// A JSON merge patch. Admission sees even an empty one.
    Patch(&'a Value),
    /// Deletes it.
    Delete,
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ApiError {
    /// There is no such object, or no such kind.
    #[error("not found")]
    NotFound,
    /// The user may not do this.
    #[error("{0}")]
    Forbidden(String),
    /// The API server said no for another reason.
    #[error("{0}")]
    Refused(String),
    /// It failed in a way that may pass, as when a webhook is down.
    #[error("{0}")]
    Unavailable(String),
    /// No answer came.
    #[error("the API server cannot be reached: {0}")]
    Unreachable(String),
    /// The user pressed Ctrl-C.
    #[error("interrupted")]
    Interrupted,
    /// The object exists already, or has changed since it was read.
    #[error("{0}")]
    Conflict(String),
}

/// What to do on a node.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Task<'a> {
    /// Nothing, to see whether that is allowed.
    Reach,
    /// `setup check`, from the node's folder.
    Check(&'a Setup),
    /// `setup install`, likewise.
    Install(&'a Setup),
    /// `setup update`, likewise.
    Update(&'a Setup),
    /// The installed `setup remove`, if there is one.
    Remove,
}

/// Why a [`Task`] was not done.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// It is another machine, and ssh was not asked for.
    #[error("it needs --ssh")]
    OutOfReach,
    /// ssh, sudo or the task said this.
    #[error("{0}")]
    Failed(String),
}

/// What to say to a far end that does not speak first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Greeting {
    /// A line break, and then the end of the stream.
    EmptyLine,
    /// `HEAD /`.
    Http,
    /// A TLS handshake, and then as [`Self::EmptyLine`].
    Tls,
    /// A TLS handshake, and then as [`Self::Http`].
    Https,
}

impl Greeting {
    pub(super) fn is_tls(self) -> bool {
        matches!(self, Self::Tls | Self::Https)
    }
}

/// What came of opening a connection.
#[derive(Clone, Copy, Debug)]
pub struct Dialled {
    /// What the far end did.
    pub reply: Reply,
    /// This machine's address on the way there.
    pub from: Option<IpAddr>,
}

/// What the far end of a connection did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    /// It accepted, and then spoke or waited.
    Answered,
    /// It refused, or closed at once without a word.
    Refused,
    /// Nothing came back, or there is no route.
    Silent,
}
