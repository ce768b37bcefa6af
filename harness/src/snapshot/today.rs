//! The cluster as it runs today: who serves each Service, and who holds each port.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use anyhow::Result;
use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::{Value, json};
use svclb_policy::keys;

use super::{Snapshot, is_of_a_node, owner_of};
use crate::cluster::{Cluster, Template};
use crate::objects::{Key, Node, Port, Service, Typed, pod_spec};

/// Who serves a Service today.
#[derive(Clone, Copy)]
pub enum Runs<'a> {
    Klipper,
    /// The policy, with this stored DaemonSet.
    Policy(&'a Typed<DaemonSet>),
    /// The policy, and the input has no DaemonSet: it is left out, or the Service waits.
    PolicyAlone,
    /// Another load balancer if it has an address, and otherwise nobody.
    NotServiceLb,
    /// It is not in the cluster yet.
    NotYet,
}

/// A settled model of the cluster, before anything changes.
pub struct Today<'a> {
    pub cluster: Cluster,
    /// For each Service that is ServiceLB's to answer.
    pub runs: BTreeMap<Key, Runs<'a>>,
    /// The DaemonSets that are in mid-rollout. The model has their pods of an earlier revision.
    pub rolling: Vec<&'a Typed<DaemonSet>>,
}

impl Snapshot {
    /// The cluster as it settles without the policy: klipper-lb everywhere, and each port with
    /// whoever holds it in the input.
    pub fn without_policy(&self, progress: &mut dyn FnMut(usize)) -> Result<Cluster> {
        self.settled(&self.balancers().map(|it| (it.key(), Runs::Klipper)).collect(), progress)
    }

    /// A Service that is only a manifest stands for a running one, unless it matters that it is
    /// new. It does if there will be a pool, or if klipper-lb is not what it would get today.
    pub(crate) fn today(
        &self,
        has_pool: bool,
        progress: &mut dyn FnMut(usize),
    ) -> Result<Today<'_>> {
        // Only a pool of ours, or another load balancer, heeds these annotations.
        let trusts_pins = !has_pool && !self.has_nodes && !self.shows_servicelb();
        let is_pinned = |service: &Service| !service.annotated_pins().is_empty();
        let is_anothers = trusts_pins && self.balancers().any(is_pinned);
        let is_off = is_anothers || self.why_servicelb_is_off().is_some();
        let pins = |service: &Service| {
            let mut pins = service.pins();
            pins.retain(|pin| is_anothers || self.foreign.contains(*pin));
            pins
        };
        let rewritten = || self.balancers().filter_map(|it| self.rewritten(it));
        let manifests_are_new = has_pool || is_off || rewritten().next().is_some();
        let (mut with_pods, mut with_klipper) = (HashSet::new(), HashSet::new());
        for (pod, service) in self.pods.iter().filter_map(|pod| Some((pod, pod.service()?))) {
            with_klipper.extend(pod.klipper_image.is_some().then(|| service.clone()));
            with_pods.insert(service);
        }
        let who_runs = |service: &Service| {
            let key = service.key();
            match self.rewritten(service) {
                Some(stored) if with_klipper.contains(&key) && is_leaving_klipper(stored) => {
                    Runs::Klipper
                }
                Some(stored) => Runs::Policy(stored),
                None if self.daemon_set_of(&key).is_some() => Runs::Klipper,
                None if service.has_left_the_nodes() => Runs::PolicyAlone,
                None if with_pods.contains(&key) => Runs::Klipper,
                None if manifests_are_new
                    && is_only_a_manifest(service)
                    && pins(service).is_empty() =>
                {
                    Runs::NotYet
                }
                None if is_off || service.is_held_back() => Runs::NotServiceLb,
                None if self.lists_anothers_addresses(service) => Runs::NotServiceLb,
                None => Runs::Klipper,
            }
        };
        let runs = self.balancers().map(|service| (service.key(), who_runs(service))).collect();

