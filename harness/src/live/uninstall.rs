//! `svclb uninstall`: the policy gives back what k3s wrote, and only then goes.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::policies::{self, Installed, Unfinished};
use super::prepull;
use super::rollout::{Balancer, OnTrouble};
use super::session::{Outcome, Progress, Session, key_of};
use super::site::{Kind, Write};
use crate::text::{Tone, count};

const MARK: &str = "svclb-policy/data-plane";

fn is_marked(object: &Value) -> bool {
    !object["metadata"]["labels"][MARK].is_null()
}

/// Asks, and then takes the policy out of the cluster.
pub fn uninstall(session: &mut Session<'_>) -> Result<Outcome> {
    let installed = Installed::now(session)?;
    let rewritten = session.list(Kind::DaemonSet, "", MARK)?.len();
    let daemon_sets = count(rewritten, "DaemonSet");
    if installed.0.is_empty() {
        return Ok(match rewritten {
            0 => session.done("The policy is not installed, and has left nothing."),
            _ => Outcome::Refused(format!(
                "only the policy can give back {daemon_sets}, and it is gone: install it again first"
            )),
        });
    }
    let question = format!("Give {daemon_sets} back to klipper-lb, and remove the policy?");
    if let Some(refusal) = session.refusal_of(&question) {
        return Ok(refusal);
    }
    take_out(session).context("uninstalling is not finished: run it again")?;
    Ok(session.done("The policy is removed, and the svclb pods are as k3s wrote them."))
}

/// Each step can be taken twice, so a second run finishes the first.
pub(super) fn take_out(session: &mut Session<'_>) -> Result<()> {
    let installed = Installed::now(session)?;
    let settings = installed.settings().unwrap_or_default();
    let namespace = settings["namespace"].as_str().unwrap_or("kube-system").to_owned();
    prepull::clean_up(session, &namespace)?;

    let mut excluding = installed.0;
    for policy in &mut excluding {
        json_patch::merge(policy, &json!({"spec": {"settings": {"exclude": ["*/*"]}}}));
    }
    policies::apply(session, &excluding, &Unfinished { previous: Vec::new(), settings })?;
    for balancer in Balancer::all(session, &namespace)? {
        give_back(session, &balancer).with_context(|| format!("Service {}", balancer.service))?;
    }
    session.wait(unmark_the_rest)?;
    session.say(Tone::Heading, "Removing the policy");
    policies::remove(session)
}

/// It shows by its effect when the exclusion is in force, in every release.
fn give_back(session: &mut Session<'_>, balancer: &Balancer) -> Result<()> {
    let Some(state) = balancer.state(session)? else { return Ok(()) };
    if !is_marked(&state.daemon_set) && !state.pods.iter().any(is_marked) {
        return Ok(());
    }
    session.say(Tone::Heading, format_args!("Giving {} back to klipper-lb", balancer.service));
    session.wait(|session| {
        Ok(match balancer.touch(session)?.as_ref().is_some_and(is_marked) {
            true => Progress::Waiting("the policy has not given the DaemonSet back yet".into()),
            false => Progress::Done(()),
        })
    })?;
    balancer.await_rollout(session, &state.served_nodes(), OnTrouble::Warn)
}

/// Services without a DaemonSet, and whatever was written while the exclusion was on its way.
fn unmark_the_rest(session: &mut Session<'_>) -> Result<Progress<()>> {
    let mut left = Vec::new();
    for kind in [Kind::DaemonSet, Kind::Service] {
        for object in session.list(kind, "", MARK)? {
            let key = key_of(&object);
            let written = session.write(kind, &key, Write::Patch(&json!({})))?;
            let stays = written
                .is_some_and(|it| is_marked(&it) && it["metadata"]["deletionTimestamp"].is_null());
            // The policy is never asked about a Service that has stopped being ServiceLB's.
            if stays && kind == Kind::Service && object["spec"]["type"] != "LoadBalancer" {
                let labels = json!({MARK: null, "svclb-policy/external-traffic-policy": null, "svclb-policy/status": null});
                session.write(
                    kind,
                    &key,
                    Write::Patch(&json!({"metadata": {"labels": labels}})),
                )?;
            } else if stays {
                left.push(format!("{kind} {key}"));
            }
        }
    }
    Ok(left.first().map_or(Progress::Done(()), |it| {
        Progress::Waiting(format!("{it} still has the policy's labels"))
    }))
}
