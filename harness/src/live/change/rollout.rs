//! Follows the pods of one DaemonSet.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::apps::v1::{ControllerRevision, DaemonSetStatus};
use k8s_openapi::api::core::v1::Pod;
use serde_json::json;

use crate::live::session::{Failure, Progress, Result, Session};
use crate::live::site::Resource;
use crate::live::state::nodes::{self, Unusable};
use crate::live::state::{Balancer, REVIEWED, pods};
use crate::objects::{Key, Typed};
use crate::text::count;

const REVISION: &str = "controller-revision-hash";
/// The scheduler may not have heard yet that the port is free.
const SECONDS_TO_SCHEDULE: u32 = 10;

/// Which way a rollout goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// Any pod that crashes is a failure.
    Forward,
    /// It is enough that the nodes which served do so again.
    Back,
}

/// A DaemonSet and its pods at one moment.
pub struct Rollout {
    pub balancer: Balancer,
    /// Those on nodes where they can run.
    pub pods: Vec<Typed<Pod>>,
    /// What ails the nodes of the others. The controller waits for those pods all the same.
    stranded: Vec<Unusable>,
    revision: Option<String>,
}

impl Rollout {
    /// With as few requests for a thousand Services as for one.
    pub fn all(session: &mut Session<'_>) -> Result<Vec<Self>> {
        let (balancers, unusable) = (Balancer::all(session, "")?, nodes::unusable(session)?);
        let (mut revisions, mut pods) = (BTreeMap::new(), BTreeMap::new());
        for namespace in BTreeSet::from_iter(balancers.iter().map(|it| it.key().namespace)) {
            revisions.append(&mut by_daemon_set(session.list(&namespace, "app")?));
            pods.append(&mut by_daemon_set(session.list(&namespace, "app")?));
        }
        let rollout = |balancer: Balancer| {
            let (revisions, pods) =
                (revisions.remove(&balancer.key()), pods.remove(&balancer.key()));
            Self::of(balancer, &revisions.unwrap_or_default(), pods.unwrap_or_default(), &unusable)
        };
        Ok(balancers.into_iter().map(rollout).collect())
    }

    /// `None` if the DaemonSet is gone.
    pub fn read(session: &mut Session<'_>, balancer: &Balancer) -> Result<Option<Self>> {
        let Some(balancer) = balancer.again(session)? else { return Ok(None) };
        let key = balancer.key();
        let own = format!("app={}", key.name);
        let revisions = session.list::<ControllerRevision>(&key.namespace, &own)?;
        let unusable = nodes::unusable(session)?;
        Ok(Some(Self::of(balancer, &revisions, session.list(&key.namespace, &own)?, &unusable)))
    }

    fn of(
        balancer: Balancer,
        revisions: &[Typed<ControllerRevision>],
        mut pods: Vec<Typed<Pod>>,
        unusable: &BTreeMap<String, Unusable>,
    ) -> Self {
        let newest = revisions.iter().max_by_key(|it| it.revision);
        let revision = newest.and_then(|it| it.label(REVISION)).map(String::from);
        let stranded =
            pods.iter().filter_map(|pod| unusable.get(pods::node(pod))).copied().collect();
        pods.retain(|pod| !unusable.contains_key(pods::node(pod)));
        Self { balancer, pods, stranded, revision }
    }

    /// The controller's status, once it is about the template as it is now.
    fn status(&self) -> Option<&DaemonSetStatus> {
        let stored = &self.balancer.daemon_set;
        stored.status.as_ref().filter(|it| it.observed_generation == stored.metadata.generation)
    }

    pub fn is_current(&self, pod: &Pod) -> bool {
        self.status().is_some()
            && pod.label(REVISION) == self.revision.as_deref()
            && !pod.is_leaving()
    }

    fn current(&self) -> impl Iterator<Item = &Typed<Pod>> {
        self.pods.iter().filter(|pod| self.is_current(pod))
    }

    pub fn served_nodes(&self) -> BTreeSet<String> {
        let ready = self.pods.iter().filter(|pod| pods::is_ready(pod));
        ready.map(|pod| pods::node(pod).to_owned()).collect()
    }

