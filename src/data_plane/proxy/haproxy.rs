//! TCP ports: [HAProxy](https://docs.haproxy.org/3.2/configuration.html). Every keyword is valid
//! from 2.6 to 3.2.

mod http;

use ipnet::IpNet;

use self::http::Http;
use super::{DRAIN_SECONDS, Listener, Path, Proxy, Text, Upstream, emit};
use crate::annotations::ProxyProtocol;
use crate::data_plane::image::Image;
use crate::model::net::{Family, Port, Protocol};
use crate::model::pod::{Config, Probe, Variable, Workload};
use crate::settings::Images;

/// Not `status.hostIPs`, which may expand to two addresses.
const NODE_IP: Variable = Variable { name: "SVCLB_POLICY_NODE_IP", field_path: "status.hostIP" };
const POD_IP: Variable = Variable { name: "SVCLB_POLICY_POD_IP", field_path: "status.podIP" };

const HEALTH_PATH: &str = "/healthz";
/// Kept free for the health endpoint, so that a busy proxy does not fail its probes.
const HEALTH_CONNECTIONS: u32 = 16;

pub struct Haproxy;

impl Proxy for Haproxy {
    fn protocol(&self) -> Protocol {
        Protocol::Tcp
    }

    fn image<'a>(&self, images: &'a Images) -> Image<'a> {
        Image { key: "haproxy", default: "haproxy:3.2-alpine", named: images.haproxy.as_deref() }
    }

    fn workload(
        &self,
        listener: &Listener<'_>,
        spare_ports: &mut dyn Iterator<Item = Port>,
    ) -> Workload {
        let settings = listener.inputs.settings;
        let health_port = (settings.stats || settings.harden).then(|| spare_ports.next()).flatten();
        let env = [listener.health_check_node_port.map(|_| NODE_IP), health_port.map(|_| POD_IP)];
        Workload {
            user: 99,
            env: env.into_iter().flatten().collect(),
            config: Some(Config {
                folder: "/usr/local/etc/haproxy",
                file: "haproxy.cfg",
                text: config(listener, health_port),
            }),
            probe: health_port.map(|port| Probe::Http { port, path: HEALTH_PATH }),
            stats_port: health_port.filter(|_| settings.stats),
            ..Workload::default()
        }
    }
}

fn config(listener: &Listener<'_>, health_port: Option<Port>) -> String {
    let http = Http::of(listener);
    let mut text = Text::new();
    global(&mut text, listener, health_port.is_some());
    defaults(&mut text, listener, http.is_some(), health_port.is_some());
    let by_name = listener.paths.iter().any(|path| matches!(path.upstream, Upstream::Name(_)));
    if by_name || http.is_some_and(Http::resolves_names) {
        resolvers(&mut text);
    }
    for path in &listener.paths {
        listen(&mut text, listener, path, http);
    }
    if let Some(http) = http {
        http.backends(&mut text, listener);
    }
    if let Some(port) = listener.health_check_node_port {
        local_endpoint_checks(&mut text, port);
    }
    if let Some(port) = health_port {
        health(&mut text, port, listener.inputs.settings.stats);
    }
    text.0
}

fn global(text: &mut Text, listener: &Listener<'_>, has_health: bool) {
    let mut connections = listener.inputs.settings.max_connections;
    if has_health {
        // Each family then has its own limit, and no mix of the two can reach this one.
        connections = connections * listener.paths.len() as u32 + HEALTH_CONNECTIONS;
    }
    // Left alone, HAProxy sizes itself from the container's file limit and the node's cores.
    emit!(text, "global\n  maxconn {connections}\n  nbthread 2");
    // Where the file limit is low, fewer connections are better than none.
    emit!(
        text,
        "  no strict-limits\n  hard-stop-after {DRAIN_SECONDS}s\n  log stdout format raw daemon"
    );
    if listener.health_check_node_port.is_some() {
        emit!(text, "  max-spread-checks 10ms");
    }
}

fn defaults(text: &mut Text, listener: &Listener<'_>, is_http: bool, has_health: bool) {
    let settings = listener.inputs.settings;
    let (mode, idle) = (if is_http { "http" } else { "tcp" }, settings.idle_timeout_seconds);
    emit!(text, "\ndefaults\n  mode {mode}\n  log global\n  option dontlog-normal");
    // Keep-alives find the peers that vanished, long before the idle timeout would.
    emit!(
        text,
        "  option tcpka\n  timeout connect 5s\n  timeout client {idle}s\n  timeout server {idle}s"
    );
    if is_http {
        emit!(text, "  timeout tunnel {idle}s\n  timeout http-request 30s");
        emit!(text, "  timeout http-keep-alive 2m\n  option dontlognull");
    }
    if has_health {
        emit!(text, "  maxconn {}", settings.max_connections);
    }
}

