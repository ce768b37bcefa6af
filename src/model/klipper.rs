//! What klipper-lb is told to do.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::quoted::Quoted;

/// What a DaemonSet's klipper-lb containers have in common, in k3s's own spelling.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Original {
    pub image: String,
    pub capabilities: Vec<String>,
    /// Absent in releases of mid-2022.
    pub source_ranges: Option<String>,
    pub destination: Destination,
}

/// `DEST_IPS`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Destination {
    /// The cluster IPs.
    Value(String),
    /// The node's own addresses: the only sign of `externalTrafficPolicy: Local`.
    FieldPath(String),
}

/// An [`Original`], understood.
pub struct Klipper {
    pub original: Original,
    /// Sorted. `None` allows every source.
    pub source_ranges: Option<Vec<IpNet>>,
    /// Empty under policy Local.
    pub cluster_ips: Vec<IpAddr>,
}

/// k3s separates with commas, and its releases of 2022 and 2023 with spaces.
fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split([',', ' ']).filter(|item| !item.is_empty())
}

fn parse_list<T: std::str::FromStr>(
    variable: &str,
    list: &str,
    expected: &str,
) -> Result<Vec<T>, String> {
    let parsed: Option<Vec<T>> = items(list).map(|item| item.parse().ok()).collect();
    parsed
        .filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{variable} is {}: expected {expected}", Quoted(list)))
}

impl Klipper {
    pub fn new(original: Original) -> Result<Self, String> {
        let source_ranges = match &original.source_ranges {
            Some(list) => {
                let ranges: Vec<IpNet> = parse_list("SRC_RANGES", list, "CIDRs")?;
                let mut ranges: Vec<IpNet> = ranges.iter().map(IpNet::trunc).collect();
                ranges.sort_unstable();
                ranges.dedup();
                Some(ranges)
            }
            None => None,
        };
        let cluster_ips = match &original.destination {
            Destination::Value(list) => parse_list("DEST_IPS", list, "IP addresses")?,
            Destination::FieldPath(path) if path == "status.hostIPs" || path == "status.hostIP" => {
                Vec::new()
            }
            Destination::FieldPath(path) => {
                return Err(format!(
                    "DEST_IPS comes from {}: expected status.hostIPs",
                    Quoted(path)
                ));
            }
        };
        Ok(Self { original, source_ranges, cluster_ips })
    }

    /// k3s shuffles the ranges on every apply. Keeping an earlier order keeps the pods running.
    pub fn keep_order_of(&mut self, earlier: &Original) {
        if earlier.image == self.original.image
            && earlier.source_ranges != self.original.source_ranges
            && earlier.source_ranges.as_ref().map(String::len)
                == self.original.source_ranges.as_ref().map(String::len)
            && Self::new(earlier.clone())
                .is_ok_and(|earlier| earlier.source_ranges == self.source_ranges)
        {
            self.original.source_ranges.clone_from(&earlier.source_ranges);
        }
    }
}
