//! Real TCP connections, against what the model says of each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use svclb_policy::keys;

use super::objects::Audit;
use crate::live::change::connections::{self, Targets, greeting};
use crate::live::session::Session;
use crate::live::site::{Dialled, NO_HANDSHAKE, Reply};
use crate::network::Concern;
use crate::objects::{Port, Protocol, Range, Service};
use crate::plan::{Cause, Path, ServicePlan, ServiceState};
use crate::snapshot::Snapshot;
use crate::text::{Tone, count, some_of};

type Notes = BTreeSet<Concern>;

/// One connection.
struct Attempt {
    target: SocketAddr,
    should_serve: bool,
    dialled: Dialled,
}

impl Attempt {
    fn lacks_a_header(&self, service: &Service) -> bool {
        let mut trusted = service.entries(keys::TRUSTED_PROXIES).filter_map(Range::parse);
        service.names_port("accept-proxy-protocol", self.target.port())
            && self.dialled.from.is_some_and(|from| trusted.any(|range| range.overlaps(from)))
    }
}

/// The addresses from which anything at all has come back.
struct Reachable {
    addresses: BTreeSet<IpAddr>,
    nodes: Vec<IpAddr>,
}

impl Reachable {
    /// Whether it is silent although a node of its own /24 or /64 is not. One elsewhere may belong
    /// to a VPN that this machine is not on.
    fn is_unheld(&self, address: IpAddr) -> bool {
        let network = IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 });
        !self.addresses.contains(&address) && self.nodes.iter().any(|node| network.contains(node))
    }
}

/// A refusal will do, so this tries the kubelet's port, which every node has.
fn nodes_that_reply(session: &mut Session<'_>, snapshot: &Snapshot) -> Vec<IpAddr> {
    let targets: Vec<SocketAddr> =
        snapshot.node_addresses().map(|it| SocketAddr::new(it, 10250)).collect();
    let dialled = targets.iter().zip(session.site.dial(&targets));
    dialled.filter(|(_, it)| it.reply != Reply::Silent).map(|(target, _)| target.ip()).collect()
}

/// `shadowed` are the targets at which another pod may answer for a `direct` Service.
pub fn check(session: &mut Session<'_>, audit: &mut Audit<'_>, shadowed: &Targets) {
    let mut wanted = Vec::new();
    for (planned, stored) in audit.services() {
        if !planned.has_endpoints {
            let message = "nothing answers, because the Service has no ready pod behind it: check \
                           its selector and its pods";
            audit.found.add(Some(&planned.service), "traffic", Concern::Unknown(message.into()));
        }
        // The same port of another address is somebody else's, such as the node's own sshd.
        let ServiceState { addresses, nodes, .. } = &planned.after;
        let is_own = |path: &Path| match addresses.is_empty() {
            true => !nodes.is_empty(),
            false => addresses.contains(&path.address),
        };
        // The model knows these faults, which must not pass for a port that is meant to be closed.
        let faults = [Cause::BackendPolicy, Cause::Holder, Cause::Announce];
        let should_serve = |path: &Path| {
            path.after.is_served() || path.causes.iter().any(|it| faults.contains(it))
        };
        let served = connections::targets(audit.plan, stored, should_serve);
        let targets = &(&served | &connections::closed(audit.plan, stored, is_own)) - shadowed;
        wanted.push((planned, stored, served, targets));
    }
    // All at once, since each connection takes a while even if it is served.
    let targets = Vec::from_iter(wanted.iter().flat_map(|(.., targets)| targets).copied());
    session.say(Tone::Plain, format_args!("Trying {}.", count(targets.len(), "connection")));
    let mut dialled = session.site.greet(&targets).into_iter();
    let mut all = Vec::new();
    for (planned, stored, served, targets) in wanted {
        let attempts = targets.iter().zip(dialled.by_ref()).map(|(target, dialled)| Attempt {
            target: target.0,
            should_serve: served.contains(target),
            dialled,
        });
        all.push((planned, stored, Vec::from_iter(attempts)));
    }
    // Any reply at all, for any Service, shows that an address can be reached from here.
    let attempts = all.iter().flat_map(|(.., attempts)| attempts);
    let replied = attempts.filter(|it| it.dialled.reply != Reply::Silent);
    let mut reachable =
        Reachable { addresses: replied.map(|it| it.target.ip()).collect(), nodes: Vec::new() };
    let mut own = audit.plan.services.iter().flat_map(|service| &service.after.addresses);
    if own.any(|address| !reachable.addresses.contains(address)) {
        reachable.nodes = nodes_that_reply(session, audit.snapshot);
    }
    for (planned, service, attempts) in &all {
        let traffic =
            report(planned, service, attempts, &reachable).into_iter().map(|it| ("traffic", it));
        let tls = of_certificates(session, service, attempts).into_iter().map(|it| ("tls", it));
        for (check, concern) in traffic.chain(tls) {
            audit.found.add(Some(&planned.service), check, concern);
        }
    }
}

