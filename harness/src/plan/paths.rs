//! Follows every way into one Service in both clusters, and says why a path changes.

use std::collections::BTreeSet;
use std::net::IpAddr;

use svclb_node::Obstacle;
use svclb_policy::keys;

use super::holders;
use super::listening::Listening;
use super::types::{Cause, Change, Path};
use super::worlds::Worlds;
use crate::cluster::{NodeId, Pod};
use crate::objects::{Key, Port, Service};
use crate::snapshot::Runs;
use crate::traffic::{Arrival, Barrier, Fate, KubeProxy, Outcome, Source, Tracer, Via, WayIn};

/// One Service's paths, and who stands in their way.
#[derive(Default)]
pub struct Followed {
    pub paths: Vec<Path>,
    /// The NetworkPolicies that lose a path at the svclb pod.
    pub blockers: BTreeSet<Key>,
    /// Those that stand before the backends, each with whether the request comes from the svclb pod.
    pub barriers: BTreeSet<(Barrier, bool)>,
    /// The nodes that could serve it and may not answer for its address, each with the reason.
    pub barred: BTreeSet<String>,
    /// Whose pods get the requests to its own addresses, if kube-proxy is in nftables mode.
    pub rivals: BTreeSet<String>,
}

/// The Service in one of the two clusters.
struct Side<'a> {
    tracer: Tracer<'a>,
    listening: Listening<'a>,
}

struct Comparison<'a> {
    worlds: &'a Worlds<'a>,
    service: &'a Service,
    before: Side<'a>,
    after: Side<'a>,
    /// The addresses that it has today, and has not chosen to give up.
    wanted: BTreeSet<IpAddr>,
    /// Whether it has asked to be kept off the nodes' addresses, or another load balancer does that.
    is_private: bool,
}

pub fn follow(worlds: &Worlds<'_>, service: &Service) -> Followed {
    let comparison = Comparison::new(worlds, service);
    let mut paths = Vec::new();
    for way in comparison.ways_in() {
        paths.extend(service.ports().map(|(port, _)| (way, comparison.path(&way, port))));
    }
    comparison.count_silence_as_lost(&mut paths);

    let (mut followed, tracer) = (Followed::default(), &comparison.after.tracer);
    for (way, path) in paths {
        if path.causes.contains(&Cause::NetworkPolicy) {
            followed.blockers.extend(tracer.stopped_at_pod(&way, path.port));
        }
        followed.rivals.extend(comparison.rival(&way, path.port).map(Pod::describe));
        if path.causes.contains(&Cause::Holder) {
            followed.barred.extend(comparison.bar(&way));
        }
        // Few clients are on a node itself.
        if way.via != Via::Localhost || path.change == Change::Lost {
            let barrier = tracer.stopped_at_backends(&way, path.port);
            followed.barriers.extend(barrier.map(|it| (it, path.after.through_pod)));
        }
        followed.paths.push(path);
    }
    followed
}

impl<'a> Comparison<'a> {
    fn new(worlds: &'a Worlds<'a>, service: &'a Service) -> Self {
        let key = service.key();
        let sides = [(&worlds.before, &worlds.guards[0]), (&worlds.after, &worlds.guards[1])];
        let [before, after] = sides.map(|(cluster, guard)| Side {
            tracer: Tracer::new(cluster, worlds.kube_proxy, &cluster.store().services[&key])
                .with_guard(guard),
            listening: Listening::of(cluster, &key),
        });
        let (choice, chosen) = (service.annotation(keys::ADDRESSES), service.chosen_addresses());
        let wants_the_nodes = choice.is_some_and(|it| it.trim() == "nodes");
        let is_given = !matches!(worlds.runs[&key], Runs::Policy(_) | Runs::PolicyAlone);
        let wanted = match &before.listening.addresses {
            _ if wants_the_nodes => BTreeSet::new(),
            today if is_given && chosen.is_empty() => today.clone(),
            today => today & &chosen,
        };
        let waits = service.is_pending();
        let has_chosen = choice.is_some() || waits || !chosen.is_empty() || !wanted.is_empty();
        let is_private = has_chosen && !wants_the_nodes && !worlds.is_new(&key);
        Self { worlds, service, before, after, wanted, is_private }
    }

