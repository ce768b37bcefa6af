//! How an address is to be answered: the policy's pools, under the flags of `svclb network`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::{IpAddrRange, IpNet, Ipv4AddrRange, Ipv6AddrRange};
use serde_json::{Map, Value};
use svclb_policy::pools::{self, Announce};

use crate::Settings;

pub struct Pools {
    pools: pools::Pools,
    flags: Settings,
}

/// What applies to one address.
pub struct Terms<'a> {
    pub is_routed: bool,
    /// The labels that a node must have.
    pub nodes: &'a [(String, String)],
    pub interface: Option<&'a str>,
}

impl Pools {
    /// `policy` is what [`Settings::part_of`] gives.
    pub fn new(policy: &Map<String, Value>, flags: &Settings) -> Result<Self, String> {
        let pools = pools::Pools::from_settings(&Value::from(policy.clone()).to_string())?;
        Ok(Self { pools, flags: flags.clone() })
    }

    /// Whether the address is in a pool or in `also`.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.pools.of(address).is_some() || is_in(&self.flags.also, address)
    }

    /// `None` if the address is not ours to answer.
    pub fn terms(&self, address: IpAddr) -> Option<Terms<'_>> {
        let pool = self.pools.of(address);
        let is_routed = match pool.map(|pool| &pool.announce) {
            Some(Announce::Routed) => true,
            Some(Announce::Lan) | None if self.contains(address) => {
                is_in(&self.flags.routed, address)
            }
            _ => return None,
        };
        let named = self.flags.interfaces.iter().rfind(|(range, _)| range.contains(&address));
        let interface = named.map(|(_, name)| name).or(pool.and_then(|it| it.interface.as_ref()));
        Some(Terms {
            is_routed,
            nodes: pool.map_or(&[], |pool| &pool.nodes),
            interface: interface.map(String::as_str),
        })
    }

    /// The first `most` addresses of each range of the pools.
    pub fn first_addresses(&self, most: usize) -> impl Iterator<Item = IpAddr> {
        let ranges = self.pools.iter().flat_map(|pool| pool.ranges());
        let addresses = |range: RangeInclusive<IpAddr>| match range.into_inner() {
            (IpAddr::V4(first), IpAddr::V4(last)) => Some(Ipv4AddrRange::new(first, last).into()),
            (IpAddr::V6(first), IpAddr::V6(last)) => Some(Ipv6AddrRange::new(first, last).into()),
            _ => None,
        };
        ranges.filter_map(addresses).flat_map(move |all: IpAddrRange| all.take(most))
    }

    /// The first and last address of each range that a router sends to a node.
    pub fn routed(&self) -> Vec<(IpAddr, IpAddr)> {
        let pools = self.pools.iter().filter(|pool| matches!(pool.announce, Announce::Routed));
        let ranges = pools.flat_map(|pool| pool.ranges()).map(|range| range.into_inner());
        ranges.chain(self.flags.routed.iter().map(|it| (it.network(), it.broadcast()))).collect()
    }
}

fn is_in(ranges: &[IpNet], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&address))
}
