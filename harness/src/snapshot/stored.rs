//! What a stored svclb DaemonSet tells, also after the policy has rewritten it.

use ipnet::IpNet;
use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::{Value, json};
use svclb_policy::keys;

use crate::cluster::k3s_apply;
use crate::cluster::kubelet::list;
use crate::objects::{self, Key, Port, Service, Typed, pod_spec, validation};

/// The policy's record, or `null`.
fn record(daemon_set: &Typed<DaemonSet>) -> Value {
    let text = daemon_set.json["metadata"]["annotations"][keys::ORIGINAL].as_str();
    text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

/// klipper-lb's image: as it runs, as k3s last applied it, or as the policy recorded it.
pub fn klipper_image(daemon_set: &Typed<DaemonSet>) -> Option<String> {
    let applied = || {
        let applied = k3s_apply::last_applied(&daemon_set.json)?;
        let image = applied["spec"]["template"]["spec"]["containers"][0]["image"].as_str()?;
        (image.len() < k3s_apply::MAX_STRING_BYTES).then(|| image.to_owned())
    };
    let recorded =
        || record(daemon_set)["containers"][0]["original"]["image"].as_str().map(String::from);
    objects::klipper_image(pod_spec(daemon_set)).or_else(applied).or_else(recorded)
}

/// The Service that k3s would write this DaemonSet for.
pub fn service_of(key: &Key, daemon_set: &Typed<DaemonSet>) -> Option<Service> {
    let (spec, record) = (pod_spec(daemon_set), record(daemon_set));
    let original = &record["containers"][0]["original"];
    let variable = |name: &str| {
        spec.containers.iter().flat_map(|it| it.env.iter().flatten()).find(|it| it.name == name)
    };
    let cluster_ips = variable("DEST_IPS")
        .map_or(original["destination"]["value"].as_str(), |it| it.value.as_deref());
    let ranges =
        variable("SRC_RANGES").map_or(original["sourceRanges"].as_str(), |it| it.value.as_deref());
    let mut ranges: Vec<IpNet> = list(ranges.unwrap_or_default());
    if ranges.iter().all(|range| range.prefix_len() == 0) {
        ranges.clear();
    }
    let recorded = record["service"]["annotations"].as_object().into_iter().flatten();
    let annotations: Value =
        recorded.map(|(key, value)| (format!("{}{key}", keys::PREFIX), value.clone())).collect();
    let known_ips = cluster_ips.map(|text| json!(list::<String>(text)));
    let service = Service::new(json!({
        "kind": "Service",
        "metadata": {"namespace": key.namespace, "name": key.name, "annotations": annotations},
        "spec": {
            "type": "LoadBalancer",
            "ports": Port::all_on_host(spec),
            "externalTrafficPolicy": if cluster_ips.is_some() { "Cluster" } else { "Local" },
            "clusterIPs": known_ips.as_ref().unwrap_or(&record["service"]["clusterIPs"]),
            "healthCheckNodePort": record["service"]["healthCheckNodePort"],
            "loadBalancerIP": record["service"]["loadBalancerIP"],
            "loadBalancerSourceRanges": ranges,
        },
    }));
    service.ok().filter(|service| validation::service(service).is_ok())
}
