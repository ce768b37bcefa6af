//! What a plan says beside its Services and paths: what it warns of, and what it took for granted.

use std::collections::{BTreeMap, BTreeSet};

use svclb_policy::keys;
use svclb_policy::pools::Announce;

use super::listening::Listening;
use super::types::Path;
use super::worlds::Worlds;
use super::{direct, holders, pool, said};
use crate::objects::{Key, Service};
use crate::snapshot::{NO_VERDICT, NOT_SEEN, Runs};
use crate::text::some_of;
use crate::traffic::{KubeProxy, Via};

#[derive(Default)]
pub struct Remarks {
    /// Why ServiceLB is known to be off, if it is.
    pub servicelb_is_off: Option<String>,
    /// An address in a pool that the cluster itself uses.
    pub overlap: Option<String>,
    /// The settings that the plan was made with, if they are its own suggestion.
    pub suggestion: Vec<String>,
    /// What no setting carries over from another load balancer.
    pub dropped: Vec<String>,
    /// About the cluster as a whole.
    pub warnings: Vec<String>,
    pub assumed: Vec<String>,
    /// What serves each Service today.
    pub served_by: BTreeMap<Key, String>,
    /// Why a Service that asks for `direct` gets `proxy`.
    pub needs_a_proxy: BTreeMap<Key, String>,
    /// Why a Service waits for an address.
    pub waits: BTreeMap<Key, String>,
    /// Whether an install would store another module or other settings.
    pub has_another_policy: bool,
    /// Whether an install changes anything else, which it lists itself.
    pub has_other_changes: bool,
}

/// The JSON output marks an assumption that limits the verdict by its first words.
pub fn is_a_doubt(assumption: &str) -> bool {
    assumption.starts_with(NO_VERDICT) || assumption.starts_with(NOT_SEEN)
}

impl Remarks {
    /// `with_rivals` are the Services that have a port on which another pod listens everywhere.
    pub fn new(worlds: &Worlds<'_>, paths: &[Path], with_rivals: &[Key]) -> Self {
        let servicelb_is_off = worlds.snapshot.why_servicelb_is_off();
        let services = || worlds.balancers.iter();
        let mut warnings = warnings(worlds, servicelb_is_off.is_some());
        warnings.extend(of_rivals(worlds, with_rivals));
        warnings.extend(holders::warnings(worlds));
        let overlap = pool::overlap(worlds.before.store(), worlds.policy);
        let mut overlap = overlap.map(|it| format!("{it}, which svclb install refuses."));
        // The addresses of nodes that are not in the input are a guess.
        warnings.splice(0..0, overlap.take_if(|_| !worlds.snapshot.has_nodes()));
        Self {
            overlap,
            suggestion: Vec::new(),
            dropped: worlds.snapshot.foreign().dropped.clone(),
            warnings,
            assumed: [worlds.snapshot.assumptions.clone(), assumptions(worlds, paths)].concat(),
            served_by: services().map(|it| (it.key(), served_by(worlds, it).into())).collect(),
            needs_a_proxy: services()
                .filter_map(|it| Some((it.key(), direct::why_not(worlds, it)?)))
                .collect(),
            waits: services()
                .filter_map(|it| Some((it.key(), said::reason_to_wait(worlds, &it.key())?)))
                .collect(),
            servicelb_is_off,
            has_another_policy: false,
            has_other_changes: false,
        }
    }

    /// The JSON output has one list for all that concerns the whole cluster.
    pub fn as_assumptions(&self) -> Vec<String> {
        let off = self.servicelb_is_off.iter().map(|why| {
            format!(
                "{NO_VERDICT}ServiceLB is off, because {why}. This is what would happen if it ran."
            )
        });
        let dropped = self.dropped.iter().map(|it| format!("Not carried over: {it}"));
        let said = self.overlap.iter().chain(&self.warnings).chain(&self.assumed);
        said.cloned().chain(dropped).chain(off).collect()
    }
}

fn served_by<'a>(worlds: &Worlds<'a>, service: &'a Service) -> &'a str {
    let data_plane = |labels: &'a serde_json::Value| labels[keys::DATA_PLANE].as_str();
    let name = match worlds.runs[&service.key()] {
        Runs::Klipper => Some("klipper"),
        _ if service.is_pending() => None,
        Runs::Policy(stored) => data_plane(&stored.json["spec"]["template"]["metadata"]["labels"]),
        _ if service.ingress().is_empty() => None,
        Runs::PolicyAlone => data_plane(&service.json["metadata"]["labels"]),
        _ if Listening::of(&worlds.before, &service.key()).is_nowhere() => Some("an old status"),
        Runs::NotServiceLb | Runs::NotYet => Some("another load balancer"),
    };
    name.unwrap_or("nothing")
}

fn warnings(worlds: &Worlds<'_>, servicelb_is_off: bool) -> Vec<String> {
    let Worlds { snapshot, policy, before, .. } = worlds;
    let mut warnings = Vec::new();
    let (writes_to, setting) = (&before.flavor().namespace, policy.namespace());
    if writes_to != setting {
        warnings.push(format!(
            "ServiceLB's namespace is {writes_to} (--servicelb-namespace), and differs from the \
             namespace setting, {setting}. The policy rewrites no DaemonSet until they agree."
        ));
    }
    if servicelb_is_off {
        warnings.push(
            "Install the policy before you turn ServiceLB on, with svclb install --before-servicelb. \
             Otherwise k3s opens every Service on every address of the nodes, port 22 included."
                .into(),
        );
    }
    for (service, remedy) in snapshot.orphans() {
        warnings.push(format!("The Service {service} seems to be gone, but {remedy}"));
    }
    warnings.extend(of_classes(worlds, servicelb_is_off));
    let gateways = Vec::from_iter(snapshot.unseen_gateways().map(|it| format!("Gateway {it}")));
    if !gateways.is_empty() {
        warnings.push(format!(
            "Left out: {}. A Gateway's controller may make a LoadBalancer Service, which a plan of \
             the live cluster would show.",
            some_of(gateways, usize::MAX)
        ));
    }
    warnings
}

