//! What `svclb status` prints. This is also its JSON output.

use serde::Serialize;

use crate::objects::Key;
use crate::text::{Page, Tone, some_of};

/// Counting stops here, since an IPv6 pool has no end to speak of.
pub const MOST_FREE: usize = 10_000;

/// The pools, the addresses in use, and the Services that have none.
#[derive(Serialize)]
pub struct Overview {
    pub(super) pools: Vec<Usage>,
    pub(super) addresses: Vec<Served>,
    pub(super) waiting: Vec<Waiting>,
}

/// One family of one pool.
#[derive(Serialize)]
pub struct Usage {
    pub name: String,
    pub ranges: Vec<String>,
    pub used: usize,
    pub free: usize,
}

/// One entry of a Service's status.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Served {
    /// Or a host name.
    pub address: String,
    pub pool: Option<String>,
    pub service: Key,
    pub ports: Vec<String>,
    pub data_plane: String,
    /// Those that answer for it. `None` unless `svclb-node` runs, and this address is its business.
    pub nodes: Option<Vec<String>>,
}

#[derive(Serialize)]
pub struct Waiting {
    pub service: Key,
    pub reason: String,
}

impl Overview {
    /// The report for people.
    pub fn report(&self) -> Page {
        let mut page = Page::default();
        if self.pools.is_empty() {
            page.line(Tone::Plain, "There is no pool.");
        }
        page.table(["POOL", "RANGES", "USED", "FREE"], self.pools.iter().map(Usage::row));
        let headings = ["ADDRESS", "POOL", "SERVICE", "PORTS", "DATA PLANE", "NODE"];
        page.table(headings, self.addresses.iter().map(Served::row));
        let row = |it: &Waiting| (Tone::Warning, [it.service.to_string(), it.reason.clone()]);
        page.table(["WAITING", "BECAUSE"], self.waiting.iter().map(row));
        page
    }
}

impl Usage {
    fn row(&self) -> (Tone, [String; 4]) {
        let (tone, free) = match self.free {
            0 => (Tone::Warning, "0".into()),
            MOST_FREE => (Tone::Plain, format!("{MOST_FREE} or more")),
            free => (Tone::Plain, free.to_string()),
        };
        (tone, [self.name.clone(), some_of(&self.ranges, 2), self.used.to_string(), free])
    }
}

impl Served {
    fn row(&self) -> (Tone, [String; 6]) {
        let (tone, nodes) = match &self.nodes {
            Some(nodes) if nodes.is_empty() => (Tone::Bad, "none".into()),
            Some(nodes) => (Tone::Plain, some_of(nodes, 3)),
            None if self.pool.is_some() => (Tone::Plain, "unknown".into()),
            None => (Tone::Plain, "-".into()),
        };
        let (pool, ports) = (self.pool.clone().unwrap_or("-".into()), some_of(&self.ports, 3));
        let (address, service) = (self.address.clone(), self.service.to_string());
        (tone, [address, pool, service, ports, self.data_plane.clone(), nodes])
    }
}
