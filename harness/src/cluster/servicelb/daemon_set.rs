//! The DaemonSet that ServiceLB wants for a Service.

use k8s_openapi::api::core::v1::Toleration;
use serde_json::{Value, json};

use super::Flavor;
use crate::input::{Source, typed};
use crate::objects::{Port, Service};

/// `svclb-<name>-<start of the UID>`, within 63 characters.
pub fn name(service: &Service) -> String {
    let name: String = service.key().name.chars().take(48).collect();
    let uid: String = service.metadata.uid.iter().flat_map(|uid| uid.chars()).take(8).collect();
    format!("svclb-{}-{uid}", name.trim_end_matches('-'))
}

/// `selects_nodes` is whether any node has the `enablelb` label. `shuffle` picks the order of the
/// source ranges. The error is why ServiceLB makes no DaemonSet of this Service.
pub fn for_service(
    service: &Service,
    flavor: &Flavor,
    selects_nodes: bool,
    shuffle: usize,
) -> Result<Value, String> {
    let (key, name) = (service.key(), name(service));
    let label = |name: &str| flavor.distribution.label(name);
    let ranges = source_ranges(service, shuffle)?;
    let sysctl = |family: &String| {
        let name =
            if family == "IPv4" { "net.ipv4.ip_forward" } else { "net.ipv6.conf.all.forwarding" };
        json!({"name": name, "value": "1"})
    };
    let containers: Value =
        service.ports().map(|port| container(service, flavor, port, &ranges)).collect();
    let mut pod = json!({
        "automountServiceAccountToken": false,
        "containers": containers,
        "securityContext": {
            "sysctls": service.spec().ip_families.iter().flatten().map(sysctl).collect::<Value>()
        },
        "serviceAccountName": "svclb",
        "tolerations": tolerations(service, flavor)?,
    });
    match service.annotation(&label("priorityclassname")).unwrap_or("system-node-critical") {
        "" => {}
        class => pod["priorityClassName"] = class.into(),
    }
    if selects_nodes {
        pod["nodeSelector"] = json!({label("enablelb"): "true"});
        if let Some(pool) = service.json["metadata"]["labels"][label("lbpool")]
            .as_str()
            .filter(|pool| !pool.is_empty())
        {
            pod["nodeSelector"][label("lbpool")] = pool.into();
        }
    }

    let owner_kind = "/v1, Kind=Service";
    let owner_hash =
        sha1_smol::Sha1::from(format!("{owner_kind}{}{}", key.name, key.namespace)).digest();
    Ok(json!({
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {
            "name": name,
            "namespace": flavor.namespace,
            "labels": {
                "objectset.rio.cattle.io/hash": owner_hash.to_string(),
                label("nodeselector"): selects_nodes.to_string(),
                label("svcname"): key.name,
                label("svcnamespace"): key.namespace,
            },
            "annotations": {
                "objectset.rio.cattle.io/id": "",
                "objectset.rio.cattle.io/owner-gvk": owner_kind,
                "objectset.rio.cattle.io/owner-name": key.name,
                "objectset.rio.cattle.io/owner-namespace": key.namespace,
            },
        },
        "spec": {
            "selector": {"matchLabels": {"app": name}},
            "template": {
                "metadata": {"labels": {
                    "app": name,
                    label("svcname"): key.name,
                    label("svcnamespace"): key.namespace
                }},
                "spec": pod,
            },
            "updateStrategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 1}},
        },
    }))
}

fn container(
    service: &Service,
    flavor: &Flavor,
    (port, node_port): (Port, i32),
    ranges: &str,
) -> Value {
    let name = format!("lb-{}-{}", port.protocol.to_string().to_lowercase(), port.port);
    let (destination_port, destination) = if service.is_local() {
        (
            node_port,
            json!({"name": "DEST_IPS", "valueFrom": {"fieldRef": {"fieldPath": "status.hostIPs"}}}),
        )
    } else {
        let addresses = service.spec().cluster_ips.as_deref().unwrap_or_default().join(",");
        (port.port.into(), json!({"name": "DEST_IPS", "value": addresses}))
    };
    json!({
        "name": name,
        "image": flavor.klipper_image,
        "imagePullPolicy": "IfNotPresent",
        "ports": [{
            "name": name,
            "containerPort": port.port,
            "hostPort": port.port,
            "protocol": port.protocol
        }],
        "env": [
            {"name": "SRC_PORT", "value": port.port.to_string()},
            {"name": "SRC_RANGES", "value": ranges},
            {"name": "DEST_PROTO", "value": port.protocol},
            {"name": "DEST_PORT", "value": destination_port.to_string()},
            destination,
        ],
        "resources": {},
        "securityContext": {"capabilities": {"add": ["NET_ADMIN"]}},
    })
}

fn source_ranges(service: &Service, shuffle: usize) -> Result<String, String> {
    let mut ranges: Vec<String> = Vec::new();
    for range in service.pod_source_ranges()?.iter().map(|range| range.trunc().to_string()) {
        if !ranges.contains(&range) {
            ranges.push(range);
        }
    }
    if ranges.is_empty() || ranges == ["0.0.0.0/0"] {
        let ipv6 = service.spec().ip_families.iter().flatten().any(|family| family == "IPv6");
        return Ok(if ipv6 { "0.0.0.0/0,::/0" } else { "0.0.0.0/0" }.into());
    }
    let turn = shuffle % ranges.len();
    ranges.rotate_left(turn);
    Ok(ranges.join(","))
}

fn tolerations(service: &Service, flavor: &Flavor) -> Result<Vec<Value>, String> {
    let role = |name: &str| {
        json!({
            "key": format!("node-role.kubernetes.io/{name}"),
            "operator": "Exists",
            "effect": "NoSchedule"
        })
    };
    let mut tolerations = Vec::from_iter(flavor.tolerates_master.then(|| role("master")));
    tolerations.extend([
        role("control-plane"),
        json!({"key": "CriticalAddonsOnly", "operator": "Exists"}),
    ]);

    let key = flavor.distribution.label("tolerations");
    let Some(text) = service.annotation(&key) else { return Ok(tolerations) };
    let document = Source::new(&key, text)
        .and_then(|source| source.document())
        .map_err(|error| error.to_string())?;
    let extra: Option<Vec<Toleration>> =
        typed(&document).map_err(|invalid| format!("{key}: {invalid}"))?;
    for mut toleration in extra.into_iter().flatten() {
        let is_empty = |text: &Option<String>| text.as_deref().is_none_or(str::is_empty);
        let exists = toleration.operator.get_or_insert_with(|| "Equal".into()) == "Exists";
        if is_empty(if exists { &toleration.value } else { &toleration.key }) != exists {
            return Err(format!(
                "{key}: an empty key needs the operator Exists, and Exists needs an empty value"
            ));
        }
        tolerations.push(json!(toleration));
    }
    Ok(tolerations)
}
