//! The validation that a mistake in the input, or in a patch, could run into.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::PodSpec;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::port::{HostPort, Port};
use super::service::Service;
use super::typed::parse;
use crate::input::Invalid;

const MAX_ANNOTATION_BYTES: usize = 256 * 1024;

fn require(holds: bool, path: &str, message: impl FnOnce() -> String) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(path, message())) }
}

fn one_of(value: Option<&String>, path: &str, allowed: &[&str]) -> Result<(), Invalid> {
    let Some(value) = value.filter(|value| !value.is_empty()) else { return Ok(()) };
    require(allowed.contains(&value.as_str()), path, || {
        format!("found {value:?}, expected one of {}", allowed.join(", "))
    })
}

fn unique<T: Eq + Hash + ToString>(
    items: impl IntoIterator<Item = T>,
    path: &str,
) -> Result<(), Invalid> {
    let mut seen = HashSet::new();
    items.into_iter().try_for_each(|item| match seen.replace(item) {
        Some(twice) => Err(Invalid::new(path, format!("{} is there twice", twice.to_string()))),
        None => Ok(()),
    })
}

fn is_name(text: &str, inner: impl Fn(char) -> bool) -> bool {
    let edge = |character: char| character.is_ascii_alphanumeric();
    text.len() <= 63 && text.starts_with(edge) && text.ends_with(edge) && text.chars().all(inner)
}

fn dns_label(text: &str, path: &str) -> Result<(), Invalid> {
    let valid = is_name(text, |it| matches!(it, 'a'..='z' | '0'..='9' | '-'));
    require(valid, path, || {
        format!("found {text:?}, expected up to 63 lower-case letters, digits and hyphens")
    })
}

fn metadata(metadata: &ObjectMeta, path: &str) -> Result<(), Invalid> {
    let is_label_name =
        |text: &str| is_name(text, |it| it.is_ascii_alphanumeric() || "-_.".contains(it));
    let is_key = |key: &str| is_label_name(key.split_once('/').map_or(key, |(_, name)| name));
    for (key, value) in metadata.labels.iter().flatten() {
        let valid = is_key(key) && (value.is_empty() || is_label_name(value));
        require(valid, &format!("{path}.labels"), || {
            format!("{key:?}: {value:?} is not a valid label")
        })?;
    }
    let (annotations, path) =
        (|| metadata.annotations.iter().flatten(), format!("{path}.annotations"));
    annotations().try_for_each(|(key, _)| {
        require(is_key(key), &path, || format!("{key:?} is not a valid key"))
    })?;
    let size: usize = annotations().map(|(key, value)| key.len() + value.len()).sum();
    require(size <= MAX_ANNOTATION_BYTES, &path, || {
        format!("found {size} bytes, expected at most {MAX_ANNOTATION_BYTES}")
    })
}

