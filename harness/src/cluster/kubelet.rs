//! The kubelet: whether a pod of a given spec would start, and what would answer on its ports.
//!
//! It goes by what the images do with their command, env, privileges and mounted files, and never
//! by the policy's labels.

mod config;
mod files;
mod haproxy;
mod memory;
mod nginx;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::core::v1::{Container, PodSpec, PodTemplateSpec, SecurityContext};
use svclb_policy::keys;

pub use self::config::{Listener, Proxy, Route};
pub(crate) use self::files::lb_containers;
use self::files::{HAPROXY_CONFIG, NGINX_CONFIG};
pub use self::files::{MountedFile, mounted_files};
pub(crate) use self::memory::{idle_memory, limited_connections};
use crate::objects::{Port, Protocol};

/// What answers on one port of an svclb pod.
#[derive(Clone, Debug, PartialEq)]
pub enum Program {
    /// Nothing listens.
    Idle,
    /// klipper-lb's iptables rules.
    Klipper {
        /// `SRC_RANGES`.
        ranges: Vec<IpNet>,
        /// The cluster IPs, or `None` for the node's own addresses.
        addresses: Option<Vec<IpAddr>>,
        /// `DEST_PORT`.
        port: u16,
    },
    /// HAProxy or nginx.
    Proxy(Proxy),
}

/// What answers on each host port, or why a container would not start.
pub fn programs(template: &PodTemplateSpec) -> Result<BTreeMap<Port, Program>, String> {
    let mut programs = BTreeMap::new();
    let Some(spec) = &template.spec else { return Ok(programs) };
    let mut proxies = Vec::new();
    for container in lb_containers(spec) {
        let started = start(template, spec, container);
        let (program, protocol) =
            started.map_err(|reason| format!("{} {reason}", container.name))?;
        let own = match program {
            Program::Proxy(proxy) => {
                proxies.push((protocol, proxy));
                Program::Idle
            }
            other => other,
        };
        programs.extend(Port::on_host(spec, container).map(|port| (port, own.clone())));
    }
    // The containers share one network, so a proxy in any of them may answer.
    let closed = closed_tls_ports(template);
    let idle = programs.iter_mut().filter(|(_, program)| **program == Program::Idle);
    for (port, program) in idle.filter(|(port, _)| !closed.contains(port)) {
        let mut of_protocol =
            proxies.iter().filter(|(protocol, _)| *protocol == Some(port.protocol));
        if let Some(proxy) = of_protocol.find_map(|(_, proxy)| proxy.on_port(port.port)) {
            *program = Program::Proxy(proxy);
        }
    }
    Ok(programs)
}

/// The ports on which the proxy turns every client away, because no Secret is mounted for TLS.
pub(crate) fn closed_tls_ports(template: &PodTemplateSpec) -> Vec<Port> {
    if template.spec.as_ref().is_some_and(mounts_a_secret) {
        Vec::new()
    } else {
        tls_ports(template)
    }
}

pub(crate) fn mounts_a_secret(spec: &PodSpec) -> bool {
    spec.volumes.iter().flatten().any(|volume| volume.secret.is_some())
}

/// The ports that the policy has marked as wanting TLS.
pub(crate) fn tls_ports(template: &PodTemplateSpec) -> Vec<Port> {
    let marked = || template.metadata.as_ref()?.annotations.as_ref()?.get(keys::TLS_PORTS);
    let numbers = marked().map(|text| list(text)).unwrap_or_default();
    numbers.into_iter().map(|port| Port { port, protocol: Protocol::Tcp }).collect()
}

