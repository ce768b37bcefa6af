//! The annotations together, held to the settings and to their Service.

use std::collections::BTreeSet;
use std::fmt::{self, Display};

use ipnet::IpNet;

use super::addresses::{self, Own};
use super::context::Context;
use super::ports::{self, ProxyProtocol};
use super::routes::Routes;
use super::syntax::{Algorithm, Annotation, Key};
use crate::model::address::Ingress;
use crate::model::asked::Asked;
use crate::model::keys::PREFIX;
use crate::model::keyword::Keyword;
use crate::model::listening::Listening;
use crate::model::names::IpMode;
use crate::model::net::{Family, Port, Protocol};
use crate::model::pod::{DataPlane, Pod, ProxyReason};
use crate::model::quoted::Quoted;
use crate::model::service::Annotations;
use crate::settings::Settings;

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

/// What the settings and the valid annotations together ask for one Service.
pub struct Choice {
    pub data_plane: DataPlane,
    /// Why it is `proxy`, if `direct` or `reserve` was asked for.
    pub proxy_reason: Option<ProxyReason>,
    pub ip_mode: IpMode,
    pub listening: Listening,
    /// Whether it has an address of its own on which only its pods enforce its source ranges.
    pub guards_ranges: bool,
    /// What its status lists instead.
    pub advertise: Vec<Ingress>,
    pub udp_timeout: Vec<(Port, u32)>,
    /// Whether an annotation needs all traffic to pass through the proxy.
    needs_proxy: bool,
    pub proxy_protocol: Vec<(Port, ProxyProtocol)>,
    pub http_ports: Vec<Port>,
    pub https_redirect: Vec<(Port, Port)>,
    /// These never fall back to plain text, whatever else is wrong with the annotation.
    pub tls_ports: Vec<Port>,
    /// Those of them whose backend speaks HTTP/2 itself.
    pub h2_ports: Vec<Port>,
    /// The name of the Secret. Without one, the TLS ports stay closed.
    pub certificate: Option<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub accept_proxy_protocol: Vec<Port>,
    pub routes: Routes,
    pub algorithm: Algorithm,
}

impl Choice {
    /// An invalid annotation is left out and reported, and the others hold.
    pub fn resolve(
        annotations: &Annotations,
        context: &Context<'_>,
        listening: Listening,
    ) -> (Self, Vec<Problem>) {
        let mut families = listening.addresses().iter().map(|address| Family::of(*address));
        let mut choice = Self {
            data_plane: context.settings.data_plane,
            proxy_reason: None,
            ip_mode: context.settings.ip_mode,
            guards_ranges: families.any(|family| context.unguarded_families.contains(&family)),
            listening,
            advertise: Vec::new(),
            udp_timeout: Vec::new(),
            needs_proxy: false,
            proxy_protocol: Vec::new(),
            http_ports: Vec::new(),
            https_redirect: Vec::new(),
            tls_ports: Vec::new(),
            h2_ports: Vec::new(),
            certificate: context
                .settings
                .certificate_of(context.namespace, context.name)
                .map(String::from),
            trusted_proxies: Vec::new(),
            accept_proxy_protocol: Vec::new(),
            routes: Routes::default(),
            algorithm: Algorithm::RoundRobin,
        };
        let mut problems = Vec::new();
        for &known in Key::ALL {
            if known == Key::TlsPorts {
                choice.keep_tls_ports(annotations, context);
            }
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
        if choice.data_plane == DataPlane::Direct {
            choice.proxy_reason = choice.reason_for_pods(context);
        } else if choice.data_plane == DataPlane::Reserve && choice.guards_ranges {
            choice.proxy_reason = Some(ProxyReason::SourceRanges);
        }
        if choice.proxy_reason.is_some() {
            choice.data_plane = DataPlane::Proxy;
        }
        if choice.guards_ranges {
            choice.ip_mode = IpMode::Proxy;
        }
        (choice, problems)
    }

    pub fn is_direct(&self) -> bool {
        self.data_plane == DataPlane::Direct
    }

    /// Why the Service turns clients away although it has its addresses, as a label spells it.
    pub fn problem(&self) -> Option<&'static str> {
        match self.data_plane {
            _ if self.tls_ports.is_empty() => None,
            DataPlane::Proxy => {
                self.certificate.is_none().then_some("tls-ports-lack-a-certificate")
            }
            _ => Some("tls-ports-need-the-proxy-data-plane"),
        }
    }

    /// Whether kube-proxy would carry a TLS port as plain text, or serve a client that is kept out.
    pub fn forbids_vip(&self) -> bool {
        !self.tls_ports.is_empty() || self.guards_ranges
    }

