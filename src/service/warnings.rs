//! What a Service's owner should know about a write that is accepted.

use super::{SHAPE, annotations_of};
use crate::annotations::Choice;
use crate::data_plane::DataPlane;
use crate::json::{Json, Object};
use crate::names::{DAEMON_SET_PREFIX, DATA_PLANE_LABEL, Keyword};
use crate::request::Request;
use crate::settings::Settings;

pub fn bypass(service: &Object<'_>, choice: &Choice) -> Option<String> {
    let spec = service.child("spec");
    let node_ports = spec.get("allocateLoadBalancerNodePorts").and_then(Json::as_bool)
        != Some(false)
        || spec.children("ports").any(|port| port.get("nodePort").is_some());
    let bypass = match (node_ports, !spec.texts("externalIPs").is_empty()) {
        (true, true) => "node ports and externalIPs",
        (true, false) => "node ports",
        (false, true) => "externalIPs",
        (false, false) => return None,
    };
    choice.sends_headers().then(|| {
        format!(
            "{bypass} bypass the proxy, so a client there can forge the PROXY or X-Forwarded-For \
             header: let the backend trust only the pod range"
        )
    })
}

/// k3s sends no update for a DaemonSet that has all it asked for. One on the `klipper` data plane
/// has, so the policy would not hear of this change.
pub fn unnoticed_change(
    request: &Request<'_>,
    service: &Object<'_>,
    choice: &Choice,
    settings: &Settings,
) -> Option<String> {
    let metadata = service.child("metadata");
    if !metadata.child("labels").is(DATA_PLANE_LABEL, DataPlane::Klipper.as_str()) {
        return None;
    }
    let old = request.old_object(&SHAPE)?;
    if choice.data_plane == DataPlane::Klipper && annotations_of(&old) == annotations_of(service) {
        return None;
    }
    let start = |key: &str, length: usize| -> Option<String> {
        Some(metadata.text(key)?.escape_default().take(length).collect())
    };
    Some(format!(
        "k3s may not update a DaemonSet that runs klipper-lb. To finish this change: kubectl -n \
         {} rollout restart ds/{DAEMON_SET_PREFIX}{}-{}",
        settings.namespace,
        start("name", 48)?.trim_end_matches('-'),
        start("uid", 8)?
    ))
}