/// What one container runs and, if that is a proxy, the protocol that it listens in.
fn start(
    template: &PodTemplateSpec,
    spec: &PodSpec,
    container: &Container,
) -> Result<(Program, Option<Protocol>), String> {
    let image = container.image.as_deref().unwrap_or_default();
    let context = container.security_context.clone().unwrap_or_default();
    if context.run_as_non_root == Some(true) && context.run_as_user.is_none() {
        return Err("has runAsNonRoot, and no numeric user".into());
    }
    if container.command.is_some() {
        return Ok((Program::Idle, None));
    }
    if image.contains("klipper-lb") {
        return Ok((klipper(spec, container, &context)?, None));
    }

    let files = mounted_files(template, container);
    let file = |path: &str| files.iter().find(|file| file.path == path).map(|file| file.text);
    let (proxy, protocol) = match (file(HAPROXY_CONFIG), file(NGINX_CONFIG)) {
        (Some(text), _) => (haproxy::read(text), Protocol::Tcp),
        (None, Some(text)) => (nginx::read(text), Protocol::Udp),
        (None, None) if image.contains("haproxy") => return Err("has no haproxy.cfg".into()),
        (None, None) if image.contains("busybox") => {
            return Err("has no command, so its shell exits".into());
        }
        (None, None) => return Ok((Program::Idle, None)),
    };
    let port_start = sysctl(spec, "net.ipv4.ip_unprivileged_port_start")
        .and_then(|value| value.parse().ok())
        .unwrap_or(1024);
    let writes_tmp = context.read_only_root_filesystem != Some(true)
        || container.volume_mounts.iter().flatten().any(|it| it.mount_path == "/tmp");
    let probed = container
        .readiness_probe
        .iter()
        .filter_map(|probe| serde_json::to_value(&probe.http_get.as_ref()?.port).ok()?.as_u64())
        .next();
    match proxy {
        _ if proxy.listeners.is_empty() => Err("has a configuration that listens nowhere".into()),
        _ if proxy.listeners.iter().any(|listener| listener.port < port_start) => {
            Err(format!("may not bind a port below {port_start}"))
        }
        _ if protocol == Protocol::Udp && !writes_tmp => Err("cannot write to /tmp".into()),
        _ if probed.is_some() && probed != proxy.health_port.map(u64::from) => {
            Err("is probed where nothing listens".into())
        }
        _ => Ok((Program::Proxy(proxy), Some(protocol))),
    }
}

/// One of klipper-lb's lists, with commas or spaces.
pub(crate) fn list<T: std::str::FromStr>(text: &str) -> Vec<T> {
    text.split([',', ' ']).filter_map(|item| item.parse().ok()).collect()
}

fn sysctl<'a>(spec: &'a PodSpec, name: &str) -> Option<&'a str> {
    spec.security_context
        .as_ref()?
        .sysctls
        .as_ref()?
        .iter()
        .find(|sysctl| sysctl.name == name)
        .map(|sysctl| sysctl.value.as_str())
}

/// klipper-lb is a root shell script that writes to its root file system and calls iptables.
fn klipper(
    spec: &PodSpec,
    container: &Container,
    context: &SecurityContext,
) -> Result<Program, String> {
    let capabilities = context.capabilities.clone().unwrap_or_default();
    let has = |list: &Option<Vec<String>>, names: &[&str]| {
        list.iter().flatten().any(|it| names.contains(&it.as_str()))
    };
    let obstacles = [
        (!has(&capabilities.add, &["NET_ADMIN"]), "lacks NET_ADMIN"),
        (has(&capabilities.drop, &["ALL", "NET_RAW"]), "lacks NET_RAW"),
        (context.run_as_user.is_some_and(|user| user != 0), "is not root"),
        (context.read_only_root_filesystem == Some(true), "has a read-only root"),
        (
            [&container.startup_probe, &container.readiness_probe, &container.liveness_probe]
                .iter()
                .any(|it| it.is_some()),
            "answers no probe",
        ),
    ];
    if let Some((_, reason)) = obstacles.iter().find(|(holds, _)| *holds) {
        return Err(format!("runs klipper-lb, and {reason}"));
    }

    let variable =
        |name: &str| container.env.iter().flatten().find(|variable| variable.name == name);
    let value = |name: &str| variable(name).and_then(|variable| variable.value.as_deref());
    if variable("DEST_IPS").is_none() {
        return Ok(Program::Idle);
    }
    let addresses: Option<Vec<IpAddr>> = value("DEST_IPS").map(list);
    let forwards = |address: &IpAddr| {
        sysctl(
            spec,
            if address.is_ipv4() { "net.ipv4.ip_forward" } else { "net.ipv6.conf.all.forwarding" },
        ) == Some("1")
    };
    if !addresses.iter().flatten().all(forwards) {
        return Err("runs klipper-lb, and forwarding is off".into());
    }
    let port = value("DEST_PORT").and_then(|port| port.parse().ok()).filter(|port| *port != 0);
    let port = port.ok_or("runs klipper-lb, and has no node port to forward to")?;
    Ok(Program::Klipper {
        ranges: list(value("SRC_RANGES").unwrap_or("0.0.0.0/0,::/0")),
        addresses,
        port,
    })
}
