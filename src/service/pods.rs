//! What a listed svclb pod says.

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::Value;

use crate::admission::lookup::Answer;
use crate::admission::{Object, items};
use crate::model::keyword::Keyword;
use crate::model::names::{DATA_PLANE_LABEL, Distribution};
use crate::model::pod::DataPlane;
use crate::model::service::ServicePort;

pub struct ListedPod<'a> {
    pod: Object<'a>,
    labels: Object<'a>,
}

impl<'a> ListedPod<'a> {
    pub fn all(answer: &'a Answer) -> Option<Vec<Self>> {
        #[derive(Deserialize)]
        struct PodList<'a> {
            #[serde(borrow)]
            items: Vec<Object<'a>>,
        }
        let PodList { items } = answer.read()?;
        Some(items.into_iter().map(Self::new).collect())
    }

    fn new(pod: Object<'a>) -> Self {
        let labels = pod.child("metadata").and_then(|it| it.child("labels")).unwrap_or_default();
        Self { pod, labels }
    }

    pub fn is_of(&self, distribution: Distribution, namespace: &str, name: &str) -> bool {
        self.labels.is(distribution.service_name_label, name)
            && self.labels.is(distribution.service_namespace_label, namespace)
    }

    pub fn is_ready(&self) -> bool {
        let is_ready = |it: &Value| it["type"] == "Ready" && it["status"] == "True";
        items(&self.pod.value("status")["conditions"]).iter().any(is_ready)
    }

    pub fn is_idle(&self) -> bool {
        // A command replaces klipper-lb's own, whoever put it there.
        let sleeps = |container: &Value| {
            container["name"].as_str().is_some_and(|name| name.starts_with("lb-"))
                && !container["command"].is_null()
        };
        self.labels.is(DATA_PLANE_LABEL, DataPlane::Reserve.as_str())
            || items(&self.pod.value("spec")["containers"]).iter().any(sleeps)
    }

    /// The addresses on which it is known to hold one of these ports: those that it names, else
    /// its node's own.
    pub fn addresses_holding(&self, ports: &[ServicePort]) -> Vec<IpAddr> {
        let (spec, status) = (self.pod.value("spec"), self.pod.value("status"));
        let parse = |address: &Value| address.as_str()?.parse::<IpAddr>().ok();
        let mut addresses = Vec::new();
        for entry in items(&spec["containers"]).iter().flat_map(|it| items(&it["ports"])) {
            let is_same = |port: &ServicePort| {
                entry["hostPort"] == port.number.get()
                    && entry["protocol"] == port.protocol.as_str()
            };
            match parse(&entry["hostIP"]) {
                _ if !ports.iter().any(is_same) => {}
                Some(address) => addresses.push(address),
                None => addresses
                    .extend(items(&status["hostIPs"]).iter().filter_map(|it| parse(&it["ip"]))),
            }
        }
        addresses
    }
}
