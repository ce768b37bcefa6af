//! Edits a DaemonSet, from whatever it is to what was decided. Nothing here can fail.

use serde_json::{Value, json};

use super::container::{self, BASIC_FIELDS, HARDENED_FIELDS};
use super::parts::{POD, POD_ANNOTATIONS, POD_LABELS, VOLUME_PREFIX, field_ref, named, prefixed};
use super::record::{Record, Replaced};
use super::{host_ports, klipper, sysctls};
use crate::admission::json::{ANNOTATIONS, Json, LABELS, Place};
use crate::annotations::Choice;
use crate::model::address::joined;
use crate::model::asked::{Asked, AskedPort};
use crate::model::keys::{self, PREFIX};
use crate::model::keyword::Keyword;
use crate::model::listening::Listening;
use crate::model::names::IpMode;
use crate::model::pod::{DataPlane, File, Pod, Workload};
use crate::settings::Settings;

const GRACE_PERIOD: &str = "terminationGracePeriodSeconds";
const MIN_READY: &str = "minReadySeconds";
/// A container without a probe is Ready once it starts. This stops the rollout of one that then
/// exits, and unlike a probe it does klipper-lb no harm if the policy is removed.
const MIN_READY_SECONDS: u64 = 10;
/// k3s writes this empty, and finds its DaemonSet by a label.
const OBJECT_SET_ID: &str = "objectset.rio.cattle.io/id";

/// An address that was added during an outage is granted at the next write of the status.
pub const AWAITED_ANNOTATION: &str = "svclb-policy/awaited";
const STATS_PORTS_ANNOTATION: &str = "svclb-policy/stats-ports";
/// Says that the policy hardened this very template, which an older one's record may not know.
const HARDENED_ANNOTATION: &str = "svclb-policy/hardened";

/// What the policy leaves on a DaemonSet that is not excluded.
#[derive(Clone, Copy)]
pub struct Marks<'a> {
    pub settings: &'a Settings,
    pub choice: &'a Choice,
    pub awaited: &'a str,
}

/// Writes the pod and the labels, and gives the record that can undo it.
pub fn pod(
    daemon_set: &mut Value,
    asked: &Asked,
    pod: &Pod,
    stored: Option<&Record>,
    marks: Option<Marks<'_>>,
) -> Record {
    let earlier = Earlier::new(daemon_set, stored);
    let mut record = earlier.carried_over(asked);
    daemon_set.edit(POD, |spec| {
        spec.edit(&["containers"], |all| {
            write_containers(all, asked, pod, &earlier, marks, &mut record)
        });
        sysctls::write(spec, asked, pod);
        let (ours, wanted) = (prefixed(VOLUME_PREFIX), volumes(asked, pod));
        spec.edit(&["volumes"], |all| all.replace_items(&ours, wanted, Place::Last));
        let is_closed = marks.is_some_and(|Marks { choice, .. }| {
            choice.listening == Listening::Nowhere || !choice.ends_tls_in(pod, asked)
        });
        spec.edit(&["nodeSelector"], |labels| {
            labels.put(keys::HAS_NO_ADDRESS, is_closed.then(|| "true".into()));
            let is_direct = marks.is_some_and(|marks| marks.choice.is_direct());
            labels.put(keys::NEEDS_NO_POD, (is_direct && !is_closed).then(|| "true".into()));
        });
        record.pod.swap(spec, GRACE_PERIOD, pod.grace_period_seconds.map(Value::from));
    });
    for path in [LABELS, POD_LABELS] {
        daemon_set.edit(path, |labels| write_labels(labels, asked, marks.map(|_| pod.data_plane)));
    }
    daemon_set.edit(POD_LABELS, |labels| write_pod_labels(labels, marks, &mut record.labels));
    let wanted = marks.map(|marks| annotations(asked, pod, marks)).unwrap_or_default();
    daemon_set.edit(POD_ANNOTATIONS, |annotations| write_annotations(annotations, wanted));
    let rewritten = pod.data_plane != DataPlane::Klipper;
    daemon_set.edit(&["spec"], |spec| slow_down_rollouts(spec, rewritten, &mut record.spec));
    nudge(daemon_set, Some(&mut record), marks.is_some() && pod.data_plane == DataPlane::Klipper);
    record
}

