//! The annotation `svclb-policy/original`: what the policy took out of a DaemonSet.
//!
//! This is stored data. Every later release must read every earlier version, and
//! `tests/data/records` holds a sample of each. It is JSON, and the only version so far is 1:
//!
//! - `containers[]` are groups of containers that differ only in their port. Each has `ports`, which
//!   is `DEST_PORT` by container name; `original`, with the `image`, the added `capabilities`,
//!   `sourceRanges` as k3s spelled them, and a `destination` with a `value` or a `fieldPath`; and
//!   `replaced`, which is each field that the policy set, with its earlier value or `null`.
//! - `spec`, `annotations`, `pod` and `labels` are the same as `replaced`, for the DaemonSet's spec
//!   and annotations, the pod spec and `podLabels`.
//! - `forwarding` has the IP families that had a forwarding sysctl.
//! - `service` is what the last lookup found: `clusterIPs`, `healthCheckNodePort`, `canSparePods`,
//!   `unguardedFamilies`, `tunnelPorts`, and the well-formed `annotations` without their prefix. Of a
//!   mistyped `tls-ports` it has the part that holds, so that a failed lookup opens nothing. Releases
//!   0.3 and 0.4 also wrote `loadBalancerIP`, `loadBalancerIPs`, `otherIPs`, `assigned` and `held`.
//!   The pod template has their result, so they are passed over.
//!
//! A field with nothing to hold is left out. klipper-lb's env wins over the record wherever it is
//! present. If an update drops or damages the record, the stored object's is used. If that is no good
//! either, the DaemonSet stays as it is until k3s's next apply brings the env back. A record from a
//! later release counts as damaged.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::admission::json::{ANNOTATIONS, Json};
use crate::model::asked::AskedPort;
use crate::model::keys::ORIGINAL;
use crate::model::klipper::Original;
use crate::model::net::Family;
use crate::model::service::ServiceFacts;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub version: u32,
    pub containers: Vec<Group>,
    pub forwarding: Vec<Family>,
    /// Fields of the DaemonSet's spec.
    #[serde(default, skip_serializing_if = "Replaced::is_empty")]
    pub spec: Replaced,
    /// The DaemonSet's annotations.
    #[serde(default, skip_serializing_if = "Replaced::is_empty")]
    pub annotations: Replaced,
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
        let (containers, spec, annotations, pod, labels, service) = Default::default();
        Self { version: VERSION, containers, forwarding, spec, annotations, pod, labels, service }
    }

    pub fn read(daemon_set: &Value) -> Result<Option<Self>, String> {
        let Some(text) = daemon_set.at(ANNOTATIONS)[ORIGINAL].as_str() else {
            return Ok(None);
        };
        if let Ok(record @ Self { version: VERSION, .. }) = serde_json::from_str(text) {
            return Ok(Some(record));
        }
        let fields: Value = serde_json::from_str(text).unwrap_or_default();
        Err(match fields["version"].as_u64() {
            Some(version) if version > VERSION.into() => {
                format!("{ORIGINAL} has version {version}, from a later release")
            }
            _ => format!("{ORIGINAL} is damaged"),
        })
    }

    /// Stores a record, or removes it.
    pub fn write(record: Option<&Self>, daemon_set: &mut Value) {
        let text = record.and_then(|record| serde_json::to_string(record).ok());
        daemon_set
            .edit(ANNOTATIONS, |annotations| annotations.put(ORIGINAL, text.map(Value::from)));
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
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Replaced(Map<String, Value>);

impl Replaced {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// Counts `key` as the policy's even if no record says so.
    pub fn assume(&mut self, key: &str, before: Value) {
        self.0.entry(key).or_insert(before);
    }

    pub fn forget(&mut self, key: &str) {
        self.0.remove(key);
    }

    /// What a field held before the policy.
    pub fn before(&self, object: &Value, key: &str) -> Value {
        self.0.get(key).unwrap_or(&object[key]).clone()
    }

    /// Removes a field and remembers what it held.
    pub fn remove(&mut self, object: &mut Value, key: &str) {
        self.assume(key, object[key].clone());
        object.put(key, None);
    }

    /// Sets a field and remembers what it held, or with `None` puts that back.
    pub fn swap(&mut self, object: &mut Value, key: &str, wanted: Option<Value>) {
        if wanted.is_some() {
            self.0.entry(key).or_insert_with(|| object[key].clone());
            object.put(key, wanted);
        } else if let Some(before) = self.0.remove(key) {
            object.put(key, Some(before).filter(|value| !value.is_null()));
        }
    }
}
