//! The kubelet: whether a pod of a given spec would start, and what would answer on its ports.
//!
//! It goes by what the images do with their command, env, privileges and mounted files, and never
//! by the policy's labels.

mod config;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::core::v1::{Container, PodSpec, PodTemplateSpec, SecurityContext};

pub use self::config::{Listener, Proxy, Route};
use super::{Cluster, PodId, PodState};
use crate::objects::{Labels, Port, Protocol};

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

/// A file that a container gets from an annotation of its pod.
pub struct MountedFile<'a> {
    /// Its path in the container.
    pub path: String,
    /// Its content.
    pub text: &'a str,
}

/// The containers that ServiceLB made for a Service's ports, without anybody's sidecars.
pub(crate) fn lb_containers(spec: &PodSpec) -> impl Iterator<Item = &Container> {
    spec.containers.iter().filter(|container| container.name.starts_with("lb-"))
}

/// The files that downward-API volumes give a container.
pub fn mounted_files<'a>(
    template: &'a PodTemplateSpec,
    container: &Container,
) -> Vec<MountedFile<'a>> {
    let annotations: Option<&Labels> =
        template.metadata.as_ref().and_then(|metadata| metadata.annotations.as_ref());
    let volumes = || template.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
    let mut files = Vec::new();
    for mount in container.volume_mounts.iter().flatten() {
        let source = volumes()
            .find(|volume| volume.name == mount.name)
            .and_then(|volume| volume.downward_api.as_ref());
        files.extend(source.iter().flat_map(|source| source.items.iter().flatten()).filter_map(
            |item| {
                let key = item
                    .field_ref
                    .as_ref()?
                    .field_path
                    .strip_prefix("metadata.annotations['")?
                    .strip_suffix("']")?;
                let text = annotations
                    .and_then(|annotations| annotations.get(key))
                    .map_or("", String::as_str);
                Some(MountedFile { path: format!("{}/{}", mount.mount_path, item.path), text })
            },
        ));
    }
    files
}

/// What answers on each host port, or why a container would not start.
pub fn programs(template: &PodTemplateSpec) -> Result<BTreeMap<Port, Program>, String> {
    let mut programs = BTreeMap::new();
    let Some(spec) = &template.spec else { return Ok(programs) };
    for container in lb_containers(spec) {
        for port in Port::on_host(spec, container) {
            let program = program(template, spec, container, port);
            programs
                .insert(port, program.map_err(|reason| format!("{} {reason}", container.name))?);
        }
    }
    Ok(programs)
}

fn program(
    template: &PodTemplateSpec,
    spec: &PodSpec,
    container: &Container,
    port: Port,
) -> Result<Program, String> {
    let image = container.image.as_deref().unwrap_or_default();
    let context = container.security_context.clone().unwrap_or_default();
    if context.run_as_non_root == Some(true) && context.run_as_user.is_none() {
        return Err("has runAsNonRoot, and no numeric user".into());
    }
    if container.command.is_some() {
        return Ok(Program::Idle);
    }
    if image.contains("klipper-lb") {
        return klipper(spec, container, &context);
    }

    let files = mounted_files(template, container);
    let file = |path: &str| files.iter().find(|file| file.path == path).map(|file| file.text);
    let (proxy, protocol) =
        match (file("/usr/local/etc/haproxy/haproxy.cfg"), file("/etc/nginx/nginx.conf")) {
            (Some(text), _) => (Proxy::from_haproxy(text), Protocol::Tcp),
            (None, Some(text)) => (Proxy::from_nginx(text), Protocol::Udp),
            (None, None) if image.contains("haproxy") => return Err("has no haproxy.cfg".into()),
            (None, None) if image.contains("busybox") => {
                return Err("has no command, so its shell exits".into());
            }
            (None, None) => return Ok(Program::Idle),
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
        _ if protocol != port.protocol => Ok(Program::Idle),
        _ => Ok(Program::Proxy(proxy)),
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
            container.readiness_probe.is_some() || container.liveness_probe.is_some(),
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

impl Cluster {
    /// Starts a scheduled pod, or looks again at one whose node or images have changed.
    pub(super) fn start(&mut self, id: PodId) {
        let Some(pod) = self.store().pods.get(&id).filter(|pod| pod.state != PodState::Pending)
        else {
            return;
        };
        let unpullable = pod
            .template
            .images()
            .find(|image| self.unpullable.iter().any(|part| image.contains(part)));
        let state = match (&pod.template.programs, unpullable) {
            _ if pod.node.is_some_and(|node| self.store().nodes[node].not_ready) => {
                PodState::Failing("its node is not Ready".into())
            }
            (_, Some(image)) if pod.state != PodState::Ready => {
                PodState::Failing(format!("cannot pull {image}"))
            }
            (Err(reason), _) => PodState::Failing(reason.clone()),
            (Ok(_), _) => PodState::Ready,
        };
        if state == pod.state {
            return;
        }
        let service = pod.template.service.clone();
        match &state {
            PodState::Failing(reason) => self.pod_event(id, "PodFailing", &format!(": {reason}")),
            _ => self.pod_event(id, "PodReady", ""),
        }
        self.api.store_mut().pods.entry(id).and_modify(|pod| pod.state = state);
        self.on_daemon_pod(id, true);
        if let Some(service) = service {
            self.check_ip_mode(&service);
            self.on_pod_or_endpoints(service);
        }
    }
}
