//! What the policy and ServiceLB have to say of a Service, once the cluster has settled.

use super::worlds::Worlds;
use crate::cluster::Event;
use crate::objects::Key;

/// Why a Service has to wait for an address, in the policy's words. The policy refuses k3s's
/// finalizer with them, so `kubectl describe` shows the same.
pub fn reason_to_wait(worlds: &Worlds<'_>, service: &Key) -> Option<String> {
    let is_pending = worlds.after.store().services[service].is_pending();
    let refusal = events(worlds, service).rfind(|event| event.reason == Event::REFUSED);
    Some(reason_in(&refusal.filter(|_| is_pending)?.message).to_owned())
}

/// The reason alone, from the policy's `… because REASON. It waits …`.
pub fn reason_in(message: &str) -> &str {
    let because = message.split_once("because ").map_or(message, |(_, rest)| rest);
    because.split_once(". ").map_or(because, |(reason, _)| reason)
}

/// Each once.
pub fn warnings(worlds: &Worlds<'_>, service: &Key) -> Vec<String> {
    let wait = reason_to_wait(worlds, service);
    let mut said = Vec::from_iter(wait.as_deref().map(waiting));
    for Event { reason, message, .. } in events(worlds, service) {
        let text = match *reason {
            // Every write repeats that it waits.
            _ if wait.is_some() && message.contains("answers nowhere") => continue,
            // The policy cannot see kube-proxy's mode or the nodes' files, so the plan speaks instead.
            _ if message.contains("nftables mode") => continue,
            Event::POLICY_WARNING => message.clone(),
            Event::REFUSED => format!("a write was refused: {message}"),
            Event::SYNC_FAILED => format!("ServiceLB makes no DaemonSet: {message}"),
            _ => continue,
        };
        if !said.contains(&text) {
            said.push(text);
        }
    }
    said
}

pub fn waiting(reason: &str) -> String {
    format!("it waits for an address, because {reason}")
}

fn events<'a>(worlds: &'a Worlds<'_>, service: &Key) -> std::slice::Iter<'a, Event> {
    worlds.events.get(service).map_or(&[][..], Vec::as_slice).iter()
}
