//! The annotations that list ports.

use crate::model::address::entries;
use crate::model::keyword::{Keyword, keywords};
use crate::model::net::{Port, parse_port};

keywords! {
    /// A version of the [PROXY protocol](https://www.haproxy.org/download/3.2/doc/proxy-protocol.txt).
    ProxyProtocol { V1 = "v1", V2 = "v2" }
}

/// The ports that end TLS.
pub struct TlsPorts {
    pub all: Vec<Port>,
    /// Those that offer HTTP/2 in the handshake, and leave speaking it to the backend.
    pub h2: Vec<Port>,
}

/// `443,25:v1`
pub fn proxy_protocol(value: &str) -> Result<Vec<(Port, ProxyProtocol)>, String> {
    let expected = "ports from 1 to 65535, each with an optional :v1 or :v2, such as 443,25:v1";
    per_port(value, expected, |_, version| ProxyProtocol::parse(version.unwrap_or("v2")).ok())
}

/// `80,8080`
pub fn plain(value: &str) -> Result<Vec<Port>, String> {
    let expected = "ports from 1 to 65535, such as 80,8080";
    let ports = per_port(value, expected, |_, rest| rest.is_none().then_some(()))?;
    Ok(ports.into_iter().map(|(port, ())| port).collect())
}

/// `8883,443:h2`
pub fn tls(value: &str) -> Result<TlsPorts, String> {
    let expected = "ports from 1 to 65535, each with an optional :h2, such as 8883,443:h2";
    let ports = per_port(value, expected, |_, protocol| match protocol {
        None => Some(false),
        Some(protocol) => (protocol == "h2").then_some(true),
    })?;
    Ok(TlsPorts {
        all: ports.iter().map(|(port, _)| *port).collect(),
        h2: ports.iter().filter(|(_, is_h2)| *is_h2).map(|(port, _)| *port).collect(),
    })
}

/// The ports that can be made out in a list that may have typos.
pub fn recognisable(value: &str) -> impl Iterator<Item = Port> {
    let is_no_digit = |character: char| !character.is_ascii_digit();
    entries(value).flat_map(move |entry| {
        entry.trim_end_matches("h2").split(is_no_digit).filter_map(parse_port)
    })
}

/// `80:443`
pub fn https_redirect(value: &str) -> Result<Vec<(Port, Port)>, String> {
    let expected = "pairs of an HTTP port and another, HTTPS port, such as 80:443";
    per_port(value, expected, |from, to| parse_port(to?).filter(|to| *to != from))
}

/// `53:120`
pub fn udp_timeout(value: &str) -> Result<Vec<(Port, u32)>, String> {
    let expected = "pairs of a UDP port and 1 to 3600 seconds, such as 53:120";
    per_port(value, expected, |_, seconds| {
        Some(parse_port(seconds?)?.get().into()).filter(|it| *it <= 3600)
    })
}

/// Parses entries of the form `PORT[:DETAIL]`.
fn per_port<T: PartialEq>(
    value: &str,
    expected: &str,
    parse_detail: fn(Port, Option<&str>) -> Option<T>,
) -> Result<Vec<(Port, T)>, String> {
    let malformed = || format!("expected {expected}");
    let mut ports: Vec<(Port, T)> = Vec::new();
    for entry in entries(value) {
        let mut parts = entry.splitn(2, ':').map(str::trim_ascii);
        let port = parts.next().and_then(parse_port).ok_or_else(malformed)?;
        let detail = parse_detail(port, parts.next()).ok_or_else(malformed)?;
        match ports.iter().find(|(earlier, _)| *earlier == port) {
            None => ports.push((port, detail)),
            Some((_, earlier)) if *earlier == detail => {}
            Some(_) => return Err(format!("port {port} has two different entries: expected one")),
        }
    }
    if ports.is_empty() { Err(malformed()) } else { Ok(ports) }
}
