//! Reads a Service, whether a request brought it or a lookup.

use std::collections::BTreeMap;
use std::str::FromStr;

use k8s_openapi::api::core::v1 as core;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use super::foreign;
use crate::model::address::entries;
use crate::model::keys;
use crate::model::keys::{ASSIGNED, HELD, PROPOSED};
use crate::model::keyword::Keyword;
use crate::model::ledger::{Assignment, Held, Ledger, Proposal};
use crate::model::names::{FINALIZER, TrafficPolicy};
use crate::model::net::{Family, Protocol, to_port};
use crate::model::pod::DataPlane;
use crate::model::service::{Identity, Labels, Service, ServicePort, Status};

const SOURCE_RANGES: &str = "service.beta.kubernetes.io/load-balancer-source-ranges";

pub fn parse(json: &[u8]) -> Option<Service> {
    read(serde_json::from_slice(json).ok()?)
}

pub fn read(service: core::Service) -> Option<Service> {
    let (metadata, spec) = (service.metadata, service.spec?);
    let (ports, families) = (spec.ports.unwrap_or_default(), spec.ip_families.unwrap_or_default());
    let mut annotations = metadata.annotations.unwrap_or_default();
    let foreign = foreign::read(&annotations, &spec.load_balancer_ip.unwrap_or_default());
    let ingress = service.status.and_then(|status| status.load_balancer?.ingress);
    let source_ranges = parsed(spec.load_balancer_source_ranges.iter().flatten());
    let mut cluster_ips = parsed(spec.cluster_ips.iter().flatten());
    if cluster_ips.is_empty() {
        cluster_ips = parsed(&spec.cluster_ip);
    }
    let named = |name: &String| Family::ALL.into_iter().find(|family| name == family.name());
    let families =
        families.iter().filter_map(named).chain(cluster_ips.iter().copied().map(Family::of));
    let annotated_ranges =
        annotations.get(SOURCE_RANGES).filter(|list| entries(list).next().is_some());
    let annotated_ranges = annotated_ranges
        .filter(|_| source_ranges.is_empty())
        .map(|list| entries(list).filter_map(|range| range.parse().ok()).collect());
    Some(Service {
        identity: Identity {
            namespace: metadata.namespace.unwrap_or_default(),
            name: metadata.name.unwrap_or_default(),
            uid: metadata.uid,
            created: metadata.creation_timestamp.map(|time| time.0.as_second()),
        },
        has_finalizer: metadata.finalizers.iter().flatten().any(|finalizer| finalizer == FINALIZER),
        is_leaving: metadata.deletion_timestamp.is_some(),
        is_load_balancer: is(&spec.type_, "LoadBalancer"),
        is_for_servicelb: is(&spec.type_, "LoadBalancer") && spec.load_balancer_class.is_none(),
        ledger: take_ledger(&mut annotations),
        labels: labels(&metadata.labels.unwrap_or_default()),
        annotated_ranges,
        annotations: annotations
            .into_iter()
            .filter_map(|(key, value)| Some((key.strip_prefix(keys::PREFIX)?.to_owned(), value)))
            .collect(),
        ports: ports.iter().filter_map(port).collect(),
        port_set: ports.iter().filter_map(port).map(|it| (it.protocol, it.number)).collect(),
        families: Family::each_once(families),
        cluster_ips,
        family_policy: spec.ip_family_policy.and_then(|policy| Keyword::parse(&policy).ok()),
        foreign,
        external_ips: parsed(spec.external_ips.iter().flatten()),
        status: status(&ingress.unwrap_or_default()),
        source_ranges,
        selector: spec.selector.unwrap_or_default(),
        external_traffic_policy: traffic_policy(&spec.external_traffic_policy),
        internal_traffic_policy: traffic_policy(&spec.internal_traffic_policy),
        has_affinity: is(&spec.session_affinity, "ClientIP"),
        health_check_node_port: spec.health_check_node_port.and_then(to_port),
        has_node_ports: spec.allocate_load_balancer_node_ports != Some(false)
            || ports.iter().any(|port| port.node_port.is_some()),
    })
}

/// What is left are the owner's annotations.
fn take_ledger(annotations: &mut BTreeMap<String, String>) -> Ledger {
    Ledger {
        assignment: annotations.remove(ASSIGNED).map(Assignment::from),
        held: annotations.remove(HELD).map(|text| Held::parse(&text)),
        proposal: annotations.remove(PROPOSED).and_then(|text| Proposal::parse(&text)),
    }
}

fn labels(labels: &BTreeMap<String, String>) -> Labels {
    Labels {
        is_direct: labels.get(keys::DATA_PLANE).is_some_and(|it| it == DataPlane::Direct.as_str()),
        status: labels.get(keys::STATUS).and_then(|value| Keyword::parse(value).ok()),
        has_node_pool: labels.keys().any(|key| key.ends_with(".cattle.io/lbpool")),
    }
}

fn status(ingress: &[core::LoadBalancerIngress]) -> Status {
    Status {
        addresses: parsed(ingress.iter().flat_map(|entry| &entry.ip)),
        is_proxy: ingress.iter().any(|entry| is(&entry.ip_mode, "Proxy")),
        lacks_ip_mode: ingress.iter().any(|entry| entry.ip.is_some() && entry.ip_mode.is_none()),
        has_host_name: ingress.iter().any(|entry| entry.hostname.is_some()),
    }
}

fn is(field: &Option<String>, expected: &str) -> bool {
    field.as_deref() == Some(expected)
}

fn traffic_policy(field: &Option<String>) -> TrafficPolicy {
    if is(field, "Local") { TrafficPolicy::Local } else { TrafficPolicy::Cluster }
}

/// The strings that parse.
fn parsed<'a, T: FromStr>(texts: impl IntoIterator<Item = &'a String>) -> Vec<T> {
    texts.into_iter().filter_map(|text| text.trim_ascii().parse().ok()).collect()
}

fn port(port: &core::ServicePort) -> Option<ServicePort> {
    Some(ServicePort {
        protocol: Protocol::parse(port.protocol.as_deref().unwrap_or("TCP")).ok()?,
        number: to_port(port.port)?,
        target: match port.target_port {
            Some(IntOrString::Int(number)) => to_port(number),
            _ => None,
        },
    })
}