    fn reason_for_pods(&self, context: &Context<'_>) -> Option<ProxyReason> {
        let reasons = [
            (self.listening == Listening::Everywhere, ProxyReason::OnTheNodes),
            (self.ip_mode == IpMode::Proxy, ProxyReason::IpMode),
            (!self.advertise.is_empty(), ProxyReason::Advertise),
            (!self.udp_timeout.is_empty(), ProxyReason::UdpTimeout),
            (context.needs_pods, ProxyReason::SourceRanges),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    /// Whether the status keeps kube-proxy from taking any of the Service's traffic.
    pub fn enters_the_pod(&self) -> bool {
        let hides_an_address = self.listening == Listening::Everywhere
            || self
                .listening
                .addresses()
                .iter()
                .any(|it| !self.advertise.contains(&Ingress::Address(*it)));
        self.ip_mode == IpMode::Proxy || (!self.advertise.is_empty() && hides_an_address)
    }

    /// Whether the status is not what ServiceLB and the API server would make it.
    pub fn changes_the_status(&self) -> bool {
        self.ip_mode == IpMode::Proxy
            || self.listening != Listening::Everywhere
            || !self.advertise.is_empty()
    }

    /// Whether a TCP port tells its backend the client's address, or has no use for a backend.
    pub fn tells_the_address(&self, port: Port) -> bool {
        self.http_ports.contains(&port)
            || self.proxy_protocol.iter().any(|(it, _)| *it == port)
            || self.https_redirect.iter().any(|(it, _)| *it == port)
    }

    /// Whether this pod would end TLS on every port that needs it.
    pub fn ends_tls_in(&self, pod: &Pod, asked: &Asked) -> bool {
        self.tls_ports.iter().all(|port| pod.proxies(asked, *port))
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
            // What holds of it is in `listening` already. This finds what does not.
            Annotation::Addresses(Own::Named(named)) => addresses::check_all(&named, context)?,
            Annotation::Addresses(Own::Pool) if context.settings.pools.is_empty() => {
                return Err("the policy has no addressPool".into());
            }
            Annotation::Addresses(_) => {}
            Annotation::Pool(name) => drop(context.pool_named(&name)?),
            Annotation::Advertise(_) if self.data_plane == DataPlane::Reserve => {
                return Err(
                    "it sends all traffic to the pod, and the reserve data plane forwards none"
                        .into(),
                );
            }
            Annotation::Advertise(entries) => {
                self.advertise = entries;
                addresses::keep_allowed(&mut self.advertise, context)?;
            }
            Annotation::UdpTimeout(ports) => {
                self.check_data_plane()?;
                context.require_ports(Protocol::Udp, &mut ports.iter().map(|(port, _)| *port))?;
                self.udp_timeout = ports;
            }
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
            Annotation::TlsPorts(ports) => {
                self.require_proxy(ports.all, context)?;
                self.take_h2_ports(ports.h2)?;
                if self.certificate.is_none() {
                    return Err("the policy's certificates name no Secret for this Service".into());
                }
            }
            Annotation::TrustedProxies(ranges) => {
                self.require_proxy([], context)?;
                self.trusted_proxies = ranges;
            }
            Annotation::AcceptProxyProtocol(_) if self.trusted_proxies.is_empty() => {
                return Err(format!(
                    "only a trusted peer's header is read: set {PREFIX}trusted-proxies"
                ));
            }
            Annotation::AcceptProxyProtocol(ports) => {
                self.require_proxy(ports.iter().copied(), context)?;
                self.accept_proxy_protocol = ports;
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

    fn keep_tls_ports(&mut self, annotations: &Annotations, context: &Context<'_>) {
        // Also under a misspelt key, such as `tls-port`.
        let lists =
            annotations.iter().filter(|(key, _)| key.to_ascii_lowercase().starts_with("tls"));
        let lists: Vec<&str> = lists.map(|(_, list)| list.trim_ascii()).collect();
        let named: BTreeSet<Port> = lists.iter().copied().flat_map(ports::recognisable).collect();
        let own = context.ports.iter().filter(|(protocol, _)| *protocol == Protocol::Tcp);
        let own = own.map(|(_, port)| *port);
        self.tls_ports = own.clone().filter(|port| named.contains(port)).collect();
        // A port's name, or its targetPort, could mean any of them.
        if self.tls_ports.is_empty() && lists.iter().any(|list| !list.is_empty()) {
            self.tls_ports = own.collect();
        }
        if !self.tls_ports.is_empty() && self.check_data_plane().is_ok() {
            (self.needs_proxy, self.ip_mode) = (true, IpMode::Proxy);
        }
    }

    fn take_h2_ports(&mut self, ports: Vec<Port>) -> Result<(), String> {
        let is_redirected = |port: &Port| self.https_redirect.iter().any(|(from, _)| from == port);
        let is_http = |port: &&Port| self.http_ports.contains(port) || is_redirected(port);
        if let Some(port) = ports.iter().find(is_http) {
            return Err(format!(
                "{port}:h2 leaves HTTP/2 to the backend, so that port cannot be in http-ports or \
                 https-redirect too"
            ));
        }
        self.h2_ports = ports;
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
        context.require_ports(Protocol::Tcp, &mut ports.into_iter())?;
        self.needs_proxy = true;
        self.ip_mode = IpMode::Proxy;
        Ok(())
    }

    fn check_data_plane(&self) -> Result<(), String> {
        match self.data_plane {
            // An annotation that needs the proxy turns `direct` into it.
            DataPlane::Proxy | DataPlane::Direct => Ok(()),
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
