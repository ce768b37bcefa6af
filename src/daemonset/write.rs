//! Edits a DaemonSet, from whatever it is to what was decided. Nothing here can fail.

use std::collections::BTreeMap;

use super::asked::Asked;
use super::container::{self, BASIC_FIELDS, HARDENED_FIELDS, VOLUME_PREFIX};
use super::klipper::{self, field_ref};
use super::record::{self, Record, Replaced};
use super::template;
use crate::data_plane::{DataPlane, MAX_ANNOTATION_BYTES, Pod};
use crate::json::{Json, Object, Place, list, object};
use crate::names::{DATA_PLANE_LABEL, IpMode, Keyword, PREFIX};
use crate::net::Family;
use crate::settings::Settings;

pub const PORT_START: &str = "net.ipv4.ip_unprivileged_port_start";
const GRACE_PERIOD: &str = "terminationGracePeriodSeconds";

/// Only a pod event makes k3s write the status again, so the wanted ipMode must roll the pods.
const IP_MODE_ANNOTATION: &str = "svclb-policy/ip-mode";
const STATS_PORTS_ANNOTATION: &str = "svclb-policy/stats-ports";
/// These two say what the policy added to this very template. The record cannot:
/// `kubectl rollout undo` brings back an older template and leaves the record as it is.
const HARDENED_ANNOTATION: &str = "svclb-policy/hardened";
const PORT_START_ANNOTATION: &str = "svclb-policy/low-ports";

/// What the policy leaves on a DaemonSet that is not excluded.
#[derive(Clone, Copy)]
pub struct Marks<'a> {
    pub settings: &'a Settings,
    pub ip_mode: IpMode,
}

/// Writes the pod and the labels, and gives the record that can undo it.
pub fn pod(
    daemon_set: &mut Object<'_>,
    asked: &Asked,
    pod: Pod,
    stored: Option<&Record>,
    marks: Option<Marks<'_>>,
) -> Record {
    let earlier = Earlier::new(daemon_set, stored);
    let mut record = Record::new(asked.forwarding.clone());
    record.pod = earlier.pod();
    record.labels = stored.map(|it| it.labels.clone()).unwrap_or_default();

    let labels = [
        (
            asked.owner.distribution.traffic_policy_label,
            marks.map(|_| asked.traffic_policy().as_str()),
        ),
        (DATA_PLANE_LABEL, marks.map(|_| pod.data_plane.as_str())),
    ];
    let put_labels = |target: &mut Object<'_>| {
        labels.into_iter().for_each(|(key, value)| target.put(key.into(), value.map(Json::from)));
    };
    daemon_set.edit_metadata("labels", put_labels);
    daemon_set.edit("spec", |spec| {
        spec.edit("template", |template| {
            template.edit("spec", |spec| {
                write_containers(spec, asked, &pod, &earlier, marks, &mut record);
                write_sysctls(spec, asked, &pod);
                spec.replace_items(
                    "volumes",
                    &|name| name.starts_with(VOLUME_PREFIX),
                    volumes(asked, &pod),
                    Place::Last,
                );
                record.pod.swap(
                    spec,
                    GRACE_PERIOD.into(),
                    pod.grace_period_seconds.map(Json::from),
                );
            });
            template.edit_metadata("labels", |target| {
                put_labels(target);
                write_pod_labels(target, marks, &mut record.labels);
            });
            let mut wanted = annotations(asked, pod, marks);
            template.edit_metadata("annotations", |target| {
                target.retain(|key| !key.starts_with(PREFIX) || wanted.contains_key(key));
                while let Some((key, value)) = wanted.pop_first() {
                    target.set(key, value);
                }
            });
        });
    });
    record
}

/// Stores the record, or removes it.
pub fn record(daemon_set: &mut Object<'_>, record: Option<&Record>) {
    let text = record.and_then(|record| serde_json::to_string(record).ok());
    daemon_set.edit_metadata("annotations", |annotations| {
        annotations.put(record::KEY.into(), text.map(Json::from))
    });
}

pub fn annotations_fit(daemon_set: &Object<'_>) -> bool {
    [daemon_set, template(daemon_set)].into_iter().all(|object| {
        let annotations = object.child("metadata").child("annotations");
        let fits = |size: fn(&Json<'_>) -> usize| {
            annotations.iter().map(|(key, value)| key.len() + size(value)).sum::<usize>()
                <= MAX_ANNOTATION_BYTES
        };
        // Unescaping only shortens, so it is seldom needed.
        fits(|value| value.escaped_len()) || fits(|value| value.spelling().len())
    })
}

pub fn added_port_start(daemon_set: &Object<'_>) -> bool {
    template(daemon_set).child("metadata").child("annotations").get(PORT_START_ANNOTATION).is_some()
}

/// What an earlier review set: as recorded, and as far as the template shows where no record does.
struct Earlier<'a> {
    record: Option<&'a Record>,
    rewritten: bool,
    hardened: bool,
}

impl<'a> Earlier<'a> {
    fn new(daemon_set: &Object<'_>, record: Option<&'a Record>) -> Self {
        let metadata = template(daemon_set).child("metadata");
        let data_plane = metadata.child("labels").text(DATA_PLANE_LABEL);
        Self {
            record,
            rewritten: data_plane.is_some_and(|it| it != DataPlane::Klipper.as_str()),
            hardened: metadata.child("annotations").get(HARDENED_ANNOTATION).is_some(),
        }
    }

    fn pod(&self) -> Replaced {
        let mut replaced = self.record.map(|record| record.pod.clone()).unwrap_or_default();
        if self.rewritten {
            replaced.assume(GRACE_PERIOD, 30.into());
        }
        replaced
    }

