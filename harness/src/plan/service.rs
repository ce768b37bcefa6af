//! Compares one Service across the two clusters.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use super::listening::Listening;
use super::paths::Followed;
use super::types::{Cause, Change, Held, ServicePlan, ServiceState};
use super::worlds::Worlds;
use super::{holders, nodes, pods, remedies, said};
use crate::cluster::kubelet::{Program, Route, idle_memory, limited_connections};
use crate::cluster::{Cluster, NodeId, Pod, PodState, Template};
use crate::objects::{HostPort, Key, Port, Service};
use crate::text::some_of;
use crate::traffic::Barrier;

pub fn compare(worlds: &Worlds<'_>, service: &Service, followed: &Followed) -> ServicePlan {
    let (key, template) = (service.key(), worlds.after.template_of(service));
    let is_current = |pod: &&Pod| template.is_some_and(|it| Arc::ptr_eq(&pod.template, it));
    let (replaced, left): (Vec<_>, Vec<_>) = worlds.after.pods_of(service).partition(is_current);
    let changes = template.map(Arc::as_ptr) != worlds.before.template_of(service).map(Arc::as_ptr);
    let all_are_gone = left.is_empty() && worlds.before.pods_of(service).next().is_some();
    let [today, listening] = [&worlds.before, &worlds.after].map(|it| Listening::of(it, &key));
    let mut plan = ServicePlan {
        data_plane: template.and_then(|template| template.data_plane()).map(String::from),
        rolls_out: changes && (!replaced.is_empty() || all_are_gone),
        pods_left: left.len(),
        has_endpoints: worlds.after.store().endpoints.get(&key).is_some_and(|it| !it.is_empty()),
        before: state(&worlds.before, service, &today),
        after: state(&worlds.after, service, &listening),
        handovers: handovers(worlds, service),
        routes: template.map(|template| routes(template)).unwrap_or_default(),
        remedies: Vec::new(),
        warnings: said::warnings(worlds, &key),
        service: key,
    };
    plan.remedies = remedies::of(worlds, &plan, &listening, followed);
    if listening.pods.is_some() {
        pods::advise(&worlds.after, service, &mut plan);
    }
    nodes::advise(worlds, service, &mut plan);
    holders::advise(worlds, service, &mut plan);
    let warnings = [
        Vec::from_iter(
            worlds.snapshot.service(&plan.service).and_then(|it| unexplained(it, &plan)),
        ),
        missing_routes(worlds, &plan),
        traffic_warnings(worlds, &plan, followed),
    ];
    plan.warnings.extend(warnings.concat());
    plan
}

/// An address that the model cannot account for has no paths in the plan, so it must not go unsaid.
fn unexplained(given: &Service, plan: &ServicePlan) -> Option<String> {
    let known: BTreeSet<_> =
        plan.before.ingress.iter().chain(&plan.after.ingress).map(|entry| &entry.ip).collect();
    let others = given.ingress().iter().filter(|entry| !known.contains(&entry.ip));
    let chosen = given.chosen_addresses();
    let is_chosen = |text: &&String| text.parse().is_ok_and(|address| chosen.contains(&address));
    let others: Vec<_> =
        others.filter_map(|entry| entry.ip.as_ref()).filter(|it| !is_chosen(it)).collect();
    (!others.is_empty()).then(|| {
        format!(
            "its status lists {}, which ServiceLB would not write for this input: a node is \
             missing, or another controller wrote it",
            some_of(others, 4)
        )
    })
}

fn missing_routes(worlds: &Worlds<'_>, plan: &ServicePlan) -> Vec<String> {
    let missing = |route: &Route| {
        let target = Key::new(&plan.service.namespace, route.service()?);
        (!worlds.after.store().services.contains_key(&target)).then(|| {
            format!(
                "the route {} goes to Service {target}, which is not in the input: it answers 503 \
                 until that exists",
                route.prefix
            )
        })
    };
    plan.routes.iter().filter_map(missing).collect()
}

