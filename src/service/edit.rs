//! Judges an owner's write by the state in which it would end.

use std::collections::BTreeSet;

use super::claims::{Claim, Claims};
use super::obstacle::Obstacle;
use super::state::{State, answers};
use super::step::{Step, step};
use super::write::Write;
use crate::annotations::{Choice, Problem};
use crate::model::address::joined;
use crate::model::listening::Listening;
use crate::model::net::spelled;
use crate::model::service::Service;

/// The error is a denial. Only what this write adds counts, so a stored mistake blocks no other.
pub fn judge(claims: &Claims<'_>, ahead: &Step) -> Result<(), String> {
    let (mut problems, mut harms) = faults(claims, ahead);
    let has_faults = !problems.is_empty() || !harms.is_empty();
    if let Some(unchanged) = claims.write.unchanged().filter(|_| has_faults) {
        let claims = Claims::new(&unchanged);
        let (stored, known) = faults(&claims, &step(&unchanged.state, &unchanged.wish, &claims));
        let stored = BTreeSet::from_iter(stored.iter().map(|it| (&it.key, &it.value)));
        let known = BTreeSet::from_iter(known);
        problems.retain(|problem| !stored.contains(&(&problem.key, &problem.value)));
        harms.retain(|harm| !known.contains(harm));
    }
    let invalid = Vec::from_iter(problems.iter().take(10).map(Problem::to_string));
    if invalid.is_empty() {
        harms.into_iter().next().map_or(Ok(()), Err)
    } else {
        Err(invalid.join("; "))
    }
}

/// The annotations that are invalid, and the harm that the write would do.
fn faults(claims: &Claims<'_>, step: &Step) -> (Vec<Problem>, Vec<String>) {
    let (write, mut harms) = (claims.write, external_ips(claims));
    let ((choice, problems), before) = (write.choose(&step.end), &write.state);
    if is_running(write) {
        harms.extend(step.obstacles.iter().map(|obstacle| harm(obstacle, before, &step.end)));
        // Until k3s next writes the status, kube-proxy serves a new port on the old addresses too.
        let taken = before.grant().addresses().into_iter().filter_map(|it| claims.taken(it));
        harms.extend(taken.map(|it| format!("{it}: move this Service before you add that port")));
        harms.extend((!step.sought.is_empty() && write.cannot_list()).then(|| UNCHECKED.into()));
        harms.extend(obstacles_to_its_pods(write, &choice));
    }
    (problems, harms)
}

const SWAP: &str =
    ". To swap two Services' addresses, first pin one of them to a third that is free";
const UNCHECKED: &str = "its new addresses or ports may be another Service's, and Services cannot be \
    looked up: check policy-server";

/// Any other Service has nothing to lose, and may wait for what it wants.
fn is_running(Write { stored, state, .. }: &Write<'_>) -> bool {
    let is_listed = stored.is_some_and(|stored| !stored.status.is_empty());
    !state.is_waiting() && (is_listed || !state.grant().addresses().is_empty())
}

fn harm(obstacle: &Obstacle, before: &State, end: &State) -> String {
    let mut lost = before.grant().own.clone();
    lost.retain(|address| !answers(end).addresses().contains(address));
    let effect = match &lost[..] {
        [] if !end.is_waiting() => "cannot have this".to_owned(),
        [] => "would answer nowhere".to_owned(),
        lost => format!("would lose {}", joined(lost)),
    };
    let harm = format!("the Service {effect}, because {obstacle}");
    let Obstacle::Taken(clash) = obstacle else { return harm };
    let is_a_move = before.grant().own.iter().any(|it| *it != clash.address);
    format!("{harm}: choose another port or another address{}", if is_a_move { SWAP } else { "" })
}

/// kube-proxy serves these at once, so not even a new Service can wait for one.
fn external_ips(claims: &Claims<'_>) -> Vec<String> {
    let Write { service, settings, neighbours, context, .. } = claims.write;
    let granted = service.external_ips.iter().filter(|it| settings.grants_address(**it));
    let is_own = |it: &Claim<'_>| it.is_granted() && !neighbours.is_everywhere(it.service);
    let clashes = granted.filter_map(|address| claims.clash(*address, is_own));
    let forbidden = service.external_ips.iter().filter_map(|it| context.check_namespace(*it).err());
    let harms = forbidden.chain(clashes.map(|clash| clash.to_string()));
    harms.map(|harm| format!("{harm}: take it out of spec.externalIPs")).collect()
}

/// A pod on every address of its node has that port to itself, so the later pod never starts.
pub fn obstacles_to_its_pods(write: &Write<'_>, choice: &Choice) -> Vec<String> {
    let service = write.service;
    if choice.is_direct() || service.labels.has_node_pool || !write.settings.grants_addresses() {
        return Vec::new();
    }
    let has_pods = |rival: &&Service| {
        !rival.labels.is_direct && !rival.labels.has_node_pool && !rival.status.is_empty()
    };
    let obstacle = |rival: &Service| {
        let port = spelled(service.common_port(rival)?);
        let (place, remedy) = match rival.status.addresses.first() {
            _ if write.neighbours.is_everywhere(rival) => (
                "every address of the nodes".to_owned(),
                "annotate that one with svclb-policy/addresses=pool",
            ),
            Some(address) if choice.listening == Listening::Everywhere => {
                (address.to_string(), "give this one an address of its own")
            }
            _ => return None,
        };
        Some(format!(
            "this Service's pods cannot start while Service {} holds port {port} on {place}: \
             choose another port, or {remedy}",
            rival.identity
        ))
    };
    write.neighbours.others(service).filter(has_pods).filter_map(obstacle).collect()
}
