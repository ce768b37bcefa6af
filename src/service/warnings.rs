//! What a Service's owner should know about a write that is accepted.

use crate::admission::{Request, ServiceObject};
use crate::annotations::Choice;
use crate::model::keyword::Keyword;
use crate::model::names::{DAEMON_SET_PREFIX, DATA_PLANE_LABEL};
use crate::model::pod::DataPlane;
use crate::model::service::Service;
use crate::settings::Settings;

pub fn bypass(service: &Service, choice: &Choice) -> Option<String> {
    let bypass = match (service.has_node_ports, service.has_external_ips) {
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
    object: &ServiceObject,
    choice: &Choice,
    settings: &Settings,
) -> Option<String> {
    let metadata = &object.metadata;
    if !metadata.labels.is(DATA_PLANE_LABEL, DataPlane::Klipper.as_str()) {
        return None;
    }
    let old = request.old_service()?;
    if choice.data_plane == DataPlane::Klipper
        && old.service.annotations == object.service.annotations
    {
        return None;
    }
    let start = |key: &str, length: usize| -> Option<String> {
        Some(metadata.rest.text(key)?.escape_default().take(length).collect())
    };
    Some(format!(
        "k3s may not update a DaemonSet that runs klipper-lb. To finish this change: kubectl -n \
         {} rollout restart ds/{DAEMON_SET_PREFIX}{}-{}",
        settings.namespace,
        start("name", 48)?.trim_end_matches('-'),
        start("uid", 8)?
    ))
}
