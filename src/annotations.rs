//! A Service's `svclb-policy/*` annotations, parsed into typed values.
//!
//! Services belong to tenants, and the pods run in `kube-system`: only the types made here ever
//! reach a configuration.

mod list;
mod ports;
mod routes;

use std::fmt::{self, Display};

pub use self::ports::ProxyProtocol;
pub use self::routes::{Route, Routes};
use crate::model::keyword::{Keyword, keywords};
use crate::model::names::{IpMode, PREFIX};
use crate::model::net::Port;
use crate::model::pod::DataPlane;
use crate::model::quoted::Quoted;
use crate::model::service::Annotations;
use crate::settings::Settings;

/// Longer than the longest valid `routes`, and short enough to keep in the DaemonSet's record.
const MAX_VALUE_BYTES: usize = 16 * 1024;

keywords! {
    /// In the order of resolving: each may depend on those before it.
    Key {
        DataPlane = "data-plane",
        ProxyProtocol = "proxy-protocol",
        HttpPorts = "http-ports",
        HttpsRedirect = "https-redirect",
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
enum Annotation {
    DataPlane(DataPlane),
    ProxyProtocol(Vec<(Port, ProxyProtocol)>),
    HttpPorts(Vec<Port>),
    HttpsRedirect(Vec<(Port, Port)>),
    Routes(Routes),
    Algorithm(Algorithm),
    IpMode(IpMode),
}

impl Annotation {
    fn parse(key: Key, value: &str) -> Result<Self, String> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(format!("expected at most {MAX_VALUE_BYTES} bytes"));
        }
        let value = value.trim_ascii();
        Ok(match key {
            Key::DataPlane => Self::DataPlane(Keyword::parse(value)?),
            Key::ProxyProtocol => Self::ProxyProtocol(ports::proxy_protocol(value)?),
            Key::HttpPorts => Self::HttpPorts(ports::http_ports(value)?),
            Key::HttpsRedirect => Self::HttpsRedirect(ports::https_redirect(value)?),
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

/// An annotation that is invalid, and so is ignored or denied.
pub struct Problem {
    pub key: String,
    pub value: String,
    reason: String,
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.key.escape_default();
        write!(f, "annotation {PREFIX}{key} is {}: {}", Quoted(&self.value), self.reason)
    }
}

impl Problem {
    fn new(key: &str, value: &str, reason: String) -> Self {
        Self { key: key.to_owned(), value: value.to_owned(), reason }
    }

    pub fn ignored(&self) -> String {
        format!("ignored: {self}")
    }
}

/// What the annotations are checked against.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub namespace: &'a str,
    pub tcp_ports: &'a [Port],
}

/// What the settings and the valid annotations together ask for one Service.
pub struct Choice {
    pub data_plane: DataPlane,
    pub ip_mode: IpMode,
    /// Whether an annotation needs all traffic to pass through the proxy.
    needs_proxy: bool,
    pub proxy_protocol: Vec<(Port, ProxyProtocol)>,
    pub http_ports: Vec<Port>,
    pub https_redirect: Vec<(Port, Port)>,
    pub routes: Routes,
    pub algorithm: Algorithm,
}

impl Choice {
    /// An invalid annotation is left out and reported, and the others hold.
    pub fn resolve(annotations: &Annotations, context: &Context<'_>) -> (Self, Vec<Problem>) {
        let mut choice = Self {
            data_plane: context.settings.data_plane,
            ip_mode: context.settings.ip_mode,
            needs_proxy: false,
            proxy_protocol: Vec::new(),
            http_ports: Vec::new(),
            https_redirect: Vec::new(),
            routes: Routes::default(),
            algorithm: Algorithm::RoundRobin,
        };
        let mut problems = Vec::new();
        for &known in Key::ALL {
            if let Some((key, value)) = annotations.get_key_value(known.as_str())
                && let Err(reason) =
                    Annotation::parse(known, value).and_then(|it| choice.take(it, context))
            {
                problems.push(Problem::new(key, value, reason));
            }
        }
        for (key, value) in annotations {
            if let Err(expected) = Key::parse(key) {
                problems.push(Problem::new(key, value, format!("unknown key, {expected}")));
            }
        }
        (choice, problems)
    }

    /// Whether a backend is told the client's address, and so could be lied to.
    pub fn sends_headers(&self) -> bool {
        !self.proxy_protocol.is_empty() || !self.http_ports.is_empty()
    }

    fn take(&mut self, annotation: Annotation, context: &Context<'_>) -> Result<(), String> {
        match annotation {
            Annotation::DataPlane(data_plane) => {
                self.take_data_plane(data_plane, context.settings)?
            }
            Annotation::IpMode(ip_mode) => self.take_ip_mode(ip_mode)?,
            Annotation::ProxyProtocol(ports) => {
                self.require_proxy(ports.iter().map(|(port, _)| *port), context)?;
                self.proxy_protocol = ports;
            }
            Annotation::HttpPorts(ports) => {
                self.require_proxy(ports.iter().copied(), context)?;
                self.http_ports = ports;
            }
            Annotation::HttpsRedirect(ports) => {
                self.require_proxy(ports.iter().map(|(port, _)| *port), context)?;
                self.https_redirect = ports;
            }
            Annotation::Routes(routes) => {
                self.check_routes_allowed(context)?;
                self.routes = routes;
            }
            Annotation::Algorithm(algorithm) => {
                self.require_proxy([], context)?;
                self.algorithm = algorithm;
            }
        }
        Ok(())
    }

    fn take_data_plane(
        &mut self,
        data_plane: DataPlane,
        settings: &Settings,
    ) -> Result<(), String> {
        if !settings.allowed_data_planes.contains(&data_plane) {
            let allowed = DataPlane::join(&settings.allowed_data_planes);
            return Err(format!("the policy's allowedDataPlanes are [{allowed}]"));
        }
        self.data_plane = data_plane;
        if data_plane == DataPlane::Reserve {
            self.ip_mode = IpMode::Vip;
        }
        Ok(())
    }

    fn take_ip_mode(&mut self, ip_mode: IpMode) -> Result<(), String> {
        match ip_mode {
            IpMode::Proxy if self.data_plane == DataPlane::Reserve => {
                Err("the reserve data plane forwards nothing, so only VIP is allowed".into())
            }
            IpMode::Vip if self.needs_proxy => {
                Err("another annotation needs all traffic to pass through the proxy, so only \
                     Proxy is allowed"
                    .into())
            }
            _ => {
                self.ip_mode = ip_mode;
                Ok(())
            }
        }
    }

    fn require_proxy(
        &mut self,
        ports: impl IntoIterator<Item = Port>,
        context: &Context<'_>,
    ) -> Result<(), String> {
        self.check_data_plane()?;
        if let Some(port) = ports.into_iter().find(|port| !context.tcp_ports.contains(port)) {
            let allowed: Vec<_> = context.tcp_ports.iter().take(20).map(Port::to_string).collect();
            return Err(format!(
                "{port} is not among the Service's TCP ports [{}]",
                allowed.join(", ")
            ));
        }
        self.needs_proxy = true;
        self.ip_mode = IpMode::Proxy;
        Ok(())
    }

    fn check_data_plane(&self) -> Result<(), String> {
        match self.data_plane {
            DataPlane::Proxy => Ok(()),
            other => Err(format!(
                "it needs the proxy data plane, and this Service has {}",
                other.as_str()
            )),
        }
    }

    fn check_routes_allowed(&self, context: &Context<'_>) -> Result<(), String> {
        if !context.settings.grants_routes(context.namespace) {
            return Err(format!(
                "routes send traffic from {}, past network policies, so they are allowed only in \
                 the policy's routeNamespaces, and {} is not among them",
                context.settings.namespace,
                Quoted(context.namespace)
            ));
        }
        self.check_data_plane()?;
        if self.http_ports.is_empty() {
            return Err(format!(
                "routes apply to HTTP ports: name at least one in {PREFIX}http-ports"
            ));
        }
        Ok(())
    }
}
