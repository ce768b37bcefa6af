//! The questions that the policy asks of the cluster. One request leads to one at most.

use serde::Deserialize;
use serde_json::{Value, json};

use super::object::Object;
use super::service;
use crate::model::names::{DATA_PLANE_LABEL, Distribution, DnsLabel};
use crate::model::net::Family;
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
    get_service(host, namespace.as_str(), name.as_str(), true)
}

/// The cluster's first IP family. Every cluster has this Service, so `None` says that lookups fail.
pub fn cluster_family(host: &dyn Host) -> Option<Family> {
    get_service(host, "default", "kubernetes", false)?.cluster_ips.first().copied().map(Family::of)
}

fn get_service(host: &dyn Host, namespace: &str, name: &str, fresh: bool) -> Option<Service> {
    let query = json!({
        "api_version": "v1",
        "disable_cache": fresh,
        "kind": "Service",
        "name": name,
        "namespace": namespace,
    });
    let answer = ask(host, "get_resource", &query)?;
    let FoundService { metadata, spec } = answer.read()?;
    service::read(&spec, &metadata.annotations.unwrap_or_default()).ok()
}

/// What is never written back need not be kept whole.
#[derive(Deserialize)]
struct FoundService<'a> {
    #[serde(borrow, default)]
    metadata: FoundMetadata<'a>,
    spec: Object<'a>,
}

#[derive(Default, Deserialize)]
struct FoundMetadata<'a> {
    #[serde(borrow)]
    annotations: Option<Object<'a>>,
}

/// Which svclb pods to list, of all Services.
///
/// Each distinct query starts a permanent watch in policy-server, so there are only these two.
#[derive(Clone, Copy, PartialEq)]
pub enum Pods {
    /// Those that are not known to forward, which is usually none.
    MaybeIdle,
    /// Every one, with its ports.
    All,
}

pub fn pods(
    host: &dyn Host,
    which: Pods,
    distribution: Distribution,
    namespace: &str,
) -> Option<Answer> {
    let mut selector = distribution.service_name_label.to_owned();
    let mut fields =
        vec!["metadata", "spec.containers.name", "spec.containers.command", "status.conditions"];
    match which {
        Pods::MaybeIdle => {
            selector += &format!(",{DATA_PLANE_LABEL}!=proxy,{DATA_PLANE_LABEL}!=klipper")
        }
        Pods::All => fields.extend(["spec.containers.ports", "status.hostIPs"]),
    }
    let query = json!({
        "api_version": "v1",
        "field_masks": fields,
        "kind": "Pod",
        "label_selector": selector,
        "namespace": namespace,
    });
    ask(host, "list_resources_by_namespace", &query)
}

/// The host's JSON.
pub struct Answer(String);

impl Answer {
    pub fn read<'a, T: Deserialize<'a>>(&'a self) -> Option<T> {
        serde_json::from_str(&self.0).ok()
    }
}

fn ask(host: &dyn Host, operation: &str, query: &Value) -> Option<Answer> {
    let answer = host.kubernetes(operation, &serde_json::to_vec(query).ok()?)?;
    String::from_utf8(answer).ok().map(Answer)
}
