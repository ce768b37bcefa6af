//! The model as a [`Site`], with a Kubewarden that takes its time. Its controllers run only while
//! the steps pause.

mod fixtures;
mod kubewarden;
mod render;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde_json::{Value, json};

use self::kubewarden::Kubewarden;
use super::site::{ApiError, Certificate, Dialled, Greeting, Kind, Reply, Site, Write};
use crate::cluster::{Cluster, PodState, Refusal};
use crate::deploy::POLICY;
use crate::host::{Policy, Selector};
use crate::objects::{Distribution, Key, Node, Port, Protocol};
use crate::traffic::{Network, Outcome, Tracer};

const KUBELET: u16 = 10250;

/// A model cluster that can be installed on.
#[derive(Clone)]
pub struct Simulated {
    /// The cluster itself.
    pub cluster: Cluster,
    /// The ClusterAdmissionPolicies, by name.
    pub policies: BTreeMap<String, Value>,
    /// The pods that hold no port, by name.
    pub other_pods: BTreeMap<String, Value>,
    /// policy-server cannot pull a module whose reference contains this.
    pub unpullable_module: Option<String>,
    /// The images that each node reports having.
    pub node_images: Vec<String>,
    /// The nodes that report none of them, as one with 50 larger images does.
    pub nodes_without_images: Vec<String>,
    /// What a module runs whose reference contains the key, if not the usual policy.
    pub other_modules: BTreeMap<String, Policy>,
    /// Whether Kubewarden's controller is away.
    pub controller_is_down: bool,
    /// Whether somebody else's admission policy denies every dry run.
    pub denies_dry_runs: bool,
    /// Whether the proxies accept connections, and then fail to reach their backends.
    pub proxies_are_cut_off: bool,
    /// What every TLS port presents. Without one, they are closed.
    pub certificate: Option<Certificate>,
    /// The addresses that reach the nodes, beside their own.
    pub network: Network,
    /// The latch, and every other object that the model of the cluster has no place for.
    pub fixtures: Vec<Value>,
    /// The kinds that the API server does not know.
    pub missing_kinds: Vec<Kind>,
    /// Whether the job of a HelmChart keeps failing.
    pub helm_fails: bool,
    module: Policy,
    kubewarden: Kubewarden,
    lease: Option<Value>,
    is_settled: bool,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn key_of(object: &Value) -> Key {
    Key::new(text(&object["metadata"]["namespace"]), text(&object["metadata"]["name"]))
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Unavailable => Self::Unavailable(refusal.to_string()),
            _ => Self::Refused(refusal.to_string()),
        }
    }
}

impl Simulated {
    /// `cluster` has settled, and has no policy yet.
    pub fn new(cluster: Cluster, module: Policy) -> Self {
        Self {
            cluster,
            policies: BTreeMap::new(),
            other_pods: BTreeMap::new(),
            unpullable_module: None,
            node_images: Vec::new(),
            nodes_without_images: Vec::new(),
            other_modules: BTreeMap::new(),
            controller_is_down: false,
            denies_dry_runs: false,
            proxies_are_cut_off: false,
            certificate: None,
            network: Network::default(),
            fixtures: Vec::new(),
            missing_kinds: Vec::new(),
            helm_fails: false,
            module,
            kubewarden: Kubewarden::new(),
            lease: None,
            is_settled: true,
        }
    }

    fn objects(&self, kind: Kind) -> Vec<Value> {
        let mut objects = self.modelled(kind);
        objects.retain(|object| !self.is_a_fixture(kind, &key_of(object)));
        objects.into_iter().chain(self.fixtures(kind).cloned()).collect()
    }

    fn modelled(&self, kind: Kind) -> Vec<Value> {
        let (cluster, store) = (&self.cluster, self.cluster.store());
        match kind {
            Kind::ClusterAdmissionPolicy => self.policies.values().cloned().collect(),
            Kind::PolicyServer => self.kubewarden.policy_servers(),
            Kind::Deployment => self.kubewarden.deployments(),
            Kind::ConfigMap => self.kubewarden.config_maps(),
            Kind::Lease => self.lease.iter().cloned().map(render::versioned).collect(),
            Kind::Node => render::nodes(cluster, |node| {
                let reports = !self.nodes_without_images.iter().any(|name| name == node);
                if reports { &self.node_images } else { &[] }
            }),
            Kind::Pod => {
                let own = self.kubewarden.pods(!self.controller_is_down);
                let others = self.other_pods.values().cloned().collect();
                [render::pods(cluster), own, others, self.fixtures_pods()].concat()
            }
            Kind::Service => store.services.values().map(|it| it.json.clone()).collect(),
            Kind::ServiceAccount => {
                vec![
                    json!({"metadata": {"namespace": cluster.flavor().namespace, "name": "svclb"}}),
                ]
            }
            Kind::DaemonSet => render::daemon_sets(cluster, self.is_settled),
            Kind::ControllerRevision => render::controller_revisions(cluster),
            Kind::EndpointSlice => store.endpoints.iter().map(render::endpoint_slice).collect(),
            _ => Vec::new(),
        }
    }

