//! Compares one Service across the two clusters.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Change, Held, Path, ServicePlan, ServiceState};
use crate::cluster::kubelet::{Program, Route};
use crate::cluster::{Cluster, NodeId, Pod, PodState, Template};
use crate::objects::{Endpoints, Key, Port, Service};
use crate::text::count;
use crate::traffic::{KubeProxy, Network, Tracer};

pub struct Worlds<'a> {
    pub before: &'a Cluster,
    pub after: &'a Cluster,
    pub network: &'a Network,
    pub kube_proxy: KubeProxy,
}

impl Worlds<'_> {
    /// `running` is the template that the pods had when the policy came.
    pub fn service(
        &self,
        service: &Service,
        running: Option<&Arc<Template>>,
        mut warnings: Vec<String>,
    ) -> ServicePlan {
        let key = service.key();
        let template = self.after.template_of(service);
        let routes = template.map(|template| routes(template)).unwrap_or_default();
        warnings.extend(routes.iter().filter_map(|route| {
            let target = Key::new(&key.namespace, route.service()?);
            let missing = !self.after.store().services.contains_key(&target);
            missing.then(|| {
                format!(
                    "the route {} goes to Service {target}, which is not in the input: it answers \
                     503 until that exists",
                    route.prefix
                )
            })
        }));
        let is_old = |pod: &&Pod| template.is_some_and(|it| !Arc::ptr_eq(&pod.template, it));
        let pods_left = self.after.pods_of(service).filter(is_old).count();
        if template.is_some() {
            warnings.extend(self.pod_warnings(service, pods_left));
        }
        if self.after.store().endpoints.get(&key).is_none_or(Endpoints::is_empty) {
            warnings.push(
                "it has no ready endpoint, so no path is served and none can show as lost".into(),
            );
        }
        ServicePlan {
            data_plane: template.and_then(|template| template.data_plane()).map(String::from),
            rolls_out: template.zip(running).is_some_and(|(now, then)| !Arc::ptr_eq(now, then)),
            pods_left,
            before: state(self.before, &key),
            after: state(self.after, &key),
            handovers: self.handovers(service),
            routes,
            warnings,
            service: key,
        }
    }

    fn pod_warnings(&self, service: &Service, pods_left: usize) -> Vec<String> {
        let pods = || self.after.pods_of(service);
        let reasons: BTreeSet<&String> = pods()
            .filter_map(|pod| {
                if let PodState::Failing(reason) = &pod.state { Some(reason) } else { None }
            })
            .collect();
        let mut warnings: Vec<String> =
            reasons.into_iter().map(|reason| format!("a pod does not start: {reason}")).collect();
        match pods_left {
            0 if pods().next().is_none() => warnings.push(
                "no node fits its pods: see the enablelb and lbpool labels, and the taints".into(),
            ),
            0 => {}
            old => warnings.push(format!(
                "the rollout stops at a pod that is not Ready, and leaves {} unchanged",
                count(old, "pod")
            )),
        }
        warnings
    }

    fn handovers(&self, service: &Service) -> Vec<Held> {
        let held = self.before.pods_of(service).filter(|pod| pod.state != PodState::Pending);
        let held = held
            .filter_map(|pod| Some((pod.node?, &pod.template)))
            .flat_map(|(node, template)| template.host_ports.iter().map(move |port| (node, *port)));
        let key = service.key();
        let taken = |(node, port): (NodeId, Port)| {
            let holder = self
                .after
                .store()
                .holder(node, port)
                .filter(|holder| holder.template.service.as_ref() != Some(&key))?;
            Some(held_by(self.after, node, port, holder))
        };
        held.filter_map(taken).collect()
    }

    pub fn paths(&self, service: &Service) -> Vec<Path> {
        let key = service.key();
        let [before, after] = [self.before, self.after]
            .map(|it| Tracer::new(it, self.kube_proxy, &it.store().services[&key]));
        let mut paths = Vec::new();
        for way in self.network.ways_in(self.before.store(), service) {
            for (port, _) in service.ports() {
                let (was, is) = (before.follow(&way, port), after.follow(&way, port));
                let change = match (was.is_served(), is.is_served()) {
                    (true, false) if before.may_serve(way.node) => Change::Lost,
                    (true, false) => Change::Closed,
                    (false, true) => Change::Gained,
                    (true, true) => Change::Kept,
                    (false, false) => Change::Unserved,
                };
                let node = self.before.store().nodes[way.node].name.clone();
                let (from, via, address) = (way.origin(), way.via, way.address);
                paths.push(Path {
                    service: key.clone(),
                    node,
                    from,
                    via,
                    address,
                    port,
                    before: was,
                    after: is,
                    change,
                });
            }
        }
        paths
    }
}

fn held_by(cluster: &Cluster, node: NodeId, port: Port, holder: &Pod) -> Held {
    Held { node: cluster.store().nodes[node].name.clone(), port, holder: holder.describe() }
}

fn state(cluster: &Cluster, key: &Key) -> ServiceState {
    let service = &cluster.store().services[key];
    let pending =
        cluster.pods_of(service).filter(|pod| pod.state == PodState::Pending).filter_map(|pod| {
            let (port, holder) = cluster.clash(&pod.template, pod.node?)?;
            Some(held_by(cluster, pod.node?, port, holder))
        });
    ServiceState {
        ingress: service.ingress().to_vec(),
        privileges: cluster
            .template_of(service)
            .map(|template| template.privileges())
            .unwrap_or_default(),
        pending: pending.collect(),
    }
}

/// Every HTTP port has the same routes.
fn routes(template: &Template) -> Vec<Route> {
    let mut proxies = template.programs.iter().flatten().filter_map(|(_, program)| match program {
        Program::Proxy(proxy) if !proxy.routes.is_empty() => Some(proxy),
        _ => None,
    });
    proxies.next().map(|proxy| proxy.routes.clone()).unwrap_or_default()
}
