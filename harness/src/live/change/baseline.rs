//! What a run found, and backing out to it.
//!
//! A DaemonSet goes back to the very object that was found, whose record says where the Service
//! listens even while lookups fail. k3s's original does not, so it is never a stage on the way of
//! a Service with chosen addresses or TLS.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::connections::{self, Targets};
use super::rollout::{Rollout, Way, await_rollout};
use super::unfinished::Found;
use crate::live::session::{During, Error, Failure, Result, Session};
use crate::live::site::Resource;
use crate::live::state::services::{self, Services};
use crate::live::state::{Balancer, Fixtures, Policies, kubewarden, linked, probe};
use crate::objects::{Key, Service};
use crate::plan::Plan;
use crate::text::Tone;

pub struct Baseline<'a> {
    policies: &'a Policies,
    fixtures: &'a Fixtures,
    /// Those that the run installs or removes.
    settings: &'a Value,
    services: Services,
    /// By DaemonSet.
    rollouts: BTreeMap<Key, Rollout>,
    /// Has the paths on which each Service answers, or would if it were opened.
    plan: &'a Plan,
    answered: Targets,
}

impl<'a> Baseline<'a> {
    pub fn take(
        session: &mut Session<'_>,
        Found { policies, fixtures, .. }: &'a Found,
        plan: &'a Plan,
        settings: &'a Value,
    ) -> Result<Self> {
        let services = services::read(session, "")?;
        let rollouts =
            Rollout::all(session)?.into_iter().map(|it| (it.balancer.key(), it)).collect();
        let answered = connections::answering(session, &all_targets(plan, services.values()));
        Ok(Self { policies, fixtures, settings, services, rollouts, plan, answered })
    }

    /// Succeeds only if the cluster is as it was found, but for what others have changed since.
    pub fn restore(&self, session: &mut Session<'_>) -> Result<()> {
        self.ensure_nothing_opens(session)?;
        let is_removed = Policies::read(session)?.is_empty();
        if is_removed {
            self.restore_services(session)?;
        }
        self.fixtures.restore(session)?;
        // First, so that it sees the statuses that the rollouts bring.
        let policies = self.restore_policies(session);
        match &policies {
            Ok(()) => {
                self.fixtures.remove_others(session)?;
                self.restore_services(session)?;
            }
            // It would keep policy-server from starting, for all its policies.
            Err(Error::Failed(_)) if is_removed => kubewarden::remove_policies(session)?,
            Err(_) => return policies,
        }
        self.restore_daemon_sets(session)?;
        policies.during("the pods are back, but not the policy")?;
        self.ensure_nothing_opens(session)?;
        self.confirm_services(session)
    }

    fn is_unchanged(&self, service: &Key, now: &Services) -> bool {
        self.services.get(service).map(services::wishes) == now.get(service).map(services::wishes)
    }

    /// The DaemonSet that was found, unless its Service or k3s asks for something else by now.
    fn still_wanted(&self, now: &Balancer, services: &Services) -> Option<&Balancer> {
        let found = &self.rollouts.get(&now.key())?.balancer;
        let asked = |balancer: &Balancer| Some(balancer.as_k3s_wrote_it().ok()?.spec().clone());
        (self.is_unchanged(&now.service, services) && asked(found) == asked(now)).then_some(found)
    }

    /// What to write. An earlier release cannot undo what a later one wrote, so this one does.
    fn way_back(&self, now: &Balancer, services: &Services) -> Result<Balancer> {
        match (self.still_wanted(now, services), self.policies.settings()) {
            (Some(found), _) => Ok(found.clone()),
            _ if !now.is_guarded() => now.as_k3s_wrote_it(),
            (None, Some(settings)) => now.under(settings),
            (None, None) => Ok(now.clone()),
        }
    }

    /// A Service that has come or changed since may be closed only by this run's policy.
    fn ensure_nothing_opens(&self, session: &mut Session<'_>) -> Result<()> {
        let (services, balancers) = (services::read(session, "")?, Balancer::all(session, "")?);
        let mut opened = BTreeSet::new();
        for (key, service) in services.iter().filter(|(key, _)| !self.policies.cover(key)) {
            let now = balancers.iter().find(|it| it.service == *key);
            let opens = match now.map(|now| (now, self.still_wanted(now, &services))) {
                // A policy that excludes it would give it back.
                Some((_, Some(found))) => found.is_guarded() && !self.policies.is_empty(),
                Some((now, None)) => now.is_guarded() || services::is_guarded(service),
                None => services::is_guarded(service) && !self.is_unchanged(key, &services),
            };
            opened.extend(opens.then(|| key.clone()));
        }
        if opened.is_empty() { Ok(()) } else { Err(Failure::WouldOpen(opened).into()) }
    }