    fn create_pod(&mut self, mut pod: Value) -> Value {
        let name =
            format!("{}{}", text(&pod["metadata"]["generateName"]), text(&pod["spec"]["nodeName"]));
        let status = |container: &Value| match self.cluster.can_pull(text(&container["image"])) {
            true => json!({"name": container["name"], "state": {"terminated": {"exitCode": 0}}}),
            false => render::waiting(text(&container["name"]), "ImagePullBackOff", "no such image"),
        };
        pod["status"] = json!({"containerStatuses": pod["spec"]["containers"].as_array().into_iter().flatten().map(status).collect::<Value>()});
        pod["metadata"]["name"] = name.as_str().into();
        self.other_pods.insert(name, pod.clone());
        pod
    }

    fn dry_run(&self, object: &Value) -> Result<Value, ApiError> {
        let webhook = match self.cluster.dry_run(object.clone()) {
            _ if self.denies_dry_runs => "other".into(),
            Err(Refusal::Denied(_)) => {
                format!("{}{POLICY}.kubewarden.admission", self.kubewarden.prefixes[0])
            }
            answer => return Ok(answer?),
        };
        Err(ApiError::Refused(format!("admission webhook {webhook:?} denied the request")))
    }

    fn stored(&self, kind: Kind, key: &Key) -> Result<Value, ApiError> {
        self.objects(kind).into_iter().find(|it| key_of(it) == *key).ok_or(ApiError::NotFound)
    }

    fn create(&mut self, kind: Kind, key: &Key, object: Value) -> Result<Value, ApiError> {
        match kind {
            Kind::Pod => return Ok(self.create_pod(object)),
            _ if self.stored(kind, key).is_ok() => {
                return Err(ApiError::Conflict("it exists already".into()));
            }
            Kind::Lease => self.lease = Some(object),
            Kind::ClusterAdmissionPolicy => drop(self.policies.insert(key.name.clone(), object)),
            _ => self.put_fixture(kind, key, Some(object))?,
        }
        self.stored(kind, key)
    }

    fn patch(&mut self, kind: Kind, key: &Key, patch: &Value) -> Result<Value, ApiError> {
        let stored = self.stored(kind, key)?;
        let mut object = stored.clone();
        json_patch::merge(&mut object, patch);
        if object["metadata"]["resourceVersion"] != stored["metadata"]["resourceVersion"] {
            return Err(ApiError::Conflict("the object has been modified".into()));
        }
        json_patch::merge(&mut object, &json!({"metadata": {"resourceVersion": null}}));
        match kind {
            _ if self.is_a_fixture(kind, key) => self.put_fixture(kind, key, Some(object))?,
            Kind::Node => {
                let labels = serde_json::from_value(object["metadata"]["labels"].take());
                let node = self.cluster.store().nodes.iter().find(|it| it.name == key.name);
                let node = node.cloned().ok_or(ApiError::NotFound)?;
                self.cluster.put_node(Node { labels: labels.unwrap_or_default(), ..node });
            }
            Kind::Service => self.cluster.patch_service(key, patch)?,
            Kind::DaemonSet => {
                json_patch::merge(&mut object, &json!({"status": null}));
                self.cluster.apply_daemon_set(object)?;
                self.is_settled = false;
            }
            Kind::Pod => {
                let labels = serde_json::from_value(stored["metadata"]["labels"].clone());
                let owner = Distribution::owner(&labels.unwrap_or_default());
                owner.into_iter().for_each(|(_, it)| self.cluster.on_pod_or_endpoints(it));
            }
            Kind::Lease => self.lease = Some(object),
            _ if kubewarden::server_of(&object) != kubewarden::server_of(&stored) => {
                return Err(ApiError::Refused("spec.policyServer is immutable".into()));
            }
            _ if kubewarden::monitors(&object) && !kubewarden::monitors(&stored) => {
                return Err(ApiError::Refused("spec.mode cannot go back to monitor".into()));
            }
            _ => drop(self.policies.insert(key.name.clone(), object)),
        }
        self.stored(kind, key)
    }

