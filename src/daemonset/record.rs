//! The annotation `svclb-policy/original`: what the policy took out of a DaemonSet.
//!
//! This is stored data. Every later release must read every earlier version; the format is
//! described in `docs/architecture.md`, and `tests/data/records` holds a sample of each.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::asked::{Asked, AskedPort};
use super::klipper::Original;
use crate::annotations::{self, Annotations};
use crate::json::{Json, Object, Shape};
use crate::names::TrafficPolicy;
use crate::net::{Family, Port, to_port};
use crate::service;

pub const KEY: &str = "svclb-policy/original";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub version: u32,
    pub containers: Vec<Group>,
    pub forwarding: Vec<Family>,
    /// Fields of the pod spec.
    #[serde(default, skip_serializing_if = "Replaced::is_empty")]
    pub pod: Replaced,
    /// The template's labels that `podLabels` set.
    #[serde(default, skip_serializing_if = "Replaced::is_empty")]
    pub labels: Replaced,
    /// What the last lookup found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceFacts>,
}

/// Containers that differ only in their port, written once so that many ports fit.
#[derive(Serialize, Deserialize)]
pub struct Group {
    /// `DEST_PORT` by container name.
    pub ports: BTreeMap<String, u16>,
    pub original: Original,
    #[serde(default, skip_serializing_if = "Replaced::is_empty")]
    pub replaced: Replaced,
}

impl Record {
    pub fn new(forwarding: Vec<Family>) -> Self {
        let (pod, labels) = Default::default();
        Self { version: VERSION, containers: Vec::new(), forwarding, pod, labels, service: None }
    }

    pub fn read(daemon_set: &Object<'_>) -> Result<Option<Self>, String> {
        let Some(text) = daemon_set.child("metadata").child("annotations").text(KEY) else {
            return Ok(None);
        };
        if let Ok(record @ Self { version: VERSION, .. }) = serde_json::from_str(&text) {
            return Ok(Some(record));
        }
        let fields = Object::parse(&text, &Shape::OBJECT).unwrap_or_default();
        Err(match fields.get("version").and_then(Json::as_number) {
            Some(version) if version > VERSION => {
                format!("{KEY} has version {version}, from a later release")
            }
            _ => format!("{KEY} is damaged"),
        })
    }

    /// A container's group, and its `DEST_PORT`.
    pub fn container(&self, name: &str) -> Option<(&Group, u16)> {
        self.containers.iter().find_map(|group| Some((group, *group.ports.get(name)?)))
    }

    pub fn add(&mut self, port: &AskedPort, replaced: Replaced) {
        let original = &port.klipper.original;
        let same = |group: &Group| group.original == *original && group.replaced == replaced;
        let index = self.containers.iter().position(same).unwrap_or_else(|| {
            self.containers.push(Group {
                ports: BTreeMap::new(),
                original: original.clone(),
                replaced,
            });
            self.containers.len() - 1
        });
        self.containers[index].ports.insert(port.name.clone(), port.destination_port);
    }
}

/// The fields that the policy has set, each with the value it had before: `null` for none.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Replaced(BTreeMap<String, Box<RawValue>>);

impl Replaced {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Counts `key` as the policy's even if no record says so.
    pub fn assume(&mut self, key: &str, before: Json<'_>) {
        if !self.0.contains_key(key) {
            self.0.insert(
                key.to_owned(),
                RawValue::from_string(before.to_text(0)).unwrap_or_default(),
            );
        }
    }

    /// Sets a field and remembers what it held, or with `None` puts that back.
    pub fn swap<'a>(
        &mut self,
        object: &mut Object<'a>,
        key: Cow<'a, str>,
        wanted: Option<Json<'a>>,
    ) {
        if wanted.is_some() {
            self.assume(&key, object.get(&key).cloned().unwrap_or(Json::NULL));
            object.put(key, wanted);
        } else if let Some(before) = self.0.remove(&*key) {
            object.put(
                key,
                Some(Json::Raw(before.get().to_owned().into())).filter(|value| !value.is_null()),
            );
        }
    }
}

impl PartialEq for Replaced {
    fn eq(&self, other: &Self) -> bool {
        self.0.len() == other.0.len()
            && self.0.iter().zip(&other.0).all(|(a, b)| a.0 == b.0 && a.1.get() == b.1.get())
    }
}

/// What the DaemonSet does not say about its Service.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceFacts {
    #[serde(skip_serializing_if = "Annotations::is_empty")]
    pub annotations: Annotations,
    #[serde(rename = "clusterIPs")]
    pub cluster_ips: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check_node_port: Option<Port>,
}

impl ServiceFacts {
    /// Reads the answer to a lookup.
    pub fn parse(answer: &str) -> Option<Self> {
        let service =
            Object::parse(answer, &service::SHAPE).ok().filter(|it| it.get("spec").is_some())?;
        let health_port =
            service.child("spec").get("healthCheckNodePort").and_then(Json::as_number);
        Some(Self {
            annotations: service::annotations_of(&service),
            cluster_ips: service::cluster_ips_of(&service),
            health_check_node_port: health_port.and_then(to_port),
        })
    }

    /// Forgets what the DaemonSet shows that the Service has given up. Remembered through failing
    /// lookups, such an address or port could by then be another Service's.
    pub fn still_true_of(mut self, asked: &Asked) -> Self {
        if asked.traffic_policy() == TrafficPolicy::Cluster {
            self.health_check_node_port = None;
            self.cluster_ips.retain(|address| asked.ports[0].klipper.cluster_ips.contains(address));
        } else if !asked.forwarding.is_empty() {
            self.cluster_ips.retain(|address| asked.forwarding.contains(&Family::of(*address)));
        }
        self
    }

    /// Leaves out the annotations that can never be valid, whatever their size or content.
    pub fn worth_recording(mut self) -> Option<Self> {
        self.annotations.retain(|key, value| annotations::is_well_formed(key, value));
        let known = !self.annotations.is_empty()
            || !self.cluster_ips.is_empty()
            || self.health_check_node_port.is_some();
        known.then_some(self)
    }
}