    fn restore_policies(&self, session: &mut Session<'_>) -> Result<()> {
        let Some(settings) = self.policies.settings() else {
            session.say(Tone::Heading, "Backing out: there was no policy before");
            return kubewarden::remove_policies(session);
        };
        session.say(Tone::Heading, "Backing out: putting back the policy that was there");
        self.policies.apply(session)?;
        if kubewarden::is_uninstalled(session, self.policies)? {
            return Ok(());
        }
        kubewarden::await_in_force(session)?;
        // A later release may have had settings that this one does not know.
        match linked(settings) {
            Ok(earlier) if !self.policies.only_monitor() => {
                probe::await_answer(session, &earlier).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn restore_services(&self, session: &mut Session<'_>) -> Result<()> {
        for (key, now) in services::read(session, "")? {
            let found = self.services.get(&key).filter(|it| it.metadata.uid == now.metadata.uid);
            services::reset(session, &now, found, self.settings)?;
        }
        Ok(())
    }

    /// The last one first. One that fails does not keep the others from being restored.
    fn restore_daemon_sets(&self, session: &mut Session<'_>) -> Result<()> {
        let mut result = Ok(());
        for now in Balancer::all(session, "")?.iter().rev() {
            let found = self.rollouts.get(&now.key());
            // One that k3s has made while the policy was away is open, and must come before it.
            let is_right_for_a_new_one = self.policies.is_empty() && !now.daemon_set.is_marked();
            if found.map_or(is_right_for_a_new_one, |it| it.balancer.is_same_as(now)) {
                continue;
            }
            session.say(Tone::Heading, format_args!("Restoring {}", now.service));
            let restored = self.restore_daemon_set(session, now, found);
            match restored.during(format_args!("restoring {}", now.service)) {
                Err(error) if error.ends_the_run() => return Err(error),
                restored => result = result.and(restored),
            }
        }
        result
    }

    fn restore_daemon_set(
        &self,
        session: &mut Session<'_>,
        now: &Balancer,
        found: Option<&Rollout>,
    ) -> Result<()> {
        let services = services::read(session, &now.service.namespace)?;
        if !self.policies.is_empty() {
            services::settle(session, &now.service)?;
        }
        let stored = now.rewrite(session, |now| self.way_back(now, &services))?;
        let Some(stored) = stored else { return Ok(()) };
        let served = found.map(Rollout::served_nodes).unwrap_or_default();
        await_rollout(session, &stored, &served, Way::Back)?;
        match (found, self.still_wanted(&stored, &services)) {
            (Some(found), _) if stored.is_more_open_than(&found.balancer) => {
                Err(Failure::Opened.into())
            }
            (_, Some(found)) if found.spec() != stored.spec() => Err(Failure::NotAsFound.into()),
            _ => Ok(()),
        }
    }

    fn confirm_services(&self, session: &mut Session<'_>) -> Result<()> {
        let now = services::read(session, "")?;
        let unchanged = self.services.values().filter(|it| self.is_unchanged(&it.key(), &now));
        // A run that fails between a Service and its DaemonSet rolls no pod, but may have cost the status.
        let state = |it: &Service| (it.metadata.labels.clone(), it.status.clone());
        for rollout in Rollout::all(session)? {
            let key = &rollout.balancer.service;
            if now.get(key).map(state) != self.services.get(key).map(state) {
                rollout.refresh_status(session)?;
            }
        }
        // Under policy Local, the status follows the backends.
        for found in unchanged.clone().filter(|service| !service.is_local()) {
            services::await_status(session, &found.key(), |now| now.ingress() == found.ingress())?;
        }
        let targets = all_targets(self.plan, unchanged);
        connections::await_as_before(session, &targets, &self.answered)?;
        let text = match targets.is_disjoint(&self.answered) {
            true => "No Service answered from here before, and none does now.",
            false => "From here, the Services answer where they did before, and nowhere else.",
        };
        session.say(Tone::Good, text);
        Ok(())
    }
}

fn all_targets<'a>(plan: &Plan, services: impl Iterator<Item = &'a Service>) -> Targets {
    services.flat_map(|service| connections::targets(plan, service, |_| true)).collect()
}
