//! Services that want an address and port which somebody else has, or gets the traffic of.

use std::collections::BTreeSet;

use svclb_policy::{Code, Reason};

use super::objects::Audit;
use crate::live::change::connections::{self, Targets};
use crate::live::session::Result;
use crate::network::Concern;
use crate::objects::{Pool, Service};
use crate::plan::{Cause, Path, Plan, Report, ServicePlan, ServiceState};
use crate::text::some_of;
use crate::traffic::{KubeProxy, Network};

const EXTERNAL_IPS: &str = "take it out of spec.externalIPs";

pub fn check(audit: &mut Audit<'_>, report: &Report) {
    let others = audit.snapshot.services().iter().filter(|it| !it.external_ips().is_empty());
    let others = Vec::from_iter(others);
    check_external_ips(audit, &others);
    for (planned, stored) in audit.services() {
        // The plan has brought it before the policy, which says why, and who the holder is.
        let (service, own) = (&planned.service, &planned.after.addresses);
        let shortfall = report.reasons(service).iter().rev().find_map(|it| shortfall(planned, it));
        shortfall.into_iter().for_each(|concern| audit.found.add(Some(service), "status", concern));
        // The policy sees no Service of another type, and kube-proxy serves these regardless.
        for other in others.iter().filter(|other| other.key() != *service) {
            let address = other.external_ips().into_iter().find(|it| own.contains(it));
            let port = other.ports().find(|(port, _)| stored.ports().any(|it| it.0 == *port));
            if let Some((address, (port, _))) = address.zip(port) {
                let what = format!("Service {service} holds port {port} on {address}");
                audit.found.add(Some(&other.key()), "status", Concern::broken(what, EXTERNAL_IPS));
            }
        }
    }
}

/// `None` unless this is why the Service has less than it asks for.
fn shortfall(planned: &ServicePlan, reason: &Reason) -> Option<Concern> {
    const OTHERWISE: &str = "give it another address or port, or widen its pool";
    let ServiceState { ingress, addresses, .. } = &planned.after;
    match reason.code {
        Code::Waits if ingress.is_empty() => {
            let what = format!("it waits for an address, because {}", reason.cause);
            Some(Concern::broken(what, OTHERWISE))
        }
        Code::NoTls if ingress.is_empty() => {
            Some(Concern::broken(&reason.text, "use the proxy data plane, or remove tls-ports"))
        }
        Code::NotListed | Code::Stays | Code::LacksFamily => {
            Some(match addresses.is_empty() && !ingress.is_empty() {
                // It still answers on the nodes.
                true => Concern::Unknown(reason.text.clone()),
                false => Concern::broken(&reason.text, OTHERWISE),
            })
        }
        _ => None,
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
                     stop that",
                    pool.name
                );
                audit.found.add(Some(&key), "status", Concern::broken(message, EXTERNAL_IPS));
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
    let condition = match known {
        Some(KubeProxy::Nftables) => None,
        Some(_) => Some("If kube-proxy turns a client away"),
        None => Some("If kube-proxy is in nftables mode (--kube-proxy)"),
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
            let what = format!("another pod answers on {ports}");
            let concern = match condition {
                None => Concern::broken(what, remedies),
                Some(it) => Concern::Unknown(format!("not tried. {it}, {what}\n    {remedies}")),
            };
            audit.found.add(Some(service), "traffic", concern);
            targets.extend(connections::targets(&worst, stored, is_taken));
        }
    }
    Ok(targets)
}
