//! Reads what a proxy would do out of its configuration. It knows only the directives that decide
//! where traffic goes; the tests run the real programs on the rest.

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

fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}

impl Listener {
    fn bind(&mut self, address: &str) {
        if let Ok(address) = address.parse::<SocketAddr>() {
            (self.ipv6, self.port) = (address.is_ipv6(), address.port());
        }
    }
}

impl Proxy {
    pub(super) fn from_haproxy(text: &str) -> Self {
        let mut proxy = Self::default();
        let (mut section, mut ranges, mut prefix) = ("", Vec::new(), "/");
        for line in text.lines() {
            let words: Vec<&str> = line.split_whitespace().collect();
            if !line.starts_with(' ') && !words.is_empty() {
                (section, ranges, prefix) = (words[0], Vec::new(), "/");
                proxy.listeners.extend((section == "listen").then(Listener::default));
            }
            match (section, &words[..], proxy.listeners.last_mut()) {
                ("listen", ["bind", address, ..], Some(listener)) => listener.bind(address),
                ("listen", ["acl", "allowed", "src", listed @ ..], _) => {
                    ranges.extend(listed.iter().filter_map(|it| it.parse::<IpNet>().ok()))
                }
                ("listen", ["tcp-request", "connection", "reject", "if", ..], Some(listener)) => {
                    listener.checks_node = true
                }
                ("listen", ["tcp-request", "connection", "reject", ..], Some(listener)) => {
                    listener.allowed = Some(ranges.clone())
                }
                ("listen", ["server", _, upstream, ..], Some(listener)) => {
                    listener.upstream = (*upstream).into()
                }
                ("frontend", ["bind", address], _) => proxy.health_port = port_of(address),
                ("backend", ["server", "node", address, ..], _) => {
                    proxy.node_check_port = port_of(address)
                }
                ("backend", ["http-request", "set-header", "X-Forwarded-Prefix", path], _) => {
                    prefix = path
                }
                ("backend", ["server-template", _, _, target, ..], _) => {
                    proxy
                        .routes
                        .push(Route { prefix: prefix.into(), target: Some((*target).into()) });
                }
                ("backend", ["http-request", "set-dst", _], _) => {
                    proxy.routes.push(Route { prefix: "*".into(), target: None })
                }
                _ => {}
            }
        }
        proxy
    }

    pub(super) fn from_nginx(text: &str) -> Self {
        let (mut proxy, mut ranges) = (Self::default(), Vec::new());
        for line in text.lines() {
            let words: Vec<&str> = line.trim_end_matches(';').split_whitespace().collect();
            match (&words[..], proxy.listeners.last_mut()) {
                (["server", "{"], _) => proxy.listeners.push(Listener::default()),
                (["listen", address, "udp"], Some(listener)) => listener.bind(address),
                (["allow", range], _) => ranges.extend(range.parse::<IpNet>()),
                (["deny", "all"], Some(listener)) => {
                    listener.allowed = Some(std::mem::take(&mut ranges))
                }
                (["proxy_pass", upstream], Some(listener)) => {
                    listener.upstream = (*upstream).into()
                }
                _ => {}
            }
        }
        proxy
    }
}
