//! Pulls images ahead. A rollout deletes a node's pod before it pulls the next one's image, so a
//! slow or failing pull would keep that node out.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::session::{Progress, Session, items, key_of, text};
use super::site::{Kind, Write};
use crate::host::Policy;
use crate::input::objects_in;
use crate::objects::pod_spec;
use crate::plan::Plan;
use crate::preview;
use crate::snapshot::Snapshot;
use crate::text::{Tone, count, some_of};

const LABEL: (&str, &str) = ("app.kubernetes.io/name", "prepull-svclb-policy");
/// The kubelet has tried again by the time that it reports the first of these.
const CANNOT_PULL: [&str; 3] = ["ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull"];
const STILL_PULLING: [&str; 2] = ["ContainerCreating", "ErrImagePull"];

/// What each node is to pull.
#[derive(Default)]
pub struct Images {
    pub by_node: BTreeMap<String, BTreeSet<String>>,
    /// Those that no Service needs yet, so that failing to pull one stops nothing.
    for_later: BTreeSet<String>,
}

impl Images {
    /// What the plan needs where it rolls pods, and there also all else that the settings lead to.
    pub fn of(plan: &Plan, snapshot: &Snapshot, policy: &Policy) -> Result<Self> {
        let mut images = Self { for_later: of_settings(snapshot, policy)?, ..Self::default() };
        for service in plan.services.iter().filter(|it| it.rolls_out || it.pods_left > 0) {
            for node in &service.after.nodes {
                images
                    .by_node
                    .entry(node.clone())
                    .or_default()
                    .extend(service.after.images.iter().cloned());
            }
        }
        let needed: BTreeSet<&String> = images.by_node.values().flatten().collect();
        let all = images.for_later.clone();
        images.for_later.retain(|image| !needed.contains(image));
        images.by_node.values_mut().for_each(|own| own.extend(all.iter().cloned()));
        Ok(images)
    }

    pub fn all(&self) -> BTreeSet<&String> {
        self.by_node.values().flatten().collect()
    }
}

/// The images of a Service with ports of every kind.
pub fn of_settings(snapshot: &Snapshot, policy: &Policy) -> Result<BTreeSet<String>> {
    let ports = json!([{"port": 1}, {"port": 2}, {"port": 1, "protocol": "UDP"}]);
    let sample = json!({"kind": "Service", "metadata": {"name": LABEL.1}, "spec": {"type": "LoadBalancer", "ports": ports}});
    let mut images = BTreeSet::new();
    for preview in preview::admit(&snapshot.with_only(objects_in(&sample)?), policy)? {
        if let Some(daemon_set) = preview.after.ok().and_then(|it| serde_json::from_value(it).ok())
        {
            images
                .extend(pod_spec(&daemon_set).containers.iter().filter_map(|it| it.image.clone()));
        }
    }
    Ok(images)
}

/// Leaves no pod behind, whether it succeeds or not.
pub fn pull(session: &mut Session<'_>, namespace: &str, images: &Images) -> Result<()> {
    let pulled =
        clean_up(session, namespace).and_then(|()| start_and_wait(session, namespace, images));
    let cleaned = clean_up(session, namespace);
    pulled.and(cleaned)
}

fn pods(session: &mut Session<'_>, namespace: &str) -> Result<Vec<Value>> {
    session.list(Kind::Pod, namespace, &format!("{}={}", LABEL.0, LABEL.1))
}

/// Also what an earlier run left.
pub fn clean_up(session: &mut Session<'_>, namespace: &str) -> Result<()> {
    for pod in pods(session, namespace)? {
        session.write(Kind::Pod, &key_of(&pod), Write::Delete)?;
    }
    Ok(())
}

