//! The steps that change the cluster, and the way back from each.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::prepare::Prepared;
use crate::live::policies::{self, Installed, replacing};
use crate::live::probe::{self, Answer};
use crate::live::rollout::{Balancer, OnTrouble};
use crate::live::session::Session;
use crate::live::site::{Kind, Write};
use crate::live::{connections, prepull, uninstall};
use crate::text::{Tone, count};

pub struct Change<'a> {
    prepared: &'a Prepared,
    /// The Services that this run has begun on.
    begun: Vec<Before>,
}

/// One Service before its conversion.
struct Before {
    balancer: Balancer,
    served: BTreeSet<String>,
    answering: Vec<SocketAddr>,
}

impl<'a> Change<'a> {
    pub fn new(prepared: &'a Prepared) -> Self {
        Self { prepared, begun: Vec::new() }
    }

    pub fn make(&mut self, session: &mut Session<'_>, prepull: bool) -> Result<()> {
        let Prepared { policy, images, balancers, .. } = self.prepared;
        if prepull && !images.by_node.is_empty() {
            let (what, nodes) =
                (count(images.all().len(), "image"), count(images.by_node.len(), "node"));
            session.say(Tone::Heading, format_args!("Pulling {what} on {nodes}"));
            prepull::pull(session, policy.namespace(), images).context("pulling the images")?;
        }
        session.say(Tone::Heading, "Applying the policy");
        self.apply_policy(session).context("applying the policy")?;
        for (index, balancer) in balancers.iter().enumerate() {
            let service = &balancer.service;
            session.say(
                Tone::Heading,
                format_args!("Converting {service} ({} of {})", index + 1, balancers.len()),
            );
            self.convert(session, balancer).with_context(|| format!("converting {service}"))?;
        }
        policies::finish(session)
    }

    fn apply_policy(&self, session: &mut Session<'_>) -> Result<()> {
        let Prepared { policy, manifests, unfinished, .. } = self.prepared;
        let wanted =
            Answer::of(policy).context("the module is too old to be installed this way")?;
        policies::apply(session, manifests, unfinished)?;
        let is_wanted = |answer: Option<&Answer>| {
            answer.is_some_and(|it| it.version == wanted.version && it.settings == wanted.settings)
        };
        ensure!(
            probe::await_answers(session, policy.namespace(), &is_wanted)?,
            "the policy cannot look up Services, and would ignore their annotations: let \
             policy-server's account get Services, and list and watch Pods"
        );
        Ok(())
    }

    fn convert(&mut self, session: &mut Session<'_>, balancer: &Balancer) -> Result<()> {
        let Some(state) = balancer.state(session)? else { return Ok(()) };
        let answering = connections::answering(session, &self.prepared.plan, &balancer.service);
        self.begun.push(Before {
            balancer: balancer.clone(),
            served: state.served_nodes(),
            answering,
        });
        let before = &self.begun[self.begun.len() - 1];

        balancer.touch(session)?;
        balancer.await_rollout(session, &before.served, OnTrouble::Fail)?;
        connections::await_answers(session, &before.answering)?;
        match before.answering.len() {
            0 => session.say(
                Tone::Warning,
                "  No TCP port of it answered from here before, so its traffic is not checked.",
            ),
            targets => session.say(
                Tone::Good,
                format_args!("  It answers as before, on {}.", count(targets, "path")),
            ),
        }
        Ok(())
    }

    /// Puts back the policy that was there or none, and waits until the cluster serves again.
    pub fn back_out(&self, session: &mut Session<'_>) -> Result<()> {
        let Prepared { policy, unfinished, .. } = self.prepared;
        prepull::clean_up(session, policy.namespace())?;
        if Installed::now(session)?.unfinished().is_none() && self.begun.is_empty() {
            return Ok(());
        }
        if unfinished.previous.is_empty() {
            session.say(Tone::Heading, "Backing out: there was no policy before");
            uninstall::take_out(session)?;
        } else {
            session.say(Tone::Heading, "Backing out: putting back the policy that was there");
            self.restore_policy(session)?;
            self.restore_daemon_sets(session)?;
            policies::finish(session)?;
        }
        for (service, patch) in &self.prepared.unlabelling {
            session.write(Kind::Service, service, Write::Patch(patch))?;
        }
        self.begun
            .iter()
            .try_for_each(|before| connections::await_answers(session, &before.answering))
    }

    fn restore_policy(&self, session: &mut Session<'_>) -> Result<()> {
        let Prepared { policy, unfinished, .. } = self.prepared;
        let previous = Installed(unfinished.previous.clone());
        let wanted = policy.with_settings(previous.spec()["settings"].clone()).ok();
        let wanted = wanted.as_ref().and_then(Answer::of);
        policies::apply(session, &previous.0, unfinished)?;
        // The first release does not answer at all.
        let is_back = |answer: Option<&Answer>| {
            answer.zip(wanted.as_ref()).is_none_or(|(it, wanted)| it.settings == wanted.settings)
        };
        probe::await_answers(session, policy.namespace(), &is_back).map(drop)
    }

    /// The one that failed goes first.
    fn restore_daemon_sets(&self, session: &mut Session<'_>) -> Result<()> {
        let is_untouched =
            |it: &&Balancer| self.begun.iter().all(|before| before.balancer.key() != it.key());
        // k3s, or an unfinished run, may have brought the others before the new policy.
        let others = self.prepared.balancers.iter().filter(is_untouched);
        for balancer in self.begun.iter().rev().map(|before| &before.balancer).chain(others) {
            let Some(state) = balancer.state(session)? else { continue };
            let (now, then) = (&state.daemon_set, &balancer.daemon_set);
            let is_changed = now["spec"] != then["spec"];
            if is_changed {
                session.say(Tone::Heading, format_args!("Restoring {}", balancer.service));
                session.write(
                    Kind::DaemonSet,
                    &balancer.key(),
                    Write::Patch(&restoring(now, then)),
                )?;
            }
            let touched = balancer.touch(session)?;
            if is_changed || touched.is_some_and(|it| it["spec"] != now["spec"]) {
                balancer.await_rollout(session, &state.served_nodes(), OnTrouble::Warn)?;
            }
        }
        Ok(())
    }
}

/// An earlier release cannot undo what a later one wrote, so it gets its own output back.
fn restoring(now: &Value, then: &Value) -> Value {
    let metadata = |field: &str| replacing(&now["metadata"][field], &then["metadata"][field]);
    let record = "svclb-policy/original";
    json!({
        "metadata": {"labels": metadata("labels"), "annotations": {record: then["metadata"]["annotations"][record]}},
        "spec": replacing(&now["spec"], &then["spec"]),
    })
}
