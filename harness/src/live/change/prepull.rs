//! Pulls images ahead. A rollout deletes a node's pod before it pulls the next one's image, so a
//! slow or failing pull would keep that node out.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{Container, Pod, ServiceAccount};
use serde_json::{Value, json};

use crate::live::session::{During, Failure, Progress, Result, Session};
use crate::live::site::Resource;
use crate::live::state::pods;
use crate::objects::Typed;
use crate::plan::Plan;
use crate::text::{Tone, count, some_of};

const LABEL: &str = "app.kubernetes.io/name";
const NAME: &str = "prepull-svclb-policy";
const STILL_PULLING: [&str; 2] = ["ContainerCreating", "ErrImagePull"];

/// What each node is to pull.
#[derive(Default)]
pub struct Images {
    pub by_node: BTreeMap<String, BTreeSet<String>>,
    /// Those that no Service needs yet, so that failing to pull one stops nothing.
    for_later: BTreeSet<String>,
}

impl Images {
    /// What the plan needs, where it starts pods. It starts none for a `direct` Service.
    pub fn of(plan: &Plan) -> Self {
        let mut images = Self::default();
        for service in plan.services.iter().filter(|it| it.rolls_out || it.pods_left > 0) {
            for node in service.after.nodes.iter().cloned() {
                images.by_node.entry(node).or_default().extend(service.after.images.clone());
            }
        }
        images
    }

    /// Adds these on each node that pulls anything.
    pub fn with_spares(mut self, spares: &BTreeSet<String>) -> Self {
        self.for_later = spares.iter().filter(|it| !self.all().contains(it)).cloned().collect();
        self.by_node.values_mut().for_each(|own| own.extend(spares.iter().cloned()));
        self
    }

    pub fn all(&self) -> BTreeSet<&String> {
        self.by_node.values().flatten().collect()
    }

    /// Leaves no pod behind, whether it succeeds or not.
    pub fn pull(&self, session: &mut Session<'_>, namespace: &str) -> Result<()> {
        if self.by_node.is_empty() {
            return Ok(());
        }
        let (images, nodes) = (count(self.all().len(), "image"), count(self.by_node.len(), "node"));
        session.say(Tone::Heading, format_args!("Pulling {images} on {nodes}"));
        let pulled = self.start_and_wait(session, namespace);
        pulled.and(clean_up(session)).during("pulling the images")
    }

    fn start_and_wait(&self, session: &mut Session<'_>, namespace: &str) -> Result<()> {
        // The svclb pods' own, for its pull secrets. ServiceLB makes it when it first starts.
        let accounts = session.list::<ServiceAccount>(namespace, "")?;
        let account = accounts.iter().map(|it| it.name()).find(|name| *name == "svclb");
        let mut started = BTreeSet::new();
        for (node, images) in &self.by_node {
            started.insert(session.create::<Pod>(&pod(namespace, node, account, images))?.key());
        }
        let missing = session.wait(|session| {
            let pods = list(session, namespace)?;
            Ok(self.progress(pods.iter().filter(|pod| started.contains(&pod.key())))?)
        })?;
        for image in missing {
            session.warn(format!("  {image} cannot be pulled. No Service needs it yet."));
        }
        Ok(())
    }

    /// When done, gives the images for later that could not be pulled.
    fn progress<'a>(
        &self,
        pods: impl Iterator<Item = &'a Typed<Pod>>,
    ) -> Result<Progress<BTreeSet<String>>, Failure> {
        let (mut waiting, mut missing) = (Vec::new(), BTreeSet::new());
        for pod in pods {
            for container in pod.spec.iter().flat_map(|spec| &spec.containers) {
                let (node, image) =
                    (pods::node(pod).into(), container.image.clone().unwrap_or_default());
                match is_pulled(pod, container) {
                    Ok(true) => {}
                    Ok(false) => waiting.push(node),
                    Err(_) if self.for_later.contains(&image) => _ = missing.insert(image),
                    Err(cause) => return Err(Failure::Pull { node, image, cause }),
                }
            }
        }
        let left = count(waiting.len(), "pull");
        waiting.dedup();
        Ok(match waiting.is_empty() {
            true => Progress::Done(missing),
            false => Progress::Waiting(format!("{left} to go, on {}", some_of(waiting, 3))),
        })
    }
}

fn list(session: &mut Session<'_>, namespace: &str) -> Result<Vec<Typed<Pod>>> {
    session.list(namespace, &format!("{LABEL}={NAME}"))
}

/// Also what an earlier run left.
pub fn clean_up(session: &mut Session<'_>) -> Result<()> {
    // Those of deploy/prepull.yaml have the same label, and are their DaemonSet's business.
    let pods = list(session, "")?;
    let mut ours = pods.iter().filter(|pod| pod.metadata.owner_references.is_none());
    ours.try_for_each(|pod| session.delete::<Pod>(&pod.key()))
}

/// Once the kubelet tries to run a container, with whatever result, it has the image.
fn is_pulled(pod: &Pod, container: &Container) -> Result<bool, String> {
    let Some(status) = pods::containers(pod).find(|status| status.name == container.name) else {
        let refusal = pod.status.as_ref().and_then(|status| status.message.clone());
        return if pods::has_finished(pod) { Err(refusal.unwrap_or_default()) } else { Ok(false) };
    };
    let waiting = status.state.clone().and_then(|state| state.waiting).unwrap_or_default();
    match waiting.reason.unwrap_or_default() {
        reason if pods::CANNOT_PULL.contains(&&*reason) => Err(waiting.message.unwrap_or(reason)),
        reason => Ok(!STILL_PULLING.contains(&&*reason)),
    }
}

fn pod(namespace: &str, node: &str, account: Option<&str>, images: &BTreeSet<String>) -> Value {
    let mut spec = json!({
        "nodeName": node,
        "serviceAccountName": account,
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 0,
        "tolerations": [{"operator": "Exists"}],
    });
    json_patch::merge(&mut spec, &pods::harmless(images.iter().map(String::as_str)));
    let metadata = json!({"generateName": format!("{NAME}-"), "namespace": namespace, "labels": {LABEL: NAME}});
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
}