fn slow_down_rollouts(spec: &mut Value, rewritten: bool, replaced: &mut Replaced) {
    // A longer time is somebody's choice, also if they made it after ours.
    if spec[MIN_READY].as_u64() > Some(MIN_READY_SECONDS) {
        replaced.forget(MIN_READY);
    } else {
        replaced.swap(spec, MIN_READY, rewritten.then(|| MIN_READY_SECONDS.into()));
    }
}

/// k3s sends no update for a DaemonSet that has all it asked for, so one that runs klipper-lb
/// would never follow its Service's annotations. Without this annotation, each apply has
/// something to send.
pub fn nudge(daemon_set: &mut Value, record: Option<&mut Record>, wanted: bool) {
    let Some(record) = record else { return };
    daemon_set.edit(ANNOTATIONS, |annotations| {
        if wanted && record.annotations.before(annotations, OBJECT_SET_ID) == "" {
            record.annotations.remove(annotations, OBJECT_SET_ID);
        } else {
            record.annotations.swap(annotations, OBJECT_SET_ID, None);
        }
    });
}

/// What an earlier review set: as recorded, and as far as the template shows where no record does.
struct Earlier<'a> {
    record: Option<&'a Record>,
    rewritten: bool,
    hardened: bool,
    has_addresses: bool,
}

impl<'a> Earlier<'a> {
    fn new(daemon_set: &Value, record: Option<&'a Record>) -> Self {
        let annotations = daemon_set.at(POD_ANNOTATIONS);
        let data_plane = daemon_set.at(POD_LABELS)[keys::DATA_PLANE].as_str();
        Self {
            record,
            rewritten: data_plane.is_some_and(|it| it != DataPlane::Klipper.as_str()),
            hardened: annotations.has(HARDENED_ANNOTATION),
            has_addresses: annotations.has(keys::ADDRESSES),
        }
    }

    /// A new record, with all but the containers as they were replaced before.
    fn carried_over(&self, asked: &Asked) -> Record {
        let mut record = Record::new(asked.forwarding.clone());
        if let Some(earlier) = self.record {
            record.spec.clone_from(&earlier.spec);
            record.annotations.clone_from(&earlier.annotations);
            record.pod.clone_from(&earlier.pod);
            record.labels.clone_from(&earlier.labels);
        }
        if self.rewritten {
            record.pod.assume(GRACE_PERIOD, 30.into());
            record.spec.assume(MIN_READY, Value::Null);
        }
        record
    }

    fn container(&self, name: &str, container: &Value) -> Replaced {
        let recorded = self.record.and_then(|record| record.container(name));
        let mut replaced = recorded.map(|(group, _)| group.replaced.clone()).unwrap_or_default();
        let kept_klipper = recorded.is_some()
            && replaced.is_empty()
            && container["env"].items().iter().any(named(&["DEST_IPS"]));
        if self.rewritten && !kept_klipper && container["securityContext"].has(BASIC_FIELDS[0]) {
            let hardened: &[&str] = if self.hardened { &HARDENED_FIELDS } else { &[] };
            BASIC_FIELDS.iter().chain(hardened).for_each(|key| replaced.assume(key, Value::Null));
        }
        replaced
    }
}

fn write_containers(
    containers: &mut Value,
    asked: &Asked,
    pod: &Pod,
    earlier: &Earlier<'_>,
    marks: Option<Marks<'_>>,
    record: &mut Record,
) {
    let addresses = marks.map_or(&[][..], |marks| marks.choice.listening.addresses());
    let ours = containers
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter(|container| container["name"].as_str().and_then(klipper::parse_name).is_some());
    for (container, (port, workload)) in ours.zip(asked.ports.iter().zip(&pod.workloads)) {
        let mut replaced = earlier.container(&port.name, container);
        let workload = workload.as_ref().zip(marks.map(|it| it.settings));
        container::write(container, port, workload, &mut replaced);
        if earlier.has_addresses || !addresses.is_empty() {
            host_ports::write(container, port, addresses);
        }
        record.add(port, replaced);
    }
}

/// The ports that do not keep klipper-lb.
fn rewritten<'a>(
    asked: &'a Asked,
    pod: &'a Pod,
) -> impl Iterator<Item = (&'a AskedPort, &'a Workload)> {
    asked.ports.iter().zip(&pod.workloads).filter_map(|(port, it)| Some((port, it.as_ref()?)))
}

