//! `svclb mutate` and `svclb config`: objects after admission.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::{Value, json};
use svclb_policy::keys;

use crate::cluster::kubelet::{lb_containers, mounted_files};
use crate::cluster::{ADMIN, Admission, Cluster, Refusal, defaults, k3s_apply};
use crate::host::Policy;
use crate::input::typed;
use crate::objects::{Key, Range, Service};
use crate::snapshot::{Snapshot, owner_of};

/// One object on its way through admission.
pub struct Preview {
    /// Its kind, namespace and name.
    pub title: String,
    /// What admission sees.
    pub before: Value,
    /// What it leaves, or why it refuses.
    pub after: Result<Value, Refusal>,
    /// The policy's warnings.
    pub warnings: Vec<String>,
}

/// A configuration file that a container would have.
pub struct Config {
    /// The container's name.
    pub container: String,
    /// The file's path in it.
    pub path: String,
    /// The file.
    pub text: String,
}

/// Each Service, followed by the DaemonSet that k3s would write for it, and then the other
/// DaemonSets of the input.
pub fn admit(snapshot: &Snapshot, policy: &Policy) -> Result<Vec<Preview>> {
    let cluster = snapshot.unsettled()?;
    let assigned = with_assignments(&cluster, policy)?;
    let (mut previews, mut answered) = (Vec::new(), BTreeSet::new());
    for given in snapshot.services() {
        let key = given.key();
        // Only a stored object has a UID. A new one is held to its annotations.
        let old = given.metadata.uid.as_ref().map(|_| &given.json);
        let mut preview =
            Preview::new("Service", &key, assigned.review(policy, ADMIN, given.json.clone(), old));
        if let (Ok(admitted), Some(stored)) =
            (&mut preview.after, assigned.store().services.get(&key))
        {
            finish_the_assignment(admitted, &stored.json);
        }
        let admitted = preview.after.is_ok();
        previews.push(preview);
        if let Some(service) =
            cluster.store().services.get(&key).filter(|it| admitted && it.wants_servicelb())
        {
            previews.push(daemon_set(snapshot, &assigned, policy, service));
            answered.insert(key);
        }
    }
    for given in snapshot
        .daemon_sets
        .iter()
        .filter(|it| owner_of(it).is_none_or(|(_, service)| !answered.contains(&service)))
    {
        let admission = cluster.review(policy, ADMIN, given.json.clone(), Some(&given.json));
        previews.push(Preview::new("DaemonSet", &Key::of(&given.metadata), admission));
    }
    Ok(previews)
}

/// k3s writes a DaemonSet only once its Service has been granted its addresses, which takes more writes.
fn with_assignments(cluster: &Cluster, policy: &Policy) -> Result<Cluster> {
    let mut cluster = cluster.clone();
    if !Range::granted(policy.settings()).is_empty() {
        cluster.set_policy(Some(policy.clone()));
        cluster.restart_k3s();
        cluster.settle()?;
    }
    Ok(cluster)
}

/// The owner's write only proposes addresses. This shows what k3s's next writes make of that.
fn finish_the_assignment(admitted: &mut Value, settled: &Value) {
    if admitted["metadata"]["annotations"][keys::PROPOSED].is_null() {
        return;
    }
    let (labels, annotations) =
        (&settled["metadata"]["labels"], &settled["metadata"]["annotations"]);
    let of = |all: &Value, keys: &[&str]| -> Value {
        keys.iter().map(|key| (*key, all[key].clone())).collect()
    };
    let marks = json!({"metadata": {
        "labels": of(labels, &[keys::DATA_PLANE, keys::PROXY_REASON, keys::STATUS]),
        "annotations": of(annotations, &[keys::ASSIGNED, keys::HELD, keys::PROPOSED]),
    }});
    json_patch::merge(admitted, &marks);
}

fn daemon_set(
    snapshot: &Snapshot,
    cluster: &Cluster,
    policy: &Policy,
    service: &Service,
) -> Preview {
    let key = cluster.daemon_set_key(service);
    let stored = snapshot
        .daemon_set_of(&service.key())
        .filter(|it| Key::of(&it.metadata) == key)
        .map(|it| &it.json);
    let admission = match cluster.wanted_daemon_set(service) {
        Ok(wanted) => {
            let mut object = k3s_apply::over(stored, wanted);
            defaults::daemon_set(&mut object);
            cluster.review(policy, &cluster.flavor().distribution.user(), object, stored)
        }
        Err(reason) => Admission {
            request: Value::Null,
            warnings: Vec::new(),
            result: Err(Refusal::Invalid(reason)),
        },
    };
    let preview = Preview::new("DaemonSet", &key, admission);
    // What changes is measured from the stored DaemonSet, not from k3s's merge over it.
    Preview { before: stored.cloned().unwrap_or(preview.before), ..preview }
}

impl Preview {
    fn new(kind: &str, key: &Key, admission: Admission) -> Self {
        Self {
            title: format!("{kind} {key}"),
            before: admission.request["object"].clone(),
            after: admission.result,
            warnings: admission.warnings,
        }
    }

    /// The proxy configurations that the pods would mount.
    pub fn configs(&self) -> Vec<Config> {
        let Some(template) =
            self.after.as_ref().ok().and_then(|object| typed(&object["spec"]["template"]).ok())
        else {
            return Vec::new();
        };
        let template: k8s_openapi::api::core::v1::PodTemplateSpec = template;
        let mut configs = Vec::new();
        for container in template.spec.iter().flat_map(lb_containers) {
            let files = mounted_files(&template, container).into_iter();
            configs.extend(files.map(|file| Config {
                container: container.name.clone(),
                path: file.path,
                text: file.text.to_owned(),
            }));
        }
        configs
    }
}
