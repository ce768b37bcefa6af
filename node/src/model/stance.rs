//! What a node tells the others. Each node judges only itself, so nodes whose views of the cluster
//! differ, as they do while the API is away, still agree on every holder.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::host::Mac;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stance {
    pub touch: Touch,
    /// Those that it would answer with.
    pub macs: BTreeSet<Mac>,
    /// For each address that it holds or could serve.
    pub bids: BTreeMap<IpAddr, Bid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bid {
    /// How many of the address's Services the node can serve.
    pub serves: u16,
    /// Only a holder has one. Of two holders, the one that took the address later has the higher.
    pub term: Option<Term>,
}

/// A logical clock, since the nodes' real ones may disagree.
pub type Term = u64;

/// How a node stands with the API server, and so how current kube-proxy's rules are there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Touch {
    /// It has been connected for a good while.
    Steady,
    /// It connected or lost the connection a short while ago, as when k3s restarts.
    #[default]
    Changing,
    /// It has been without for a good while.
    Lost,
}
