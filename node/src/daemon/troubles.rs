//! Which troubles have lasted long enough to be worth an Event. Each is told once while it lasts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::Obstacle;
use crate::model::host::Mac;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    /// No live node can serve the address, and this is our reason.
    Unserved(Obstacle),
    /// A machine that is not a node answers for it.
    Stranger(Mac),
    /// A node answers for it that does not say so in the gossip, or another VRRP router.
    Unannounced(Mac),
}

impl Trouble {
    /// A rollout, a move or an upgrade passes through these states.
    fn grace(self) -> Duration {
        Duration::from_secs(match self {
            Self::Stranger(_) => 0,
            Self::Unserved(_) => 5,
            Self::Unannounced(_) => 30,
        })
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Unserved(_) => "AddressNotServed",
            Self::Stranger(_) | Self::Unannounced(_) => "AddressConflict",
        }
    }

    pub fn message(self, address: IpAddr, node: &str) -> String {
        match self {
            Self::Unserved(obstacle) => format!("No node can serve {address}: {node} {obstacle}"),
            Self::Stranger(mac) => format!(
                "Another machine, {mac}, answers for {address} too: keep the pool out of your DHCP \
                 server's range"
            ),
            Self::Unannounced(mac) => format!(
                "{mac} answers for {address}, which {node} should hold: it may be MetalLB, \
                 keepalived, or a node whose gossip does not arrive"
            ),
        }
    }
}

/// Since when each has lasted, or `None` once it has been told.
#[derive(Default)]
pub struct Troubles(BTreeMap<(IpAddr, Trouble), Option<Instant>>);

impl Troubles {
    /// Gives those of `present` that are to be told now.
    pub fn note(
        &mut self,
        present: BTreeSet<(IpAddr, Trouble)>,
        now: Instant,
    ) -> Vec<(IpAddr, Trouble)> {
        self.0.retain(|trouble, _| present.contains(trouble));
        let mut is_due = |&(address, trouble): &(IpAddr, Trouble)| {
            let since = self.0.entry((address, trouble)).or_insert(Some(now));
            since.take_if(|since| now >= *since + trouble.grace()).is_some()
        };
        present.into_iter().filter(|it| is_due(it)).collect()
    }
}
