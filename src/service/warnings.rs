//! What a Service's owner should know about a write that is accepted.

mod foreign;
mod sharing;

use std::fmt::Display;
use std::net::IpAddr;

use super::claims::Claims;
use super::obstacle::Obstacle;
use super::state::State;
use super::step::Step;
use super::write::Write;
use super::{call_back, edit};
use crate::annotations::{Choice, Problem, side_effects};
use crate::model::listening::Listening;
use crate::model::net::{Family, spelled};
use crate::model::service::Service;
use crate::model::warning::{Code, Warning};

pub const NO_LOOKUPS: &str = "this Service's annotations do not reach its pods, because the policy \
    cannot look up Services: check contextAwareResources, and policy-server's RBAC";

const FORGERY: &str = "ignored: only the policy writes svclb-policy/assigned. To ask for a \
    certain address, set spec.loadBalancerIP";

/// Why the Service has less than it asks for.
pub fn of_obstacles(write: &Write<'_>, step: &Step) -> Vec<Warning> {
    if let Some(reason) = call_back::reason_to_wait(write, step) {
        let what = match reason {
            Obstacle::Taken(_) | Obstacle::FullPool(_) => " for a free address",
            _ => "",
        };
        let then = "and k3s tries again by itself";
        let text = format!("the Service answers nowhere, because {reason}. It waits{what}, {then}");
        return vec![Warning::coded(Code::Waits, reason, text)];
    }
    let say = |obstacle: &Obstacle| match obstacle {
        Obstacle::Taken(clash) => not_listed(clash.address, clash),
        _ => {
            let text = format!("the Service stays where it is, because {obstacle}");
            Warning::coded(Code::Stays, obstacle, text)
        }
    };
    step.obstacles.iter().map(say).collect()
}

pub fn not_listed(address: IpAddr, cause: impl Display) -> Warning {
    Warning::coded(Code::NotListed, &cause, format!("{address} is not listed: {cause}"))
}

/// About the state in which the write will end.
pub fn for_the_owner(claims: &Claims<'_>, end: &State) -> Vec<Warning> {
    let write = claims.write;
    let (choice, problems) = write.choose(end);
    let mut warnings = Vec::from_iter(problems.iter().map(Problem::ignored).map(Warning::from));
    let given = write.service.ledger.assigned();
    let is_true = [&[][..], &end.grant().own, write.ledger().assigned()].contains(&given);
    warnings.extend((!is_true).then(|| FORGERY.to_owned().into()));
    warnings.extend(lacking_family(write, end));
    if choice.listening != Listening::Everywhere {
        let obstacles = edit::obstacles_to_its_pods(write, &choice);
        warnings.extend(obstacles.into_iter().take(1).map(Warning::from));
    }
    warnings.extend(sharing::of(claims, end).map(Warning::from));
    warnings.extend(shadowing(write, &choice));
    let others = foreign::of(write, end).into_iter().chain(side_effects(write.service, &choice));
    warnings.extend(others.map(Warning::from));
    warnings
}

/// Nothing writes to a running Service when another one frees an address.
fn lacking_family(write: &Write<'_>, end: &State) -> Option<Warning> {
    let State::Pooled(grant) = end else { return None };
    let lacks = |family: &&Family| grant.own.iter().all(|it| Family::of(*it) != **family);
    let family = *write.context.families.iter().find(lacks)?;
    let (name, mut pools) = (family.name(), write.context.pools());
    let all = write.context.name_of(&pools);
    pools.retain(|pool| pool.has(family));
    match pools.is_empty() {
        false => {
            let cause = format!("{} has no free {name} address", write.context.name_of(&pools));
            let text = format!(
                "{cause}. Once there is one, the Service takes that at its next write, or at the \
                 next svclb install"
            );
            Some(Warning::coded(Code::LacksFamily, cause, text))
        }
        true => write.service.must_be_dual_stack().then(|| {
            format!(
                "ipFamilyPolicy is RequireDualStack, and {all} has no {name} range: the Service is \
                 served in the other family alone"
            )
            .into()
        }),
    }
}

/// A pod on every address has the port on a `direct` Service's address too. kube-proxy's mode decides
/// which of the two gets the traffic, and the policy cannot know that mode.
fn shadowing(write: &Write<'_>, choice: &Choice) -> Option<Warning> {
    let (service, is_everywhere) = (write.service, choice.listening == Listening::Everywhere);
    if !write.settings.grants_addresses() || !(choice.is_direct() || is_everywhere) {
        return None;
    }
    let is_the_other_side = |rival: &Service| match is_everywhere {
        true => rival.labels.is_direct,
        false => write.neighbours.is_everywhere(rival),
    };
    let mut rivals =
        write.neighbours.others(service).filter_map(|it| Some((it, service.common_port(it)?)));
    let (rival, port) = rivals.find(|(rival, _)| is_the_other_side(rival))?;
    let (taker, loser) = if is_everywhere { (service, rival) } else { (rival, service) };
    let cause = format!(
        "Service {} has port {} on every address of the nodes",
        taker.identity,
        spelled(port)
    );
    let text = format!(
        "{cause}. If kube-proxy is in nftables mode, it gets the traffic of {} too, unless the nodes \
         run svclb-node",
        loser.identity
    );
    Some(Warning::coded(Code::Shadowed, cause, text))
}
