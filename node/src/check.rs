//! What `setup check` prints, so that `svclb` can look at every node before it changes any.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// What a node finds of itself, and of the pools in a folder's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Check {
    /// How its files compare with the folder's.
    pub installed: Installed,
    /// The pools' addresses at which it reaches the API server.
    pub api_servers: BTreeSet<IpAddr>,
    /// The pools' addresses for which another machine answers, each with that one's MAC address.
    pub answered: BTreeMap<IpAddr, String>,
}

/// What a node has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Installed {
    /// No files of ours.
    #[default]
    Nothing,
    /// Those of release 0.4.
    Keepalived,
    /// An `svclb-node` that differs from the folder's, or is not running.
    Other,
    /// What `setup update` would install.
    Same,
}
