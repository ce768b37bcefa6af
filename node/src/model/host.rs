//! This node's network, as its kernel has it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Whether it is a VRRP router's, as those of release 0.4's keepalived are.
    pub fn is_vrrp(self) -> bool {
        matches!(self.0, [0, 0, 0x5e, 0, 1 | 2, _])
    }
}

impl Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// An interface's index.
pub type LinkId = u32;

#[derive(Clone, Default, PartialEq)]
pub struct Host {
    /// The Ethernet interfaces that are up and have a carrier, but for our own idle one.
    pub links: BTreeMap<LinkId, Link>,
    /// The addresses on any interface.
    pub addresses: Vec<(LinkId, IpAddr)>,
    /// Of the main table.
    pub routes: Vec<Route>,
    /// The families that the kernel forwards.
    pub forwarding: BTreeSet<Family>,
    /// The families for which kube-proxy's rules are in the kernel.
    pub kube_proxy: BTreeSet<Family>,
    /// Whether nftables refused our rules, without which nothing reaches an svclb pod.
    pub lacks_rules: bool,
    /// The addresses for which the kernel has just refused an entry.
    pub refused: BTreeSet<IpAddr>,
}

#[derive(Clone, PartialEq)]
pub struct Link {
    pub name: String,
    pub mac: Mac,
}

#[derive(Clone, PartialEq)]
pub struct Route {
    pub to: IpNet,
    pub link: LinkId,
    pub gateway: Option<IpAddr>,
    pub metric: u32,
}

impl Host {
    pub fn link_named(&self, name: &str) -> Option<LinkId> {
        self.links.iter().find(|(_, link)| link.name == name).map(|(id, _)| *id)
    }

    /// The interface that reaches an address without a router.
    pub fn link_to(&self, address: IpAddr) -> Option<LinkId> {
        let is_direct = |route: &&Route| {
            route.gateway.is_none()
                && route.to.prefix_len() > 0
                && route.to.contains(&address)
                && self.links.contains_key(&route.link)
        };
        let routes = self.routes.iter().filter(is_direct);
        let best = routes.min_by_key(|route| (Reverse(route.to.prefix_len()), route.metric));
        best.map(|route| route.link)
    }

    /// The default gateway on an interface.
    pub fn gateway_on(&self, link: LinkId) -> Option<IpAddr> {
        let defaults = self.routes.iter().filter(|it| it.link == link && it.to.prefix_len() == 0);
        defaults.filter_map(|route| route.gateway).min()
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|(_, own)| *own == address)
    }
}
