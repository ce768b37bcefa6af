//! What people and the world do to the cluster. Each step only queues work:
//! [`Cluster::settle`] shows what comes of it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::{Value, json};

use super::api::{self, ADMIN};
use super::{Admission, Cluster, Pod, Refusal, Registration, Template, Work, merge};
use crate::host::Policy;
use crate::objects::{
    self, Distribution, Endpoints, Key, Labels, NetworkPolicy, Node, Service, Typed,
};

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

impl Cluster {
    /// Installs the policy, changes its settings, or with `None` removes it. No stored object
    /// changes until it is written again.
    pub fn set_policy(&mut self, policy: Option<Policy>) {
        (self.api.policy, self.api.policy_down) = (policy, false);
    }

    /// Makes these ValidatingAdmissionPolicies and bindings the only ones.
    pub fn set_latch(&mut self, objects: &[Value]) -> anyhow::Result<()> {
        self.api.latch = self.api.latch.changed_to(objects)?;
        Ok(())
    }

    /// Stops or starts policy-server.
    pub fn set_policy_down(&mut self, down: bool) {
        self.api.policy_down = down;
    }

    /// Makes the policy's lookups fail, or work again.
    pub fn set_lookups_fail(&mut self, fail: bool) {
        self.api.lookups_fail = fail;
    }

    /// From now on, the policy's list of Services is so many writes behind while the cluster is busy.
    pub fn set_list_lag(&mut self, writes: usize) {
        self.api.list_lag = writes;
    }

    /// From now on, no node can pull an image whose name contains one of these.
    pub fn set_unpullable(&mut self, parts: Vec<String>) {
        self.unpullable = parts;
        self.queue.extend(self.api.store().pods.keys().map(|id| Work::Start(*id)));
    }

    /// From now on, an image whose name contains one of these exits two seconds after it starts.
    pub fn set_crashing(&mut self, parts: Vec<String>) {
        self.crashing = parts;
        self.queue.extend(self.api.store().pods.keys().map(|id| Work::Start(*id)));
    }

    /// Chooses which requests reach the policy, and which wait for it.
    pub fn set_registration(&mut self, registration: &'static Registration) {
        self.api.registration = registration;
    }

    /// Adds a NetworkPolicy, or replaces the one of its name.
    pub fn put_network_policy(&mut self, policy: NetworkPolicy) {
        self.api.store_mut().network_policies.insert(policy.key.clone(), policy);
    }

    /// Sets the labels by which NetworkPolicies know a namespace.
    pub fn put_namespace(&mut self, name: &str, labels: Labels) {
        self.api.store_mut().namespaces.insert(name.to_owned(), labels);
    }

    /// The same for a Service's backends, which otherwise have just those of its selector.
    pub(crate) fn put_backend_labels(&mut self, service: Key, labels: Labels) {
        self.api.store_mut().backend_labels.insert(service, labels);
    }

    /// At start-up k3s applies every DaemonSet, and gets an event for every pod.
    pub fn restart_k3s(&mut self) {
        for (key, service) in self.store().services.clone() {
            self.on_service(None, &service);
            self.on_pod_or_endpoints(key);
        }
    }

    /// Adds a node, or replaces the one of its name.
    pub fn put_node(&mut self, node: Node) {
        // k3s ignores a node without the label, even one that has just lost it.
        if node.labels.contains_key(&self.flavor().distribution.label("enablelb")) {
            self.enqueue(Work::NodeSelectors);
        }
        let store = self.api.store_mut();
        let id = *store.node_ids.entry(node.name.clone()).or_insert(store.nodes.len());
        match store.nodes.get_mut(id) {
            Some(stored) => {
                *stored = node;
                self.queue.extend(
                    store
                        .pods
                        .iter()
                        .filter(|(_, pod)| pod.node == Some(id))
                        .map(|(id, _)| Work::Start(*id)),
                );
                self.enqueue(Work::Retry(id));
            }
            None => store.nodes.push(node),
        }
        self.place_all_on(id);
    }

    /// Replaces a Service's ready endpoints.
    pub fn set_endpoints(&mut self, service: &Key, endpoints: Endpoints) {
        if self.api.store_mut().endpoints.insert(service.clone(), endpoints.clone())
            != Some(endpoints)
        {
            self.on_pod_or_endpoints(service.clone());
        }
    }

