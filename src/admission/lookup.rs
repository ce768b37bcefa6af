//! The two questions that the policy asks of the cluster.

use serde_json::{Value, json};

use super::object::Object;
use super::service::ServiceObject;
use crate::model::names::{DATA_PLANE_LABEL, Distribution, DnsLabel};
use crate::model::service::Service;

/// Kubewarden's `kubernetes` host capability.
pub trait Host {
    /// Runs `get_resource` or `list_resources_by_namespace` on a JSON query, and gives the JSON
    /// answer. `None` is any failure: the policy treats them all alike.
    fn kubernetes(&self, operation: &str, query: &[u8]) -> Option<Vec<u8>>;
}

/// Gets a Service. Uncached, because k3s applies a DaemonSet moments after the Service changed,
/// and does not come back.
pub fn service(host: &dyn Host, namespace: &DnsLabel, name: &DnsLabel) -> Option<Service> {
    let query = json!({
        "api_version": "v1",
        "disable_cache": true,
        "kind": "Service",
        "name": name.as_str(),
        "namespace": namespace.as_str(),
    });
    let found = ask(host, "get_resource", &query).filter(|found| found.has("spec"))?;
    Some(ServiceObject::open(found).ok()?.service)
}

/// Lists the svclb pods, of all Services, that are not known to forward.
///
/// Each distinct query starts a permanent watch in policy-server, so this one never varies.
pub fn pods_that_may_be_idle(
    host: &dyn Host,
    distribution: Distribution,
    namespace: &str,
) -> Option<Vec<Object>> {
    let svclb = distribution.service_name_label;
    let query = json!({
        "api_version": "v1",
        "field_masks": ["metadata", "spec.containers.name", "spec.containers.command", "status.conditions"],
        "kind": "Pod",
        "label_selector": format!("{svclb},{DATA_PLANE_LABEL}!=proxy,{DATA_PLANE_LABEL}!=klipper"),
        "namespace": namespace,
    });
    let list = ask(host, "list_resources_by_namespace", &query).filter(|list| list.has("items"))?;
    list.children("items").ok()
}

fn ask(host: &dyn Host, operation: &str, query: &Value) -> Option<Object> {
    let answer = host.kubernetes(operation, &serde_json::to_vec(query).ok()?)?;
    Object::parse(str::from_utf8(&answer).ok()?, "the answer").ok()
}
