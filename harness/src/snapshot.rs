//! The objects of a real cluster, or some of them, made into a model of it.

mod doubts;
mod endpoints;
mod foreign;
mod infer;
mod repeats;
mod stored;
mod today;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use anyhow::Result;
use k8s_openapi::api::apps::v1::DaemonSet;

pub(crate) use self::doubts::{NO_VERDICT, NOT_SEEN};
pub(crate) use self::foreign::{ForeignPool, ForeignPools};
use self::repeats::{edits_over_stored, last_of_each};
pub(crate) use self::today::{Runs, Today};
use crate::cluster::{Cluster, Flavor, Pace};
use crate::input::Skipped;
use crate::objects::{
    Distribution, Endpoints, Foreign, Key, Labels, Manifest, NetworkPolicy, Node, Object, Pod,
    Service, Typed,
};

/// The input, completed.
#[derive(Default)]
pub struct Snapshot {
    /// What the input lacked, and what was put in its place.
    pub assumptions: Vec<String>,
    /// Those of the input, and then those that only a DaemonSet shows.
    services: Vec<Service>,
    /// Indexes of the former.
    given: HashMap<Key, usize>,
    /// The DaemonSets, in the order of the input. One that repeats replaces the earlier.
    pub daemon_sets: Vec<Typed<DaemonSet>>,
    nodes: Vec<Node>,
    pods: Vec<Pod>,
    endpoints: BTreeMap<Key, Endpoints>,
    /// Indexes into `daemon_sets`, by their Service.
    owned: HashMap<Key, usize>,
    flavor: Flavor,
    network_policies: Vec<NetworkPolicy>,
    namespaces: Vec<(String, Labels)>,
    backend_labels: BTreeMap<Key, Labels>,
    skipped: Skipped,
    charts: Vec<String>,
    gateways: BTreeSet<Key>,
    foreign_objects: Vec<Foreign>,
    foreign: ForeignPools,
    /// Whether the input has Nodes, and an address for each.
    has_nodes: bool,
    /// The file that is being read.
    file: Option<String>,
    /// Whether it was read from a cluster, so that a Service which is not in it does not exist.
    is_live: bool,
    /// The DaemonSets that have outlived their Service, by that Service.
    orphans: BTreeMap<Key, Key>,
}

/// The Service that ServiceLB's labels on a DaemonSet point to.
pub fn owner_of(daemon_set: &DaemonSet) -> Option<(Distribution, Key)> {
    Distribution::owner_of(daemon_set)
}

/// Whether an address is the InternalIP or ExternalIP of one of these.
pub(crate) fn is_of_a_node(nodes: &[Node], address: IpAddr) -> bool {
    nodes.iter().any(|node| node.internal.contains(&address) || node.external.contains(&address))
}

impl Snapshot {
    /// `namespace` is where ServiceLB writes, unless the objects show otherwise.
    pub fn new(objects: Vec<Object>, namespace: &str) -> Self {
        Self::of(objects.into_iter().map(Manifest::Object).collect(), Skipped::default(), namespace)
    }

    /// The same, with NetworkPolicies, and with what could not be read.
    pub fn of(manifests: Vec<Manifest>, skipped: Skipped, namespace: &str) -> Self {
        Self { skipped, ..Self::default() }.fill(manifests, namespace)
    }

    /// The same for all the objects of a cluster.
    pub(crate) fn of_a_cluster(manifests: Vec<Manifest>, namespace: &str) -> Self {
        Self { is_live: true, ..Self::default() }.fill(manifests, namespace)
    }

    fn fill(self, manifests: Vec<Manifest>, namespace: &str) -> Self {
        let mut snapshot = Self { assumptions: repeats::conflicts(&manifests), ..self };
        manifests.into_iter().for_each(|manifest| snapshot.add(manifest));
        snapshot.drop_patches();
        snapshot.nodes = last_of_each(snapshot.nodes, |node| node.name.clone());
        snapshot.services = last_of_each(edits_over_stored(snapshot.services), Service::key);
        snapshot.daemon_sets = last_of_each(snapshot.daemon_sets, |it| Key::of(&it.metadata));
        snapshot.pods = last_of_each(snapshot.pods, |pod| pod.key.clone());
        snapshot.has_nodes = !snapshot.nodes.is_empty()
            && snapshot.nodes.iter().all(|it| !it.internal.is_empty() || !it.external.is_empty());
        snapshot.foreign_objects =
            last_of_each(snapshot.foreign_objects, |it| (it.kind, it.name.clone()));
        snapshot.foreign = ForeignPools::new(&snapshot.foreign_objects, &snapshot.namespaces);
        snapshot.owned = snapshot
            .daemon_sets
            .iter()
            .enumerate()
            .filter_map(|(index, it)| Some((owner_of(it)?.1, index)))
            .collect();
        snapshot.given = snapshot.services.iter().map(Service::key).zip(0..).collect();
        snapshot.infer(namespace);
        snapshot
    }

