//! `svclb plan`: the cluster as it runs today, as it would with the policy, and the difference.

mod direct;
mod holders;
mod listening;
mod moving;
mod nodes;
mod paths;
mod pods;
mod pool;
mod remarks;
mod remedies;
mod report;
mod said;
mod service;
mod types;
mod worlds;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use svclb_policy::Reason;

pub(crate) use self::pool::overlap as pool_overlap;
use self::remarks::Remarks;
pub use self::types::{Cause, Change, Held, Path, Plan, ServicePlan, ServiceState};
use self::worlds::Worlds;
use crate::host::Policy;
use crate::objects::Key;
use crate::snapshot::Snapshot;
use crate::text::Page;
use crate::traffic::Network;

/// A [`Plan`], and what only its text says.
pub struct Report {
    /// The part that is also JSON.
    pub plan: Plan,
    remarks: Remarks,
    advice: Page,
    reasons: BTreeMap<Key, Vec<Reason>>,
}

impl Report {
    /// Installs the policy and has it review every DaemonSet. `progress` gets a stage and a count.
    pub fn new(
        snapshot: &Snapshot,
        policy: &Policy,
        network: &Network,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<Self> {
        let worlds = Worlds::new(snapshot, policy, network, progress)?;
        let (mut services, mut paths) = (Vec::new(), Vec::new());
        let mut with_rivals = Vec::new();
        for (index, balancer) in worlds.balancers.iter().enumerate() {
            progress("Following every way in", index);
            let followed = paths::follow(&worlds, balancer);
            services.push(service::compare(&worlds, balancer, &followed));
            with_rivals.extend((!followed.rivals.is_empty()).then(|| balancer.key()));
            paths.extend(followed.paths);
        }
        let remarks = Remarks::new(&worlds, &paths, &with_rivals);
        let mut advice = Page::default();
        direct::offer(&worlds, &services, &mut advice);
        moving::advise(&worlds, &services, &mut advice);

        let count = |change: Change| paths.iter().filter(|path| path.change == change).count();
        let plan = Plan {
            lost: count(Change::Lost),
            altered: count(Change::Altered),
            kube_proxy: worlds.kube_proxy,
            assumptions: remarks.as_assumptions(),
            unread: snapshot.skipped().services.clone(),
            skipped_files: snapshot.skipped().files,
            idle_memory_bytes: services.iter().map(|it| it.after.idle_memory_bytes).sum(),
            images_to_pull: images_to_pull(&services),
            services,
            paths,
        };
        Ok(Self { plan, remarks, advice, reasons: worlds.reasons })
    }

    /// As [`Self::new`], for a user who has given no settings. If another load balancer runs, the
    /// plan is made with the settings that carry its pools over, and starts with those.
    pub fn without_settings(
        snapshot: &Snapshot,
        policy: &Policy,
        network: &Network,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<Self> {
        let Some((suggested, lines)) = moving::suggestion(snapshot, policy) else {
            return Self::new(snapshot, policy, network, progress);
        };
        let mut report = Self::new(snapshot, &suggested, network, progress)?;
        let (balancer, settings) = (snapshot.foreign().balancer(), suggested.settings());
        let assumption = format!("The settings come from the pools of {balancer}: {settings}");
        report.plan.assumptions.insert(0, assumption);
        report.remarks.suggestion = lines;
        Ok(report)
    }

    /// Whether a path is lost, or a pool has an address that the cluster itself uses.
    pub fn has_a_loss(&self) -> bool {
        self.plan.lost > 0 || self.remarks.overlap.is_some()
    }

    /// That address, in a sentence.
    pub(crate) fn overlap(&self) -> Option<&str> {
        self.remarks.overlap.as_deref()
    }

    /// The codes of what the policy says of a Service and its DaemonSet.
    pub(crate) fn reasons(&self, service: &Key) -> &[Reason] {
        self.reasons.get(service).map_or(&[], Vec::as_slice)
    }

    /// The verdict, and what changes. `most` is how many nodes or addresses a line names. With
    /// `usize::MAX`, the Services are listed even if nothing changes.
    pub fn page(&self, most: usize) -> Page {
        report::page(&self.plan, &self.remarks, most)
    }

    /// Says that the policy itself changes, even if no Service does.
    pub(crate) fn with_another_policy(mut self, is_another: bool) -> Self {
        self.remarks.has_another_policy = is_another;
        self
    }

    pub(crate) fn with_other_changes(mut self, has_others: bool) -> Self {
        self.remarks.has_other_changes = has_others;
        self
    }

    /// What to try next: `direct` where it saves memory, and the move from another load balancer.
    pub fn advice(&self) -> &Page {
        &self.advice
    }
}

impl Plan {
    /// As [`Report::new`].
    pub fn new(
        snapshot: &Snapshot,
        policy: &Policy,
        network: &Network,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<Self> {
        Report::new(snapshot, policy, network, progress).map(|report| report.plan)
    }

    /// As [`Report::page`], less what a plan does not hold.
    pub fn report(&self, most: usize) -> Page {
        let remarks = Remarks { assumed: self.assumptions.clone(), ..Remarks::default() };
        report::page(self, &remarks, most)
    }

    /// Whether the verdict covers all of the input, and the cluster has the parts that it rests on.
    pub fn is_complete(&self) -> bool {
        self.unread.is_empty() && !self.assumptions.iter().any(|it| remarks::is_a_doubt(it))
    }
}

fn images_to_pull(services: &[ServicePlan]) -> BTreeSet<String> {
    let running: BTreeSet<&String> = services.iter().flat_map(|it| &it.before.images).collect();
    let wanted = services.iter().flat_map(|it| &it.after.images);
    wanted.filter(|image| !running.contains(image)).cloned().collect()
}