        let mut cluster = self.settled(&runs, progress)?;
        for service in self.services.iter().filter(|it| it.is_load_balancer()) {
            let who = runs.get(&service.key()).copied();
            if let Some(ingress) = self.status_today(service, who, pins(service)) {
                cluster.import_status(&service.key(), ingress);
            }
        }
        Ok(Today { cluster, runs, rolling: rewritten().filter(|it| is_rolling(it)).collect() })
    }

    /// Its stored DaemonSet, if that is no longer k3s's own.
    fn rewritten(&self, service: &Service) -> Option<&Typed<DaemonSet>> {
        let stored = self.daemon_set_of(&service.key())?;
        let name = stored.metadata.name.as_deref().unwrap_or_default();
        // One that is named after another UID has outlived an earlier Service of this name.
        let is_its_own = |uid: &String| name.ends_with(uid.get(..8).unwrap_or(uid));
        let mark = &stored.json["spec"]["template"]["metadata"]["labels"][keys::DATA_PLANE];
        (mark.is_string() && service.metadata.uid.as_ref().is_none_or(is_its_own)).then_some(stored)
    }

    /// Whether its status says nothing of the nodes' addresses, so that none may be inferred from it.
    pub(super) fn has_addresses_of_its_own(&self, service: &Service) -> bool {
        service.has_own_addresses() || listed(service).any(|it| self.foreign.contains(it))
    }

    /// ServiceLB lists the nodes' addresses, or 127.0.0.1. The policy may advertise any.
    fn lists_anothers_addresses(&self, service: &Service) -> bool {
        listed(service).next().is_some()
            && listed(service).all(|it| !it.is_loopback() && !is_of_a_node(&self.nodes, it))
            && service.annotation(keys::ADVERTISE).is_none()
    }

    /// `None` where the model's own ServiceLB has written the right one. `pins` are those that
    /// another load balancer heeds.
    fn status_today(
        &self,
        service: &Service,
        runs: Option<Runs<'_>>,
        pins: Vec<IpAddr>,
    ) -> Option<Value> {
        // Input that was written by hand has no status, and then the Service has what it names.
        let unstored: Vec<IpAddr> = match runs {
            Some(Runs::Klipper) if !self.lists_anothers_addresses(service) => return None,
            _ if !service.ingress().is_empty() => return Some(json!(service.ingress())),
            Some(Runs::Policy(stored)) if Template::of(stored).listens_everywhere() => return None,
            _ if service.metadata.uid.is_some() && service.status.is_some() => Vec::new(),
            Some(Runs::Policy(_) | Runs::PolicyAlone) => Vec::from_iter(service.chosen_addresses()),
            _ => pins,
        };
        Some(unstored.iter().map(|address| json!({"ip": address})).collect())
    }

    fn settled(
        &self,
        runs: &BTreeMap<Key, Runs<'_>>,
        progress: &mut dyn FnMut(usize),
    ) -> Result<Cluster> {
        let mut cluster = self.cluster_of(&self.services)?;
        // The input does not show what a dead node ran, so it ran all that fits.
        let unseen = self.pods.iter().all(|pod| pod.service().is_none());
        let dead: Vec<&Node> = self.nodes.iter().filter(|node| node.not_ready && unseen).collect();
        dead.iter().for_each(|node| cluster.put_node(node.revived()));
        self.add_surroundings(&mut cluster);
        let daemon_set = |key: &Key| cluster.daemon_set_key(&cluster.store().services[key]);
        let daemon_sets: HashMap<&Key, Key> = runs.keys().map(|it| (it, daemon_set(it))).collect();
        for claimant in self.claimants(runs) {
            match claimant {
                Claimant::Service(key, Runs::Klipper) => cluster.ensure_now(&key),
                Claimant::Service(key, runs) => {
                    cluster.pass_over(&key);
                    if let Runs::Policy(stored) = runs {
                        cluster.import_daemon_set(as_its_pods_run(stored)?);
                    }
                }
                Claimant::DaemonSet(daemon_set) => cluster.import_daemon_set(daemon_set.clone()),
            }
        }
        for pod in &self.pods {
            let owner = pod.service().and_then(|service| daemon_sets.get(&service));
            cluster.import_pod(pod, owner.or(pod.daemon_set.as_ref()));
        }
        cluster.settle_with(progress)?;
        dead.into_iter().for_each(|node| cluster.put_node(node.clone()));
        cluster.settle_with(progress)?;
        Ok(cluster)
    }

    /// Endpoints and NetworkPolicies, which decide the traffic and nothing else.
    fn add_surroundings(&self, cluster: &mut Cluster) {
        self.endpoints.iter().for_each(|(key, it)| cluster.set_endpoints(key, it.clone()));
        if self.enforces_network_policies() {
            self.network_policies.iter().for_each(|it| cluster.put_network_policy(it.clone()));
        }
        self.namespaces.iter().for_each(|(name, it)| cluster.put_namespace(name, it.clone()));
        for (service, labels) in &self.backend_labels {
            cluster.put_backend_labels(service.clone(), labels.clone());
        }
    }

    /// Flannel enforces none by itself.
    fn enforces_network_policies(&self) -> bool {
        self.nodes.iter().all(|node| !node.has_flag("disable-network-policy"))
            || self.nodes.iter().any(|node| node.arg("flannel-backend") == Some("none"))
    }

    /// All that wants host ports, with those first that the input shows to hold theirs.
    fn claimants<'a>(&'a self, runs: &BTreeMap<Key, Runs<'a>>) -> Vec<Claimant<'a>> {
        // A DaemonSet without a status is taken to run.
        let ready = |daemon_set: &Typed<DaemonSet>| {
            daemon_set.status.as_ref().map_or(1, |status| status.number_ready)
        };
        let mut claimants = Vec::new();
        for service in self.balancers() {
            let (key, created) = (service.key(), &service.metadata.creation_timestamp);
            let stored = self.daemon_set_of(&key);
            let holds = stored.map_or(0, ready).max(i32::from(!service.ingress().is_empty()));
            let rank = (Reverse(holds), stored.is_none(), created.is_none(), created);
            claimants.push((rank, Claimant::Service(service.key(), runs[&key])));
        }
        for daemon_set in &self.daemon_sets {
            let is_other = owner_of(daemon_set).is_none_or(|(_, it)| !runs.contains_key(&it));
            if is_other && !Port::all_on_host(pod_spec(daemon_set)).is_empty() {
                let created = &daemon_set.metadata.creation_timestamp;
                let rank = (Reverse(ready(daemon_set)), false, created.is_none(), created);
                claimants.push((rank, Claimant::DaemonSet(daemon_set)));
            }
        }
        claimants.sort_by_key(|(rank, _)| *rank);
        claimants.into_iter().map(|(_, claimant)| claimant).collect()
    }
}

