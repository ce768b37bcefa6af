//! The pod's sysctls: k3s's for forwarding, and those that a proxy needs.

use serde_json::{Value, json};

use super::object::DaemonSet;
use super::parts::{named, named_value};
use crate::admission::{List, Malformed, Object, Place};
use crate::model::asked::Asked;
use crate::model::net::Family;
use crate::model::pod::Pod;

const PORT_START: &str = "net.ipv4.ip_unprivileged_port_start";
const SOURCE_PORTS: &str = "net.ipv4.ip_local_port_range";

/// These say that the policy added the sysctl to this very template. The record cannot:
/// `kubectl rollout undo` brings back an older template and leaves the record as it is.
pub const PORT_START_ANNOTATION: &str = "svclb-policy/low-ports";
pub const SOURCE_PORTS_ANNOTATION: &str = "svclb-policy/source-ports";

/// The sysctls that are not the policy's.
pub struct Given {
    pub forwarding: Vec<Family>,
    pub port_start: Option<u16>,
    pub has_source_ports: bool,
}

pub fn read(daemon_set: &DaemonSet<'_>) -> Result<Given, Malformed> {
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
        has_source_ports: theirs(SOURCE_PORTS, SOURCE_PORTS_ANNOTATION).is_some(),
    })
}

pub fn write(spec: &mut Object<'_>, asked: &Asked, pod: &Pod) {
    let was_there = spec.has("securityContext");
    spec.edit("securityContext", |context| {
        context.edit_list("sysctls", |sysctls| {
            write_forwarding(sysctls, asked, pod);
            write_own(sysctls, asked, pod);
        });
    });
    // The one empty object that the API server adds rather than drops.
    if was_there && !spec.has("securityContext") {
        spec.set("securityContext", json!({}));
    }
}

/// They stay while any port keeps klipper-lb.
fn write_forwarding(sysctls: &mut List, asked: &Asked, pod: &Pod) {
    let needed = asked.forwarding.iter().filter(|_| pod.workloads.iter().any(Option::is_none));
    let wanted = needed.map(|family| named_value(family.forwarding_sysctl(), "1")).collect();
    sysctls.replace(&named(&Family::ALL.map(Family::forwarding_sysctl)), wanted, Place::First);
}

/// Kubernetes counts both as safe, so the kubelet needs no flag for them.
fn write_own(sysctls: &mut List, asked: &Asked, pod: &Pod) {
    let own = [
        (PORT_START, "0", asked.port_start.is_none(), pod.opens_low_ports),
        (SOURCE_PORTS, "1024 65535", !asked.has_source_ports, pod.widens_source_ports),
    ];
    let names: Vec<&str> = own.iter().filter(|(.., is_free, _)| *is_free).map(|it| it.0).collect();
    let wanted = own.iter().filter(|(.., is_wanted)| *is_wanted);
    let wanted = wanted.map(|(name, value, ..)| named_value(name, value)).collect();
    sysctls.replace(&named(&names), wanted, Place::Last);
}
