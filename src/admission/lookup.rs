//! The questions that the policy asks of the cluster.

use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{self as core, Pod};
use k8s_openapi::{List, Resource};
use kubewarden_policy_sdk::host_capabilities::kubernetes::{
    GetResourceRequest, ListAllResourcesRequest, ListResourcesByNamespaceRequest,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pod::{self, ReadyPod};
use super::service;
use crate::model::keys::DATA_PLANE;
use crate::model::names::{Distribution, DnsLabel};
use crate::model::net::Family;
use crate::model::service::Service;

/// Kubewarden's `kubernetes` host capability.
pub trait Host {
    /// Runs `get_resource`, `list_resources_by_namespace` or `list_resources_all` on a JSON query, and gives the JSON
    /// answer. `None` is any failure: the policy treats them all alike.
    fn kubernetes(&self, operation: &str, query: &[u8]) -> Option<Vec<u8>>;

    /// Answers a `list_resources_all` of Services, for a host that keeps them parsed from one request
    /// to the next. With `None`, the policy asks [`Self::kubernetes`].
    fn services(&self, _query: &[u8]) -> Option<Vec<Listed>> {
        None
    }
}

/// One item of a list of Services, as the policy reads it. A copy costs next to nothing.
#[derive(Clone)]
pub struct Listed(Arc<(Service, Vec<IpAddr>)>);

impl Listed {
    /// `None` for JSON that is no Service, or has no spec.
    pub fn parse(item: &[u8]) -> Option<Self> {
        service::parse(item).map(Self::new)
    }

    pub(crate) fn new(service: Service) -> Self {
        let addresses = service.mentioned_addresses();
        Self(Arc::new((service, addresses)))
    }

    pub(crate) fn service(&self) -> &Service {
        &self.0.0
    }

    /// [`Service::mentioned_addresses`].
    pub(crate) fn addresses(&self) -> &[IpAddr] {
        &self.0.1
    }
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
    let request = GetResourceRequest {
        api_version: core::Service::API_VERSION.into(),
        kind: core::Service::KIND.into(),
        name: name.into(),
        namespace: Some(namespace.into()),
        disable_cache: fresh,
        field_masks: None,
    };
    service::read(ask(host, "get_resource", &request)?)
}

/// The Services of all namespaces, from a watch that lags.
pub fn services(host: &dyn Host) -> Option<Vec<Listed>> {
    let fields = [
        "type",
        "loadBalancerClass",
        "loadBalancerIP",
        "externalIPs",
        "externalTrafficPolicy",
        "selector",
        "ports.port",
        "ports.protocol",
    ];
    let fields = fields.map(|field| format!("spec.{field}"));
    let request = ListAllResourcesRequest {
        api_version: core::Service::API_VERSION.into(),
        kind: core::Service::KIND.into(),
        // A Service that was made during an outage has none of our labels.
        label_selector: None,
        field_selector: None,
        field_masks: Some(
            fields.into_iter().chain(["metadata".into(), "status.loadBalancer".into()]).collect(),
        ),
    };
    host.services(&serde_json::to_vec(&request).ok()?).or_else(|| {
        let list: List<core::Service> = ask(host, "list_resources_all", &request)?;
        Some(list.items.into_iter().filter_map(service::read).map(Listed::new).collect())
    })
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
) -> Option<Vec<ReadyPod>> {
    let mut selector = distribution.service_name_label.to_owned();
    let mut fields =
        vec!["metadata", "spec.containers.name", "spec.containers.command", "status.conditions"];
    match which {
        Pods::MaybeIdle => selector += &format!(",{DATA_PLANE}!=proxy,{DATA_PLANE}!=klipper"),
        Pods::All => fields.extend(["spec.containers.ports", "status.hostIPs"]),
    }
    let request = ListResourcesByNamespaceRequest {
        api_version: Pod::API_VERSION.into(),
        kind: Pod::KIND.into(),
        namespace: namespace.into(),
        label_selector: Some(selector),
        field_selector: None,
        field_masks: Some(fields.into_iter().map(String::from).collect()),
    };
    let list: List<Pod> = ask(host, "list_resources_by_namespace", &request)?;
    Some(list.items.iter().filter_map(|listed| pod::read(listed, distribution)).collect())
}

/// The SDK's own functions call waPC directly, where a test or the harness could not answer.
fn ask<T: DeserializeOwned>(
    host: &dyn Host,
    operation: &str,
    request: &impl Serialize,
) -> Option<T> {
    serde_json::from_slice(&host.kubernetes(operation, &serde_json::to_vec(request).ok()?)?).ok()
}