    fn delete(&mut self, kind: Kind, key: &Key) -> Result<Value, ApiError> {
        let stored = self.stored(kind, key)?;
        match kind {
            _ if self.is_a_fixture(kind, key) => self.put_fixture(kind, key, None)?,
            Kind::Pod if self.other_pods.remove(&key.name).is_some() => {}
            Kind::Pod => {
                self.cluster.delete_pod(key)?;
                self.is_settled = false;
            }
            Kind::Lease => self.lease = None,
            _ if stored["metadata"]["finalizers"].is_null() => {
                drop(self.policies.remove(&key.name))
            }
            // Its finalizer keeps a policy until the controller has seen this.
            _ => {
                let deleted = json!({"metadata": {"deletionTimestamp": render::SOME_TIME}});
                return self.patch(kind, key, &deleted);
            }
        }
        Ok(stored)
    }

    fn reply(&self, target: SocketAddr, greeting: Option<Greeting>) -> Reply {
        let (network, store) = (&self.network, self.cluster.store());
        let mode = network.known_kube_proxy(store).unwrap_or_default();
        let port = Port { port: target.port(), protocol: Protocol::Tcp };
        let is_a_node =
            store.nodes.iter().any(|it| !it.not_ready && it.internal.contains(&target.ip()));
        let mut reply =
            if is_a_node && port.port == KUBELET { Reply::Answered } else { Reply::Silent };
        for service in store.services.values().filter(|it| it.ports().any(|(own, _)| own == port)) {
            let (tracer, ways) =
                (Tracer::new(&self.cluster, mode, service), network.ways_in(store, service));
            for way in ways.iter().filter(|way| way.address == target.ip()) {
                let fate = tracer.follow(way, port);
                let template = self.cluster.template_of(service);
                let is_proxied =
                    fate.through_pod && template.is_some_and(|it| it.data_plane() == Some("proxy"));
                let is_cut_off = is_proxied && self.proxies_are_cut_off;
                let has_tls = is_proxied && self.certificate.is_some();
                let fails = greeting.is_some_and(|it| is_cut_off || (it.is_tls() && !has_tls));
                match fate.outcome {
                    Outcome::Served if fails => reply = Reply::Refused,
                    Outcome::Served => return Reply::Answered,
                    Outcome::Refused => reply = Reply::Refused,
                    Outcome::Dropped => {}
                }
            }
        }
        reply
    }
}

impl Site for Simulated {
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError> {
        if self.lacks(kind) {
            return Err(ApiError::NotFound);
        }
        let selector =
            Selector::parse(selector).map_err(|error| ApiError::Refused(error.to_string()))?;
        let is_selected = |object: &Value| {
            (namespace.is_empty() || object["metadata"]["namespace"] == namespace)
                && selector.matches(|key| object["metadata"]["labels"][key].as_str())
        };
        self.objects(kind).into_iter().filter(is_selected).for_each(each);
        Ok(())
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        match write {
            _ if self.lacks(kind) => Err(ApiError::NotFound),
            Write::DryRun(object) => self.dry_run(object),
            Write::Create(object) => self.create(kind, key, object.clone()),
            Write::Patch(patch) => self.patch(kind, key, patch),
            Write::Delete => self.delete(kind, key),
        }
    }

    fn log(&mut self, pod: &Key, _: &str) -> Result<String, ApiError> {
        match self.cluster.store().pods.values().find(|it| it.key == *pod).map(|it| &it.state) {
            Some(PodState::Failing(reason)) => Ok(reason.clone()),
            _ => self.kubewarden.log(&pod.name).ok_or(ApiError::NotFound),
        }
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        targets.iter().map(|it| Dialled { reply: self.reply(*it, None), from: None }).collect()
    }

    fn greet(&mut self, targets: &[(SocketAddr, Greeting)]) -> Vec<Dialled> {
        let dialled =
            |&(target, greeting)| Dialled { reply: self.reply(target, Some(greeting)), from: None };
        targets.iter().map(dialled).collect()
    }

    fn certificate(&mut self, _: SocketAddr) -> Option<Certificate> {
        self.certificate.clone()
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.cluster.settle().map_err(|error| ApiError::Refused(error.to_string()))?;
        self.is_settled = true;
        self.run_fixtures();
        self.run_kubewarden();
        Ok(())
    }
}
