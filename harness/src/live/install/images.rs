//! Which images an install needs, and which pause image it chooses.

use std::collections::BTreeSet;

use anyhow::Result;
use k8s_openapi::api::core::v1::Node;
use serde_json::json;
use svclb_policy::keys;

use crate::host::Policy;
use crate::input::objects_in;
use crate::live::state::nodes;
use crate::objects::{Typed, pod_spec};
use crate::preview;
use crate::snapshot::Snapshot;

/// The images of a Service on the nodes' addresses, with ports of every kind.
pub fn of_settings(snapshot: &Snapshot, policy: &Policy) -> Result<BTreeSet<String>> {
    let ports = json!([{"port": 1}, {"port": 2}, {"port": 1, "protocol": "UDP"}]);
    let sample = json!({"kind": "Service", "metadata": {"name": "svclb-policy-sample", "annotations": {(keys::ADDRESSES): "nodes"}}, "spec": {"type": "LoadBalancer", "ports": ports}});
    let previews = preview::admit(&snapshot.with_only(objects_in(&sample)?), policy)?.into_iter();
    let daemon_sets = previews.filter_map(|it| serde_json::from_value(it.after.ok()?).ok());
    let containers = daemon_sets.flat_map(|it| pod_spec(&it).containers.clone());
    Ok(containers.filter_map(|container| container.image).collect())
}

/// A pause image that the nodes have, unless the one among `wanted` is. `earlier` is the installed
/// policy's choice, which stays if it can, so that no pod rolls for it.
pub fn pause_on_the_nodes<'a>(
    nodes: &'a [Typed<Node>],
    wanted: &BTreeSet<String>,
    earlier: Option<&'a str>,
) -> Option<&'a str> {
    let is_pause = |name: &&str| name.contains("/mirrored-pause:");
    let wanted = wanted.iter().map(String::as_str).find(is_pause)?;
    let listed = nodes.iter().filter(|node| nodes::obstacle(node).is_none()).map(|node| {
        let images = node.status.iter().flat_map(|status| status.images.iter().flatten());
        let names = images.flat_map(|image| image.names.iter().flatten());
        BTreeSet::from_iter(names.map(String::as_str).filter(is_pause))
    });
    // Every node has one. A node that lists none has 50 larger images, and so says nothing.
    let Some(common) = listed.filter(|own| !own.is_empty()).reduce(|all, own| &all & &own) else {
        return earlier.filter(is_pause);
    };
    let has_wanted = common.iter().any(|name| name.ends_with(wanted));
    let kept = earlier.filter(|earlier| common.contains(earlier));
    kept.or(common.last().copied().filter(|_| !has_wanted))
}
