//! The pod's sysctls: k3s's for forwarding, and those that a proxy needs.

use serde_json::{Value, json};

use super::object::DaemonSet;
use super::parts::{named, named_value};
use crate::admission::{Malformed, Object, Place};
use crate::model::asked::Asked;
use crate::model::net::Family;
use crate::model::pod::Pod;

const PORT_START: &str = "net.ipv4.ip_unprivileged_port_start";

/// Says that the policy added the sysctl to this very template. The record cannot:
/// `kubectl rollout undo` brings back an older template and leaves the record as it is.
pub const PORT_START_ANNOTATION: &str = "svclb-policy/low-ports";

/// The sysctls that are not the policy's.
pub struct Given {
    pub forwarding: Vec<Family>,
    pub port_start: Option<u16>,
}

pub fn read(daemon_set: &DaemonSet) -> Result<Given, Malformed> {
    let sysctls = daemon_set.pod.child("securityContext")?.list("sysctls")?;
    let family = |sysctl: &Value| {
        Family::ALL.into_iter().find(|it| sysctl["name"] == it.forwarding_sysctl())
    };
    let theirs = |name: &str, annotation: &str| {
        let found = sysctls.iter().find(|sysctl| sysctl["name"] == name);
        found.filter(|_| !daemon_set.pod_metadata.annotations.has(annotation))
    };
    Ok(Given {
        forwarding: sysctls.iter().filter_map(family).collect(),
        port_start: theirs(PORT_START, PORT_START_ANNOTATION)
            .map(|sysctl| sysctl["value"].as_str().and_then(|it| it.parse().ok()).unwrap_or(1024)),
    })
}

pub fn write(spec: &mut Object, asked: &Asked, pod: &Pod) {
    let needed = asked.forwarding.iter().filter(|_| pod.workloads.iter().any(Option::is_none));
    let forwarding = needed.map(|family| named_value(family.forwarding_sysctl(), "1")).collect();
    let was_there = spec.has("securityContext");
    spec.edit("securityContext", |context| {
        let names = Family::ALL.map(Family::forwarding_sysctl);
        context.replace_items("sysctls", &named(&names), forwarding, Place::First);
        if asked.port_start.is_none() {
            let wanted = Vec::from_iter(pod.opens_low_ports.then(|| named_value(PORT_START, "0")));
            context.replace_items("sysctls", &named(&[PORT_START]), wanted, Place::Last);
        }
    });
    // The one empty object that the API server adds rather than drops.
    if was_there && !spec.has("securityContext") {
        spec.set("securityContext", json!({}));
    }
}
