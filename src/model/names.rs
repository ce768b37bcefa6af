//! The names that k3s and the policy give to things, and Kubernetes' rules for names.

use std::fmt::{self, Display};

use super::keyword::keywords;

/// Starts the name of every DaemonSet that ServiceLB writes.
pub const DAEMON_SET_PREFIX: &str = "svclb-";

/// What k3s puts on a Service before it makes the DaemonSet.
pub const FINALIZER: &str = "service.kubernetes.io/load-balancer-cleanup";

/// Kubernetes' 256 KiB for an object's annotations, less room for what the CNI adds to a pod.
pub const MAX_ANNOTATION_BYTES: usize = 254 * 1024;

/// The two distributions differ only in these names.
#[derive(Clone, Copy)]
pub struct Distribution {
    pub user: &'static str,
    pub service_name_label: &'static str,
    pub service_namespace_label: &'static str,
    pub traffic_policy_label: &'static str,
}

macro_rules! distribution {
    ($name:literal) => {
        Distribution {
            user: concat!($name, "-cloud-controller-manager"),
            service_name_label: concat!("svccontroller.", $name, ".cattle.io/svcname"),
            service_namespace_label: concat!("svccontroller.", $name, ".cattle.io/svcnamespace"),
            traffic_policy_label: concat!("svccontroller.", $name, ".cattle.io/exttrafficpolicy"),
        }
    };
}

pub const DISTRIBUTIONS: [Distribution; 2] = [distribution!("k3s"), distribution!("rke2")];

/// An RFC 1123 label: the name of a Service or a namespace. Safe to write into a configuration.
#[derive(Clone, Debug, PartialEq)]
pub struct DnsLabel(String);

impl DnsLabel {
    pub fn parse(text: &str) -> Option<Self> {
        is_dns_label(text).then(|| Self(text.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Display for DnsLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn is_dns_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        && !text.starts_with('-')
        && !text.ends_with('-')
}

pub fn is_dns_name(text: &str) -> bool {
    text.len() <= 253 && text.split('.').all(is_dns_label)
}

keywords! {
    /// Whether kube-proxy takes a status address for itself, or leaves it to the svclb pod.
    IpMode { Vip = "VIP", Proxy = "Proxy" }
}

keywords! {
    /// The values of the label `svclb-policy/status`: whether the status follows the pods, or needs none.
    StatusKind { Rewritten = "rewritten", Direct = "direct" }
}

keywords! {
    /// A Service's `externalTrafficPolicy`.
    TrafficPolicy { Cluster = "Cluster", Local = "Local" }
}
