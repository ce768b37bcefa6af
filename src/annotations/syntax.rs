//! Each annotation by itself.

use ipnet::IpNet;

use super::addresses::Own;
use super::ports::{self, ProxyProtocol, TlsPorts};
use super::routes::Routes;
use super::{addresses, trusted};
use crate::model::address::Ingress;
use crate::model::keyword::{Keyword, keywords};
use crate::model::names::{IpMode, is_dns_name};
use crate::model::net::Port;
use crate::model::pod::DataPlane;

/// Longer than the longest valid `routes`, and short enough to keep in the DaemonSet's record.
const MAX_VALUE_BYTES: usize = 16 * 1024;

keywords! {
    /// In the order of resolving: each may depend on those before it.
    Key {
        DataPlane = "data-plane",
        Addresses = "addresses",
        Pool = "pool",
        Advertise = "advertise",
        UdpTimeout = "udp-timeout",
        ProxyProtocol = "proxy-protocol",
        HttpPorts = "http-ports",
        HttpsRedirect = "https-redirect",
        TlsPorts = "tls-ports",
        TrustedProxies = "trusted-proxies",
        AcceptProxyProtocol = "accept-proxy-protocol",
        Routes = "routes",
        Algorithm = "algorithm",
        IpMode = "ip-mode",
    }
}

keywords! {
    /// How a route chooses among its backends. The words are HAProxy's.
    Algorithm { RoundRobin = "roundrobin", LeastConn = "leastconn", Source = "source" }
}

/// One annotation whose syntax is right.
pub enum Annotation {
    DataPlane(DataPlane),
    Addresses(Own),
    Pool(String),
    Advertise(Vec<Ingress>),
    UdpTimeout(Vec<(Port, u32)>),
    ProxyProtocol(Vec<(Port, ProxyProtocol)>),
    HttpPorts(Vec<Port>),
    HttpsRedirect(Vec<(Port, Port)>),
    TlsPorts(TlsPorts),
    TrustedProxies(Vec<IpNet>),
    AcceptProxyProtocol(Vec<Port>),
    Routes(Routes),
    Algorithm(Algorithm),
    IpMode(IpMode),
}

impl Annotation {
    pub fn parse(key: Key, value: &str) -> Result<Self, String> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(format!("expected at most {MAX_VALUE_BYTES} bytes"));
        }
        let value = value.trim_ascii();
        Ok(match key {
            Key::DataPlane => Self::DataPlane(Keyword::parse(value)?),
            Key::Addresses => Self::Addresses(Own::parse(value)?),
            Key::Pool if is_dns_name(value) => Self::Pool(value.into()),
            Key::Pool => return Err("expected the name of a pool".into()),
            Key::Advertise => Self::Advertise(addresses::advertise(value)?),
            Key::UdpTimeout => Self::UdpTimeout(ports::udp_timeout(value)?),
            Key::ProxyProtocol => Self::ProxyProtocol(ports::proxy_protocol(value)?),
            Key::HttpPorts => Self::HttpPorts(ports::plain(value)?),
            Key::HttpsRedirect => Self::HttpsRedirect(ports::https_redirect(value)?),
            Key::TlsPorts => Self::TlsPorts(ports::tls(value)?),
            Key::TrustedProxies => Self::TrustedProxies(trusted::proxies(value)?),
            Key::AcceptProxyProtocol => Self::AcceptProxyProtocol(ports::plain(value)?),
            Key::Routes => Self::Routes(Routes::parse(value)?),
            Key::Algorithm => Self::Algorithm(Keyword::parse(value)?),
            Key::IpMode => Self::IpMode(Keyword::parse(value)?),
        })
    }
}

/// Whether some settings could make this annotation valid, so that it is worth remembering.
pub fn is_well_formed(key: &str, value: &str) -> bool {
    Key::parse(key).and_then(|key| Annotation::parse(key, value)).is_ok()
}
