//! `trusted-proxies`: `198.51.100.0/24, 203.0.113.7`.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::model::address::entries;
use crate::model::quoted::Quoted;

/// Cloudflare has 22. Each is a line in each port's configuration.
const MAX_RANGES: usize = 128;

/// Sorted, so that a new order rolls no pod.
pub fn proxies(value: &str) -> Result<Vec<IpNet>, String> {
    let expected = "CIDRs or IP addresses, such as 198.51.100.0/24, 203.0.113.7";
    let range = |text: &str| {
        let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range
            .map(|it| it.trunc())
            .map_err(|_| format!("found {}, expected {expected}", Quoted(text)))
    };
    let mut ranges: Vec<IpNet> = entries(value).map(range).collect::<Result<_, _>>()?;
    ranges.sort_unstable();
    ranges.dedup();
    match ranges.len() {
        0 => Err(format!("expected {expected}")),
        1..=MAX_RANGES => Ok(ranges),
        _ => Err(format!("expected at most {MAX_RANGES} ranges")),
    }
}
