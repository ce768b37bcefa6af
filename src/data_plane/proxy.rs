//! The `proxy` data plane: an unprivileged proxy in k3s's own container for each port.
//!
//! This module works out what each port must do. A [`Proxy`] turns that into a configuration, so
//! another kind of proxy is one more module and an entry in [`PROXIES`].

mod haproxy;
mod nginx;

use std::fmt::{self, Display};
use std::net::SocketAddr;

use ipnet::IpNet;

use super::image::Image;
use super::inputs::Inputs;
use super::warnings::{keeps_klipper, too_large};
use crate::model::asked::AskedPort;
use crate::model::keyword::Keyword;
use crate::model::names::MAX_ANNOTATION_BYTES;
use crate::model::net::{Family, Port, Protocol};
use crate::model::pod::{DataPlane, Pod, Workload};
use crate::settings::Images;

const PROXIES: [&dyn Proxy; 2] = [&haproxy::Haproxy, &nginx::Nginx];

/// How long a stopping proxy may finish its connections. The node is out until it has stopped.
const DRAIN_SECONDS: u32 = 3;
const FIRST_POD_ONLY_PORT: u16 = 1936;

trait Proxy {
    fn protocol(&self) -> Protocol;

    fn image<'a>(&self, images: &'a Images) -> Image<'a>;

    /// Everything but the image. `spare_ports` are those that nothing else in the pod uses.
    fn workload(
        &self,
        listener: &Listener<'_>,
        spare_ports: &mut dyn Iterator<Item = Port>,
    ) -> Workload;
}

/// One port of the Service, and what must happen to its traffic.
struct Listener<'a> {
    inputs: &'a Inputs<'a>,
    port: Port,
    /// One for each IP family of the Service.
    paths: Vec<Path<'a>>,
    /// Where the node says whether it has an endpoint, if a node without one must refuse.
    health_check_node_port: Option<Port>,
}

/// As with klipper-lb, a client reaches the Service in the family that it came in.
struct Path<'a> {
    family: Family,
    /// The ranges of this family. `None` allows everyone, and an empty list nobody.
    allowed: Option<&'a [IpNet]>,
    upstream: Upstream,
}

enum Upstream {
    ClusterIp(SocketAddr),
    /// Under policy Local, until a lookup has found the cluster IP.
    Name(String),
}

/// `None` if the configurations cannot fit in the pod's annotations.
pub fn pod(inputs: &Inputs<'_>, warnings: &mut Vec<String>) -> Option<Pod> {
    let asked = inputs.asked;
    let mut spare_ports = (FIRST_POD_ONLY_PORT..=u16::MAX)
        .filter_map(Port::new)
        .filter(|port| !asked.declared_ports.contains(port));
    let mut workloads = Vec::with_capacity(asked.ports.len());
    let mut config_bytes = 0;
    let mut opens_low_ports = false;
    for port in &asked.ports {
        let workload = workload(inputs, port, &mut spare_ports)
            .map_err(|reason| warnings.push(keeps_klipper(&port.name, &reason)))
            .ok();
        if let Some(config) = workload.as_ref().and_then(|workload| workload.config.as_ref()) {
            config_bytes += config.text.len();
            opens_low_ports |= port.number.get() < 1024 && asked.port_start.is_none();
        }
        // Stop early: ports times source ranges can be very large.
        if config_bytes > MAX_ANNOTATION_BYTES {
            warnings.push(too_large(asked));
            return None;
        }
        workloads.push(workload);
    }
    Some(Pod {
        data_plane: DataPlane::Proxy,
        workloads,
        grace_period_seconds: Some(DRAIN_SECONDS + 2),
        opens_low_ports,
    })
}

fn workload(
    inputs: &Inputs<'_>,
    port: &AskedPort,
    spare_ports: &mut dyn Iterator<Item = Port>,
) -> Result<Workload, String> {
    let proxy = PROXIES.iter().find(|proxy| proxy.protocol() == port.protocol);
    let proxy =
        proxy.ok_or_else(|| format!("no unprivileged proxy carries {}", port.protocol.as_str()))?;
    if let Some(start) = inputs.asked.port_start.filter(|start| port.number.get() < *start) {
        return Err(format!("the pod's own sysctls keep ports below {start} privileged"));
    }
    let image = proxy.image(&inputs.settings.images).beside(&port.klipper.original.image)?;
    let workload = proxy.workload(&Listener::new(inputs, port), spare_ports);
    // The API server refuses two mounts at one path.
    let is_taken = |folder: &str| port.other_mounts.iter().any(|path| path == folder);
    if let Some(config) = workload.config.as_ref().filter(|config| is_taken(config.folder)) {
        return Err(format!("another volume is mounted at {}", config.folder));
    }
    Ok(Workload { image, scratch: workload.scratch.filter(|folder| !is_taken(folder)), ..workload })
}

impl<'a> Listener<'a> {
    fn new(inputs: &'a Inputs<'a>, port: &'a AskedPort) -> Self {
        // Under policy Local, k3s names the node port. It is of no use here: the cluster IP is
        // the same on every node, and there even when node ports are switched off.
        let (cluster_ips, target_port) = match port.is_local() {
            true => (&inputs.facts.cluster_ips, port.number.get()),
            false => (&port.klipper.cluster_ips, port.destination_port),
        };
        let upstream = |family: Family| {
            if let Some(address) =
                cluster_ips.iter().find(|address| Family::of(**address) == family)
            {
                return Some(Upstream::ClusterIp(SocketAddr::new(*address, target_port)));
            }
            // No lookup has worked, or none since the Service gained this family.
            let families = &inputs.asked.forwarding;
            let unknown = families.is_empty() && cluster_ips.is_empty();
            let served = families.contains(&family) || (unknown && family == Family::IPv4);
            (served && port.is_local())
                .then(|| Upstream::Name(inputs.host_name(&inputs.asked.owner.name)))
        };
        let path = |family: Family| {
            let allowed =
                port.klipper.source_ranges.as_deref().and_then(|ranges| allowed(ranges, family));
            Some(Path { family, allowed, upstream: upstream(family)? })
        };
        let enforce = port.is_local() && inputs.settings.enforce_local_traffic;
        Self {
            inputs,
            port: port.number,
            paths: Family::ALL.into_iter().filter_map(path).collect(),
            health_check_node_port: inputs.facts.health_check_node_port.filter(|_| enforce),
        }
    }
}

/// One family's part of the sorted ranges, unless it covers every address.
fn allowed(ranges: &[IpNet], family: Family) -> Option<&[IpNet]> {
    let (ipv4, ipv6) =
        ranges.split_at(ranges.partition_point(|range| matches!(range, IpNet::V4(_))));
    let own = if family == Family::IPv4 { ipv4 } else { ipv6 };
    own.iter().all(|range| range.prefix_len() > 0).then_some(own)
}

impl Inputs<'_> {
    /// The DNS name of a Service in the owner's namespace.
    fn host_name(&self, service: impl Display) -> String {
        format!("{service}.{}.svc.{}", self.asked.owner.namespace, self.settings.cluster_domain)
    }
}

/// A configuration being written, line by line.
struct Text(String);

impl Text {
    fn new() -> Self {
        Self(String::with_capacity(640))
    }

    fn line(&mut self, line: fmt::Arguments<'_>) {
        fmt::Write::write_fmt(&mut self.0, line).expect("a String takes any text");
        self.0.push('\n');
    }
}

/// Adds a line to a [`Text`], as `writeln!` would.
macro_rules! emit {
    ($text:expr, $($format:tt)+) => { $text.line(format_args!($($format)+)) };
}
use emit;
