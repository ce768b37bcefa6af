//! What a proxy would do. Its readers know only the directives that decide where traffic goes; the
//! tests run the real programs on the rest.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::Serialize;

/// A running HAProxy or nginx.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proxy {
    /// Its public sockets.
    pub listeners: Vec<Listener>,
    /// The port on the node that it asks about local endpoints.
    pub node_check_port: Option<u16>,
    /// The port of its own health endpoint.
    pub health_port: Option<u16>,
    /// Its HTTP routes.
    pub routes: Vec<Route>,
}

/// One public socket.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listener {
    /// Whether it takes IPv6 rather than IPv4.
    pub ipv6: bool,
    /// Its port.
    pub port: u16,
    /// The sources that it serves, if not all.
    pub allowed: Option<Vec<IpNet>>,
    /// Whether it refuses when the node has no endpoint.
    pub checks_node: bool,
    /// Where it forwards to: an address or a name, and a port.
    pub upstream: String,
    /// Whether it passes the client's address on in a header, or answers by itself.
    pub tells_address: bool,
}

/// An HTTP route.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Route {
    /// A path prefix, or `*`.
    pub prefix: String,
    /// The DNS name and port of a named route.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

impl Route {
    /// The name of the Service that a named route goes to.
    pub fn service(&self) -> Option<&str> {
        self.target.as_deref()?.split('.').next()
    }
}

impl Proxy {
    /// As much of it as concerns one port.
    pub(super) fn on_port(&self, port: u16) -> Option<Self> {
        let listeners: Vec<Listener> =
            self.listeners.iter().filter(|it| it.port == port).cloned().collect();
        let Self { node_check_port, health_port, .. } = *self;
        (!listeners.is_empty()).then(|| Self {
            listeners,
            node_check_port,
            health_port,
            routes: self.routes.clone(),
        })
    }
}

impl Listener {
    pub(super) fn at(address: &str) -> Option<Self> {
        let address: SocketAddr = address.parse().ok()?;
        Some(Self { ipv6: address.is_ipv6(), port: address.port(), ..Self::default() })
    }
}