    /// Kubernetes does not know which node holds a Service's own address. Unless the user has said,
    /// it is taken to be one that can serve it.
    fn ways_in(&self) -> Vec<WayIn> {
        let Worlds { network, after, .. } = self.worlds;
        let mut ways = network.ways_in(after.store(), self.service);
        let own = &self.before.listening.addresses | &self.after.listening.addresses;
        if own.is_empty() {
            return ways;
        }
        let with_pod: BTreeSet<NodeId> =
            after.pods_of(self.service).filter_map(|it| it.node).collect();
        let (nodes, tracer) = (&after.store().nodes, &self.after.tracer);
        let fitness = |node: NodeId, address| {
            let is_usable = !nodes[node].not_ready && !nodes[node].runs_windows();
            let may_hold = holders::obstacle(self.worlds, &nodes[node], address).is_none();
            let (has_pod, has_endpoint) = (with_pod.contains(&node), tracer.has_endpoint_on(node));
            (is_usable, may_hold && tracer.may_serve(node), has_pod, has_endpoint)
        };
        for address in own {
            if ways.iter().all(|way| way.arrives_at != address && way.address != address) {
                let node =
                    (0..nodes.len()).rev().max_by_key(|it| fitness(*it, address)).unwrap_or(0);
                let source = network.client(after.store(), self.service, address.is_ipv4());
                ways.push(WayIn {
                    node,
                    via: Via::ExtraAddress,
                    address,
                    arrives_at: address,
                    source,
                });
            }
        }
        ways
    }

    fn is_guessed(&self, way: &WayIn) -> bool {
        let Worlds { network, after, .. } = self.worlds;
        way.via == Via::ExtraAddress && !network.is_held(after.store(), way.arrives_at)
    }

    /// Why the node that was chosen for a way may not answer for its address, as a clause.
    fn bar(&self, way: &WayIn) -> Option<String> {
        let (node, address) = (&self.worlds.after.store().nodes[way.node], way.arrives_at);
        if !self.is_guessed(way) || !self.after.listening.addresses.contains(&address) {
            return None;
        }
        let reserved = holders::is_reserved(self.worlds, address).then_some(Obstacle::Reserved);
        let obstacle = reserved.or_else(|| holders::obstacle(self.worlds, node, address))?;
        Some(format!("{} {obstacle}", node.name))
    }

    fn path(&self, way: &WayIn, port: Port) -> Path {
        let (cluster, is_guessed) = (&self.worlds.after, self.is_guessed(way));
        let sides = [(&self.before, false), (&self.after, self.bar(way).is_some())];
        let [before, after] = sides.map(|(side, is_barred)| {
            // The guess holds only for as long as the Service has that address.
            if is_barred || (is_guessed && !side.listening.addresses.contains(&way.arrives_at)) {
                Fate { outcome: Outcome::Dropped, through_pod: false, backend_sees: None }
            } else {
                side.tracer.follow(way, port)
            }
        });
        let (change, causes) = self.judge(way, port, before, after);
        Path {
            service: self.service.key(),
            node: cluster.store().nodes[way.node].name.clone(),
            from: way.origin(),
            via: way.via,
            address: way.address,
            port,
            before,
            after,
            change,
            causes,
        }
    }

    fn judge(&self, way: &WayIn, port: Port, before: Fate, after: Fate) -> (Change, Vec<Cause>) {
        let harms = self.harms(way, port);
        let is_not_its_own = || {
            let [had, has] = [&self.before, &self.after]
                .map(|it| it.listening.addresses.contains(&way.arrives_at));
            (had && !has)
                || !self.after.listening.is_on(way.arrives_at)
                || self.after.tracer.is_another_services(way, port)
        };
        match (before.is_served(), after.is_served()) {
            _ if !harms.is_empty() => (Change::Lost, harms),
            (true, false) if is_not_its_own() => (Change::Closed, vec![Cause::Addresses]),
            (true, false) if !self.before.tracer.may_serve(way.node) => {
                (Change::Closed, Vec::new())
            }
            (true, false) => (Change::Lost, self.obstacles(way, port, after)),
            (true, true) => match self.alterations(way, port, before, after) {
                causes if causes.is_empty() => (Change::Kept, causes),
                causes => (Change::Altered, causes),
            },
            (false, true) => (Change::Gained, Vec::new()),
            (false, false) => {
                (Change::Unserved, holding([(Cause::BackendPolicy, self.is_isolated(way, port))]))
            }
        }
    }

