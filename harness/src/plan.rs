//! `svclb plan`: the cluster reconciled without the policy and with it, and the difference.

mod compare;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use k8s_openapi::api::core::v1::LoadBalancerIngress;
use serde::Serialize;
use serde_json::json;

use self::compare::Worlds;
use crate::cluster::kubelet::Route;
use crate::cluster::{Event, Template};
use crate::host::Policy;
use crate::objects::{Key, Port, Service};
use crate::snapshot::Snapshot;
use crate::text::some_of;
use crate::traffic::{Fate, KubeProxy, Network, Origin, Via};

/// What the policy would do to a cluster. This is also the JSON output.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Plan {
    /// How many rightful paths are lost.
    pub lost: usize,
    /// The mode that the paths were followed in.
    pub kube_proxy: KubeProxy,
    /// What the input did not say.
    pub assumptions: Vec<String>,
    /// The images that no svclb pod runs yet.
    pub images_to_pull: BTreeSet<String>,
    /// Each Service that ServiceLB answers.
    pub services: Vec<ServicePlan>,
    /// Each way into each of their ports.
    pub paths: Vec<Path>,
}

/// What the policy would do to one Service.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServicePlan {
    /// `namespace/name`.
    pub service: Key,
    /// `None` if the policy leaves its DaemonSet alone.
    pub data_plane: Option<String>,
    /// Whether its pods are replaced.
    pub rolls_out: bool,
    /// How many of its pods the rollout never reaches, because it stops at one that is not Ready.
    pub pods_left: usize,
    /// Without the policy.
    pub before: ServiceState,
    /// With it.
    pub after: ServiceState,
    /// Ports that a waiting pod takes when the rollout frees them.
    pub handovers: Vec<Held>,
    /// Its HTTP routes.
    pub routes: Vec<Route>,
    /// From the policy, and from the model.
    pub warnings: Vec<String>,
}

/// A Service in one of the two clusters.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServiceState {
    /// Its status.
    pub ingress: Vec<LoadBalancerIngress>,
    /// What its pod template holds of `NET_ADMIN`, `root` and `sysctls`.
    pub privileges: BTreeSet<String>,
    /// Its pods that wait for a port.
    pub pending: Vec<Held>,
}

/// A port on a node, and who has it.
#[derive(Serialize)]
pub struct Held {
    /// The node's name.
    pub node: String,
    /// The port.
    #[serde(flatten)]
    pub port: Port,
    /// `Service ns/name` or `pod ns/name`.
    pub holder: String,
}

/// One way into one port, without the policy and with it.
#[derive(Serialize)]
pub struct Path {
    /// `namespace/name`.
    pub service: Key,
    /// The node that it enters.
    pub node: String,
    /// Where it starts.
    pub from: Origin,
    /// What kind of address it goes to.
    pub via: Via,
    /// The address that is dialled.
    pub address: IpAddr,
    /// The port.
    #[serde(flatten)]
    pub port: Port,
    /// Without the policy.
    pub before: Fate,
    /// With it.
    pub after: Fate,
    /// The difference.
    pub change: Change,
}

/// What happens to a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Change {
    /// A rightful path is no longer served.
    Lost,
    /// It enters a node with no endpoint under policy Local, and is now refused as it should be.
    Closed,
    /// It is served only with the policy.
    Gained,
    /// It is served both times.
    Kept,
    /// It is served neither time.
    Unserved,
}