    fn add(&mut self, manifest: Manifest) {
        match manifest {
            Manifest::Object(Object::Node(node)) => self.nodes.push(*node),
            Manifest::Object(Object::Service(service)) => self.services.push(*service),
            Manifest::Object(Object::DaemonSet(daemon_set)) => self.daemon_sets.push(*daemon_set),
            Manifest::Object(Object::Pod(pod)) => self.pods.push(*pod),
            Manifest::Object(Object::Endpoints(service, slice)) => {
                let endpoints = self.endpoints.entry(service).or_default();
                endpoints.nodes.extend(slice.nodes);
                endpoints.elsewhere |= slice.elsewhere;
            }
            Manifest::NetworkPolicy(policy) => self.network_policies.push(*policy),
            Manifest::Namespace(name, labels) => self.namespaces.push((name, labels)),
            Manifest::Chart(title) => {
                let place = self.file.as_ref().map(|file| format!(" in {file}"));
                self.charts.push(title + &place.unwrap_or_default());
            }
            Manifest::Gateway(key) => drop(self.gateways.insert(key)),
            Manifest::MetalLbPool(pool) => self.foreign_objects.push(pool.object),
            Manifest::Foreign(object) => self.foreign_objects.push(object),
            Manifest::File(name) => self.file = Some(name),
        }
    }

    /// A cluster of the same kind, with these objects alone.
    pub(crate) fn with_only(&self, objects: Vec<Object>) -> Self {
        Self { flavor: self.flavor.clone(), ..Self::new(objects, &self.flavor.namespace) }
    }

    pub(crate) fn node_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.nodes.iter().flat_map(|node| &node.internal).copied()
    }

    /// What was passed over in the input.
    pub fn skipped(&self) -> &Skipped {
        &self.skipped
    }

    /// Whether the nodes show the CIS profile, and the input none of its NetworkPolicies.
    pub fn lacks_network_policies(&self) -> bool {
        let is_hardened = |node: &Node| {
            node.arg("profile").is_some_and(|profile| profile.starts_with("cis"))
                || node.has_flag("protect-kernel-defaults")
        };
        self.network_policies.is_empty() && self.nodes.iter().any(is_hardened)
    }

    /// The Services that seem to be gone although their DaemonSet is not, each with what to do.
    pub(crate) fn orphans(&self) -> impl Iterator<Item = (&Key, String)> {
        self.orphans.iter().map(|(service, Key { namespace, name })| {
            let remedy = format!(
                "its DaemonSet still holds the ports. To free them: kubectl delete daemonset -n \
                 {namespace} {name}"
            );
            (service, remedy)
        })
    }

    /// One Service of the input.
    pub fn service(&self, key: &Key) -> Option<&Service> {
        self.given.get(key).map(|index| &self.services[*index])
    }

    /// The LoadBalancer Services that have a `loadBalancerClass`, which leaves them to somebody else.
    pub(crate) fn of_another_class(&self) -> impl Iterator<Item = &Service> {
        self.services.iter().filter(|it| it.is_load_balancer() && !it.wants_servicelb())
    }

    /// The Gateways whose Service, if they have one, is not in the input.
    pub(crate) fn unseen_gateways(&self) -> impl Iterator<Item = &Key> {
        let labels = self.services.iter().flat_map(|it| it.metadata.labels.iter().flatten());
        let seen: BTreeSet<&String> =
            labels.filter(|(key, _)| key.ends_with("gateway-name")).map(|(_, name)| name).collect();
        self.gateways.iter().filter(move |gateway| !seen.contains(&gateway.name))
    }

    pub(crate) fn foreign(&self) -> &ForeignPools {
        &self.foreign
    }

    /// If not, the nodes or their addresses are made up.
    pub(crate) fn has_nodes(&self) -> bool {
        self.has_nodes
    }

    /// The DaemonSet that the input holds for a Service.
    pub fn daemon_set_of(&self, service: &Key) -> Option<&Typed<DaemonSet>> {
        self.owned.get(service).map(|index| &self.daemon_sets[*index])
    }

    /// The Services of the input, in its order.
    pub fn services(&self) -> &[Service] {
        &self.services[..self.given.len()]
    }

    /// A cluster of the nodes and the input's Services, in which no controller has run yet.
    pub fn unsettled(&self) -> Result<Cluster> {
        self.cluster_of(self.services())
    }

    fn cluster_of(&self, services: &[Service]) -> Result<Cluster> {
        let mut cluster = Cluster::new(self.flavor.clone(), Pace::Batched);
        self.nodes.iter().for_each(|node| cluster.put_node(node.clone()));
        let services: Vec<Service> =
            services.iter().map(|service| self.with_uid(service)).collect::<Result<_>>()?;
        cluster.import_services(services.iter())?;
        Ok(cluster)
    }

    /// A hand-written Service takes the UID that its DaemonSet is named after.
    fn with_uid(&self, service: &Service) -> Result<Service> {
        let mut json = service.json.clone();
        let name = self
            .daemon_set_of(&service.key())
            .and_then(|daemon_set| daemon_set.metadata.name.as_ref());
        if let (None, Some((_, start))) =
            (&service.metadata.uid, name.and_then(|name| name.rsplit_once('-')))
        {
            json["metadata"]["uid"] = format!("{start}-0000-0000-0000-000000000000").into();
        }
        Ok(Service::new(json)?)
    }
}
