//! The cluster as it runs today, and as it settles with the policy.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use serde_json::json;
use svclb_policy::Reason;
use svclb_policy::pools::Pools;

use crate::cluster::{Cluster, Event};
use crate::host::Policy;
use crate::objects::{Key, Service};
use crate::snapshot::{Runs, Snapshot, Today};
use crate::traffic::{Guard, KubeProxy, Network};

pub struct Worlds<'a> {
    pub snapshot: &'a Snapshot,
    pub policy: &'a Policy,
    pub network: &'a Network,
    pub kube_proxy: KubeProxy,
    pub pools: Pools,
    /// How the pools' addresses come to the nodes, today and with the policy.
    pub guards: [Guard; 2],
    pub before: Cluster,
    pub after: Cluster,
    /// The Services that ServiceLB answers, as they are today.
    pub balancers: Vec<Arc<Service>>,
    /// Who serves each of them today.
    pub runs: BTreeMap<Key, Runs<'a>>,
    /// What the policy and the controllers said of each on the way.
    pub events: BTreeMap<Key, Vec<Event>>,
    /// The codes of that.
    pub reasons: BTreeMap<Key, Vec<Reason>>,
}

impl<'a> Worlds<'a> {
    pub fn new(
        snapshot: &'a Snapshot,
        policy: &'a Policy,
        network: &'a Network,
        progress: &mut dyn FnMut(&str, usize),
    ) -> Result<Self> {
        let pools = policy.pools()?;
        let has_pool = pools.iter().next().is_some();
        let Today { cluster: before, runs, rolling } =
            snapshot.today(has_pool, &mut |steps| progress("Modelling the cluster", steps))?;
        network.check(before.store())?;
        let is_answered =
            |it: &&Arc<Service>| it.wants_servicelb() && it.metadata.deletion_timestamp.is_none();
        let balancers: Vec<_> =
            before.store().services.values().filter(is_answered).cloned().collect();

        let mut after = before.clone();
        rolling.into_iter().for_each(|stored| after.begin_rollout(stored.clone()));
        let (noting, reasons) = policy.noting_reasons();
        after.set_policy(Some(noting));
        // Twice, because a DaemonSet may wait for its Service's status, and a Service for an address.
        // What is said on the way is soon untrue, so only the second round's events count.
        for _ in 0..2 {
            after.take_events();
            reasons.take();
            review_all(&mut after, &balancers);
            after.settle_with(&mut |steps| progress("Reconciling with the policy", steps))?;
        }

        let mut events: BTreeMap<Key, Vec<Event>> = BTreeMap::new();
        for event in after.take_events() {
            events.entry(event.service.clone()).or_default().push(event);
        }
        let kube_proxy = network.known_kube_proxy(before.store()).unwrap_or_default();
        let mut noted = reasons.take();
        let of_both = |service: &Arc<Service>| {
            let keys = [service.key(), after.daemon_set_key(service)];
            (service.key(), keys.iter().filter_map(|key| noted.remove(key)).flatten().collect())
        };
        let reasons = balancers.iter().map(of_both).collect();
        let guards = [Guard::today(&pools), Guard::new(&pools, network)];
        Ok(Self {
            snapshot,
            policy,
            network,
            kube_proxy,
            pools,
            guards,
            before,
            after,
            balancers,
            runs,
            events,
            reasons,
        })
    }

    pub fn is_in_the_pool(&self, address: IpAddr) -> bool {
        self.pools.of(address).is_some()
    }

    /// Whether every node has the files of `svclb network`.
    pub fn is_guarded(&self) -> bool {
        self.before.store().nodes.iter().filter(|node| !node.runs_windows()).all(Guard::is_on)
    }

    /// Whether the Service is not in the cluster yet.
    pub fn is_new(&self, service: &Key) -> bool {
        matches!(self.runs[service], Runs::NotYet)
    }
}

/// Writes that change nothing bring each Service and DaemonSet before the policy. Refusals become
/// events. Services with a class get none: k3s would empty their status, and the model has no
/// controller to write it again.
fn review_all(cluster: &mut Cluster, balancers: &[Arc<Service>]) {
    for key in balancers.iter().map(|service| service.key()) {
        cluster.patch_service(&key, &json!({})).ok();
        cluster.ensure_now(&key);
        cluster.on_pod_or_endpoints(key);
    }
    cluster.touch_daemon_sets().ok();
}
