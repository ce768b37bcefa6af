//! The labels that the policy keeps on a Service.

use crate::admission::Object;
use crate::annotations::Choice;
use crate::model::keyword::Keyword;
use crate::model::names::DATA_PLANE_LABEL;
use crate::model::net::Protocol;
use crate::model::pod::DataPlane;
use crate::model::service::Service;
use crate::settings::Settings;

const TRAFFIC_POLICY_LABEL: &str = "svclb-policy/external-traffic-policy";
/// The match conditions in `deploy/` read this: only such a status waits while policy-server is down.
const STATUS_LABEL: &str = "svclb-policy/status";
const OURS: [&str; 3] = [DATA_PLANE_LABEL, TRAFFIC_POLICY_LABEL, STATUS_LABEL];

pub fn are_set(labels: &Object<'_>) -> bool {
    OURS.iter().any(|key| labels.has(key))
}

pub fn set(labels: &mut Object<'_>, service: &Service, choice: &Choice, settings: &Settings) {
    let only_sctp = service.ports.iter().all(|port| port.protocol == Protocol::Sctp);
    let data_plane = match choice.data_plane {
        DataPlane::Proxy if only_sctp => DataPlane::Klipper,
        chosen => chosen,
    };
    labels.set(DATA_PLANE_LABEL, data_plane.as_str());
    labels.put(STATUS_LABEL, choice.changes_the_status().then(|| "rewritten".into()));
    labels.set(TRAFFIC_POLICY_LABEL, service.external_traffic_policy.as_str());
    for (key, value) in &settings.service_labels {
        labels.set(key, value.as_str());
    }
}

pub fn remove(labels: &mut Object<'_>, settings: &Settings) {
    if !are_set(labels) {
        return;
    }
    OURS.iter().for_each(|key| labels.put(key, None));
    for (key, value) in &settings.service_labels {
        // With another value, the label is the owner's.
        if labels.is(key, value) {
            labels.put(key, None);
        }
    }
}
