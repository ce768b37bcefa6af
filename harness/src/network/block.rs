//! One entry of the pool.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use crate::objects::Range;

/// Addresses of one family, from `first` to `last`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    first: IpAddr,
    last: IpAddr,
}

impl Block {
    /// With both ends, even one such as `192.0.2.0`: no pool hands that out, but a Service may pin it.
    pub fn new((first, last): (IpAddr, IpAddr)) -> Option<Self> {
        (first <= last && first.is_ipv4() == last.is_ipv4()).then_some(Self { first, last })
    }

    pub fn contains(self, address: IpAddr) -> bool {
        (self.first..=self.last).contains(&address)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// The fewest CIDRs that are exactly this block.
    pub fn cidrs(self) -> Vec<IpNet> {
        match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                Ipv4Subnets::new(first, last, 0).map(IpNet::from).collect()
            }
            (IpAddr::V6(first), IpAddr::V6(last)) => {
                Ipv6Subnets::new(first, last, 0).map(IpNet::from).collect()
            }
            _ => unreachable!("a block is of one family"),
        }
    }
}

impl FromStr for Block {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let block = Range::parse(text).and_then(|range| Self::new(range.ends()));
        block.ok_or("expected a CIDR, a range such as 192.0.2.240-192.0.2.247, or an address")
    }
}

impl Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first == self.last {
            true => self.first.fmt(f),
            false => write!(f, "{}-{}", self.first, self.last),
        }
    }
}