fn resolvers(text: &mut Text) {
    emit!(text, "\nresolvers cluster\n  parse-resolv-conf\n  accepted_payload_size 8192");
    emit!(text, "  timeout resolve 2s\n  hold valid 2s\n  hold nx 5s");
    // While cluster DNS is down, the last answer is the best there is.
    emit!(text, "  hold timeout 1d\n  hold refused 1d\n  hold other 1d");
}

fn family_name(family: Family) -> &'static str {
    match family {
        Family::IPv4 => "ipv4",
        Family::IPv6 => "ipv6",
    }
}

/// A section for each family, because HAProxy would match an IPv4 client against `::/0`.
fn listen(text: &mut Text, listener: &Listener<'_>, path: &Path<'_>, http: Option<Http<'_>>) {
    let (port, family) = (listener.port, family_name(path.family));
    emit!(text, "\nlisten {family}");
    match path.family {
        Family::IPv4 => emit!(text, "  bind 0.0.0.0:{port}"),
        Family::IPv6 => emit!(text, "  bind [::]:{port} v6only"),
    }
    emit!(text, "  option {}", if http.is_some() { "httplog" } else { "tcplog" });
    match path.allowed {
        Some([]) => return emit!(text, "  tcp-request connection reject"),
        Some(ranges) => {
            acl(text, "allowed src", ranges);
            emit!(text, "  tcp-request connection reject unless allowed");
        }
        None => {}
    }
    if listener.health_check_node_port.is_some() {
        emit!(
            text,
            "  tcp-request connection reject if {{ nbsrv(node_says_none) 1 }} {{ nbsrv(node_says_some) 0 }}"
        );
    }
    if let Some(http) = http {
        http.rules(text, listener, path.family);
    }
    let header = match listener.inputs.choice.proxy_protocol.iter().find(|(it, _)| *it == port) {
        Some((_, ProxyProtocol::V1)) => " send-proxy",
        Some((_, ProxyProtocol::V2)) => " send-proxy-v2",
        None => "",
    };
    match &path.upstream {
        Upstream::ClusterIp(address) => emit!(text, "  server service {address}{header}"),
        Upstream::Name(name) => {
            emit!(
                text,
                "  server service {name}:{port} resolvers cluster resolve-prefer {family} \
                 init-addr none{header}"
            );
        }
    }
}

/// A line holds at most 64 words, and lines of one name add up.
fn acl(text: &mut Text, test: &str, ranges: &[IpNet]) {
    ranges.iter().for_each(|range| emit!(text, "  acl {test} {range}"));
}

/// A check starts up, and goes down on a wrong answer and on none alike. One check would
/// therefore refuse either at start or whenever kube-proxy cannot be reached. Two refuse only
/// after the node has really answered that it has no endpoint.
fn local_endpoint_checks(text: &mut Text, port: Port) {
    let node = NODE_IP.name;
    emit!(text, "\n# kube-proxy's health check. One of these two is always down.");
    emit!(
        text,
        "backend node_says_none\n  no log\n  option httpchk GET /healthz\n  http-check expect status 503"
    );
    // A kube-proxy that is itself unwell answers 503 too, but still counts the endpoints.
    emit!(
        text,
        "  http-check expect ! hdr name X-Load-Balancing-Endpoint-Weight value -m reg ^[1-9]"
    );
    emit!(text, "  server node \"${{{node}}}\":{port} check inter 1s rise 1 fall 1");
    emit!(
        text,
        "\nbackend node_says_some\n  no log\n  option httpchk GET /healthz\n  http-check expect status 200"
    );
    emit!(text, "  server node \"${{{node}}}\":{port} check inter 1s rise 1 fall 1");
}

/// Probes and scrapers come to the pod's first address, whatever the Service's families are, and
/// `kubectl port-forward` to localhost.
fn health(text: &mut Text, port: Port, stats: bool) {
    emit!(
        text,
        "\nfrontend health\n  mode http\n  no log\n  maxconn {HEALTH_CONNECTIONS}\n  timeout client 5s"
    );
    emit!(
        text,
        "  bind 127.0.0.1:{port}\n  bind \"${{{}}}\":{port}\n  monitor-uri {HEALTH_PATH}",
        POD_IP.name
    );
    if stats {
        emit!(
            text,
            "  http-request use-service prometheus-exporter if {{ path /metrics }}\n  stats uri /stats"
        );
    }
}
