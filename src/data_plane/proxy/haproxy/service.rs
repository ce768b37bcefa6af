//! The backends that lead to the Service's own pods.

use std::fmt::{self, Display};
use std::net::IpAddr;

use super::buffers::PIPES;
use super::http::Http;
use super::words::family_name;
use crate::annotations::ProxyProtocol;
use crate::data_plane::proxy::listeners::{Listeners, Upstream};
use crate::data_plane::proxy::text::{Text, emit};
use crate::model::keyword::Keyword;
use crate::model::net::Port;

/// One way of speaking to the Service. It displays as its name.
#[derive(Clone, Copy, PartialEq)]
pub struct Backend {
    http: bool,
    header: Option<ProxyProtocol>,
}

impl Backend {
    pub fn of(listeners: &Listeners<'_>, port: Port) -> Self {
        let header = listeners.inputs.choice.proxy_protocol.iter().find(|(it, _)| *it == port);
        Self {
            http: Http::of(listeners, port).is_some(),
            header: header.map(|(_, version)| *version),
        }
    }

    /// Each that a port uses, once.
    pub fn all(listeners: &Listeners<'_>) -> Vec<Self> {
        let mut all = Vec::new();
        for backend in listeners.ports.iter().map(|port| Self::of(listeners, *port)) {
            if !all.contains(&backend) {
                all.push(backend);
            }
        }
        all
    }

    pub fn write(self, text: &mut Text, listeners: &Listeners<'_>) {
        emit!(text, "\nbackend {self} from common");
        if self.http {
            emit!(text, "  mode http");
        }
        // Not `splice-request`: 3.2 then drops what a client sends and closes before the backend
        // has accepted.
        emit!(text, "  option splice-auto");
        // HAProxy sets files aside for one pipe in four of `fullconn`, which does nothing else.
        emit!(text, "  fullconn {}", 4 * PIPES);
        if listeners.paths.len() > 1 {
            emit!(text, "  use-server ipv6 if {{ so_name ipv6 }}");
        }
        let header = match self.header {
            Some(ProxyProtocol::V1) => " send-proxy",
            Some(ProxyProtocol::V2) => " send-proxy-v2",
            None => "",
        };
        for (index, path) in listeners.paths.iter().enumerate() {
            let family = family_name(path.family);
            let target = target(&path.upstream, family);
            // Only `use-server` leads to the second.
            let weight = if index > 0 { " weight 0" } else { "" };
            emit!(text, "  server {family} {target}{header}{weight}");
        }
    }
}

fn target(upstream: &Upstream, family: &str) -> String {
    match upstream {
        Upstream::ClusterIp(IpAddr::V4(address)) => address.to_string(),
        Upstream::ClusterIp(IpAddr::V6(address)) => format!("[{address}]"),
        Upstream::Name(name) => {
            format!("{name} resolvers cluster resolve-prefer {family} init-addr none")
        }
    }
}

impl Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.http { "service_http" } else { "service" })?;
        self.header.map_or(Ok(()), |version| write!(f, "_proxy_{}", version.as_str()))
    }
}
