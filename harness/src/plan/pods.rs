//! Why a Service's pods do not start, or are not all replaced.

use std::collections::BTreeSet;

use super::types::{Held, ServicePlan};
use crate::cluster::{Cluster, PodState};
use crate::objects::Service;
use crate::text::{count, some_of};

/// The nodes on which a pod can never be Ready, and why the other pods are not.
#[derive(Default)]
struct Obstacles<'a> {
    dead: Vec<&'a str>,
    windows: Vec<&'a str>,
    reasons: BTreeSet<&'a str>,
}

impl<'a> Obstacles<'a> {
    fn of(cluster: &'a Cluster, service: &Service) -> Self {
        let mut obstacles = Self::default();
        for pod in cluster.pods_of(service) {
            match (pod.node.map(|node| &cluster.store().nodes[node]), &pod.state) {
                (Some(node), _) if node.not_ready => obstacles.dead.push(&node.name),
                (Some(node), _) if node.runs_windows() => obstacles.windows.push(&node.name),
                (_, PodState::Failing(reason)) => drop(obstacles.reasons.insert(reason)),
                _ => {}
            }
        }
        obstacles
    }
}

pub fn advise(cluster: &Cluster, service: &Service, plan: &mut ServicePlan) {
    let flavor = cluster.flavor();
    if let Some(level) = cluster.store().level_against_host_ports(&flavor.namespace) {
        plan.warnings.push(format!(
            "no new pod of it is admitted, with the policy or without: the namespace {} enforces \
             the Pod Security level {level}, which forbids hostPorts",
            flavor.namespace
        ));
        return plan.remedies.push(format!(
            "unless the API server exempts that namespace: kubectl label --overwrite namespace {} \
             pod-security.kubernetes.io/enforce=privileged",
            flavor.namespace
        ));
    }

    if let Some(Held { port, holder, .. }) = plan.begins_to_wait_for() {
        plan.warnings.push(format!(
            "its waiting pod takes {port} away from {holder} when that one's pod is next replaced"
        ));
    }

    let Obstacles { dead, windows, reasons } = Obstacles::of(cluster, service);
    plan.warnings.extend(reasons.iter().map(|reason| format!("a pod does not start: {reason}")));
    let left = count(plan.pods_left, "pod");
    if !windows.is_empty() {
        let rollout = match plan.pods_left {
            0 => "That leaves no pod unchanged now, and holds up every later rollout".into(),
            _ => format!(
                "That holds the rollout up and leaves {left} unchanged, unless svclb install does the rollout"
            ),
        };
        let nodes = some_of(&windows, 4);
        plan.warnings
            .push(format!("no svclb pod starts on {nodes}, which runs Windows. {rollout}"));
        plan.remedies.push(format!(
            "keep the pods off Windows: kubectl label nodes -l kubernetes.io/os=linux {}=true",
            flavor.distribution.label("enablelb")
        ));
    }
    plan.warnings.extend(match plan.pods_left {
        0 if cluster.pods_of(service).next().is_none() => {
            Some("no node fits its pods: see the enablelb and lbpool labels, and the taints".into())
        }
        0 => None,
        _ if !dead.is_empty() => Some(format!(
            "the rollout waits for {}, which is not Ready, and leaves {left} unchanged: bring the \
             node back, or delete it",
            some_of(dead, 4)
        )),
        _ if !windows.is_empty() => None,
        _ => Some(format!(
            "the rollout stops at a pod that is not Ready, and leaves {left} unchanged"
        )),
    });
}
