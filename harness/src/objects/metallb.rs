//! MetalLB's IPAddressPool, from which a plan suggests the settings for a move.

use std::net::IpAddr;

use serde_json::{Map, Value};

use super::pool::Range;

/// One of MetalLB's IPAddressPools.
#[derive(Clone)]
#[non_exhaustive]
pub struct MetalLbPool {
    /// Its name.
    pub name: String,
    /// Its CIDRs and ranges, without those that make no sense, such as a template's variable.
    pub addresses: Vec<String>,
    /// Whether a Service gets one of them without asking for it.
    pub auto_assign: bool,
    /// The namespaces that its `serviceAllocation` lists.
    pub(crate) namespaces: Vec<String>,
    /// Whether that also picks namespaces or Services by their labels.
    pub(crate) has_selectors: bool,
}

impl MetalLbPool {
    pub(super) fn new(name: String, document: &Map<String, Value>) -> Self {
        let spec = document.get("spec").unwrap_or(&Value::Null);
        let entries = spec["addresses"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let entries = entries.map(|entry| entry.split_whitespace().collect::<String>());
        let allocation = &spec["serviceAllocation"];
        Self {
            name,
            addresses: entries.filter(|entry| Range::parse(entry).is_some()).collect(),
            auto_assign: spec["autoAssign"] != false,
            namespaces: serde_json::from_value(allocation["namespaces"].clone())
                .unwrap_or_default(),
            has_selectors: ["namespaceSelectors", "serviceSelectors"]
                .iter()
                .any(|key| !allocation[key][0].is_null()),
        }
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.addresses.iter().filter_map(|it| Range::parse(it)).any(|range| range.overlaps(address))
    }
}