    /// `kubectl apply` of a Service.
    pub fn apply_service(&mut self, service: &Service) -> Result<(), Refusal> {
        let mut object = match self.store().services.get(&service.key()) {
            Some(stored) => {
                let original = stored
                    .annotation(LAST_APPLIED)
                    .and_then(|text| serde_json::from_str(text).ok());
                merge::three_way(&original.unwrap_or_default(), &service.json, &stored.json)
            }
            None => service.json.clone(),
        };
        object["metadata"]["annotations"][LAST_APPLIED] = service.json.to_string().into();
        self.api.write_service(ADMIN, object)
    }

    /// `kubectl replace` of a Service, or `kubectl create`. What the manifest lacks is dropped.
    pub fn replace_service(&mut self, service: &Service) -> Result<(), Refusal> {
        self.api.write_service(ADMIN, service.json.clone())
    }

    /// `kubectl patch --type merge` of a Service.
    pub fn patch_service(&mut self, key: &Key, patch: &Value) -> Result<(), Refusal> {
        let mut object =
            self.store().services.get(key).ok_or_else(|| not_found("Service", key))?.json.clone();
        json_patch::merge(&mut object, patch);
        self.api.write_service(ADMIN, object)
    }

    /// Another load balancer writes a Service's status.
    pub fn write_foreign_status(&mut self, key: &Key, address: IpAddr) -> Result<(), Refusal> {
        let service = self.store().services.get(key).ok_or_else(|| not_found("Service", key))?;
        let mut object = service.json.clone();
        object["status"]["loadBalancer"] = json!({"ingress": [{"ip": address}]});
        self.api.write_service_status(ADMIN, object)
    }

    /// `kubectl delete service`.
    pub fn delete_service(&mut self, key: &Key) -> Result<(), Refusal> {
        self.store().services.get(key).ok_or_else(|| not_found("Service", key))?;
        self.api.store_mut().endpoints.remove(key);
        self.api.delete_service(key)
    }

    /// Creates or replaces a DaemonSet.
    pub fn apply_daemon_set(&mut self, daemon_set: Value) -> Result<(), Refusal> {
        self.api.write_daemon_set(ADMIN, daemon_set)
    }

    /// `kubectl delete daemonset`.
    pub fn delete_daemon_set(&mut self, key: &Key) -> Result<(), Refusal> {
        self.store().daemon_sets.get(key).ok_or_else(|| not_found("DaemonSet", key))?;
        self.api.put_daemon_set(key, None);
        Ok(())
    }

    /// `kubectl rollout restart` of a Service's DaemonSet: an update that carries no env.
    pub fn rollout_restart(&mut self, service: &Key) -> Result<(), Refusal> {
        let stored = self
            .store()
            .services
            .get(service)
            .and_then(|it| self.store().daemon_sets.get(&self.daemon_set_key(it)));
        let mut object =
            stored.ok_or_else(|| not_found("a DaemonSet for Service", service))?.json.clone();
        let stamp = json!({
            "kubectl.kubernetes.io/restartedAt": object["metadata"]["generation"].to_string()
        });
        json_patch::merge(
            &mut object,
            &json!({"spec": {"template": {"metadata": {"annotations": stamp}}}}),
        );
        self.api.write_daemon_set(ADMIN, object)
    }

    /// Updates every svclb DaemonSet without changing it, as installing does, so that the policy
    /// reviews them all.
    pub fn touch_daemon_sets(&mut self) -> Result<(), Refusal> {
        let is_svclb = |it: &&Arc<Typed<DaemonSet>>| Distribution::owner_of(it).is_some();
        let objects: Vec<Value> =
            self.store().daemon_sets.values().filter(is_svclb).map(|it| it.json.clone()).collect();
        // Like kubectl, it goes on after a refusal.
        let results: Vec<_> =
            objects.into_iter().map(|object| self.api.write_daemon_set(ADMIN, object)).collect();
        results.into_iter().collect()
    }

    /// Creates a pod, which the scheduler tries at once unless it names its node.
    pub fn create_pod(&mut self, pod: &objects::Pod) {
        if let Some(id) = self.import_pod(pod, None) {
            self.enqueue(Work::Schedule(id));
        }
    }