/// Each file of a container, with the annotation that holds it.
fn files<'a>(port: &AskedPort, workload: &'a Workload) -> impl Iterator<Item = (String, &'a File)> {
    let files = workload.config.iter().flat_map(|config| &config.files);
    files.enumerate().map(|(index, file)| match index {
        0 => (format!("{PREFIX}config-{}", port.name), file),
        _ => (format!("{PREFIX}file-{}", file.name), file),
    })
}

fn volumes(asked: &Asked, pod: &Pod) -> Vec<Value> {
    let mut volumes = Vec::new();
    for (port, workload) in rewritten(asked, pod) {
        let item = |(annotation, file): (String, &File)| json!({"fieldRef": field_ref(&format!("metadata.annotations['{annotation}']")), "path": file.name});
        if workload.config.is_some() {
            volumes.push(json!({
                "downwardAPI": {"defaultMode": 0o644, "items": files(port, workload).map(item).collect::<Value>()},
                "name": container::config_volume(port),
            }));
        }
        if workload.scratch.is_some() {
            volumes.push(json!({"emptyDir": {}, "name": container::scratch_volume(port)}));
        }
        if let Some(secret) = &workload.secret {
            // Root owns the files, and the proxy is not root. No other container mounts them.
            volumes.push(json!({
                "name": container::secret_volume(port),
                "secret": {"defaultMode": 0o444, "optional": true, "secretName": secret.name},
            }));
        }
    }
    volumes
}

/// Without a data plane, the labels go.
fn write_labels(labels: &mut Value, asked: &Asked, data_plane: Option<DataPlane>) {
    let traffic_policy = data_plane.map(|_| asked.traffic_policy().as_str().into());
    labels.put(asked.owner.distribution.traffic_policy_label, traffic_policy);
    labels.put(keys::DATA_PLANE, data_plane.map(|it| it.as_str().into()));
}

fn write_pod_labels(labels: &mut Value, marks: Option<Marks<'_>>, replaced: &mut Replaced) {
    let wanted = marks.map_or(&[][..], |marks| &marks.settings.pod_labels);
    let is_stale = |key: &&str| wanted.iter().all(|(wanted, _)| wanted != key);
    for key in replaced.keys().filter(is_stale).map(String::from).collect::<Vec<_>>() {
        replaced.swap(labels, &key, None);
    }
    for (key, value) in wanted {
        replaced.swap(labels, key, Some(value.as_str().into()));
    }
}

/// Every annotation of the template under the policy's prefix is the policy's.
fn write_annotations(annotations: &mut Value, wanted: Vec<(String, String)>) {
    if let Value::Object(annotations) = annotations {
        annotations.retain(|key, _| !key.starts_with(PREFIX));
    }
    for (key, value) in wanted {
        annotations.put(&key, Some(value.into()));
    }
}

fn annotations(asked: &Asked, pod: &Pod, marks: Marks<'_>) -> Vec<(String, String)> {
    let flag = |set: bool, word: &str| if set { word.to_owned() } else { String::new() };
    let stats_ports: Vec<String> = rewritten(asked, pod)
        .filter_map(|(port, workload)| Some(format!("{}={}", port.name, workload.stats_port?)))
        .collect();
    let hardened = marks.settings.harden && pod.data_plane != DataPlane::Klipper;
    // Only a pod event makes k3s write the status again, so what the status follows must roll the pods.
    let fixed = [
        (keys::IP_MODE, flag(marks.choice.ip_mode == IpMode::Proxy, IpMode::Proxy.as_str())),
        (HARDENED_ANNOTATION, flag(hardened, "true")),
        (sysctls::PORT_START_ANNOTATION, flag(pod.opens_low_ports, "true")),
        (sysctls::SOURCE_PORTS_ANNOTATION, flag(pod.widens_source_ports, "true")),
        (keys::ADDRESSES, marks.choice.listening.text()),
        (AWAITED_ANNOTATION, marks.awaited.to_owned()),
        (keys::ADVERTISE, joined(&marks.choice.advertise)),
        (keys::TLS_PORTS, joined(&marks.choice.tls_ports)),
        (STATS_PORTS_ANNOTATION, stats_ports.join(",")),
    ];
    let configs = rewritten(asked, pod)
        .flat_map(|(port, workload)| files(port, workload))
        .map(|(annotation, file)| (annotation, file.text.clone()));
    let fixed = fixed.into_iter().filter(|(_, value)| !value.is_empty());
    fixed.map(|(key, value)| (key.to_owned(), value)).chain(configs).collect()
}
