//! What the model keeps of EndpointSlices.

use std::collections::BTreeSet;

use k8s_openapi::api::discovery::v1::EndpointSlice;

use super::key::Key;

/// A Service's ready endpoints.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Endpoints {
    /// The nodes that have one.
    pub nodes: BTreeSet<String>,
    /// Whether there is one on no node, such as outside the cluster.
    pub elsewhere: bool,
}

impl Endpoints {
    /// One endpoint on each of these nodes.
    pub fn on(nodes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { nodes: nodes.into_iter().map(Into::into).collect(), elsewhere: false }
    }

    pub(super) fn of_slice(slice: &EndpointSlice) -> Option<(Key, Self)> {
        let name = slice.metadata.labels.as_ref()?.get("kubernetes.io/service-name")?;
        let mut endpoints = Self::default();
        for endpoint in slice.endpoints.iter().flatten() {
            if endpoint.conditions.as_ref().and_then(|conditions| conditions.ready) != Some(false) {
                endpoints.nodes.extend(endpoint.node_name.clone());
                endpoints.elsewhere |= endpoint.node_name.is_none();
            }
        }
        Some((Key { name: name.clone(), ..Key::of(&slice.metadata) }, endpoints))
    }

    /// Whether there is none at all.
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty() && !self.elsewhere
    }
}