fn start_and_wait(session: &mut Session<'_>, namespace: &str, images: &Images) -> Result<()> {
    let mut started = BTreeSet::new();
    for (node, images) in &images.by_node {
        let pod = pod(namespace, node, images);
        started.extend(
            session.write(Kind::Pod, &key_of(&pod), Write::Create(&pod))?.as_ref().map(key_of),
        );
    }
    let missing = session.wait(|session| {
        let (mut waiting, mut missing) = (Vec::new(), BTreeSet::new());
        for pod in pods(session, namespace)?.iter().filter(|pod| started.contains(&key_of(pod))) {
            let node = text(&pod["spec"]["nodeName"]);
            for container in items(&pod["spec"]["containers"]) {
                let image = text(&container["image"]);
                match state(pod, container) {
                    Progress::Waiting(_) => waiting.push(node.to_owned()),
                    Progress::Done(Ok(())) => {}
                    Progress::Done(Err(_)) if images.for_later.contains(image) => {
                        _ = missing.insert(image.to_owned())
                    }
                    Progress::Done(Err(cause)) => bail!("{node} cannot pull {image}: {cause}"),
                }
            }
        }
        let left = count(waiting.len(), "pull");
        waiting.dedup();
        Ok(if waiting.is_empty() {
            Progress::Done(missing)
        } else {
            Progress::Waiting(format!("{left} to go, on {}", some_of(waiting, 3)))
        })
    })?;
    for image in missing {
        session.say(
            Tone::Warning,
            format_args!("  {image} cannot be pulled. No Service needs it yet."),
        );
    }
    Ok(())
}

/// Once the kubelet tries to run a container, with whatever result, it has the image.
fn state(pod: &Value, container: &Value) -> Progress<Result<(), String>> {
    let status = items(&pod["status"]["containerStatuses"])
        .iter()
        .find(|it| it["name"] == container["name"]);
    match status.map(|status| &status["state"]["waiting"]) {
        None if pod["status"]["phase"] == "Failed" => {
            Progress::Done(Err(text(&pod["status"]["message"]).to_owned()))
        }
        Some(waiting) if CANNOT_PULL.contains(&text(&waiting["reason"])) => {
            Progress::Done(Err(text(&waiting["message"]).to_owned()))
        }
        Some(waiting) if !STILL_PULLING.contains(&text(&waiting["reason"])) => {
            Progress::Done(Ok(()))
        }
        _ => Progress::Waiting(String::new()),
    }
}

fn pod(namespace: &str, node: &str, images: &BTreeSet<String>) -> Value {
    let container = |(index, image): (usize, &String)| {
        json!({
            "name": format!("image{index}"),
            "image": image,
            "imagePullPolicy": "IfNotPresent",
            // The pause image has no such program, which does as well.
            "command": ["true"],
            "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
        })
    };
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"generateName": format!("{}-", LABEL.1), "namespace": namespace, "labels": {LABEL.0: LABEL.1}},
        "spec": {
            "nodeName": node,
            // The svclb pods' own, for its pull secrets.
            "serviceAccountName": "svclb",
            "automountServiceAccountToken": false,
            "restartPolicy": "Never",
            "terminationGracePeriodSeconds": 0,
            "tolerations": [{"operator": "Exists"}],
            "securityContext": {"runAsNonRoot": true, "runAsUser": 65534, "seccompProfile": {"type": "RuntimeDefault"}},
            "containers": images.iter().enumerate().map(container).collect::<Value>(),
        },
    })
}

/// A pause image that every live node reports having, unless the settings lead to one that is.
/// `earlier` is the installed policy's choice, which stays if it can, so that no pod rolls for it.
pub fn pause_on_the_nodes(
    nodes: &[Value],
    wanted: &BTreeSet<String>,
    earlier: Option<&str>,
) -> Option<String> {
    let is_pause = |name: &&str| name.contains("/mirrored-pause:");
    let of_node = |node: &Value| -> BTreeSet<String> {
        let names =
            items(&node["status"]["images"]).iter().flat_map(|image| items(&image["names"]));
        names.map(text).filter(is_pause).map(String::from).collect()
    };
    let common = nodes.iter().map(of_node).reduce(|all, own| &all & &own)?;
    let wanted = wanted.iter().map(String::as_str).find(is_pause)?;
    let kept = earlier.filter(|it| common.contains(*it));
    let has_wanted = common.iter().any(|name| name.ends_with(wanted));
    kept.map(String::from).or(common.into_iter().next_back().filter(|_| !has_wanted))
}
