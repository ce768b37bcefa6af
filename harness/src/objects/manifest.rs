//! From a manifest to what the model keeps of it.

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde_json::{Map, Value};
use svclb_policy::keys;

use super::endpoints::Endpoints;
use super::foreign::{Foreign, ForeignKind};
use super::key::{Key, Labels};
use super::metallb::MetalLbPool;
use super::network_policy::NetworkPolicy;
use super::node::Node;
use super::pod::Pod;
use super::service::Service;
use super::typed::Typed;
use super::{chart, validation};
use crate::input::{FromManifest, Invalid, is_template, typed};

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
        tidy_metadata(&mut json)?;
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

/// An [`Object`], or anything else in the input that a plan takes note of.
#[derive(Clone)]
#[non_exhaustive]
pub enum Manifest {
    /// One of the kinds that the reconcile loop works on.
    Object(Object),
    /// A NetworkPolicy.
    NetworkPolicy(Box<NetworkPolicy>),
    /// A Namespace's name and labels.
    Namespace(String, Labels),
    /// The kind and name of a Helm release, whose Services only rendering would show.
    Chart(String),
    /// A Gateway, whose controller may make a LoadBalancer Service.
    Gateway(Key),
    /// One of MetalLB's IPAddressPools.
    MetalLbPool(MetalLbPool),
    /// The name of the file that the manifests after it are from.
    File(String),
    /// Any other object that holds or announces the pools of another load balancer.
    Foreign(Foreign),
}

impl FromManifest for Manifest {
    const MORE_KINDS: &[(&str, &str)] =
        &[("NetworkPolicy", "networking.k8s.io"), ("Namespace", "")];

    fn from_manifest(kind: &str, mut json: Value) -> Result<Option<Self>, Invalid> {
        Ok(match kind {
            "NetworkPolicy" => {
                tidy_metadata(&mut json)?;
                Some(Self::NetworkPolicy(Box::new(NetworkPolicy::new(typed(&json)?))))
            }
            "Namespace" => {
                tidy_metadata(&mut json)?;
                let metadata = typed::<ObjectMeta>(&json["metadata"]).ok();
                metadata
                    .and_then(|it| Some(Self::Namespace(it.name?, it.labels.unwrap_or_default())))
            }
            _ => Object::from_manifest(kind, json)?.map(Self::Object),
        })
    }

    fn from_other(document: &Map<String, Value>) -> Result<Option<Self>, Invalid> {
        let text = |key: &str| document.get(key).and_then(Value::as_str).unwrap_or_default();
        let key = || {
            let metadata = document.get("metadata")?;
            let namespace = metadata["namespace"].as_str().unwrap_or("default");
            Some(Key::new(namespace, metadata["name"].as_str()?))
        };
        if let Some(foreign) = Foreign::new(document) {
            return Ok(Some(match foreign.kind {
                ForeignKind::MetalLbPool => Self::MetalLbPool(MetalLbPool::new(foreign)),
                _ => Self::Foreign(foreign),
            }));
        }
        let chart = chart::examine(document)?;
        Ok(match (text("apiVersion").split('/').next(), text("kind")) {
            (Some("gateway.networking.k8s.io"), "Gateway") => key().map(Self::Gateway),
            _ => chart.map(Self::Chart),
        })
    }

    fn start_of_file(name: &str) -> Option<Self> {
        Some(Self::File(name.to_owned()))
    }
}

/// Reads labels and annotations as they are in repositories, where the model can do without them.
fn tidy_metadata(json: &mut Value) -> Result<(), Invalid> {
    // Nothing will fill in what a cluster has stored.
    let is_stored = json["metadata"]["uid"].is_string();
    if !is_stored {
        check_filled_in(&json["spec"])?;
    }
    for name in ["labels", "annotations"] {
        let path = format!("/metadata/{name}");
        let Some(Value::Object(map)) = json.pointer_mut(&path) else { continue };
        // A template leaves `key:` where a value is unset, and Go reads that as an empty string.
        map.values_mut().filter(|value| value.is_null()).for_each(|value| *value = "".into());
        let is_open = |value: &Value| !is_stored && value.as_str().is_some_and(is_template);
        if let Some((key, value)) =
            map.iter().find(|(key, value)| shapes_the_plan(key) && is_open(value))
        {
            let invalid = Invalid::at(
                &["metadata", name, key],
                format!("{key} is {value}, which is not filled in"),
            );
            return Err(invalid);
        }
        let is_odd = |text: &str| !text.is_ascii() || is_template(text);
        map.retain(|key, value| {
            !(is_odd(key) || (name == "labels" && value.as_str().is_some_and(is_odd)))
        });
    }
    Ok(())
}

/// These take any text, so a variable in them would pass for a mistyped address or another class.
fn check_filled_in(spec: &Value) -> Result<(), Invalid> {
    let is_open = |field: &&str| spec.get(field).is_some_and(|it| is_template(&it.to_string()));
    let open = ["loadBalancerIP", "loadBalancerClass", "externalIPs"].into_iter().find(is_open);
    open.map_or(Ok(()), |field| {
        let message = format!("{field} is {}, which is not filled in", spec[field]);
        Err(Invalid::at(&["spec", field], message))
    })
}

/// What the policy stores is left out: its configurations have variables of their own.
fn shapes_the_plan(key: &str) -> bool {
    const PREFIXES: [&str; 6] = [
        "svccontroller.",
        "metallb.io/",
        "metallb.universe.tf/",
        "kube-vip.io/loadbalancerIPs",
        "lbipam.cilium.io/",
        "io.cilium/lb-ipam-",
    ];
    (key.starts_with(keys::PREFIX)
        && !key.starts_with("svclb-policy/config-")
        && key != keys::ORIGINAL)
        || PREFIXES.iter().any(|prefix| key.starts_with(prefix))
        || key.ends_with("/load-balancer-source-ranges")
}
