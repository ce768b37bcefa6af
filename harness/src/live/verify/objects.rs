//! One Service's DaemonSet, pods and status, against what the policy wants.

use anyhow::Result;
use k8s_openapi::api::core::v1::LoadBalancerIngress;
use serde_json::Value;

use super::findings::{Level, Verification};
use crate::cluster::{ADMIN, Cluster};
use crate::host::Policy;
use crate::live::pods;
use crate::live::rollout::{Balancer, State};
use crate::live::session::{Session, items, text};
use crate::plan::ServicePlan;
use crate::snapshot::Snapshot;
use crate::text::{count, some_of};

pub struct Wanted<'a> {
    pub snapshot: &'a Snapshot,
    /// Answers the policy's lookups.
    pub cluster: Cluster,
    pub policy: &'a Policy,
}

type Notes = Vec<(Level, String)>;

impl Wanted<'_> {
    pub fn check(
        &self,
        session: &mut Session<'_>,
        plan: &ServicePlan,
        balancer: Option<&Balancer>,
        verification: &mut Verification,
    ) -> Result<()> {
        let notes = match balancer.map(|it| it.state(session)).transpose()?.flatten() {
            Some(state) => self.check_pods(session, plan, &state),
            None => vec![(Level::Broken, "it has no DaemonSet".into())],
        };
        for (level, message) in notes {
            verification.note(level, Some(&plan.service), "pods", message);
        }
        let (level, message) = self.check_status(plan);
        verification.note(level, Some(&plan.service), "status", message);
        Ok(())
    }

    fn check_pods(&self, session: &mut Session<'_>, plan: &ServicePlan, state: &State) -> Notes {
        let stored = &state.daemon_set;
        let review = self.cluster.review(self.policy, ADMIN, stored.clone(), Some(stored));
        let wanted = review.result.as_ref().unwrap_or(stored);
        let mut notes: Notes =
            review.warnings.iter().map(|it| (Level::Unknown, it.clone())).collect();
        if wanted["spec"] != stored["spec"]
            || stored["metadata"]["labels"]["svclb-policy/lookup"] == "failed"
        {
            notes.push((
                Level::Broken,
                "the DaemonSet is not what the policy wants: run svclb install".into(),
            ));
        }
        for pod in &state.pods {
            let node = pods::node(pod);
            let waits =
                plan.after.pending.iter().find(|held| held.node == node && !pods::is_ready(pod));
            notes.extend(match (waits, difference(pod, &wanted["spec"]["template"])) {
                (Some(held), _) => Some((
                    Level::Unknown,
                    format!("the pod on {node} waits: {} holds {}", held.holder, held.port),
                )),
                (_, Some(part)) => Some((
                    Level::Broken,
                    format!("the pod on {node} has another {part} than the policy wants"),
                )),
                _ if !state.is_current(pod) => {
                    Some((Level::Broken, format!("the pod on {node} is of an earlier revision")))
                }
                _ => (!pods::is_ready(pod)).then(|| (Level::Broken, pods::describe(session, pod))),
            });
        }
        if notes.iter().all(|(level, _)| *level != Level::Broken) {
            let data_plane = plan.data_plane.as_deref().unwrap_or("klipper, as excluded");
            notes.push((
                Level::Fine,
                format!("{} Ready, on {data_plane}", count(state.served_nodes().len(), "pod")),
            ));
        }
        notes
    }

    fn check_status(&self, plan: &ServicePlan) -> (Level, String) {
        let words = |ingress: &[LoadBalancerIngress]| -> Vec<String> {
            let entry = |it: &LoadBalancerIngress| {
                let name = it.ip.as_ref().or(it.hostname.as_ref()).cloned().unwrap_or_default();
                it.ip_mode.as_ref().map_or(name.clone(), |mode| format!("{name} ({mode})"))
            };
            ingress.iter().map(entry).collect()
        };
        let found =
            self.snapshot.service(&plan.service).map(|it| words(it.ingress())).unwrap_or_default();
        match words(&plan.after.ingress) {
            wanted if wanted == found => (Level::Fine, some_of(found, 4)),
            wanted => (
                Level::Broken,
                format!("it lists {}, and should list {}", some_of(found, 4), some_of(wanted, 4)),
            ),
        }
    }
}

/// The first part in which a pod's `lb-*` containers are not the template's. Another webhook may
/// have been at the pod, whatever its revision says.
fn difference(pod: &Value, template: &Value) -> Option<&'static str> {
    const PARTS: [(&str, &str); 4] = [
        ("image", "/image"),
        ("command", "/command"),
        ("set of capabilities", "/securityContext/capabilities/add"),
        ("list of ports", "/ports"),
    ];
    let mut ours = items(&template["spec"]["containers"])
        .iter()
        .filter(|it| text(&it["name"]).starts_with("lb-"));
    ours.find_map(|wanted| {
        let found =
            items(&pod["spec"]["containers"]).iter().find(|it| it["name"] == wanted["name"]);
        let differs =
            |pointer: &str| found.and_then(|it| it.pointer(pointer)) != wanted.pointer(pointer);
        PARTS.iter().find(|(_, pointer)| differs(pointer)).map(|(name, _)| *name)
    })
}
