//! The part of the decision that the cluster's objects settle, so that `svclb` can share it.

use std::collections::BTreeMap;

use crate::Obstacle;

const EXCLUDE: &str = "node.kubernetes.io/exclude-from-external-load-balancers";

/// Whether a node with these labels may answer for a pool with these `nodes`.
pub fn check_labels(
    labels: &BTreeMap<String, String>,
    nodes: &[(String, String)],
) -> Result<(), Obstacle> {
    if labels.contains_key(EXCLUDE) {
        return Err(Obstacle::Excluded);
    }
    let is_selected = nodes.iter().all(|(key, value)| labels.get(key) == Some(value));
    is_selected.then_some(()).ok_or(Obstacle::NotSelected)
}