    /// `kubectl delete pod`.
    pub fn delete_pod(&mut self, key: &Key) -> Result<(), Refusal> {
        let id = self
            .store()
            .pods
            .iter()
            .find(|(_, pod)| pod.key == *key)
            .ok_or_else(|| not_found("pod", key))?
            .0;
        self.delete_pod_by_id(*id);
        Ok(())
    }
}

/// Taking over the objects of a real cluster.
impl Cluster {
    /// Stores Services as they are, with what a hand-written one lacks filled in.
    pub fn import_services<'a>(
        &mut self,
        services: impl Iterator<Item = &'a Service> + Clone,
    ) -> anyhow::Result<()> {
        services.clone().for_each(|service| self.api.reserve(service));
        for service in services {
            let written = self.api.write_service(ADMIN, service.json.clone());
            written.map_err(|refusal| anyhow::anyhow!("Service {}: {refusal}", service.key()))?;
        }
        Ok(())
    }

    /// Gives a stored Service this `status.loadBalancer.ingress`.
    pub(crate) fn import_status(&mut self, service: &Key, ingress: Value) {
        let Some(stored) = self.store().services.get(service) else { return };
        let mut object = stored.json.clone();
        object["status"]["loadBalancer"] = json!({"ingress": ingress});
        self.api.write_service_status(ADMIN, object).ok();
    }

    /// Keeps ServiceLB from answering a Service, until that changes.
    pub(crate) fn pass_over(&mut self, service: &Key) {
        self.observe();
        self.queue.remove(&Work::Ensure(service.clone()));
    }

    /// Has ServiceLB answer a Service now, so that its DaemonSet is older than the next one's.
    pub fn ensure_now(&mut self, service: &Key) {
        self.pass_over(service);
        self.run(Work::Ensure(service.clone()));
        self.observe();
    }

    /// Stores a DaemonSet as it is, and takes the pods that it has to be of that revision.
    pub fn import_daemon_set(&mut self, daemon_set: Typed<DaemonSet>) {
        let key = Key::of(&daemon_set.metadata);
        self.begin_rollout(daemon_set);
        self.assume_rolled_out(&key);
    }

    /// Stores a DaemonSet as it is, and leaves its pods for the controller to replace.
    pub(crate) fn begin_rollout(&mut self, daemon_set: Typed<DaemonSet>) {
        self.api.put_daemon_set(&Key::of(&daemon_set.metadata), Some(daemon_set));
        self.observe();
    }

    /// Puts a pod where it is. One that has no node waits until a port is freed.
    pub fn import_pod(
        &mut self,
        pod: &objects::Pod,
        daemon_set: Option<&Key>,
    ) -> Option<super::PodId> {
        let node = match &pod.node {
            Some(name) => Some(self.store().node_id(name)?),
            None => None,
        };
        let stored = match daemon_set.filter(|key| self.store().daemon_sets.contains_key(key)) {
            // Its controller makes a Pending pod again.
            Some(daemon_set) => self.adopt(daemon_set, &pod.key, node?)?,
            None if pod.host_ports.is_empty() => return None,
            None => {
                let spec = pod.placement.as_deref().cloned().unwrap_or_default();
                let template = Template {
                    labels: pod.labels.clone(),
                    spec,
                    host_ports: pod.host_ports.clone(),
                    service: None,
                    programs: Ok(BTreeMap::new()),
                };
                let pending = Pod::pending(pod.key.clone(), Arc::new(template), node, None);
                Pod { claims: pod.claims.clone().into(), ..pending }
            }
        };
        let id = self.add_pod(stored);
        if let Some(node) = node {
            self.bind(id, node);
        }
        Some(id)
    }

    /// What the API server answers to `kubectl create --dry-run=server`.
    pub(crate) fn dry_run(&self, object: Value) -> Result<Value, Refusal> {
        let mut request = api::request(ADMIN, object, None, None);
        request["dryRun"] = true.into();
        match self.api.policy_for(&request) {
            Some(policy) => self.api.review(policy, request).result,
            None => Ok(request["object"].take()),
        }
    }

    /// Asks a policy about a write by `user`, with lookups answered from this cluster. Nothing
    /// is stored.
    pub fn review(
        &self,
        policy: &Policy,
        user: &str,
        object: Value,
        old: Option<&Value>,
    ) -> Admission {
        self.api.review(policy, api::request(user, object, old, None))
    }
}

fn not_found(kind: &str, key: &Key) -> Refusal {
    Refusal::Invalid(format!("there is no {kind} {key}"))
}
