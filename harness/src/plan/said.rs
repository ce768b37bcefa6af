//! What the policy and ServiceLB have to say of a Service, once the cluster has settled.

use svclb_policy::{Code, Reason};

use super::worlds::Worlds;
use crate::cluster::Event;
use crate::objects::Key;

/// Why a Service has to wait for an address, in the policy's words. The policy refuses k3s's
/// finalizer with them, so `kubectl describe` shows the same.
pub fn reason_to_wait(worlds: &Worlds<'_>, service: &Key) -> Option<String> {
    let is_pending = worlds.after.store().services[service].is_pending();
    let wait = reasons(worlds, service).rfind(|reason| reason.code == Code::Waits);
    wait.filter(|_| is_pending).map(|reason| reason.cause.clone())
}

/// Each once.
pub fn warnings(worlds: &Worlds<'_>, service: &Key) -> Vec<String> {
    let wait = reason_to_wait(worlds, service);
    let mut said = Vec::from_iter(wait.as_deref().map(waiting));
    let is_left_out = |reason: &&Reason| match reason.code {
        // Every write repeats that it waits.
        Code::Waits | Code::NoTls => wait.is_some(),
        // The policy cannot see kube-proxy's mode or the nodes' files, so the plan speaks instead.
        Code::Shadowed => true,
        _ => false,
    };
    let left_out = Vec::from_iter(reasons(worlds, service).filter(is_left_out));
    for Event { reason, message, .. } in events(worlds, service) {
        let text = match *reason {
            _ if left_out.iter().any(|it| message.ends_with(&it.text)) => continue,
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

fn reasons<'a>(worlds: &'a Worlds<'_>, service: &Key) -> std::slice::Iter<'a, Reason> {
    worlds.reasons.get(service).map_or(&[][..], Vec::as_slice).iter()
}
