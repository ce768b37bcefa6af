//! A deterministic cluster: an API server with the policy in it, and the controllers around it.
//!
//! A write makes a change, a change puts [`Work`] in a queue, and [`Cluster::settle`] works the
//! queue off. Nothing runs in between, so the same steps always give the same cluster.

mod api;
mod daemon_sets;
mod event;
mod invariants;
pub mod kubelet;
mod lifecycle;
pub mod merge;
mod scheduler;
mod servicelb;
mod steps;
mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Result, ensure};

pub(crate) use self::api::ADMIN;
use self::api::Change;
pub use self::api::{Admission, ApiServer, Refusal, Registration, defaults};
use self::daemon_sets::DaemonSets;
pub use self::event::Event;
use self::invariants::Chosen;
pub use self::invariants::Violation;
use self::scheduler::Scheduler;
use self::servicelb::ServiceLb;
pub use self::servicelb::{Flavor, apply as k3s_apply, daemon_set as k3s_daemon_set};
use self::store::DaemonId;
pub use self::store::{NodeId, Pod, PodId, PodState, Store, Template};
pub use crate::objects::{Distribution, validation};
use crate::objects::{Key, Service};

/// What a controller has yet to do. The queue takes it in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    /// ServiceLB writes a Service's status.
    Status(Key),
    /// ServiceLB applies or deletes a Service's DaemonSet.
    Ensure(Key),
    /// The same for a Service whose finalizer was left out. These take turns, as in k3s's queue.
    EnsureAgain(usize, Key),
    /// ServiceLB follows a change of the `enablelb` labels.
    NodeSelectors,
    /// The scheduler tries the pods that wait for a node. They were in its queue before any
    /// replacement exists, so they get a freed port first.
    Retry(NodeId),
    Schedule(PodId),
    Start(PodId),
    /// The DaemonSet controller looks at one node, at all, and takes one step of a rollout.
    Place(DaemonId, NodeId),
    Manage(DaemonId),
    Roll(DaemonId),
    /// A pod that was Ready for a moment exits. By then a rollout has moved on.
    Crash(PodId),
    /// A status write that waits for everything else.
    LateStatus(Key),
}

/// How closely the cluster is watched.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// The status follows each pod event, and the invariants are checked at each moment.
    Stepwise,
    /// The status is written once all else is done, as by a k3s whose queue lags. The end is the
    /// same, for two writes per Service instead of two per pod.
    Batched,
}

/// The cluster.
#[derive(Clone)]
pub struct Cluster {
    api: ApiServer,
    servicelb: ServiceLb,
    daemon_sets: DaemonSets,
    scheduler: Scheduler,
    /// Images that no node can pull, by a part of their name.
    unpullable: Vec<String>,
    /// Images that exit soon after they start, likewise.
    crashing: Vec<String>,
    pace: Pace,
    queue: BTreeSet<Work>,
    /// Work that failed. It is retried whenever something may have changed.
    failed: BTreeSet<Work>,
    events: Vec<Event>,
    violations: Vec<Violation>,
    /// Services that have asked the policy for another status, which may therefore wait for it.
    status_askers: BTreeSet<Key>,
    /// Of each Service that the policy has reviewed. `None` is one that may answer on the nodes.
    choices: BTreeMap<Key, Option<Chosen>>,
    /// The Services when the cluster last settled.
    at_rest: BTreeMap<Key, Arc<Service>>,
}

impl Cluster {
    /// A cluster with no nodes and no policy.
    pub fn new(flavor: Flavor, pace: Pace) -> Self {
        Self {
            api: ApiServer::new(flavor.has_ip_mode),
            servicelb: ServiceLb::new(flavor),
            daemon_sets: DaemonSets::default(),
            scheduler: Scheduler::default(),
            unpullable: Vec::new(),
            crashing: Vec::new(),
            pace,
            queue: BTreeSet::new(),
            failed: BTreeSet::new(),
            events: Vec::new(),
            violations: Vec::new(),
            status_askers: BTreeSet::new(),
            choices: BTreeMap::new(),
            at_rest: BTreeMap::new(),
        }
    }

