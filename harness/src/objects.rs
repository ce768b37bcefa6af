//! Kubernetes objects, reduced to what the model needs. Services and DaemonSets keep their JSON
//! too, because the policy must see every field.

mod endpoints;
mod node;
mod pod;
mod port;
mod service;

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::str::FromStr;

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::endpoints::Endpoints;
pub use self::node::Node;
pub use self::pod::Pod;
pub(crate) use self::pod::klipper_image;
pub use self::port::{Port, Protocol};
pub use self::service::Service;
use crate::cluster::validation;
use crate::input::{FromManifest, Invalid, typed};

/// Labels or annotations.
pub type Labels = BTreeMap<String, String>;

/// A namespace and a name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub struct Key {
    /// `default`, unless given.
    pub namespace: String,
    /// The object's name.
    pub name: String,
}

impl Key {
    /// The key of an object.
    pub fn of(metadata: &ObjectMeta) -> Self {
        let namespace = metadata.namespace.as_deref().filter(|namespace| !namespace.is_empty());
        Self::new(namespace.unwrap_or("default"), metadata.name.as_deref().unwrap_or_default())
    }

    /// A key from its parts.
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.into(), name: name.into() }
    }
}

impl From<&str> for Key {
    fn from(text: &str) -> Self {
        let (namespace, name) = text.split_once('/').unwrap_or(("default", text));
        Self::new(namespace, name)
    }
}

impl From<String> for Key {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.to_string()
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace, self.name)
    }
}

/// An object's JSON, and a typed view of it.
#[derive(Clone, Debug)]
pub struct Typed<T> {
    /// Every field, known or not.
    pub json: Value,
    view: T,
}

impl<T: DeserializeOwned> Typed<T> {
    /// Fails on a field of the wrong type.
    pub fn new(json: Value) -> Result<Self, Invalid> {
        Ok(Self { view: typed(&json)?, json })
    }
}

impl<T> Deref for Typed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.view
    }
}

/// An object that matters to the model.
#[derive(Clone)]
#[expect(missing_docs, reason = "each holds the kind that it names")]
pub enum Object {
    Node(Box<Node>),
    Service(Box<Service>),
    DaemonSet(Box<Typed<DaemonSet>>),
    Pod(Box<Pod>),
    /// An EndpointSlice, by its Service.
    Endpoints(Key, Endpoints),
}

impl FromManifest for Object {
    fn from_manifest(kind: &str, mut json: Value) -> Result<Option<Self>, Invalid> {
        // A template leaves `key:` where a value is unset, and Go reads that as an empty string.
        for map in ["/metadata/labels", "/metadata/annotations"] {
            let values = json
                .pointer_mut(map)
                .and_then(Value::as_object_mut)
                .into_iter()
                .flat_map(|map| map.values_mut());
            values.filter(|value| value.is_null()).for_each(|value| *value = "".into());
        }
        if kind != "EndpointSlice" && json["metadata"]["name"].is_null() {
            // Such an object is a Helm hook or the like, and is not in the cluster yet.
            let generated = json["metadata"]["generateName"].is_string();
            return if generated && kind != "Service" {
                Ok(None)
            } else {
                Err(Invalid::new("metadata.name", "expected a name"))
            };
        }
        Ok(match kind {
            "Node" => Some(Self::Node(Box::new(Node::new(typed(&json)?)?))),
            "Service" => {
                let service = Service::new(json)?;
                validation::service(&service)?;
                Some(Self::Service(Box::new(service)))
            }
            "DaemonSet" => Some(Self::DaemonSet(Box::new(Typed::new(json)?))),
            "Pod" => Pod::new(typed(&json)?).map(|pod| Self::Pod(Box::new(pod))),
            _ => Endpoints::of_slice(&typed(&json)?)
                .map(|(service, endpoints)| Self::Endpoints(service, endpoints)),
        })
    }
}

/// Parses the text at `path`.
pub(crate) fn parse<T: FromStr>(text: &str, path: &str, expected: &str) -> Result<T, Invalid> {
    text.trim()
        .parse()
        .map_err(|_| Invalid::new(path, format!("found {text:?}, expected {expected}")))
}
