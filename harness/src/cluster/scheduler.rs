//! The scheduler: selectors, affinity, taints and host ports. It does not preempt.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use k8s_openapi::api::core::v1::{NodeSelectorRequirement, NodeSelectorTerm, Taint, Toleration};

use super::{Cluster, Event, NodeId, Pod, PodId, PodState, Template, Work};
use crate::objects::network_policy::holds;
use crate::objects::{HostPort, Node, Port};

#[derive(Clone, Default)]
pub struct Scheduler {
    /// Pending pods in the order of their turn, by the one node that they may get, if any.
    waiting: HashMap<Option<NodeId>, BTreeSet<(Reverse<i32>, PodId)>>,
    next_id: PodId,
}

/// Which taints count.
#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    NewPod,
    /// A DaemonSet's pods tolerate the taints that Kubernetes itself sets.
    NewDaemon,
    /// `NoSchedule` evicts nobody.
    RunningDaemon,
}

/// Whether a pod may be on a node, ports aside.
pub fn fits(template: &Template, node: &Node, stage: Stage) -> bool {
    let spec = &template.spec;
    let counts = |taint: &&Taint| match (stage, taint.effect.as_str()) {
        (Stage::NewDaemon | Stage::RunningDaemon, "NoExecute") => {
            !taint.key.starts_with("node.kubernetes.io/")
        }
        (Stage::NewDaemon, "NoSchedule") => {
            !taint.key.starts_with("node.kubernetes.io/")
                || !(taint.key.ends_with("-pressure") || taint.key.ends_with("/unschedulable"))
        }
        (Stage::NewPod, effect) => effect != "PreferNoSchedule",
        _ => false,
    };
    let required = || {
        spec.affinity
            .as_ref()?
            .node_affinity
            .as_ref()?
            .required_during_scheduling_ignored_during_execution
            .as_ref()
    };
    spec.node_selector.iter().flatten().all(|(key, value)| node.labels.get(key) == Some(value))
        && required().is_none_or(|selector| {
            selector.node_selector_terms.iter().any(|term| selects(term, node))
        })
        && node
            .taints
            .iter()
            .filter(counts)
            .all(|taint| spec.tolerations.iter().flatten().any(|it| tolerates(it, taint)))
}

fn selects(term: &NodeSelectorTerm, node: &Node) -> bool {
    let holds = |it: &NodeSelectorRequirement, value: Option<&String>| {
        holds(&it.operator, &it.values, value)
    };
    term.match_expressions.iter().flatten().all(|it| holds(it, node.labels.get(&it.key)))
        && term.match_fields.iter().flatten().all(|it| holds(it, Some(&node.name)))
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let empty_or = |own: &Option<String>, other: &str| {
        own.as_deref().is_none_or(|own| own.is_empty() || own == other)
    };
    empty_or(&toleration.effect, &taint.effect)
        && empty_or(&toleration.key, &taint.key)
        && (toleration.operator.as_deref() == Some("Exists")
            || toleration.value.as_deref().unwrap_or_default()
                == taint.value.as_deref().unwrap_or_default())
}

fn turn(id: PodId, pod: &Pod) -> (Reverse<i32>, PodId) {
    let spec = &pod.template.spec;
    let of_class = match spec.priority_class_name.as_deref() {
        Some("system-node-critical") => 2_000_001_000,
        Some("system-cluster-critical") => 2_000_000_000,
        _ => 0,
    };
    (Reverse(spec.priority.unwrap_or(of_class)), id)
}

impl Cluster {
    /// Stores a Pending pod. It is tried when a port is freed, or when it is queued.
    pub(super) fn add_pod(&mut self, pod: Pod) -> PodId {
        self.scheduler.next_id += 1;
        let id = self.scheduler.next_id;
        self.scheduler.waiting.entry(pod.node).or_default().insert(turn(id, &pod));
        self.api.store_mut().pods.insert(id, pod);
        self.on_daemon_pod(id, true);
        id
    }

    /// The first port of a pod that another pod holds on a node, and that pod.
    pub fn clash(&self, template: &Template, node: NodeId) -> Option<(Port, &Pod)> {
        self.clash_of(&HostPort::all_of(&template.spec), node)
    }

    fn clash_of(&self, claims: &[HostPort], node: NodeId) -> Option<(Port, &Pod)> {
        claims
            .iter()
            .find_map(|claim| Some((claim.port, self.store().holders(node, *claim).next()?)))
    }

    pub(super) fn schedule(&mut self, id: PodId) {
        let nodes = match self.store().pods.get(&id).map(|pod| pod.node) {
            Some(Some(node)) => node..node + 1,
            Some(None) => 0..self.store().nodes.len(),
            None => return,
        };
        if !nodes.clone().any(|node| self.try_bind(id, node))
            && let pod @ Pod { state: PodState::Pending, node: Some(node), .. } =
                &self.store().pods[&id]
            && let Some((port, holder)) = self.clash_of(&pod.claims, *node)
        {
            self.pod_event(id, "PodPending", &format!(": {} holds {port}", holder.describe()));
        }
    }

    pub(super) fn retry_waiting(&mut self, node: NodeId) {
        let waiting = [Some(node), None]
            .into_iter()
            .filter_map(|key| self.scheduler.waiting.get(&key))
            .flatten();
        for (_, id) in waiting.copied().collect::<BTreeSet<_>>() {
            self.try_bind(id, node);
        }
    }

    fn try_bind(&mut self, id: PodId, node: NodeId) -> bool {
        let pod = &self.store().pods[&id];
        let stage = if pod.daemon.is_some() { Stage::NewDaemon } else { Stage::NewPod };
        pod.state == PodState::Pending
            && fits(&pod.template, &self.store().nodes[node], stage)
            && self.bind(id, node)
    }

    /// Puts a Pending pod on a node, if its ports are free there.
    pub(super) fn bind(&mut self, id: PodId, node: NodeId) -> bool {
        if self.clash_of(&self.store().pods[&id].claims, node).is_some() {
            return false;
        }
        self.stop_waiting(id);
        let store = self.api.store_mut();
        let pod = store.pods.get_mut(&id).expect("it was there a moment ago");
        (pod.node, pod.state) = (Some(node), PodState::Scheduled);
        for port in &pod.template.host_ports {
            store.host_ports.entry((node, *port)).or_default().push(id);
        }
        self.enqueue(Work::Start(id));
        true
    }

    fn stop_waiting(&mut self, id: PodId) {
        let pod = &self.api.store().pods[&id];
        self.scheduler.waiting.entry(pod.node).or_default().remove(&turn(id, pod));
    }

    pub(super) fn delete_pod_by_id(&mut self, id: PodId) {
        self.stop_waiting(id);
        self.on_daemon_pod(id, false);
        self.pod_event(id, Event::POD_DELETED, "");
        let store = self.api.store_mut();
        let Some(Pod { node: Some(node), template, state, .. }) = store.pods.remove(&id) else {
            return;
        };
        if state != PodState::Pending {
            for port in &template.host_ports {
                store.host_ports.entry((node, *port)).or_default().retain(|holder| *holder != id);
            }
            self.enqueue(Work::Retry(node));
            template
                .service
                .clone()
                .into_iter()
                .for_each(|service| self.on_pod_or_endpoints(service));
        }
    }
}
