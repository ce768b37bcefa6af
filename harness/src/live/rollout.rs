//! One Service's DaemonSet: having the policy review it, and following its pods.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::pods;
use super::session::{Progress, Session, holds, key_of, text};
use super::site::{Kind, Write};
use crate::input::typed;
use crate::objects::{Distribution, Key};
use crate::text::{Tone, count};

/// The scheduler may not have heard yet that the port is free.
const SECONDS_TO_SCHEDULE: u32 = 10;

/// An svclb DaemonSet as it was read.
#[derive(Clone)]
pub struct Balancer {
    pub service: Key,
    pub daemon_set: Value,
}

/// What to do about a pod that does not come up.
#[derive(Clone, Copy, PartialEq)]
pub enum OnTrouble {
    Fail,
    /// On the way back there is nothing better to go to.
    Warn,
}

/// A DaemonSet and its pods at one moment.
pub struct State {
    pub daemon_set: Value,
    /// Those on live nodes.
    pub pods: Vec<Value>,
    /// Whether a dead node has one, which uses up `maxUnavailable`.
    is_held_up: bool,
    revision: Value,
}

impl Balancer {
    pub fn all(session: &mut Session<'_>, namespace: &str) -> Result<Vec<Self>> {
        let balancer = |daemon_set: Value| {
            let (_, service) =
                Distribution::owner(&typed(&daemon_set["metadata"]["labels"]).ok()?)?;
            Some(Self { service, daemon_set })
        };
        Ok(session.list(Kind::DaemonSet, namespace, "")?.into_iter().filter_map(balancer).collect())
    }

    pub fn key(&self) -> Key {
        key_of(&self.daemon_set)
    }

    /// Brings the Service and the DaemonSet before the policy, and gives the latter. k3s would
    /// not: it sends nothing for a DaemonSet that is as it wants it.
    pub fn touch(&self, session: &mut Session<'_>) -> Result<Option<Value>> {
        session.write(Kind::Service, &self.service, Write::Patch(&json!({})))?;
        // The manual's way of doing this leaves an annotation.
        let patch = json!({"metadata": {"annotations": {"svclb-policy/reviewed": null}}});
        session.write(Kind::DaemonSet, &self.key(), Write::Patch(&patch))
    }

    /// `None` if the DaemonSet is gone.
    pub fn state(&self, session: &mut Session<'_>) -> Result<Option<State>> {
        let key = self.key();
        let labels = self.daemon_set["metadata"]["labels"].as_object().into_iter().flatten();
        let owner = labels.filter(|(label, _)| label.ends_with("/svcname"));
        let owner: String =
            owner.map(|(label, name)| format!("{label}={}", text(name))).take(1).collect();
        let stored = session.list(Kind::DaemonSet, &key.namespace, &owner)?;
        let Some(daemon_set) = stored.into_iter().find(|it| key_of(it) == key) else {
            return Ok(None);
        };

        let own = format!("app={}", key.name);
        let revisions = session.list(Kind::ControllerRevision, &key.namespace, &own)?;
        let revision =
            revisions.iter().max_by_key(|it| it["revision"].as_i64()).map(revision_of).cloned();
        let dead = dead_nodes(session)?;
        let (on_dead, pods): (Vec<Value>, _) = session
            .list(Kind::Pod, &key.namespace, &own)?
            .into_iter()
            .partition(|pod| dead.contains(pods::node(pod)));
        Ok(Some(State {
            daemon_set,
            pods,
            is_held_up: !on_dead.is_empty(),
            revision: revision.unwrap_or_default(),
        }))
    }

    /// Waits until every live node runs the current template, and has for `minReadySeconds`.
    /// `served` are the nodes that had a Ready pod before.
    pub fn await_rollout(
        &self,
        session: &mut Session<'_>,
        served: &BTreeSet<String>,
        on_trouble: OnTrouble,
    ) -> Result<()> {
        let mut seconds_unscheduled = 0;
        session.wait(|session| {
            let Some(state) = self.state(session)? else { return Ok(Progress::Done(())) };
            let new = || state.pods.iter().filter(|pod| state.is_current(pod));
            let unscheduled = new().find(|pod| pods::unschedulable(pod).is_some());
            seconds_unscheduled = unscheduled.map_or(0, |_| seconds_unscheduled + 1);
            let stuck = unscheduled.filter(|_| seconds_unscheduled > SECONDS_TO_SCHEDULE);
            let Some(pod) = new().find(|pod| pods::trouble(pod).is_some()).or(stuck) else {
                return state.advance(session);
            };
            // A pod that waited for its port before is no fault of this change.
            let waited = stuck == Some(pod) && !served.contains(pods::node(pod));
            let account = pods::describe(session, pod);
            if on_trouble == OnTrouble::Fail && !waited {
                bail!(account);
            }
            session.say(Tone::Warning, format_args!("  The rollout stops here: {account}"));
            Ok(Progress::Done(()))
        })
    }
}

fn revision_of(object: &Value) -> &Value {
    &object["metadata"]["labels"]["controller-revision-hash"]
}

fn dead_nodes(session: &mut Session<'_>) -> Result<BTreeSet<String>> {
    let nodes = session.list(Kind::Node, "", "")?;
    Ok(nodes.iter().filter(|node| !holds(node, "Ready")).map(|node| key_of(node).name).collect())
}

impl State {
    fn is_observed(&self) -> bool {
        self.daemon_set["status"]["observedGeneration"] == self.daemon_set["metadata"]["generation"]
    }

    pub fn is_current(&self, pod: &Value) -> bool {
        self.is_observed() && *revision_of(pod) == self.revision && !pods::is_leaving(pod)
    }

    pub fn served_nodes(&self) -> BTreeSet<String> {
        self.pods
            .iter()
            .filter(|pod| pods::is_ready(pod))
            .map(|it| pods::node(it).to_owned())
            .collect()
    }

    fn advance(&self, session: &mut Session<'_>) -> Result<Progress<()>> {
        let number = |field: &str| self.daemon_set["status"][field].as_u64().unwrap_or(0) as usize;
        // A node may have two pods for a moment.
        let nodes: BTreeSet<&str> = self.pods.iter().map(pods::node).collect();
        let wanted = number("desiredNumberScheduled").max(nodes.len());
        let is_steady = self.is_observed()
            && self.pods.len() == wanted
            && self.pods.iter().all(pods::is_ready)
            && number("numberAvailable") >= wanted;
        match self.pods.iter().find(|pod| !self.is_current(pod)) {
            None if is_steady => return Ok(Progress::Done(())),
            // The controller waits for the dead node. This goes on in its place, as carefully.
            Some(pod) if is_steady && self.is_held_up => {
                drop(session.write(Kind::Pod, &key_of(pod), Write::Delete)?)
            }
            _ => {}
        }
        let done =
            self.pods.iter().filter(|pod| self.is_current(pod) && pods::is_ready(pod)).count();
        Ok(Progress::Waiting(format!("{done} of {} replaced and Ready", count(wanted, "pod"))))
    }
}