/// In nftables mode, the paths say it.
fn of_rivals(worlds: &Worlds<'_>, with_rivals: &[Key]) -> Option<String> {
    let names = some_of(with_rivals, 4);
    match worlds.network.known_kube_proxy(worlds.before.store()) {
        _ if with_rivals.is_empty() => None,
        None => Some(format!(
            "If kube-proxy is in nftables mode, another pod with the same port gets the traffic of \
             {names}. To see the remedy, pass --kube-proxy nftables."
        )),
        Some(KubeProxy::Iptables) => Some(format!(
            "Another pod with the same port answers the clients that {names} has no backend for, or \
             turns away. On the pool's addresses, the files of svclb network stop that."
        )),
        Some(_) => None,
    }
}

fn of_classes(worlds: &Worlds<'_>, servicelb_is_off: bool) -> Vec<String> {
    let mut classes: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for service in worlds.snapshot.of_another_class() {
        let (key, addresses) = (service.key(), &worlds.before.store().services[&service.key()]);
        let name = match addresses.ingress().is_empty() {
            true => key.to_string(),
            false => format!("{key} (which has taken {})", some_of(addresses.listed(), 4)),
        };
        classes.entry(service.spec().load_balancer_class.as_deref()).or_default().push(name);
    }
    let left_out = |(class, names): (Option<&str>, Vec<String>)| {
        let (class, names) = (class.unwrap_or_default(), some_of(names, usize::MAX));
        format!("Left out for the loadBalancerClass {class}: {names}.")
    };
    let mut lines: Vec<String> = classes.into_iter().map(left_out).collect();
    if !lines.is_empty() {
        let when = if servicelb_is_off { "Once ServiceLB is on" } else { "While ServiceLB is on" };
        lines.push(format!(
            "{when}, k3s empties the status of a Service with a class whenever its backends \
             change, which can interrupt its traffic. Create it again without the class."
        ));
    }
    lines
}

fn assumptions(worlds: &Worlds<'_>, paths: &[Path]) -> Vec<String> {
    let (network, store) = (worlds.network, worlds.before.store());
    let has_ranges =
        worlds.balancers.iter().any(|it| it.pod_source_ranges().is_ok_and(|it| !it.is_empty()));
    let has_nat = paths.iter().any(|path| {
        path.via == Via::Nat && network.nat.iter().all(|nat| nat.outside != path.address)
    });
    let extra = paths.iter().filter(|path| path.via == Via::ExtraAddress);
    let unheld: BTreeSet<_> =
        extra.map(|path| path.address).filter(|it| !network.is_held(store, *it)).collect();
    let announce = |address| worlds.pools.of(address).map(|pool| pool.announce);
    let is_pooled = |address| announce(address).is_some_and(|it| it != Announce::None);
    let has_files = worlds.is_guarded();
    let kube_proxy = network.known_kube_proxy(store);

    let new = Vec::from_iter(worlds.runs.keys().filter(|key| worlds.is_new(key)));
    let are_new = format!("These are not in the cluster yet: {}.", some_of(&new, 5));
    let lacks_its_daemon_set = |service: &&Service| {
        service.json["metadata"]["labels"][keys::DATA_PLANE].is_string()
            && !service.ingress().is_empty()
            && worlds.snapshot.daemon_set_of(&service.key()).is_none()
    };
    let unseen = worlds.snapshot.services().iter().filter(lacks_its_daemon_set);
    let unseen = Vec::from_iter(unseen.map(Service::key));
    let are_unseen = format!(
        "The input has no DaemonSet of {}, so what its pods run today is a guess. Add daemonsets \
         to kubectl get.",
        some_of(&unseen, 5)
    );
    let all = [
        (kube_proxy.is_none(), "kube-proxy is in iptables mode (--kube-proxy)."),
        (
            kube_proxy == Some(KubeProxy::Ipvs),
            "Nothing was measured for ipvs: what is said of it is reasoned, not checked.",
        ),
        (
            has_ranges && network.clients.is_empty(),
            "The client is inside each Service's source ranges (--client).",
        ),
        (
            !store.network_policies.is_empty() && network.clients.is_empty(),
            "The client is in a range that each Service's NetworkPolicies admit, if any (--client).",
        ),
        (
            has_nat,
            "A node's ExternalIP reaches its InternalIP through NAT (--extra-address, if the node holds it).",
        ),
        (
            unheld.iter().any(|it| is_pooled(*it)) && !has_files,
            "The nodes answer for the pool's addresses. svclb network writes the files for that.",
        ),
        (
            unheld.iter().any(|it| is_pooled(*it)) && has_files,
            "svclb-node runs on the nodes with the label of svclb network, which svclb verify checks.",
        ),
        (
            unheld.iter().any(|it| announce(*it) == Some(Announce::None)),
            "Something else announces the pools with announce: none, such as MetalLB's speakers.",
        ),
        (
            unheld.iter().any(|it| announce(*it).is_none()),
            "An address that a Service has for itself reaches a node (--extra-address).",
        ),
        (
            !worlds.before.flavor().has_ip_mode,
            "Kubernetes is older than 1.30, and so has no ipMode.",
        ),
        (!new.is_empty(), &are_new),
        (!unseen.is_empty(), &are_unseen),
    ];
    let holding = all.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text.to_owned());
    holding.chain(holders::assumptions(worlds)).collect()
}
