//! What a [`Choice`] does to the rest of a Service's spec, as warnings for its owner.

use super::choice::Choice;
use crate::model::keyword::Keyword;
use crate::model::listening::Listening;
use crate::model::names::TrafficPolicy;
use crate::model::net::Protocol;
use crate::model::service::{Service, ServicePort};

pub fn side_effects(service: &Service, choice: &Choice) -> Vec<String> {
    let mut warnings = bypass(service, choice);
    warnings.extend(unguarded(service, choice));
    if choice.enters_the_pod() {
        let effects = [
            affinity(service),
            internal_traffic(service),
            client_address(service, choice),
            source_ranges(service),
        ];
        warnings.extend(
            effects
                .into_iter()
                .flatten()
                .map(|it| format!("all traffic enters the svclb pod, so {it}")),
        );
    }
    warnings
}

fn bypass(service: &Service, choice: &Choice) -> Vec<String> {
    let bypass = match (service.has_node_ports, !service.external_ips.is_empty()) {
        (true, true) => "node ports and externalIPs",
        (true, false) => "node ports",
        (false, true) => "externalIPs",
        (false, false) => return Vec::new(),
    };
    let forgery = choice.sends_headers().then(|| {
        format!(
            "{bypass} bypass the proxy, so a client there can forge the PROXY or X-Forwarded-For \
             header: let the backend trust only the pod range"
        )
    });
    let plain_text = (!choice.tls_ports.is_empty())
        .then(|| format!("{bypass} bypass the proxy, so the tls-ports are plain text there"));
    forgery.into_iter().chain(plain_text).collect()
}

/// On the nodes' addresses, the ranges hold no more than they do under klipper-lb.
fn unguarded(service: &Service, choice: &Choice) -> Option<String> {
    let effect = match choice.listening {
        _ if choice.guards_ranges => "all traffic enters the svclb pod, which enforces them",
        Listening::Everywhere
            if !choice.enters_the_pod() && !service.unguarded_families().is_empty() =>
        {
            "the addresses in the Service's status are open to clients outside them"
        }
        _ => return None,
    };
    Some(format!(
        "kube-proxy does not enforce source ranges that are in the annotation or of one family only, \
         so {effect}. Put a range of each family in spec.loadBalancerSourceRanges"
    ))
}

fn affinity(service: &Service) -> Option<String> {
    let text = "under sessionAffinity ClientIP all clients of a node stick to one backend";
    service.has_affinity.then(|| text.into())
}

/// Under `externalTrafficPolicy: Local`, such a node serves nobody anyway.
fn internal_traffic(service: &Service) -> Option<String> {
    let text = "under internalTrafficPolicy Local a node without an endpoint drops what it gets";
    let policies = (service.internal_traffic_policy, service.external_traffic_policy);
    (policies == (TrafficPolicy::Local, TrafficPolicy::Cluster)).then(|| text.into())
}

/// Only under `externalTrafficPolicy: Local` did the backend see that address before.
fn client_address(service: &Service, choice: &Choice) -> Option<String> {
    let is_blind = |port: &&ServicePort| {
        port.protocol != Protocol::Tcp || !choice.tells_the_address(port.number)
    };
    let mut ports = service
        .ports
        .iter()
        .filter(is_blind)
        .map(|it| format!("{}/{}", it.number, it.protocol.as_str()));
    let named: Vec<String> = ports.by_ref().take(8).collect();
    let more = if ports.next().is_some() { " and more" } else { "" };
    (service.external_traffic_policy == TrafficPolicy::Local && !named.is_empty()).then(|| {
        format!(
            "the ports that get no header no longer show the client's address: {}{more}",
            named.join(", ")
        )
    })
}

fn source_ranges(service: &Service) -> Option<String> {
    let family = service.family_without_a_range()?.name();
    Some(format!("no {family} client is served: add an {family} range to loadBalancerSourceRanges"))
}
