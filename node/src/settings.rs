//! `settings.json`: what a node cannot learn from the cluster.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// What `svclb network` writes for the nodes. Nothing in it depends on a Service or on another node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Settings {
    /// Where the svclb pods are.
    pub namespace: String,
    /// Where k3s or RKE2 may keep its data. The first that has kube-proxy's kubeconfig counts.
    pub data_dirs: Vec<PathBuf>,
    /// Stands in for the installed policy's settings until the node has read those.
    pub policy: Map<String, Value>,
    /// Ranges outside every pool whose granted addresses are answered too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub also: Vec<IpNet>,
    /// Ranges that a router sends to a node, although their pool does not say so.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub routed: Vec<IpNet>,
    /// The interface for a range, whatever its pool says.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub interfaces: BTreeMap<IpNet, String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            namespace: "kube-system".into(),
            data_dirs: vec!["/var/lib/rancher/k3s".into(), "/var/lib/rancher/rke2".into()],
            policy: Map::new(),
            also: Vec::new(),
            routed: Vec::new(),
            interfaces: BTreeMap::new(),
        }
    }
}

impl Settings {
    /// The part of the policy's settings that concerns a node. So a key that a later release of
    /// the policy adds elsewhere does not trouble an older node.
    pub fn part_of(policy_settings: &Value) -> Map<String, Value> {
        let entry = |key: &str| Some((key.to_owned(), policy_settings.get(key)?.clone()));
        ["addressPool", "pools", "stats"].into_iter().filter_map(entry).collect()
    }
}