impl Plan {
    /// Installs the policy and has it review every DaemonSet. `progress` gets a stage and a count.
    pub fn new(
        snapshot: &Snapshot,
        policy: &Policy,
        network: &Network,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<Self> {
        let before = snapshot
            .without_policy(&mut |steps| progress("Reconciling without the policy", steps))?;
        network.check(before.store())?;
        let balancers = before
            .store()
            .services
            .values()
            .filter(|it| it.wants_servicelb() && it.metadata.deletion_timestamp.is_none());
        let balancers: Vec<_> = balancers.collect();

        let mut after = before.clone();
        let mut rewritten = Vec::new();
        for service in &balancers {
            if let Some(stored) = snapshot.daemon_set_of(&service.key())
                && Key::of(&stored.metadata) == after.daemon_set_key(service)
                && Template::of(stored).data_plane().is_some()
            {
                after.import_daemon_set(stored.clone());
                rewritten.push(service.key());
            }
        }
        let running: Vec<Option<Arc<Template>>> =
            balancers.iter().map(|service| after.template_of(service).cloned()).collect();
        after.set_policy(Some(policy.clone()));
        // Writes that change nothing bring each object before the policy. Refusals become events.
        for service in &balancers {
            after.patch_service(&service.key(), &json!({})).ok();
            after.ensure_now(&service.key());
        }
        after.touch_daemon_sets().ok();
        after.restart_k3s();
        after.settle_with(&mut |steps| progress("Reconciling with the policy", steps))?;

        let mut plan = Self {
            lost: 0,
            kube_proxy: network.known_kube_proxy(before.store()).unwrap_or_default(),
            assumptions: snapshot.assumptions.clone(),
            images_to_pull: BTreeSet::new(),
            services: Vec::new(),
            paths: Vec::new(),
        };
        let mut warnings = warnings(after.take_events());
        for given in snapshot.services().iter().filter(|service| service.wants_servicelb()) {
            let modelled = before.store().services.get(&given.key());
            warnings
                .entry(given.key())
                .or_default()
                .extend(modelled.and_then(|it| unexplained(given, it)));
        }
        let worlds =
            Worlds { before: &before, after: &after, network, kube_proxy: plan.kube_proxy };
        for (index, (service, running)) in balancers.iter().zip(&running).enumerate() {
            progress("Following every way in", index);
            plan.services.push(worlds.service(
                service,
                running.as_ref(),
                warnings.remove(&service.key()).unwrap_or_default(),
            ));
            plan.paths.extend(worlds.paths(service));
            plan.images_to_pull.extend(
                after.template_of(service).iter().flat_map(|it| it.images()).map(String::from),
            );
        }
        for image in running.iter().flatten().flat_map(|it| it.images()) {
            plan.images_to_pull.remove(image);
        }
        plan.lost = plan.paths.iter().filter(|path| path.change == Change::Lost).count();

        plan.note_assumptions(&worlds, &rewritten);
        Ok(plan)
    }

    /// `rewritten` are the Services whose DaemonSet the policy has been at before.
    fn note_assumptions(&mut self, worlds: &Worlds<'_>, rewritten: &[Key]) {
        let (network, store) = (worlds.network, worlds.before.store());
        let has_ranges = store.services.values().any(|service| {
            service.wants_servicelb() && service.pod_source_ranges().is_ok_and(|it| !it.is_empty())
        });
        let has_nat = self.paths.iter().any(|path| {
            path.via == Via::Nat && network.nat.iter().all(|nat| nat.outside != path.address)
        });
        let mut note = |text: &str| self.assumptions.push(text.to_owned());
        match network.known_kube_proxy(store) {
            None => note("kube-proxy is in iptables mode (--kube-proxy)."),
            Some(KubeProxy::Ipvs) => {
                note("Nothing was measured for ipvs: its paths are reasoned, not checked.");
            }
            Some(_) => {}
        }
        if has_ranges && network.clients.is_empty() {
            note("The client is inside each Service's source ranges (--client).");
        }
        if has_nat {
            note(
                "A node's ExternalIP reaches its InternalIP through NAT (--extra-address, if the \
                 node holds it).",
            );
        }
        if !worlds.before.flavor().has_ip_mode {
            note("Kubernetes is older than 1.30, and so has no ipMode.");
        }
        if !rewritten.is_empty() {
            let services = some_of(rewritten, 5);
            note(&format!(
                "\"Before\" is klipper-lb, although the policy already runs on {services}."
            ));
        }
    }
}

/// An address that the model cannot account for has no paths in the plan, so it must not go unsaid.
fn unexplained(given: &Service, modelled: &Service) -> Option<String> {
    let known: BTreeSet<_> = modelled.ingress().iter().map(|entry| &entry.ip).collect();
    let others: Vec<_> = given
        .ingress()
        .iter()
        .filter(|entry| !known.contains(&entry.ip))
        .filter_map(|entry| entry.ip.as_ref())
        .collect();
    (!others.is_empty()).then(|| {
        format!(
            "its status lists {}, which ServiceLB would not write for this input: a node is \
             missing, or another controller wrote it",
            some_of(others, 4)
        )
    })
}

fn warnings(events: Vec<Event>) -> BTreeMap<Key, Vec<String>> {
    let mut warnings: BTreeMap<Key, Vec<String>> = BTreeMap::new();
    for event in events {
        let message = match event.reason {
            Event::POLICY_WARNING => event.message,
            Event::REFUSED => format!("a write was refused: {}", event.message),
            Event::SYNC_FAILED => format!("ServiceLB makes no DaemonSet: {}", event.message),
            _ => continue,
        };
        let known = warnings.entry(event.service).or_default();
        if !known.contains(&message) {
            known.push(message);
        }
    }
    warnings
}
