//! What to do about a loss or a port clash.

use std::collections::BTreeSet;

use super::listening::Listening;
use super::paths::Followed;
use super::said;
use super::types::{Cause, Change, ServicePlan};
use super::worlds::Worlds;
use crate::objects::Key;
use crate::text::some_of;
use crate::traffic::Barrier;

pub fn of(
    worlds: &Worlds<'_>,
    service: &ServicePlan,
    listening: &Listening<'_>,
    followed: &Followed,
) -> Vec<String> {
    // No other remedy is worth trying before this one.
    let holds_it_up = |(orphan, _): &(&Key, String)| {
        let holder = format!("Service {orphan}");
        **orphan == service.service || service.after.pending.iter().any(|it| it.holder == holder)
    };
    if let Some((orphan, remedy)) = worlds.snapshot.orphans().find(holds_it_up) {
        return vec![format!("the Service {orphan} seems to be gone, but {remedy}")];
    }

    if said::reason_to_wait(worlds, &service.service).is_some() {
        return vec![
            "it takes its address by itself once it may have that. Otherwise mend its pin, its ports \
             or its pool, or widen addressPool or pools"
                .into(),
        ];
    }

    let mut remedies = of_clashes(service);
    let lost = || followed.paths.iter().filter(|path| path.change == Change::Lost);
    let mut causes: BTreeSet<Cause> = lost().flat_map(|path| &path.causes).copied().collect();
    causes.extend(listening.without_certificate.first().map(|_| Cause::Certificate));
    let is_excluded = service.data_plane.is_none() && !listening.is_nowhere();
    let remedy = |cause: Cause| {
        Some(match cause {
            Cause::Addresses | Cause::Opened | Cause::PlainText if is_excluded => {
                "take it out of exclude. If you mean to give up its addresses or its TLS, say so \
                 first: annotate it with svclb-policy/addresses=nodes, or remove tls-ports"
                    .into()
            }
            Cause::Addresses if listening.is_nowhere() && worlds.is_new(&service.service) => {
                "give it an address and port that are free: mend its pin, or widen addressPool"
                    .into()
            }
            Cause::Addresses | Cause::Opened => {
                "let it have its address: widen addressPool or addressCidrs, or the pool's namespaces. \
                 If its pool is only on request, pin the address or name the pool".into()
            }
            Cause::Certificate if service.data_plane.as_deref() != Some("proxy") => {
                "only a proxy can end TLS: use the proxy data plane".into()
            }
            Cause::Certificate | Cause::PlainText => {
                "TLS needs a certificate: name its Secret in the certificates setting".into()
            }
            Cause::NetworkPolicy => format!(
                "NetworkPolicy {} isolates the svclb pod: let clients in with \
                 deploy/network-policy.yaml, and the pod out to the backends",
                some_of(&followed.blockers, 3)
            ),
            Cause::SourceRanges => {
                let path = lost().find(|path| path.causes.contains(&cause))?;
                let family = if path.address.is_ipv4() { "IPv4" } else { "IPv6" };
                format!("add an {family} range that holds the clients to the source ranges")
            }
            Cause::InternalTrafficPolicy => "set internalTrafficPolicy to Cluster".into(),
            Cause::ExternalTrafficPolicy => format!(
                "its backends are on {}: bring the traffic there, as svclb network does for the \
                 pool, or set externalTrafficPolicy to Cluster",
                some_of(&worlds.after.store().endpoints.get(&service.service)?.nodes, 4)
            ),
            Cause::OtherPod => {
                let mut taken = lost().filter(|path| path.causes.contains(&cause));
                let is_pooled = taken.all(|path| worlds.is_in_the_pool(path.address));
                of_an_interception(&followed.rivals, is_pooled)
            }
            Cause::Holder => format!(
                "{}: change the pool or that node's labels, or move the Service or its backends",
                some_of(&followed.barred, 3)
            ),
            Cause::Announce => {
                "give it an address of a pool with announce: lan or routed, or do without ipMode: Proxy"
                    .into()
            }
            // That has a remedy whether or not a path is lost.
            Cause::BackendPolicy => return None,
            Cause::SessionAffinity | Cause::ClientAddress => return None,
        })
    };
    for text in causes.into_iter().filter_map(remedy) {
        if !remedies.contains(&text) {
            remedies.push(text);
        }
    }
    remedies.extend(of_barriers(worlds, followed));
    let is_idle = service.data_plane.as_deref() == Some("reserve");
    if is_idle && service.handovers.is_empty() && lost().any(|path| path.after.through_pod) {
        remedies.push("these need a pod that forwards: use the proxy data plane".into());
    }
    remedies
}

/// `is_pooled` says whether the addresses are the pool's, which is all that the files are known to cover.
fn of_an_interception(takers: &BTreeSet<String>, is_pooled: bool) -> String {
    let files =
        if is_pooled { "install the files of svclb network on every node, or " } else { "" };
    let takers = some_of(takers, 3);
    format!("{files}give {takers} another port, or an address of its own")
}

fn of_barriers(worlds: &Worlds<'_>, followed: &Followed) -> BTreeSet<String> {
    let remedy = |(barrier, through_pod): &(Barrier, bool)| {
        let (Barrier::Total(policy) | Barrier::Partial(policy) | Barrier::Doubtful(policy)) =
            barrier;
        let sources = match through_pod {
            true => format!("the svclb pods of {}", worlds.after.flavor().namespace),
            false => "the clients' addresses and, unless it is Local, the pods' range, from which \
                      other nodes pass requests on"
                .into(),
        };
        format!("NetworkPolicy {policy} isolates its backends: admit {sources}")
    };
    followed.barriers.iter().map(remedy).collect()
}

fn of_clashes(service: &ServicePlan) -> Vec<String> {
    let rivals: BTreeSet<&String> = service.handovers.iter().map(|held| &held.holder).collect();
    let mut remedies = Vec::new();
    if !rivals.is_empty() {
        remedies.push(format!(
            "first remove {} or give it another port or lbpool, or add {} to exclude",
            some_of(&rivals, 3),
            service.service
        ));
    }
    if !rivals.is_empty() || !service.after.pending.is_empty() {
        remedies.push(
            "to share the port, give each an address of its own: set addressPool, and run kubectl \
             annotate service -n NAMESPACE NAME svclb-policy/addresses=pool for each that has none"
                .into(),
        );
    }
    remedies
}