enum Claimant<'a> {
    Service(Key, Runs<'a>),
    DaemonSet(&'a Typed<DaemonSet>),
}

/// Whether nothing shows that a cluster has this Service.
fn is_only_a_manifest(service: &Service) -> bool {
    service.metadata.uid.is_none()
        && service.metadata.finalizers.is_none()
        && service.ingress().is_empty()
}

fn listed(service: &Service) -> impl Iterator<Item = IpAddr> {
    service.listed().filter_map(|text| text.parse().ok())
}

fn is_rolling(daemon_set: &DaemonSet) -> bool {
    let status = daemon_set.status.as_ref();
    status.is_some_and(|it| it.updated_number_scheduled.unwrap_or(0) < it.desired_number_scheduled)
}

/// One that has chosen its addresses must never count as being on all of them.
fn is_leaving_klipper(daemon_set: &DaemonSet) -> bool {
    is_rolling(daemon_set) && Template::of(daemon_set).listens_everywhere()
}

/// The input does not hold the revision that a rollout comes from, so it is taken to be alike.
fn as_its_pods_run(stored: &Typed<DaemonSet>) -> Result<Typed<DaemonSet>> {
    let mut json = stored.json.clone();
    if is_rolling(stored) {
        json["spec"]["template"]["metadata"]["labels"]["controller-revision-hash"] =
            "earlier".into();
    }
    Ok(Typed::new(json)?)
}
