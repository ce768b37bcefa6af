//! klipper-lb's container as k3s writes it: reading its env, and writing it again.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::json::{Json, Object, object};
use crate::names::Keyword;
use crate::net::{Port, Protocol};
use crate::response::Quoted;

pub const VARIABLES: [&str; 5] = ["SRC_PORT", "SRC_RANGES", "DEST_PROTO", "DEST_PORT", "DEST_IPS"];

/// Only in k3s's own spelling: `+80` or `080` could not be written back as it was.
fn number(text: &str) -> Option<u16> {
    text.parse().ok().filter(|_| text == "0" || !text.starts_with(['0', '+']))
}

/// Reads `lb-tcp-80`. Any other name is somebody else's container.
pub fn parse_name(name: &str) -> Option<(Protocol, Port)> {
    let (protocol, port) = name.strip_prefix("lb-")?.split_once('-')?;
    let protocol = match protocol {
        "tcp" => Protocol::Tcp,
        "udp" => Protocol::Udp,
        "sctp" => Protocol::Sctp,
        _ => return None,
    };
    Some((protocol, Port::new(number(port)?)?))
}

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

impl Original {
    /// Reads a container and its `DEST_PORT`. `None` if it does not carry klipper-lb's env.
    pub fn read(
        container: &Object<'_>,
        protocol: Protocol,
        port: Port,
    ) -> Result<Option<(Self, u16)>, String> {
        let variable = |name: &str| container.children("env").find(|entry| entry.is("name", name));
        let value =
            |name: &str| variable(name).map(|entry| entry.text("value").unwrap_or_default());
        let Some(destination) = variable("DEST_IPS") else { return Ok(None) };

        if value("SRC_PORT").and_then(|text| number(&text)) != Some(port.get())
            || value("DEST_PROTO").as_deref() != Some(protocol.as_str())
        {
            return Err("SRC_PORT and DEST_PROTO do not match the container's name".into());
        }
        // 0 is what k3s writes under policy Local when the Service has no node ports.
        let destination_port =
            value("DEST_PORT").and_then(|text| number(&text)).ok_or("DEST_PORT is not a port")?;
        let original = Self {
            image: container.text("image").ok_or("there is no image")?.into_owned(),
            capabilities: container.child("securityContext").child("capabilities").texts("add"),
            source_ranges: value("SRC_RANGES").map(String::from),
            destination: match field_path(destination) {
                Some(path) => Destination::FieldPath(path),
                None => Destination::Value(value("DEST_IPS").unwrap_or_default().into_owned()),
            },
        };
        Ok(Some((original, destination_port)))
    }

    /// The env, in k3s's order.
    pub fn env(&self, protocol: Protocol, port: Port, destination_port: u16) -> Vec<Json<'static>> {
        let variable = |name: &'static str, value: String| {
            object([("name", name.into()), ("value", value.into())])
        };
        let mut env = vec![variable("SRC_PORT", port.to_string())];
        env.extend(self.source_ranges.clone().map(|ranges| variable("SRC_RANGES", ranges)));
        env.push(variable("DEST_PROTO", protocol.as_str().into()));
        env.push(variable("DEST_PORT", destination_port.to_string()));
        env.push(match &self.destination {
            Destination::Value(addresses) => variable("DEST_IPS", addresses.clone()),
            Destination::FieldPath(path) => variable_from_field("DEST_IPS", path.clone()),
        });
        env
    }
}

fn field_path(variable: &Object<'_>) -> Option<String> {
    let source = variable.get("valueFrom")?.as_object()?;
    Some(source.get("fieldRef")?.as_object()?.text("fieldPath")?.into_owned())
}

/// A downward-API reference, with the `apiVersion` that the API server would add.
pub fn field_ref(path: String) -> Json<'static> {
    object([("apiVersion", "v1".into()), ("fieldPath", path.into())])
}

pub fn variable_from_field(name: &'static str, path: String) -> Json<'static> {
    object([("name", name.into()), ("valueFrom", object([("fieldRef", field_ref(path))]))])
}
