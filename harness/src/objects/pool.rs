//! The harness's own reading of the settings that grant addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::Value;

/// From one address to another, both included.
#[derive(Clone, Copy)]
pub struct Range(IpAddr, IpAddr);

impl Range {
    /// The entries of `addressPool` or `addressCidrs`.
    pub fn all(setting: &Value) -> Vec<Self> {
        setting
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|it| Self::parse(it.as_str()?))
            .collect()
    }

    /// The addresses of every pool.
    pub(crate) fn pool(settings: &Value) -> Vec<Self> {
        Self::all(&settings["addressPool"])
    }

    pub fn parse(text: &str) -> Option<Self> {
        let ends = || {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(Self(first.trim().parse().ok()?, last.trim().parse().ok()?))
        };
        text.parse::<IpNet>().ok().map(Self::from).or_else(ends)
    }

    pub fn ends(self) -> (IpAddr, IpAddr) {
        (self.0, self.1)
    }

    pub fn overlaps(self, other: impl Into<Self>) -> bool {
        let other = other.into();
        self.0 <= other.1 && other.0 <= self.1
    }
}

impl From<IpNet> for Range {
    fn from(cidr: IpNet) -> Self {
        Self(cidr.network(), cidr.broadcast())
    }
}

impl From<IpAddr> for Range {
    fn from(address: IpAddr) -> Self {
        Self(address, address)
    }
}
