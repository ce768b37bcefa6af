//! The harness's own reading of the settings that grant addresses.

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::{Value, json};

/// `addressPool`, or an entry of `pools`.
pub(crate) struct Pool {
    pub name: String,
    pub ranges: Vec<Range>,
    pub auto_assign: bool,
    /// Empty for all.
    pub namespaces: Vec<String>,
}

impl Pool {
    pub fn all(settings: &Value) -> Vec<Self> {
        let default = ("default", &json!({"addresses": settings["addressPool"]}));
        let named =
            settings["pools"].as_object().into_iter().flatten().map(|(name, it)| (&**name, it));
        let pool = |(name, fields): (&str, &Value)| Self {
            name: name.to_owned(),
            ranges: Range::all(&fields["addresses"]),
            auto_assign: fields["autoAssign"] != false,
            namespaces: serde_json::from_value(fields["namespaces"].clone()).unwrap_or_default(),
        };
        [default]
            .into_iter()
            .chain(named)
            .map(pool)
            .filter(|pool| !pool.ranges.is_empty())
            .collect()
    }

    /// Whether the settings have `pools`, and not only `addressPool`.
    pub fn are_named(settings: &Value) -> bool {
        !Self::all(&json!({"pools": settings["pools"]})).is_empty()
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.ranges.iter().any(|range| range.overlaps(address))
    }

    pub fn admits(&self, namespace: &str) -> bool {
        self.namespaces.is_empty() || self.namespaces.iter().any(|it| it == namespace)
    }
}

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
        Pool::all(settings).into_iter().flat_map(|pool| pool.ranges).collect()
    }

    /// Those, and `addressCidrs`.
    pub(crate) fn granted(settings: &Value) -> Vec<Self> {
        [Self::pool(settings), Self::all(&settings["addressCidrs"])].concat()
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
