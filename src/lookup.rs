//! The two questions that the policy asks of the cluster.

use crate::json::{Json, list, object};
use crate::names::{DATA_PLANE_LABEL, Distribution, DnsLabel};

/// Kubewarden's `kubernetes` host capability.
pub trait Host {
    /// Runs `get_resource` or `list_resources_by_namespace` on a JSON query, and gives the JSON
    /// answer. `None` is any failure: the policy treats them all alike.
    fn kubernetes(&self, operation: &str, query: &[u8]) -> Option<Vec<u8>>;
}

/// Gets a Service. Uncached, because k3s applies a DaemonSet moments after the Service changed,
/// and does not come back.
pub fn service(host: &dyn Host, namespace: &DnsLabel, name: &DnsLabel) -> Option<String> {
    let query = object([
        ("api_version", "v1".into()),
        ("disable_cache", true.into()),
        ("kind", "Service".into()),
        ("name", name.as_str().into()),
        ("namespace", namespace.as_str().into()),
    ]);
    ask(host, "get_resource", &query)
}

/// Lists the svclb pods, of all Services, that are not known to forward.
///
/// Each distinct query starts a permanent watch in policy-server, so this one never varies.
pub fn pods_that_may_be_idle(
    host: &dyn Host,
    distribution: Distribution,
    namespace: &str,
) -> Option<String> {
    let svclb = distribution.service_name_label;
    let selector = format!("{svclb},{DATA_PLANE_LABEL}!=proxy,{DATA_PLANE_LABEL}!=klipper");
    let fields =
        ["metadata", "spec.containers.name", "spec.containers.command", "status.conditions"];
    let query = object([
        ("api_version", "v1".into()),
        ("field_masks", list(fields)),
        ("kind", "Pod".into()),
        ("label_selector", selector.into()),
        ("namespace", namespace.into()),
    ]);
    ask(host, "list_resources_by_namespace", &query)
}

fn ask(host: &dyn Host, operation: &str, query: &Json<'_>) -> Option<String> {
    String::from_utf8(host.kubernetes(operation, query.to_text(256).as_bytes())?).ok()
}
