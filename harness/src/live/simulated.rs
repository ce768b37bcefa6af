//! The model as a [`Site`], with a Kubewarden that takes its time. Its controllers run only while
//! the steps pause.

mod render;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde_json::{Value, json};

use super::session::{items, key_of, text};
use super::site::{ApiError, Dialled, Kind, Reply, Site, Write};
use crate::cluster::{Cluster, PodState, Refusal};
use crate::host::{Policy, Selector};
use crate::objects::{Key, Port, Protocol};
use crate::traffic::{Network, Outcome, Tracer};

/// For so long after a change, the conditions and the answers are those of the earlier policy.
const SECONDS_TO_RESTART: u32 = 3;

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
    /// What every module runs.
    module: Policy,
    seconds_to_restart: Option<u32>,
    is_settled: bool,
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
        let (policies, other_pods, unpullable_module, node_images) = Default::default();
        Self {
            cluster,
            policies,
            other_pods,
            unpullable_module,
            node_images,
            module,
            seconds_to_restart: None,
            is_settled: true,
        }
    }

    fn objects(&self, kind: Kind) -> Vec<Value> {
        match kind {
            Kind::ClusterAdmissionPolicy => self.policies.values().cloned().collect(),
            Kind::Node => render::nodes(&self.cluster, &self.node_images),
            Kind::Pod => {
                let others = self.other_pods.values().cloned().chain(self.failing_policy_server());
                render::pods(&self.cluster).into_iter().chain(others).collect()
            }
            _ => render::objects(&self.cluster, kind, self.is_settled),
        }
    }

    fn unpullable(&self) -> Option<&str> {
        let mut modules = self.policies.values().map(|it| text(&it["spec"]["module"]));
        modules.find(|module| self.unpullable_module.as_ref().is_some_and(|it| module.contains(it)))
    }

    fn failing_policy_server(&self) -> Option<Value> {
        self.unpullable().map(|_| {
            let labels = json!({"kubewarden/policy-server": "default"});
            json!({
                "metadata": {"namespace": "kubewarden", "name": "policy-server", "labels": labels},
                "status": {"containerStatuses": [render::waiting("main", "CrashLoopBackOff", "")]},
            })
        })
    }

    fn write_policy(&mut self, name: &str, policy: Option<Value>) {
        let spec = |all: &BTreeMap<String, Value>| all.get(name).map(|it| it["spec"].clone());
        let before = spec(&self.policies);
        match policy {
            Some(policy) => self.policies.insert(name.to_owned(), policy),
            None => self.policies.remove(name),
        };
        if self.policies.is_empty() {
            self.cluster.set_policy(None);
        }
        if before != spec(&self.policies) {
            self.seconds_to_restart = Some(SECONDS_TO_RESTART);
        }
    }

    fn restart_policy_server(&mut self) {
        let settings = self.policies.values().next().map(|it| it["spec"]["settings"].clone());
        let policy = settings.and_then(|settings| self.module.with_settings(settings).ok());
        if policy.is_none() || self.unpullable().is_some() {
            return;
        }
        self.cluster.set_policy(policy);
        let conditions = ["PolicyActive", "PolicyUniquelyReachable"]
            .map(|it| json!({"type": it, "status": "True"}));
        self.policies.values_mut().for_each(|it| it["status"] = json!({"conditions": conditions}));
    }

    fn create_pod(&mut self, mut pod: Value) -> Value {
        let name =
            format!("{}{}", text(&pod["metadata"]["generateName"]), text(&pod["spec"]["nodeName"]));
        let status = |container: &Value| match self.cluster.can_pull(text(&container["image"])) {
            true => json!({"name": container["name"], "state": {"terminated": {"exitCode": 0}}}),
            false => render::waiting(text(&container["name"]), "ImagePullBackOff", "no such image"),
        };
        pod["status"] = json!({"containerStatuses": items(&pod["spec"]["containers"]).iter().map(status).collect::<Value>()});
        pod["metadata"]["name"] = name.as_str().into();
        self.other_pods.insert(name, pod.clone());
        pod
    }

    fn stored(&self, kind: Kind, key: &Key) -> Result<Value, ApiError> {
        self.objects(kind).into_iter().find(|it| key_of(it) == *key).ok_or(ApiError::NotFound)
    }

    fn patch(&mut self, kind: Kind, key: &Key, patch: &Value) -> Result<Value, ApiError> {
        let mut object = self.stored(kind, key)?;
        json_patch::merge(&mut object, patch);
        match kind {
            Kind::Service => self.cluster.patch_service(key, patch)?,
            Kind::DaemonSet => {
                json_patch::merge(&mut object, &json!({"status": null}));
                self.cluster.apply_daemon_set(object)?;
            }
            _ => self.write_policy(&key.name, Some(object)),
        }
        self.stored(kind, key)
    }

    fn reply(&self, target: SocketAddr) -> Reply {
        let (network, store) = (Network::default(), self.cluster.store());
        let port = Port { port: target.port(), protocol: Protocol::Tcp };
        let mut reply = Reply::Silent;
        for service in store.services.values().filter(|it| it.ports().any(|(own, _)| own == port)) {
            let tracer = Tracer::new(
                &self.cluster,
                network.known_kube_proxy(store).unwrap_or_default(),
                service,
            );
            for way in
                network.ways_in(store, service).iter().filter(|way| way.address == target.ip())
            {
                match tracer.follow(way, port).outcome {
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
        self.is_settled &= !matches!(
            (kind, write),
            (Kind::DaemonSet, Write::Patch(_)) | (Kind::Pod, Write::Delete)
        );
        match (kind, write) {
            (_, Write::DryRun(object)) => return Ok(self.cluster.dry_run(object.clone())?),
            (_, Write::Patch(patch)) => return self.patch(kind, key, patch),
            (Kind::Pod, Write::Create(pod)) => return Ok(self.create_pod(pod.clone())),
            (Kind::Pod, Write::Delete) if self.other_pods.remove(&key.name).is_some() => {}
            (Kind::Pod, Write::Delete) => self.cluster.delete_pod(key)?,
            (_, Write::Create(policy)) => self.write_policy(&key.name, Some(policy.clone())),
            (_, Write::Delete) => self.write_policy(&key.name, None),
        }
        Ok(Value::Null)
    }

    fn log(&mut self, pod: &Key, _: &str) -> Result<String, ApiError> {
        let state =
            self.cluster.store().pods.values().find(|it| it.key == *pod).map(|it| &it.state);
        match (state, self.unpullable()) {
            (Some(PodState::Failing(reason)), _) => Ok(reason.clone()),
            (None, Some(module)) => Ok(format!("cannot fetch {module}")),
            _ => Err(ApiError::NotFound),
        }
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        targets.iter().map(|target| Dialled { reply: self.reply(*target), from: None }).collect()
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.cluster.settle().map_err(|error| ApiError::Refused(error.to_string()))?;
        self.is_settled = true;
        self.seconds_to_restart = self.seconds_to_restart.and_then(|it| it.checked_sub(1));
        if self.seconds_to_restart == Some(0) {
            self.restart_policy_server();
        }
        Ok(())
    }
}
