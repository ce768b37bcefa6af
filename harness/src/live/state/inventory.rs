//! Reads a live cluster into the model. It needs only read access, and not all of that.

use anyhow::Context;
use serde_json::{Value, json};

use crate::input::FromManifest;
use crate::live::session::{Result, Session};
use crate::live::site::Kind;
use crate::network::Hosts;
use crate::objects::{Foreign, Manifest, Object};
use crate::snapshot::Snapshot;
use crate::traffic::Guard;

/// Each kind, and what is assumed if it may not be read.
const KINDS: [(Kind, &str); 8] = [
    (Kind::Service, ""),
    (Kind::Node, "the nodes are those that the other objects show"),
    (Kind::DaemonSet, "each is as ServiceLB would write it"),
    (Kind::Pod, "no other pod holds a port"),
    (Kind::EndpointSlice, "the endpoints are inferred"),
    (Kind::NetworkPolicy, "none stands in the way"),
    (Kind::Namespace, "each has only its name as a label"),
    (Kind::IPAddressPool, ""),
];

/// Each kind, and its namespace unless that may be any.
const OF_OTHER_BALANCERS: [(Kind, &str); 5] = [
    (Kind::L2Advertisement, ""),
    (Kind::BGPAdvertisement, ""),
    (Kind::CiliumLoadBalancerIPPool, ""),
    (Kind::CiliumL2AnnouncementPolicy, ""),
    (Kind::ConfigMap, "kube-system"),
];

/// The objects of a cluster.
#[derive(Clone)]
pub struct Inventory {
    manifests: Vec<Manifest>,
    pub assumptions: Vec<String>,
}

impl Inventory {
    pub fn read(session: &mut Session<'_>) -> Result<Self> {
        let mut inventory = Self { manifests: Vec::new(), assumptions: Vec::new() };
        for (kind, assumption) in KINDS {
            let plural = kind.resource().1;
            // Reduced as they come, since a large cluster's pods take gigabytes as JSON.
            let listed = session.request(format_args!("list {plural}"), |site| {
                let mut kept = Vec::new();
                site.list(kind, "", "", &mut |object| kept.extend(reduce(kind, object).transpose()))
                    .map(|()| kept)
            });
            match listed {
                // Most clusters have no MetalLB.
                Err(error) if kind == Kind::IPAddressPool && !error.ends_the_run() => {}
                Err(error) if error.is_forbidden() && kind != Kind::Service => {
                    let assumption = format!("You may not list {plural}, so {assumption}.");
                    inventory.assumptions.push(assumption);
                }
                listed => inventory.manifests.extend(Result::<Vec<_>, _>::from_iter(listed?)?),
            }
        }
        Ok(inventory)
    }

    /// Adds what a plan carries over from MetalLB, kube-vip and Cilium. Most clusters have none of it.
    pub fn add_other_balancers(&mut self, session: &mut Session<'_>) -> Result<()> {
        for (kind, namespace) in OF_OTHER_BALANCERS {
            let listed = session.request(format_args!("list {}", kind.resource().1), |site| {
                let mut kept = Vec::new();
                let mut keep = |object: Value| {
                    kept.extend(object.as_object().and_then(Foreign::new).map(Manifest::Foreign));
                };
                site.list(kind, namespace, "", &mut keep).map(|()| kept)
            });
            match listed {
                Err(error) if !error.ends_the_run() => {}
                listed => self.manifests.extend(listed?),
            }
        }
        Ok(())
    }

    /// As if these nodes were not there, which is how a change rolls the pods past them.
    pub fn without<'a>(mut self, nodes: impl IntoIterator<Item = &'a String>) -> Self {
        for name in nodes {
            self.manifests.retain(
                |it| !matches!(it, Manifest::Object(Object::Node(node)) if node.name == *name),
            );
        }
        self
    }

    /// As if these nodes had the files of `svclb network` already.
    pub fn with_files_on(mut self, nodes: &[String]) -> Self {
        for manifest in &mut self.manifests {
            if let Manifest::Object(Object::Node(node)) = manifest
                && nodes.contains(&node.name)
            {
                node.labels.entry(Guard::LABEL.into()).or_default();
            }
        }
        self
    }

    pub fn hosts(&self) -> Hosts {
        Hosts::of(&self.manifests)
    }

    pub fn snapshot(self, namespace: &str) -> Snapshot {
        let mut snapshot = Snapshot::of_a_cluster(self.manifests, namespace);
        snapshot.assumptions.splice(0..0, self.assumptions);
        snapshot
    }
}

fn reduce(kind: Kind, mut object: Value) -> anyhow::Result<Option<Manifest>> {
    let name = object["metadata"]["name"].clone();
    json_patch::merge(&mut object, &json!({"metadata": {"managedFields": null}}));
    let is_other_service = kind == Kind::Service && object["spec"]["type"] != "LoadBalancer";
    let reduced = match (kind, &object) {
        (Kind::IPAddressPool, Value::Object(pool)) => Manifest::from_other(pool),
        _ => Manifest::from_manifest(&kind.to_string(), object),
    };
    match reduced {
        Err(_) if is_other_service => Ok(None),
        reduced => reduced.with_context(|| format!("cannot read {kind} {name}")),
    }
}
