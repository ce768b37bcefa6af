//! Each Service's DaemonSet, pods and status, against what the policy wants.

use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::core::v1::{Container, LoadBalancerIngress, Pod, PodSpec};
use svclb_policy::{Code, keys};

use super::findings::Verification;
use crate::cluster::kubelet::lb_containers;
use crate::cluster::{ADMIN, Cluster};
use crate::host::Policy;
use crate::live::change::Rollout;
use crate::live::session::{Result, Session};
use crate::live::site::Resource;
use crate::live::state::{pods, services};
use crate::network::Concern;
use crate::objects::{Service, Typed, pod_spec};
use crate::plan::{Plan, ServicePlan};
use crate::snapshot::Snapshot;
use crate::text::{count, some_of};

/// The cluster as it was read, what the installed policy would make of it, and the findings so far.
pub struct Audit<'a> {
    pub snapshot: &'a Snapshot,
    /// Answers the policy's lookups.
    pub cluster: Cluster,
    pub policy: &'a Policy,
    pub plan: &'a Plan,
    pub found: &'a mut Verification,
}

impl<'a> Audit<'a> {
    pub fn services(&self) -> impl Iterator<Item = (&'a ServicePlan, &'a Service)> + use<'a> {
        let snapshot = self.snapshot;
        self.plan.services.iter().filter_map(|it| Some((it, snapshot.service(&it.service)?)))
    }
}

pub fn check(session: &mut Session<'_>, audit: &mut Audit<'_>) -> Result<()> {
    if let Some(why) = audit.snapshot.why_servicelb_is_off() {
        let message = format!("not checked while ServiceLB is off: {why}");
        audit.found.add(None, "pods", Concern::Unknown(message));
        return Ok(());
    }
    let rollouts = Rollout::all(session)?;
    for (planned, service) in audit.services() {
        let notes = match rollouts.iter().find(|it| it.balancer.service == planned.service) {
            Some(rollout) => of_pods(session, audit, planned, rollout),
            None if services::waits(service) => {
                vec![Concern::Unknown("none while it waits, and k3s tries again".into())]
            }
            None => {
                let remedy = "kubectl describe service says why";
                vec![Concern::broken("k3s has made no DaemonSet for it", remedy)]
            }
        };
        notes.into_iter().for_each(|note| audit.found.add(Some(&planned.service), "pods", note));
        let (found, wanted) = (listed(service.ingress()), listed(&planned.after.ingress));
        let (has, should) = (some_of(&found, 4), some_of(&wanted, 4));
        let concern = match wanted == found {
            // Another finding says why.
            true if found.is_empty() => continue,
            true => Concern::Fine(format!("it lists {has}")),
            false => Concern::broken(
                format_args!("it lists {has}, and should list {should}"),
                "svclb install brings it before the policy",
            ),
        };
        audit.found.add(Some(&planned.service), "status", concern);
    }
    for (service, remedy) in audit.snapshot.orphans() {
        let message = format!("the Service is gone, but {remedy}");
        audit.found.add(Some(service), "pods", Concern::Unknown(message));
    }
    Ok(())
}

fn of_pods(
    session: &mut Session<'_>,
    audit: &Audit<'_>,
    plan: &ServicePlan,
    rollout: &Rollout,
) -> Vec<Concern> {
    let (stored, (policy, reasons)) = (&rollout.balancer.daemon_set, audit.policy.noting_reasons());
    let review = audit.cluster.review(&policy, ADMIN, stored.json.clone(), Some(&stored.json));
    let wanted = review.result.ok().and_then(|it| Typed::<DaemonSet>::new(it).ok());
    let wanted = wanted.as_ref().unwrap_or(stored);
    let mut warnings = review.warnings;
    // That is a finding about its status.
    for reason in reasons.take().into_values().flatten().filter(|it| it.code == Code::NoTls) {
        warnings.retain(|warning| !warning.ends_with(&reason.text));
    }
    let mut notes = Vec::from_iter(warnings.into_iter().map(Concern::Unknown));
    if wanted.spec != stored.spec || stored.label(keys::LOOKUP).is_some() {
        notes.push(Concern::broken(
            "the DaemonSet is not what the policy wants",
            "run svclb install",
        ));
    }
    for pod in &rollout.pods {
        let (node, is_ready) = (pods::node(pod), pods::is_ready(pod));
        let waits = plan.after.pending.iter().find(|held| held.node == node && !is_ready);
        notes.push(match (waits, difference(pod, pod_spec(wanted))) {
            (Some(it), _) => Concern::Unknown(format!(
                "the pod on {node} waits: {} holds {}",
                it.holder, it.port
            )),
            (_, Some(part)) => Concern::broken(
                format_args!("the pod on {node} has another {part} than it should"),
                "delete it. If the next is the same, another webhook changes these pods",
            ),
            _ if !rollout.is_current(pod) => Concern::broken(
                format_args!("the pod on {node} is of an old revision"),
                "run svclb install",
            ),
            _ if !is_ready => Concern::broken(
                pods::describe(session, pod),
                format_args!(
                    "if it stays so, see kubectl describe pod -n {} {}",
                    pod.key().namespace,
                    pod.name()
                ),
            ),
            _ => continue,
        });
    }
    let ready = rollout.served_nodes().len();
    if ready == 0 && !plan.after.pending.is_empty() {
        notes.push(Concern::broken("all its pods wait for a port", plan.remedies.join("\n    ")));
    }
    if !notes.iter().any(|note| matches!(note, Concern::Broken { .. })) {
        notes.push(match plan.data_plane.as_deref().unwrap_or("klipper, as it is excluded") {
            "direct" => Concern::Fine("it is direct, and needs none".into()),
            _ if ready == 0 => Concern::Unknown("none is Ready".into()),
            data_plane => Concern::Fine(format!("{} Ready, on {data_plane}", count(ready, "pod"))),
        });
    }
    notes
}

fn listed(ingress: &[LoadBalancerIngress]) -> Vec<String> {
    let entry = |it: &LoadBalancerIngress| {
        let name = it.ip.as_ref().or(it.hostname.as_ref()).cloned().unwrap_or_default();
        it.ip_mode.as_ref().map_or(name.clone(), |mode| format!("{name} ({mode})"))
    };
    ingress.iter().map(entry).collect()
}

/// The first part in which a pod's `lb-*` containers are not the template's. Another webhook may
/// have been at the pod, whatever its revision says.
fn difference(pod: &Pod, template: &PodSpec) -> Option<&'static str> {
    let added = |it: &Container| it.security_context.clone()?.capabilities?.add;
    lb_containers(template).find_map(|wanted| {
        let mut containers = pod.spec.iter().flat_map(|spec| &spec.containers);
        match containers.find(|found| found.name == wanted.name) {
            None => Some("list of containers"),
            Some(found) if found.image != wanted.image => Some("image"),
            Some(found) if found.command != wanted.command => Some("command"),
            Some(found) if added(found) != added(wanted) => Some("set of capabilities"),
            Some(found) => (found.ports != wanted.ports).then_some("list of ports"),
        }
    })
}