fn traffic_warnings(worlds: &Worlds<'_>, plan: &ServicePlan, followed: &Followed) -> Vec<String> {
    let store = worlds.after.store();
    let mut warnings = Vec::new();
    if !plan.has_endpoints {
        warnings.push(
            "it has no ready backend, so it serves nothing, and a loss might not show here".into(),
        );
    }
    let is_reached = |address: &&IpAddr| {
        worlds.network.is_held(store, **address)
            || worlds.is_in_the_pool(**address)
            || plan.before.addresses.contains(address)
    };
    let unheld: Vec<_> = plan.after.addresses.iter().filter(|it| !is_reached(it)).collect();
    if !unheld.is_empty() {
        warnings.push(format!(
            "no node is known to hold {}, and it answers only where one does (--extra-address)",
            some_of(unheld, 4)
        ));
    }
    let stays_shut = followed
        .paths
        .iter()
        .any(|path| path.change == Change::Unserved && path.causes.contains(&Cause::BackendPolicy));
    let of_barrier = |(barrier, _): &(Barrier, bool)| match barrier {
        Barrier::Total(policy) => {
            stays_shut.then(|| format!("NetworkPolicy {policy} keeps requests from its backends"))
        }
        Barrier::Partial(policy) => Some(format!(
            "NetworkPolicy {policy} keeps requests from its backends on some nodes, so a part of them fails"
        )),
        Barrier::Doubtful(policy) => Some(format!(
            "NetworkPolicy {policy} may keep requests from its backends, which depends on their \
             labels: add its pods to the input"
        )),
    };
    warnings.extend(BTreeSet::from_iter(followed.barriers.iter().filter_map(of_barrier)));
    if worlds.snapshot.lacks_network_policies()
        && followed.paths.iter().any(|it| it.after.through_pod && !it.before.through_pod)
    {
        warnings.push(
            "its traffic now enters the svclb pod, which the CIS profile's NetworkPolicies forbid: \
             add them to the input, and see deploy/network-policy.yaml"
                .into(),
        );
    }
    warnings
}

/// The ports that it held, still wants, and has lost to somebody else.
fn handovers(worlds: &Worlds<'_>, service: &Service) -> Vec<Held> {
    let (key, after) = (service.key(), &worlds.after);
    let wanted =
        after.template_of(service).map(|it| HostPort::all_of(&it.spec)).unwrap_or_default();
    let mut held = Vec::new();
    for pod in worlds.before.pods_of(service).filter(|pod| pod.state != PodState::Pending) {
        let Some(node) = pod.node else { continue };
        let taken = |claim: &HostPort| {
            let holder = after
                .store()
                .holders(node, *claim)
                .find(|it| it.template.service.as_ref() != Some(&key))?;
            Some(held_by(after, node, claim.port, holder))
        };
        let had = |claim: &&HostPort| pod.claims.iter().any(|own| own.clashes_with(**claim));
        held.extend(wanted.iter().filter(had).filter_map(taken));
    }
    held
}

fn held_by(cluster: &Cluster, node: NodeId, port: Port, holder: &Pod) -> Held {
    Held { node: cluster.store().nodes[node].name.clone(), port, holder: holder.describe() }
}

fn state(cluster: &Cluster, service: &Service, listening: &Listening<'_>) -> ServiceState {
    let waiting = cluster.pods_of(service).filter(|pod| pod.state == PodState::Pending);
    let pending = waiting.filter_map(|pod| {
        let (port, holder) = cluster.clash(&pod.template, pod.node?)?;
        Some(held_by(cluster, pod.node?, port, holder))
    });
    let name_of = |node: NodeId| cluster.store().nodes[node].name.clone();
    let template = listening.pods.and(cluster.template_of(service));
    ServiceState {
        ingress: cluster.store().services[&service.key()].ingress().to_vec(),
        privileges: template.map(|template| template.privileges()).unwrap_or_default(),
        addresses: listening.addresses.clone(),
        nodes: cluster.pods_of(service).filter_map(|pod| pod.node).map(name_of).collect(),
        images: template.iter().flat_map(|it| it.images()).map(String::from).collect(),
        idle_memory_bytes: listening.pods.map_or(0, idle_memory),
        limited_connections: listening.pods.and_then(limited_connections),
        pending: pending.collect(),
    }
}

/// Every HTTP port has the same routes.
fn routes(template: &Template) -> Vec<Route> {
    let mut proxies = template.programs.iter().flatten().filter_map(|(_, program)| match program {
        Program::Proxy(proxy) if !proxy.routes.is_empty() => Some(proxy),
        _ => None,
    });
    proxies.next().map(|proxy| proxy.routes.clone()).unwrap_or_default()
}