    fn container(&self, name: &str, container: &Object<'_>) -> Replaced {
        let recorded = self.record.and_then(|record| record.container(name));
        let mut replaced = recorded.map(|(group, _)| group.replaced.clone()).unwrap_or_default();
        let kept_klipper = recorded.is_some()
            && replaced.is_empty()
            && container.children("env").any(|variable| variable.is("name", "DEST_IPS"));
        if self.rewritten
            && !kept_klipper
            && container.child("securityContext").get(BASIC_FIELDS[0]).is_some()
        {
            let hardened: &[&str] = if self.hardened { &HARDENED_FIELDS } else { &[] };
            BASIC_FIELDS.iter().chain(hardened).for_each(|key| replaced.assume(key, Json::NULL));
        }
        replaced
    }
}

fn write_containers(
    spec: &mut Object<'_>,
    asked: &Asked,
    pod: &Pod,
    earlier: &Earlier<'_>,
    marks: Option<Marks<'_>>,
    record: &mut Record,
) {
    let ours = (spec.children_mut("containers")).filter(|container| {
        container.text("name").is_some_and(|name| klipper::parse_name(&name).is_some())
    });
    for (container, (port, workload)) in ours.zip(asked.ports.iter().zip(&pod.workloads)) {
        let mut replaced = earlier.container(&port.name, container);
        container::write(
            container,
            port,
            workload.as_ref().zip(marks.map(|it| it.settings)),
            &mut replaced,
        );
        record.add(port, replaced);
    }
}

fn write_sysctls(spec: &mut Object<'_>, asked: &Asked, pod: &Pod) {
    let sysctl = |name: &'static str, value: &'static str| {
        object([("name", name.into()), ("value", value.into())])
    };
    let needed = asked.forwarding.iter().filter(|_| pod.workloads.iter().any(Option::is_none));
    let forwarding = needed.map(|family| sysctl(family.forwarding_sysctl(), "1")).collect();
    let is_forwarding =
        |name: &str| Family::ALL.iter().any(|family| family.forwarding_sysctl() == name);

    let was_there = spec.get("securityContext").is_some();
    spec.edit("securityContext", |context| {
        context.replace_items("sysctls", &is_forwarding, forwarding, Place::First);
        if asked.port_start.is_none() {
            let port_start =
                pod.opens_low_ports.then(|| sysctl(PORT_START, "0")).into_iter().collect();
            context.replace_items("sysctls", &|name| name == PORT_START, port_start, Place::Last);
        }
    });
    // The one empty object that the API server adds rather than drops.
    if was_there && spec.get("securityContext").is_none() {
        spec.set("securityContext", object([]));
    }
}

fn config_annotation(container: &str) -> String {
    format!("{PREFIX}config-{container}")
}

fn volumes(asked: &Asked, pod: &Pod) -> Vec<Json<'static>> {
    let mut volumes = Vec::new();
    for (port, workload) in asked.ports.iter().zip(&pod.workloads) {
        let Some(workload) = workload else { continue };
        if let Some(config) = &workload.config {
            let source =
                field_ref(format!("metadata.annotations['{}']", config_annotation(&port.name)));
            let item = object([("fieldRef", source), ("path", config.file.into())]);
            let downward_api = object([("defaultMode", 0o644.into()), ("items", list([item]))]);
            volumes.push(object([
                ("downwardAPI", downward_api),
                ("name", container::config_volume(port).into()),
            ]));
        }
        if workload.scratch.is_some() {
            volumes.push(object([
                ("emptyDir", object([])),
                ("name", container::scratch_volume(port).into()),
            ]));
        }
    }
    volumes
}

fn write_pod_labels(labels: &mut Object<'_>, marks: Option<Marks<'_>>, replaced: &mut Replaced) {
    let wanted = marks.map_or(&[][..], |marks| &marks.settings.pod_labels);
    let is_stale = |key: &&str| wanted.iter().all(|(wanted, _)| wanted != key);
    for key in replaced.keys().filter(is_stale).map(String::from).collect::<Vec<_>>() {
        replaced.swap(labels, key.into(), None);
    }
    for (key, value) in wanted {
        replaced.swap(labels, key.clone().into(), Some(value.clone().into()));
    }
}

fn annotations(asked: &Asked, pod: Pod, marks: Option<Marks<'_>>) -> BTreeMap<String, String> {
    let mut annotations = BTreeMap::new();
    let Some(marks) = marks else { return annotations };
    let flags = [
        (IP_MODE_ANNOTATION, marks.ip_mode == IpMode::Proxy, IpMode::Proxy.as_str()),
        (
            HARDENED_ANNOTATION,
            marks.settings.harden && pod.data_plane != DataPlane::Klipper,
            "true",
        ),
        (PORT_START_ANNOTATION, pod.opens_low_ports, "true"),
    ];
    for (key, _, value) in flags.into_iter().filter(|(_, set, _)| *set) {
        annotations.insert(key.to_owned(), value.to_owned());
    }
    let mut stats_ports = Vec::new();
    for (port, workload) in asked.ports.iter().zip(pod.workloads) {
        let Some(workload) = workload else { continue };
        stats_ports.extend(workload.stats_port.map(|stats| format!("{}={stats}", port.name)));
        if let Some(config) = workload.config {
            annotations.insert(config_annotation(&port.name), config.text);
        }
    }
    if !stats_ports.is_empty() {
        annotations.insert(STATS_PORTS_ANNOTATION.to_owned(), stats_ports.join(","));
    }
    annotations
}
