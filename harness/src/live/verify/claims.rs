//! Services that want an address and port which somebody else has, or gets the traffic of.

use std::collections::BTreeSet;

use super::findings::Level;
use super::objects::{Audit, NOWHERE};
use crate::live::change::connections::{self, Targets};
use crate::live::session::Result;
use crate::objects::{Pool, Service};
use crate::plan::{Cause, Path, Plan, ServicePlan};
use crate::text::some_of;
use crate::traffic::{KubeProxy, Network};

pub fn check(audit: &mut Audit<'_>) {
    let others = audit.snapshot.services().iter().filter(|it| !it.external_ips().is_empty());
    let others = Vec::from_iter(others);
    check_external_ips(audit, &others);
    for (planned, stored) in audit.services() {
        // The plan has brought it before the policy, which says why, and who the holder is.
        let (service, own) = (&planned.service, &planned.after.addresses);
        let lacks_all = planned.after.ingress.is_empty();
        let words = if lacks_all {
            &["waits for an address", NOWHERE][..]
        } else {
            &["not listed", "stays where", "has no free"]
        };
        let is_the_reason = |warning: &&String| words.iter().any(|it| warning.contains(it));
        if let Some(reason) = planned.warnings.iter().find(is_the_reason) {
            let level = if lacks_all || !own.is_empty() { Level::Broken } else { Level::Unknown };
            audit.found.note(level, Some(service), "status", reason);
        }
        // The policy sees no Service of another type, and kube-proxy serves these regardless.
        for other in others.iter().filter(|other| other.key() != *service) {
            let address = other.external_ips().into_iter().find(|it| own.contains(it));
            let port = other.ports().find(|(port, _)| stored.ports().any(|it| it.0 == *port));
            if let Some((address, (port, _))) = address.zip(port) {
                let message = format!(
                    "Service {service} holds port {port} on {address}: take it out of spec.externalIPs"
                );
                audit.found.note(Level::Broken, Some(&other.key()), "status", message);
            }
        }
    }
}

/// The policy never sees a Service of another type, so it cannot hold those to a pool's rule.
fn check_external_ips(audit: &mut Audit<'_>, services: &[&Service]) {
    let pools = Pool::all(audit.policy.settings());
    for service in services {
        let key = service.key();
        for address in service.external_ips() {
            if let Some(pool) =
                pools.iter().find(|it| it.has(address) && !it.admits(&key.namespace))
            {
                let message = format!(
                    "{address} is of the pool {}, which is not for this namespace. The policy cannot \
                     stop that: take it out of spec.externalIPs",
                    pool.name
                );
                audit.found.note(Level::Broken, Some(&key), "status", message);
            }
        }
    }
}

/// A pod that has a port on every address gets a `direct` Service's requests too: all of them in
/// nftables mode, and else those that kube-proxy turns away. Gives where an answer proves nothing.
pub fn check_shadows(audit: &mut Audit<'_>, network: &Network) -> Result<Targets> {
    let mut targets = Targets::new();
    if audit.plan.services.iter().all(|it| it.data_plane.as_deref() != Some("direct")) {
        return Ok(targets);
    }
    let known = network.known_kube_proxy(audit.cluster.store());
    let network = Network { kube_proxy: Some(KubeProxy::Nftables), ..network.clone() };
    let worst = Plan::new(audit.snapshot, audit.policy, &network, &mut |_, _| {})?;
    let (level, when) = match known {
        Some(KubeProxy::Nftables) => (Level::Broken, ""),
        Some(_) => (Level::Unknown, "not tried. If kube-proxy turns a client away, "),
        None => (Level::Unknown, "not tried. If kube-proxy is in nftables mode (--kube-proxy), "),
    };
    let goes_first = known.is_some_and(|mode| mode != KubeProxy::Nftables);
    let is_exposed = |it: &&Service| !goes_first || it.is_local() || !it.source_ranges().is_empty();
    let is_taken = |path: &Path| path.causes.contains(&Cause::OtherPod);
    for ServicePlan { service, remedies, .. } in &worst.services {
        let taken = worst.paths.iter().filter(|path| path.service == *service && is_taken(path));
        let ports = BTreeSet::from_iter(taken.map(|path| path.port));
        let stored = audit.snapshot.service(service).filter(is_exposed);
        if let Some(stored) = stored.filter(|_| !ports.is_empty()) {
            let (ports, remedies) = (some_of(ports, 4), remedies.join("\n    "));
            let message = format!("{when}another pod answers on {ports}\n    {remedies}");
            audit.found.note(level, Some(service), "traffic", message);
            targets.extend(connections::targets(&worst, stored, is_taken));
        }
    }
    Ok(targets)
}
