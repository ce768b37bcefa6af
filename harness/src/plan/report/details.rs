//! What there is to say of one Service, beyond its line in the table.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::entry::Entry;
use crate::objects::Port;
use crate::plan::said;
use crate::plan::types::{Cause, Change, Held, ServiceState};
use crate::text::{Tone, some_of};
use crate::traffic::Via;

/// A tone, a label and a text.
type Line = (Tone, &'static str, String);

/// In brief, only what is wrong.
pub fn of(entry: &Entry<'_>, most: usize, is_brief: bool) -> Vec<Line> {
    let service = entry.plan;
    let mut lines = changed_paths(entry, most);
    for (holder, ports, nodes) in by_holder(&service.handovers, most) {
        let text =
            format!("the rollout frees {ports} on {nodes}, and {holder} is waiting to take it");
        lines.push((Tone::Bad, "clash", text));
    }
    for (holder, ports, nodes) in by_holder(&service.after.pending, most) {
        lines.push((Tone::Warning, "waits", format!("on {nodes}, where {holder} holds {ports}")));
    }
    let wait = entry.waits.map(|reason| format!("for an address, because {reason}"));
    lines.extend(wait.map(|text| (Tone::Warning, "waits", text)));
    let said_already = entry.waits.map(said::waiting);
    let warnings = service.warnings.iter().filter(|it| Some(*it) != said_already.as_ref());
    lines.extend(warnings.map(|it| (Tone::Warning, "warning", it.clone())));
    lines.extend(service.remedies.iter().map(|it| (Tone::Warning, "remedy", it.clone())));
    if is_brief {
        return lines;
    }
    match (has_ip_mode_proxy(&service.before), has_ip_mode_proxy(&service.after)) {
        (false, true) => lines.push((
            Tone::Plain,
            "changes",
            "all its traffic now goes through its pods (ipMode: Proxy)".into(),
        )),
        (true, false) if entry.will_answer() => lines.push((
            Tone::Plain,
            "changes",
            "kube-proxy now takes its traffic (ipMode: VIP)".into(),
        )),
        _ => {}
    }
    for route in &service.routes {
        let target = route.target.as_deref();
        let target = target.unwrap_or("every Service of the namespace, at /name[:port]");
        lines.push((Tone::Plain, "route", format!("{} -> {target}", route.prefix)));
    }
    lines
}

fn has_ip_mode_proxy(state: &ServiceState) -> bool {
    state.ingress.iter().any(|entry| entry.ip_mode.as_deref() == Some("Proxy"))
}

/// A line for each kind of change, cause and set of ports.
fn changed_paths(entry: &Entry<'_>, most: usize) -> Vec<Line> {
    type Kind = (Change, Option<Cause>);
    /// In this order, localhost comes last. Only that needs its node named.
    type Place<'a> = (Via, IpAddr, Option<&'a str>);

    // Of a Service that has never answered, the table has the addresses, or a line says why it has none.
    let is_first = !entry.answers_today() && entry.plan.before.ingress.is_empty();
    let mut ports: BTreeMap<(Kind, Place<'_>), BTreeSet<Port>> = BTreeMap::new();
    for path in &entry.paths {
        if matches!(path.change, Change::Kept | Change::Unserved) {
            continue;
        }
        let place = (path.via, path.address, (path.via == Via::Localhost).then_some(&*path.node));
        let causes = path.causes.iter().copied().map(Some);
        for cause in causes.chain(path.causes.is_empty().then_some(None)) {
            ports.entry(((path.change, cause), place)).or_default().insert(path.port);
        }
    }
    let mut places: BTreeMap<(Kind, BTreeSet<Port>), Vec<String>> = BTreeMap::new();
    for ((kind, (_, address, node)), ports) in ports {
        let place = node.map_or(address.to_string(), |node| format!("{node}'s localhost"));
        places.entry((kind, ports)).or_default().push(place);
    }
    places.retain(|((change, cause), _), _| {
        !is_first || (*change != Change::Gained && *cause != Some(Cause::Addresses))
    });
    let line = |(((change, cause), ports), places): ((Kind, BTreeSet<Port>), Vec<String>)| {
        let (tone, label) = match (change, cause) {
            (_, Some(Cause::Opened | Cause::PlainText)) => (Tone::Bad, "exposes"),
            (Change::Lost, _) => (Tone::Bad, "loses"),
            (Change::Gained, _) => (Tone::Good, "gains"),
            (Change::Altered, _) => (Tone::Warning, "changes"),
            _ => (Tone::Plain, "closes"),
        };
        let why = why(change, cause).map(|why| format!(": {why}")).unwrap_or_default();
        (tone, label, format!("{} on {}{why}", some_of(ports, most), some_of(places, most)))
    };
    places.into_iter().map(line).collect()
}

fn why(change: Change, cause: Option<Cause>) -> Option<&'static str> {
    let cause = cause.or((change == Change::Closed).then_some(Cause::ExternalTrafficPolicy))?;
    Some(match cause {
        Cause::Addresses if change == Change::Closed => "it keeps to its own addresses",
        Cause::Addresses => "it would not have that address",
        Cause::NetworkPolicy => "a NetworkPolicy stops it",
        Cause::SourceRanges => "its pod serves only clients in the source ranges",
        Cause::InternalTrafficPolicy if change == Change::Lost => {
            "that node has no backend, and internalTrafficPolicy is Local"
        }
        Cause::InternalTrafficPolicy => "it is dropped once that node has no backend",
        Cause::ExternalTrafficPolicy => {
            "that node has no backend, and externalTrafficPolicy is Local"
        }
        Cause::SessionAffinity => "all clients of a node stick to one backend",
        Cause::ClientAddress => "the backend no longer sees the client's address",
        Cause::OtherPod => {
            "in kube-proxy's nftables mode, another pod with that port gets the requests"
        }
        Cause::BackendPolicy => "a NetworkPolicy keeps it from the backends",
        Cause::Holder => "no node that can serve it may answer for that address",
        Cause::Announce => "under announce: none, nothing leads that address to its pods",
        Cause::Opened => "it would answer on every address of the nodes",
        Cause::PlainText => "it would be plain text, without TLS",
        Cause::Certificate => "it cannot serve TLS, and turns every client away",
    })
}

/// Each holder, with its ports and nodes in words.
fn by_holder(held: &[Held], most: usize) -> impl Iterator<Item = (&str, String, String)> {
    let mut groups: BTreeMap<&str, (BTreeSet<Port>, BTreeSet<&str>)> = BTreeMap::new();
    for it in held {
        let (ports, nodes) = groups.entry(&it.holder).or_default();
        ports.insert(it.port);
        nodes.insert(&it.node);
    }
    groups
        .into_iter()
        .take(most)
        .map(move |(holder, (ports, nodes))| (holder, some_of(ports, most), some_of(nodes, most)))
}
