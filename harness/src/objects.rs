//! Kubernetes objects, reduced to what the model needs. Services and DaemonSets keep their JSON
//! too, because the policy must see every field.

mod distribution;
mod endpoints;
mod key;
mod node;
mod pod;
mod port;
mod service;
mod typed;
pub mod validation;

use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::Value;

pub use self::distribution::Distribution;
pub use self::endpoints::Endpoints;
pub use self::key::{Key, Labels};
pub use self::node::Node;
pub use self::pod::Pod;
pub(crate) use self::pod::{klipper_image, pod_spec};
pub use self::port::{Port, Protocol};
pub use self::service::Service;
pub use self::typed::Typed;
use crate::input::{FromManifest, Invalid, typed};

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