/// Each pod loads the certificate by itself, so they may differ.
fn of_certificates(session: &mut Session<'_>, service: &Service, attempts: &[Attempt]) -> Notes {
    let mut findings = Notes::new();
    for attempt in attempts.iter().filter(|it| greeting(service, it.target.port()).is_tls()) {
        if attempt.should_serve
            && attempt.dialled.reply != Reply::Silent
            && !attempt.lacks_a_header(service)
        {
            findings.extend([match session.site.certificate(attempt.target) {
                Some(it) if it.days_left().is_some() => Concern::Fine(it.to_string()),
                Some(expired) => Concern::broken(expired, "renew it in its Secret"),
                // The finding about its traffic says whether that is a fault.
                None => Concern::Unknown(NO_HANDSHAKE.into()),
            }]);
        }
    }
    let has_tls = |(port, _): &(Port, i32)| service.names_port("tls-ports", port.port);
    let node_ports = service.ports().filter(has_tls).map(|(_, node_port)| node_port);
    let node_ports: Vec<i32> = node_ports.filter(|node_port| *node_port != 0).collect();
    if !node_ports.is_empty() {
        let ports = some_of(node_ports, 4);
        let message =
            format!("the node port {ports} leads past the proxy, in plain text: see docs/tls.md");
        findings.insert(Concern::Unknown(message));
    }
    findings
}

/// Without the target.
fn judge(
    planned: &ServicePlan,
    service: &Service,
    attempt: &Attempt,
    reachable: &Reachable,
) -> Concern {
    let ranges = service.pod_source_ranges().unwrap_or_default();
    let is_allowed = |from: IpAddr| {
        ranges.is_empty() || ranges.iter().any(|it| it.contains(&from) || it.prefix_len() == 0)
    };
    let unknown = |what: &str| Concern::Unknown(what.into());
    let broken = |what: &str, remedy: &str| {
        let remedies = [remedy].into_iter().chain(planned.remedies.iter().map(String::as_str));
        Concern::broken(what, Vec::from_iter(remedies).join("\n    "))
    };
    match (attempt.should_serve, attempt.dialled.reply) {
        _ if attempt.lacks_a_header(service) => {
            unknown("this machine is a trusted proxy, and sends no PROXY header")
        }
        (true, Reply::Answered) => Concern::Fine("served".into()),
        (false, Reply::Answered) => unknown("answered, though it should not serve there"),
        (true, _) if !attempt.dialled.from.is_none_or(is_allowed) => {
            unknown("this machine is outside the source ranges")
        }
        (true, _) if service.is_held_back() => unknown("not served until k3s takes the Service"),
        (true, _) if reachable.is_unheld(attempt.target.ip()) => broken(
            "no node holds the address, or it is not routed to them. Their own addresses in \
             the same network reply, so the Service is not the cause",
            "run svclb network --ssh, or route the address to a node",
        ),
        _ if !reachable.addresses.contains(&attempt.target.ip()) => {
            unknown("cannot be reached from here")
        }
        (false, _) => Concern::Fine("closed, as it should be".into()),
        (true, Reply::Refused) => broken(
            "refused, or it does not reach the backend",
            "check that its backends listen on its targetPort, and that NetworkPolicies admit it",
        ),
        (true, Reply::Silent) => broken(
            "no answer, though other ports there reply",
            "check the nodes' firewall, and the NetworkPolicies",
        ),
    }
}

fn report(
    planned: &ServicePlan,
    service: &Service,
    attempts: &[Attempt],
    reachable: &Reachable,
) -> Notes {
    let mut groups: BTreeMap<Concern, Vec<SocketAddr>> = BTreeMap::new();
    for attempt in attempts {
        groups.entry(judge(planned, service, attempt, reachable)).or_default().push(attempt.target);
    }
    let mut findings = Notes::new();
    for (concern, targets) in groups {
        let most = if matches!(concern, Concern::Broken { .. }) { usize::MAX } else { 4 };
        findings.insert(concern.map(|what| format!("{what}: {}", some_of(targets, most))));
    }
    let others: Vec<_> =
        service.ports().map(|(port, _)| port).filter(|it| it.protocol != Protocol::Tcp).collect();
    if !others.is_empty() {
        let (number, ports) = (count(others.len(), "port"), some_of(&others, 4));
        let message = format!("{number} not tried, since only TCP shows who listens: {ports}");
        findings.insert(Concern::Unknown(message));
    }
    findings
}