    /// Whether the policy has been at the DaemonSet, or at a pod that is still there.
    pub fn is_marked(&self) -> bool {
        self.balancer.daemon_set.is_marked() || self.pods.iter().any(|pod| pod.is_marked())
    }

    /// Has k3s write the status again, which it does only when something happens to a pod.
    pub fn refresh_status(&self, session: &mut Session<'_>) -> Result<()> {
        let Some(pod) = self.pods.iter().find(|pod| pods::is_ready(pod)) else { return Ok(()) };
        for value in [Some("now"), None] {
            session.patch::<Pod>(
                &pod.key(),
                &json!({"metadata": {"annotations": {REVIEWED: value}}}),
            )?;
        }
        Ok(())
    }

    fn advance(&self, session: &mut Session<'_>) -> Result<Progress<()>> {
        let number = |field: fn(&DaemonSetStatus) -> i32| self.status().map_or(0, field) as usize;
        // A node may have two pods for a moment.
        let nodes: BTreeSet<&str> = self.pods.iter().map(pods::node).collect();
        let desired = number(|status| status.desired_number_scheduled);
        let on_windows = self.stranded.iter().filter(|it| **it == Unusable::Windows).count();
        let wanted = desired.saturating_sub(on_windows).max(nodes.len());
        let is_steady = self.status().is_some()
            && self.pods.len() == wanted
            && self.pods.iter().all(|pod| pods::is_ready(pod))
            && number(|status| status.number_available.unwrap_or(0)) >= wanted;
        match self.pods.iter().find(|pod| !self.is_current(pod)) {
            None if is_steady => return Ok(Progress::Done(())),
            // The controller waits for a pod that cannot come. This goes on in its place, as carefully.
            Some(pod) if is_steady && !self.stranded.is_empty() => {
                session.delete::<Pod>(&pod.key())?
            }
            _ => {}
        }
        let done = self.current().filter(|pod| pods::is_ready(pod)).count();
        Ok(Progress::Waiting(match self.status().is_some() && desired == 0 {
            true => format!("{} still to go away", count(wanted, "pod")),
            false => format!("{done} of {} replaced and Ready", count(wanted, "pod")),
        }))
    }
}

/// ServiceLB's label `app` is the name of the DaemonSet.
fn by_daemon_set<T: Resource>(objects: Vec<Typed<T>>) -> BTreeMap<Key, Vec<Typed<T>>> {
    let mut groups: BTreeMap<Key, Vec<_>> = BTreeMap::new();
    for object in objects {
        let owner = Key::new(&object.key().namespace, object.label("app").unwrap_or_default());
        groups.entry(owner).or_default().push(object);
    }
    groups
}

/// Waits until every usable node runs the current template, and has for `minReadySeconds`.
/// `served` are the nodes that had a Ready pod before.
pub fn await_rollout(
    session: &mut Session<'_>,
    balancer: &Balancer,
    served: &BTreeSet<String>,
    way: Way,
) -> Result<()> {
    let mut seconds_unscheduled = 0;
    session.wait(|session| {
        let Some(rollout) = Rollout::read(session, balancer)? else {
            return Ok(Progress::Done(()));
        };
        let unscheduled = rollout.current().find(|pod| pods::unschedulable(pod).is_some());
        seconds_unscheduled = unscheduled.map_or(0, |_| seconds_unscheduled + 1);
        let waiting = unscheduled.filter(|_| seconds_unscheduled > SECONDS_TO_SCHEDULE);
        let crashed = rollout.current().find(|pod| pods::trouble(pod).is_some());
        let Some(pod) = crashed.or(waiting) else { return rollout.advance(session) };

        let account = pods::describe(session, pod);
        if served.contains(pods::node(pod)) || (crashed.is_some() && way == Way::Forward) {
            return Err(Failure::Pod(account).into());
        }
        // That node did not serve before either, so this is no fault of the change.
        session.warn(format_args!("  The rollout stops here: {account}"));
        Ok(Progress::Done(()))
    })
}
