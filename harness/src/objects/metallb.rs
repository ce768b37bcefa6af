//! MetalLB's IPAddressPool, from which a plan suggests the settings for a move.

use serde_json::Value;

use super::foreign::Foreign;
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
    pub(crate) object: Foreign,
}

impl MetalLbPool {
    pub(super) fn new(object: Foreign) -> Self {
        let entries = object.spec["addresses"].as_array().into_iter().flatten();
        let entries = entries.filter_map(Value::as_str).map(|it| it.replace(' ', ""));
        Self {
            name: object.name.clone(),
            addresses: entries.filter(|entry| Range::parse(entry).is_some()).collect(),
            auto_assign: object.spec["autoAssign"] != false,
            object,
        }
    }
}
