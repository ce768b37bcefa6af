//! The pools of addresses. They are never all in memory, so a /64 costs what a /28 does.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::address::unfit;
use super::hash::fnv1a;
use super::keyword::Keyword;
use super::net::Family;

/// The name of the pool that `addressPool` is.
pub const DEFAULT: &str = "default";
/// A search starts among the first so many, which keeps IPv6 addresses short.
const SPREAD: usize = 256;

/// All the pools of the settings. No two overlap.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pools {
    /// `default` first, and then by name.
    all: Vec<Pool>,
    /// Whether the settings have `pools`, and not only `addressPool`.
    pub(crate) are_named: bool,
}

/// One entry of the setting `pools`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pool {
    /// Its key in `pools`, or `default` for `addressPool`.
    pub name: String,
    /// The labels, as keys and values, of the nodes that may answer for its addresses.
    pub nodes: Vec<(String, String)>,
    /// Where they answer, unless that is found from the network.
    pub interface: Option<String>,
    /// How traffic for its addresses comes to a node.
    pub announce: Announce,
    pub(crate) ranges: Vec<Range>,
    pub(crate) auto_assign: bool,
    /// Empty for all.
    pub(crate) namespaces: Vec<String>,
}

/// How traffic for a pool's addresses comes to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Announce {
    /// One node answers ARP and NDP.
    Lan,
    /// A router sends the range here, and every node accepts it.
    Routed,
    /// Something else announces it, such as MetalLB's speaker.
    None,
}

impl Keyword for Announce {
    const ALL: &[Self] = &[Self::Lan, Self::Routed, Self::None];

    fn as_str(self) -> &'static str {
        match self {
            Self::Lan => "lan",
            Self::Routed => "routed",
            Self::None => "none",
        }
    }
}

/// Both ends are included, and are of one family.
#[derive(Clone, Debug, PartialEq)]
pub struct Range {
    first: IpAddr,
    last: IpAddr,
}

impl Range {
    /// `192.0.2.240/28`, `192.0.2.240-192.0.2.250` or `192.0.2.240`.
    pub fn parse(text: &str) -> Option<Self> {
        let (first, last): (IpAddr, IpAddr) = match text.parse::<IpNet>() {
            Ok(cidr) => (cidr.network(), cidr.broadcast()),
            Err(_) => {
                let (first, last) = text.split_once('-').unwrap_or((text, text));
                (first.trim_ascii().parse().ok()?, last.trim_ascii().parse().ok()?)
            }
        };
        let is_fit = unfit(first).or(unfit(last)).is_none();
        (is_fit && Family::of(first) == Family::of(last) && first <= last)
            .then_some(Self { first, last })
    }

    fn addresses(&self) -> impl Iterator<Item = IpAddr> + Clone {
        let bits = |address| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        };
        (bits(self.first)..=bits(self.last)).map(|bits| match self.first {
            IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
        })
    }
}

impl Pools {
    pub(crate) fn new(mut all: Vec<Pool>, are_named: bool) -> Self {
        all.sort_by(|a, b| (a.name != DEFAULT, &a.name).cmp(&(b.name != DEFAULT, &b.name)));
        Self { all, are_named }
    }

    /// The pool `default` first, and then the others by name.
    pub fn iter(&self) -> impl Iterator<Item = &Pool> + Clone {
        self.all.iter()
    }

    /// The pool that has this address.
    pub fn of(&self, address: IpAddr) -> Option<&Pool> {
        self.iter().find(|pool| pool.contains(address))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.of(address).is_some()
    }

    pub(crate) fn has(&self, family: Family) -> bool {
        self.iter().any(|pool| pool.has(family))
    }

    /// The names of two pools that have one address, and that address. A pool may overlap itself.
    pub(crate) fn overlap(&self) -> Option<(&str, &str, IpAddr)> {
        let mut all = Vec::from_iter(
            self.iter().flat_map(|pool| pool.ranges.iter().map(move |it| (it, &*pool.name))),
        );
        all.sort_by_key(|(range, _)| range.first);
        let mut furthest = *all.first()?;
        for (range, name) in all {
            if range.first <= furthest.0.last && name != furthest.1 {
                return Some((furthest.1, name, range.first));
            } else if range.last > furthest.0.last {
                furthest = (range, name);
            }
        }
        None
    }
}

impl Pool {
    pub(crate) fn new(name: &str, ranges: Vec<Range>) -> Self {
        let (nodes, interface, namespaces) = Default::default();
        Self {
            name: name.into(),
            nodes,
            interface,
            announce: Announce::Lan,
            ranges,
            auto_assign: true,
            namespaces,
        }
    }

    /// Its addresses, as the settings list them.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<IpAddr>> {
        self.ranges.iter().map(|range| range.first..=range.last)
    }

    /// Whether a Service can draw this address. One that ends in `.0` or `.255` must be pinned.
    pub fn hands_out(&self, address: IpAddr) -> bool {
        self.contains(address) && is_for_a_host(address)
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.ranges().any(|range| range.contains(&address))
    }

    pub(crate) fn has(&self, family: Family) -> bool {
        self.ranges.iter().any(|range| Family::of(range.first) == family)
    }

    /// The error names the pool and its rule.
    pub(crate) fn admits(&self, namespace: &str) -> Result<(), String> {
        if self.namespaces.is_empty() || self.namespaces.iter().any(|it| it == namespace) {
            return Ok(());
        }
        let some =
            self.namespaces.iter().take(8).map(String::as_str).collect::<Vec<_>>().join(", ");
        let more = if self.namespaces.len() > 8 { ", ..." } else { "" };
        Err(format!("the pool {} is only for the namespaces [{some}{more}]", self.name))
    }

    /// Every address of a family, in the order that the Service of this name tries them.
    ///
    /// Each name has its own start. So Services that come at once seldom want the same address, and
    /// one that is made again mostly gets the address that it had.
    pub(crate) fn candidates(&self, family: Family, name: &str) -> impl Iterator<Item = IpAddr> {
        let ranges = self.ranges.iter().filter(move |range| Family::of(range.first) == family);
        let all = ranges.flat_map(Range::addresses).filter(|address| is_for_a_host(*address));
        let spread = all.clone().take(SPREAD).count().max(1) as u64;
        let start = (fnv1a(name.as_bytes()) % spread) as usize;
        all.clone().skip(start).chain(all.take(start))
    }
}

/// On the usual /24 or /64, these others name the network, all its hosts, or its routers.
fn is_for_a_host(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(address) => matches!(address.octets(), [.., 0 | 255]),
        IpAddr::V6(address) => matches!(address.segments(), [.., 0, 0, 0, 0]),
    };
    !is_special && unfit(address).is_none()
}
