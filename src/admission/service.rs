//! A Service as JSON, whether a request brought it or a lookup.

use serde_json::Value;

use super::metadata::Metadata;
use super::object::{Malformed, Object, items};
use crate::model::keyword::Keyword;
use crate::model::names::{PREFIX, TrafficPolicy};
use crate::model::net::{Family, Protocol, to_port};
use crate::model::service::{Annotations, Service, ServicePort};

/// A Service, opened where the policy edits it.
pub struct ServiceObject<'a> {
    root: Object<'a>,
    pub metadata: Metadata<'a>,
    /// `status.loadBalancer.ingress`.
    pub ingress: Vec<Value>,
    /// What it says.
    pub service: Service,
}

impl<'a> ServiceObject<'a> {
    pub fn open(root: Object<'a>) -> Result<Self, Malformed> {
        let metadata = Metadata::open(&root)?;
        let service = read(&root.child("spec")?, &metadata.annotations)?;
        let ingress = root.child("status")?.child("loadBalancer")?.list("ingress")?.into();
        Ok(Self { root, metadata, ingress, service })
    }

    /// Whether ServiceLB would answer this object, which may be malformed elsewhere.
    pub fn is_for_servicelb(root: &Object<'_>) -> bool {
        root.child("spec").is_ok_and(|spec| is_for_servicelb(&spec))
    }

    pub fn set_ingress(&mut self, ingress: Vec<Value>) {
        if ingress != self.ingress {
            let wanted = (!ingress.is_empty()).then(|| ingress.clone().into());
            self.root.edit("status", |status| {
                status.edit("loadBalancer", |balancer| balancer.put("ingress", wanted));
            });
            self.ingress = ingress;
        }
    }

    /// The object with its edits.
    pub fn close(mut self) -> Object<'a> {
        self.metadata.close(&mut self.root);
        self.root
    }
}

fn is_for_servicelb(spec: &Object<'_>) -> bool {
    spec.is("type", "LoadBalancer") && !spec.has("loadBalancerClass")
}

fn our_annotations(all: &Object<'_>) -> Annotations {
    let mut ours = Annotations::new();
    for key in all.keys() {
        if let Some(name) = key.strip_prefix(PREFIX) {
            ours.insert(name.to_owned(), all.text_or_json(key));
        }
    }
    ours
}

/// The strings of a list that parse.
fn parsed<T: std::str::FromStr>(list: &Value) -> Vec<T> {
    items(list).iter().filter_map(|item| item.as_str()?.trim_ascii().parse().ok()).collect()
}

fn port(port: &Value) -> Option<ServicePort> {
    Some(ServicePort {
        protocol: Protocol::parse(port["protocol"].as_str().unwrap_or("TCP")).ok()?,
        number: to_port(port["port"].as_u64()?)?,
        target: port["targetPort"].as_u64().and_then(to_port),
    })
}

pub(super) fn read(spec: &Object<'_>, annotations: &Object<'_>) -> Result<Service, Malformed> {
    let (ports, families) = (spec.list("ports")?, spec.value("ipFamilies"));
    let mut cluster_ips = parsed(&spec.value("clusterIPs"));
    if cluster_ips.is_empty() {
        cluster_ips = parsed(&vec![spec.value("clusterIP")].into());
    }
    let policy = |key: &str| match spec.is(key, "Local") {
        true => TrafficPolicy::Local,
        false => TrafficPolicy::Cluster,
    };
    Ok(Service {
        is_for_servicelb: is_for_servicelb(spec),
        annotations: our_annotations(annotations),
        ports: ports.iter().filter_map(port).collect(),
        cluster_ips,
        families: Family::ALL
            .into_iter()
            .filter(|it| items(&families).contains(&it.name().into()))
            .collect(),
        may_be_dual_stack: spec.text("ipFamilyPolicy").is_some_and(|it| it != "SingleStack"),
        load_balancer_ip: spec.text("loadBalancerIP").and_then(|it| it.trim_ascii().parse().ok()),
        source_ranges: parsed(&spec.value("loadBalancerSourceRanges")),
        external_traffic_policy: policy("externalTrafficPolicy"),
        internal_traffic_policy: policy("internalTrafficPolicy"),
        has_affinity: spec.is("sessionAffinity", "ClientIP"),
        health_check_node_port: spec.value("healthCheckNodePort").as_u64().and_then(to_port),
        has_node_ports: spec.value("allocateLoadBalancerNodePorts") != false
            || ports.iter().any(|port| !port["nodePort"].is_null()),
        has_external_ips: !items(&spec.value("externalIPs")).is_empty(),
    })
}