    /// What counts as a loss even while the Service has no backend.
    fn harms(&self, way: &WayIn, port: Port) -> Vec<Cause> {
        let (before, after) = (&self.before.listening, &self.after.listening);
        let address = way.arrives_at;
        let has_tls = before.tls.contains(&port)
            && before.is_on(address)
            && self.service.names_port("tls-ports", port.port);
        let is_opened = after.everywhere && !before.is_on(address) && way.via != Via::Routed;
        let is_intercepted =
            self.worlds.kube_proxy == KubeProxy::Nftables && self.rival(way, port).is_some();
        holding([
            (
                Cause::Addresses,
                self.wanted.contains(&address) && !after.addresses.contains(&address),
            ),
            (Cause::Opened, self.is_private && is_opened),
            (Cause::PlainText, has_tls && !after.is_nowhere() && !after.tls.contains(&port)),
            (
                Cause::Certificate,
                has_tls && before.ends_tls(port) && after.without_certificate.contains(&port),
            ),
            (Cause::OtherPod, is_intercepted),
        ])
    }

    fn rival(&self, way: &WayIn, port: Port) -> Option<&'a Pod> {
        let Side { tracer, listening } = &self.after;
        tracer.rival(way, port).filter(|_| listening.addresses.contains(&way.arrives_at))
    }

    /// A Service may give up any of its paths, but not the last one. Nor may a new one have none.
    fn count_silence_as_lost(&self, paths: &mut [(WayIn, Path)]) {
        let key = self.service.key();
        let is_new = self.worlds.is_new(&key);
        let should_answer = self.after.tracer.has_endpoints()
            && (is_new || paths.iter().any(|(_, path)| path.before.is_served()))
            && paths.iter().any(|(way, _)| way.via != Via::Localhost && self.admits(way.source));
        let is_judged = |path: &Path| path.after.is_served() || path.change == Change::Lost;
        if !should_answer || paths.iter().any(|(_, path)| is_judged(path)) {
            return;
        }
        let own = &self.after.listening.addresses;
        for (way, path) in paths {
            let is_meant = match own.is_empty() {
                true => is_new || path.before.is_served(),
                false => own.contains(&way.arrives_at),
            };
            if is_meant {
                (path.change, path.causes) =
                    (Change::Lost, self.obstacles(way, path.port, path.after));
            }
        }
    }

    /// Whether the source ranges let a client in. k3s takes `0.0.0.0/0` alone to mean everyone.
    fn admits(&self, client: IpAddr) -> bool {
        let ranges = self.service.pod_source_ranges().unwrap_or_default();
        ranges.iter().all(|it| it.prefix_len() == 0 && it.addr().is_ipv4())
            || ranges.iter().any(|it| it.contains(&client))
    }

    /// Why a request is not served.
    fn obstacles(&self, way: &WayIn, port: Port, after: Fate) -> Vec<Cause> {
        let Side { tracer, listening } = &self.after;
        let in_pod = after.through_pod;
        let stays_on_node = self.service.is_internally_local() && !tracer.has_endpoint_on(way.node);
        if listening.without_certificate.contains(&port) {
            return vec![Cause::Certificate];
        } else if !listening.is_on(way.arrives_at) {
            return vec![Cause::Addresses];
        } else if self.bar(way).is_some() {
            return vec![Cause::Holder];
        }
        holding([
            (Cause::BackendPolicy, self.is_isolated(way, port)),
            (Cause::Announce, tracer.arrival(way) == Arrival::Announcer && !tracer.is_taken(way)),
            (Cause::NetworkPolicy, in_pod && tracer.stopped_at_pod(way, port).is_some()),
            (Cause::SourceRanges, in_pod && !self.admits(way.source)),
            (Cause::InternalTrafficPolicy, in_pod && stays_on_node),
            (Cause::ExternalTrafficPolicy, !tracer.may_serve(way.node)),
        ])
    }

    fn is_isolated(&self, way: &WayIn, port: Port) -> bool {
        matches!(self.after.tracer.stopped_at_backends(way, port), Some(Barrier::Total(_)))
    }

    /// What it means for a path that is served to be sent through the pod.
    fn alterations(&self, way: &WayIn, port: Port, before: Fate, after: Fate) -> Vec<Cause> {
        if !after.through_pod || before.through_pod {
            return Vec::new();
        }
        let service = self.service;
        let saw_the_client = before.backend_sees == Some(Source::Client);
        holding([
            (
                Cause::SessionAffinity,
                service.spec().session_affinity.as_deref() == Some("ClientIP"),
            ),
            (Cause::InternalTrafficPolicy, service.is_internally_local() && !service.is_local()),
            (Cause::ClientAddress, saw_the_client && !self.after.tracer.tells_address(way, port)),
        ])
    }
}

fn holding<const N: usize>(causes: [(Cause, bool); N]) -> Vec<Cause> {
    causes.into_iter().filter(|(_, holds)| *holds).map(|(cause, _)| cause).collect()
}