/// Validates a Service, with or without its defaults.
pub fn service(service: &Service) -> Result<(), Invalid> {
    let (key, spec) = (service.key(), service.spec());
    dns_label(&key.name, "metadata.name")?;
    dns_label(&key.namespace, "metadata.namespace")?;
    metadata(&service.metadata, "metadata")?;
    one_of(
        spec.type_.as_ref(),
        "spec.type",
        &["ClusterIP", "NodePort", "LoadBalancer", "ExternalName"],
    )?;
    one_of(
        spec.external_traffic_policy.as_ref(),
        "spec.externalTrafficPolicy",
        &["Cluster", "Local"],
    )?;
    one_of(
        spec.ip_family_policy.as_ref(),
        "spec.ipFamilyPolicy",
        &["SingleStack", "PreferDualStack", "RequireDualStack"],
    )?;
    for (index, family) in spec.ip_families.iter().flatten().enumerate() {
        one_of(Some(family), &format!("spec.ipFamilies.{index}"), &["IPv4", "IPv6"])?;
    }
    for (index, port) in spec.ports.iter().flatten().enumerate() {
        one_of(
            port.protocol.as_ref(),
            &format!("spec.ports.{index}.protocol"),
            &["TCP", "UDP", "SCTP"],
        )?;
        let valid = Port::new(port.port, None).is_some();
        require(valid, &format!("spec.ports.{index}.port"), || {
            format!("found {}, expected 1 to 65535", port.port)
        })?;
    }
    unique(service.ports().map(|(port, _)| port), "spec.ports")?;
    for (index, range) in spec.load_balancer_source_ranges.iter().flatten().enumerate() {
        parse::<IpNet>(
            range,
            &format!("spec.loadBalancerSourceRanges.{index}"),
            "a CIDR such as 198.51.100.0/24",
        )?;
    }
    for (index, address) in spec.external_ips.iter().flatten().enumerate() {
        parse::<IpAddr>(address, &format!("spec.externalIPs.{index}"), "an IP address")?;
    }
    if service.is_load_balancer() {
        require(service.ports().next().is_some(), "spec.ports", || {
            "expected at least one port".into()
        })?;
        for address in spec
            .cluster_ip
            .iter()
            .chain(spec.cluster_ips.iter().flatten())
            .filter(|it| !it.is_empty())
        {
            parse::<IpAddr>(address, "spec.clusterIP", "an IP address")?;
        }
    }
    for (index, entry) in service.ingress().iter().enumerate() {
        let path = format!("status.loadBalancer.ingress.{index}.ipMode");
        one_of(entry.ip_mode.as_ref(), &path, &["VIP", "Proxy"])?;
        require(entry.ip.is_some() || entry.ip_mode.is_none(), &path, || {
            "it is forbidden without an ip".into()
        })?;
    }
    Ok(())
}

/// Validates a DaemonSet, and its change from the stored one.
pub fn daemon_set(daemon_set: &DaemonSet, old: Option<&DaemonSet>) -> Result<(), Invalid> {
    metadata(&daemon_set.metadata, "metadata")?;
    let spec = daemon_set.spec.as_ref().ok_or(Invalid::new("spec", "expected a spec"))?;
    let unchanged =
        old.and_then(|old| old.spec.as_ref()).is_none_or(|old| old.selector == spec.selector);
    require(unchanged, "spec.selector", || "it is immutable".into())?;

    let template = spec.template.metadata.clone().unwrap_or_default();
    metadata(&template, "spec.template.metadata")?;
    let labels = template.labels.unwrap_or_default();
    let selects = spec
        .selector
        .match_labels
        .iter()
        .flatten()
        .all(|(key, value)| labels.get(key) == Some(value));
    require(selects, "spec.selector", || "it does not match the template's labels".into())?;
    pod_spec(
        spec.template
            .spec
            .as_ref()
            .ok_or(Invalid::new("spec.template.spec", "expected a pod spec"))?,
    )
}

fn pod_spec(spec: &PodSpec) -> Result<(), Invalid> {
    let volumes = || spec.volumes.iter().flatten().map(|volume| &volume.name);
    volumes().try_for_each(|name| dns_label(name, "spec.template.spec.volumes"))?;
    unique(volumes(), "spec.template.spec.volumes")?;
    let sysctls = spec.security_context.iter().flat_map(|context| context.sysctls.iter().flatten());
    unique(sysctls.map(|sysctl| &sysctl.name), "spec.template.spec.securityContext.sysctls")?;

    let path = "spec.template.spec.containers";
    unique(spec.containers.iter().map(|container| &container.name), path)?;
    unique(HostPort::all_of(spec), path)?;
    let volumes: HashSet<&String> = volumes().collect();
    for container in &spec.containers {
        let name = &container.name;
        require(container.image.as_ref().is_some_and(|image| !image.is_empty()), path, || {
            format!("{name} has no image")
        })?;
        unique(container.ports.iter().flatten().filter_map(|port| port.name.as_ref()), path)?;
        let mounts = || container.volume_mounts.iter().flatten();
        unique(mounts().map(|mount| &mount.mount_path), path)?;
        require(mounts().all(|mount| volumes.contains(&mount.name)), path, || {
            format!("{name} mounts a volume that is not there")
        })?;
        let context = container.security_context.as_ref();
        let contradicts = context.is_some_and(|it| {
            it.privileged == Some(true) && it.allow_privilege_escalation == Some(false)
        });
        require(!contradicts, path, || format!("{name} is privileged, and may not escalate"))?;
    }
    Ok(())
}
