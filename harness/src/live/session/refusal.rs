//! Why a command changes nothing.

use crate::live::site::NodeError;
use crate::text::some_of;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the answer was no")]
    Declined,
    #[error("{0}")]
    CannotAsk(String),
    #[error(
        "the cluster has no Kubewarden, and no Helm controller to install it with: install its \
         chart, admission-controller, first"
    )]
    NoKubewarden,
    #[error("the cluster has Kubewarden's controller but not its CRDs: install its chart again")]
    NoCrds,
    #[error(
        "Kubewarden's controller is not running, and only it adds and removes a policy's webhook: \
         see kubectl get pods -A -l app.kubernetes.io/part-of=kubewarden"
    )]
    NoController,
    #[error(
        "there is no PolicyServer {wanted} (the cluster has: {}): pass --policy-server, or set \
         policyServer.enabled in Kubewarden's Helm chart",
        some_of(found, 5)
    )]
    NoPolicyServer { wanted: String, found: Vec<String> },
    #[error(
        "the policy runs on PolicyServer {installed}, and Kubewarden cannot move it to {wanted}: \
         run svclb uninstall first"
    )]
    OtherPolicyServer { installed: String, wanted: String },
    #[error("--in-cluster has a PolicyServer of its own: to run on {0}, pass --registry")]
    NeedsRegistry(String),
    #[error(
        "neither a PolicyServer nor Kubewarden's controller says which image policy-server has: \
         set policyServer.enabled in Kubewarden's Helm chart"
    )]
    NoImage,
    #[error("{0}: {1}")]
    Node(String, NodeError),
    #[error("policy-server fails even without this policy: {0}")]
    PolicyServerFails(String),
    #[error("{0}")]
    LeftoverPod(String),
    #[error(
        "{owner} manages {object}, and would undo any change: commit what svclb install \
         --dry-run prints. To uninstall, remove it there and then run svclb uninstall"
    )]
    Managed { owner: &'static str, object: String },
    #[error(
        "ServiceLB does not run here: k3s must not have --disable servicelb, and RKE2 needs \
         --enable-servicelb. To move from another load balancer, pass --before-servicelb"
    )]
    NoServiceLb,
    #[error("ServiceLB writes to {found}, and the namespace setting is {setting}")]
    OtherNamespace { found: String, setting: String },
    #[error("the plan above puts traffic at risk: follow its remedies, or pass --allow-lost-paths")]
    LostPaths,
    #[error(
        "without the policy, these would answer on every address of the nodes: {}. \
         Move each back with kubectl annotate service -n \
         NAMESPACE NAME --overwrite svclb-policy/addresses=nodes, or delete it. Or pass \
         --open-addresses, after giving the private ones loadBalancerSourceRanges",
        .0.join("; ")
    )]
    OpensAddresses(Vec<String>),
    #[error(
        "without the policy, only one Service can have each port of the nodes: {}. Delete all but \
         one of each, or give them other ports or the type ClusterIP",
        .0.join("; ")
    )]
    SharedPorts(Vec<String>),
    #[error("{0}, and a Service would take that traffic: choose addresses that nothing else uses")]
    PoolOverlaps(String),
    #[error("another run is changing the cluster ({0}): wait until it has ended")]
    Busy(String),
    #[error("the policy was changed since this run began: run it again")]
    ChangedMeanwhile,
}