    /// The stored objects.
    pub fn store(&self) -> &Store {
        self.api.store()
    }

    /// Which k3s or RKE2 this is.
    pub fn flavor(&self) -> &Flavor {
        &self.servicelb.flavor
    }

    /// What has happened since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// The invariants that were broken since the last call.
    pub fn take_violations(&mut self) -> Vec<Violation> {
        self.observe_admissions();
        std::mem::take(&mut self.violations)
    }

    /// Runs the controllers until none has anything left to do. Fails if they never stop.
    pub fn settle(&mut self) -> Result<()> {
        self.settle_with(&mut |_| {})
    }

    /// As [`Self::settle`], and tells `progress` how many steps are done.
    pub fn settle_with(&mut self, progress: &mut dyn FnMut(usize)) -> Result<()> {
        let mut steps = 0..;
        self.settle_watching(&mut |_| progress(steps.next().unwrap_or_default()))
    }

    /// As [`Self::settle`], and shows `watch` the cluster after each step.
    pub fn settle_watching(&mut self, watch: &mut dyn FnMut(&Self)) -> Result<()> {
        let store = self.store();
        let objects = store.services.len() + store.daemon_sets.len() + 1;
        let limit = 200 * (objects * (store.nodes.len() + 1) + store.pods.len());
        let mut step = 0;
        // k3s retries after seconds, by when all else is done and the policy's list has caught up.
        loop {
            self.queue.append(&mut self.failed);
            self.observe();
            let (changes, lags) = (self.api.changes_so_far, self.api.list_lag > 0 && step == 0);
            while let Some(work) = self.queue.pop_first() {
                ensure!(
                    step < limit,
                    "the cluster does not settle: after {limit} steps there is still {work:?}"
                );
                self.run(work);
                self.observe();
                watch(self);
                step += 1;
            }
            self.api.rest();
            if self.failed.is_empty() || (self.api.changes_so_far == changes && !lags) {
                break;
            }
        }
        self.check_rollouts();
        self.check_owners();
        Ok(())
    }

    fn run(&mut self, work: Work) {
        let written = match &work {
            Work::Status(_) | Work::LateStatus(_) | Work::Ensure(_) | Work::EnsureAgain(..)
                if self.servicelb.is_off =>
            {
                return;
            }
            Work::Status(service) | Work::LateStatus(service) => self.write_status(service),
            Work::Ensure(service) | Work::EnsureAgain(_, service) => {
                self.ensure_load_balancer(service)
            }
            Work::NodeSelectors => self.update_node_selectors(),
            Work::Retry(node) => return self.retry_waiting(*node),
            Work::Schedule(pod) => return self.schedule(*pod),
            Work::Start(pod) => return self.start(*pod),
            Work::Crash(pod) => return self.crash(*pod),
            Work::Place(daemon, node) => return self.place(*daemon, *node),
            Work::Manage(daemon) => return self.manage(*daemon),
            Work::Roll(daemon) => return self.roll(*daemon),
        };
        if written.is_err() {
            self.failed.insert(work);
        }
    }

    fn observe_admissions(&mut self) {
        self.check_latch();
        for admission in self.api.take_admissions() {
            self.report(&admission);
            if self.pace == Pace::Stepwise {
                self.check_admission(&admission);
            }
        }
    }

    /// Hands what the API server did to the controllers that watch it.
    fn observe(&mut self) {
        self.observe_admissions();
        for change in self.api.take_changes() {
            match change {
                Change::Service { old, new } => self.on_service(old.as_deref(), &new),
                Change::DaemonSet(key) => self.on_daemon_set(&key),
            }
        }
    }

    fn enqueue(&mut self, work: Work) {
        self.queue.insert(work);
    }
}
