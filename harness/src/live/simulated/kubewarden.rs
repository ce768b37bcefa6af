//! Kubewarden's controller and policy-server's pods, a second at a time.
//!
//! It has the habits that mislead an installer. Each change of a policy starts a pod, which pulls
//! every module. A replaced pod ignores SIGTERM, answers until it is killed, and then looks like a
//! crash. The conditions stay true until the controller has looked, and stay false while any pod
//! with the server's labels is not current and Ready.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::{Simulated, render, text};
use crate::deploy::POLICY;
use crate::host::Policy;

const NAMESPACE: &str = "kubewarden";
const SERVER_LABEL: &str = "kubewarden/policy-server";
const SECONDS_TO_START: u32 = 2;
const SECONDS_TO_EXIT: u32 = 4;

/// The module and the settings of each policy, by its name.
type Config = BTreeMap<String, Value>;
/// What a module runs, if the registry has it.
type Pull<'a> = &'a dyn Fn(&str) -> Option<Policy>;

#[derive(Clone)]
pub struct Kubewarden {
    servers: BTreeMap<String, Server>,
    /// The policies that the API server knows of.
    webhooks: BTreeSet<String>,
    /// Whether there is a webhook, and the version of the pod that answers it.
    admission: (bool, Option<u32>),
    pub prefixes: &'static [&'static str],
    pub is_installed: bool,
}

#[derive(Clone)]
struct Server {
    config: Config,
    version: u32,
    pods: Vec<Pod>,
}

#[derive(Clone)]
struct Pod {
    version: u32,
    state: State,
    log: String,
    /// Once it has been deleted, the seconds until it is gone.
    exits_in: Option<u32>,
}

#[derive(Clone)]
enum State {
    Starting { seconds: u32 },
    Ready(BTreeMap<String, Policy>),
    Crashing,
}

pub fn server_of(policy: &Value) -> &str {
    policy["spec"]["policyServer"].as_str().unwrap_or("default")
}

pub fn monitors(policy: &Value) -> bool {
    policy["spec"]["mode"] == "monitor"
}

fn controller_metadata() -> Value {
    let labels = json!({"app.kubernetes.io/part-of": "kubewarden", "app.kubernetes.io/component": "controller"});
    json!({"namespace": NAMESPACE, "name": "controller", "labels": labels})
}

impl Simulated {
    /// Adds a PolicyServer beside `default`.
    pub fn add_policy_server(&mut self, name: &str) {
        self.kubewarden.servers.insert(name.into(), Server::new());
    }

    /// Every pod of policy-server starts afresh, from the ConfigMap as it is now.
    pub fn restart_policy_server(&mut self) {
        for pod in self.kubewarden.servers.values_mut().flat_map(|server| &mut server.pods) {
            pod.state = State::Starting { seconds: SECONDS_TO_START };
        }
    }

    /// What Kubewarden puts before a policy's name: in its webhook's, and then in any alias.
    pub fn set_name_prefixes(&mut self, prefixes: &'static [&'static str]) {
        self.kubewarden.prefixes = prefixes;
    }

    /// `helm uninstall`, which leaves the policies without webhooks, finalizers or a controller.
    pub fn uninstall_kubewarden(&mut self) {
        self.kubewarden.servers.clear();
        self.kubewarden.webhooks.clear();
        (self.kubewarden.is_installed, self.controller_is_down) = (false, true);
        self.policies.values_mut().for_each(|it| it["metadata"]["finalizers"] = Value::Null);
    }

    /// One second of it.
    pub(super) fn run_kubewarden(&mut self) {
        let served = self.served_digests();
        let pull = |module: &str| {
            if module.split_once("@sha256:").is_some_and(|it| !served.iter().any(|own| own == it.1))
            {
                return None;
            }
            let other = self.other_modules.iter().find(|(part, _)| module.contains(*part));
            let is_there = self.unpullable_module.as_ref().is_none_or(|it| !module.contains(it));
            is_there.then(|| other.map_or(&self.module, |(_, policy)| policy).clone())
        };
        self.kubewarden.servers.values_mut().for_each(|server| server.run_pods(&pull));
        if !self.controller_is_down {
            self.reconcile();
        }
        let Kubewarden { servers, webhooks, admission, .. } = &mut self.kubewarden;
        let server = self.policies.get(POLICY).and_then(|it| servers.get(server_of(it)));
        let answering = server.and_then(|server| server.pods.iter().find_map(Pod::policy));
        let protects =
            webhooks.contains(POLICY) && !self.policies.get(POLICY).is_some_and(monitors);
        let now = (protects, answering.map(|(version, _)| version));
        if now != std::mem::replace(admission, now) {
            match (now.0, answering) {
                (false, _) => self.cluster.set_policy(None),
                (true, Some((_, policy))) => self.cluster.set_policy(Some(policy.clone())),
                (true, None) => self.cluster.set_policy_down(true),
            }
        }
    }

    fn reconcile(&mut self) {
        let Kubewarden { servers, webhooks, .. } = &mut self.kubewarden;
        self.policies.retain(|_, policy| policy["metadata"]["deletionTimestamp"].is_null());
        webhooks.retain(|name| self.policies.contains_key(name));
        for (name, server) in servers {
            let own = self.policies.iter_mut().filter(|(_, policy)| server_of(policy) == name);
            let own: Vec<(&String, &mut Value)> = own.collect();
            let wanted = own.iter().map(|(name, policy)| ((*name).clone(), entry(policy)));
            server.follow(wanted.collect());

            let mut others = self.other_pods.values();
            let has_strays = others.any(|pod| pod["metadata"]["labels"][SERVER_LABEL] == **name);
            for (name, policy) in own {
                let is_active =
                    !has_strays && server.is_settled() && server.config.contains_key(name);
                let conditions = ["PolicyActive", "PolicyUniquelyReachable"];
                policy["metadata"]["finalizers"] = json!(["kubewarden.io/finalizer"]);
                policy["status"] =
                    json!({"conditions": conditions.map(|it| render::condition(it, is_active))});
                webhooks.extend(is_active.then(|| name.clone()));
            }
        }
    }
}

impl Kubewarden {
    pub fn new() -> Self {
        let servers = [("default".into(), Server::new())].into();
        Self {
            servers,
            webhooks: BTreeSet::new(),
            admission: (false, None),
            prefixes: &["kw.cap."],
            is_installed: true,
        }
    }

    /// A new one has no pod until it has a policy.
    pub fn ensure_server(&mut self, name: &str) {
        self.servers.entry(name.into()).or_insert(Server { pods: Vec::new(), ..Server::new() });
    }

    pub fn remove_server(&mut self, name: &str) {
        self.servers.remove(name);
    }

    pub fn deployments(&self) -> Vec<Value> {
        let image = "ghcr.io/kubewarden/adm-controller/controller:v1.37.2";
        let pod = json!({"containers": [{"name": "controller", "image": image}]});
        let spec = json!({"selector": {}, "template": {"spec": pod}});
        Vec::from_iter(
            self.is_installed.then(|| json!({"metadata": controller_metadata(), "spec": spec})),
        )
    }

    pub fn policy_servers(&self) -> Vec<Value> {
        self.servers.keys().map(|name| json!({"metadata": {"name": name}})).collect()
    }

    pub fn config_maps(&self) -> Vec<Value> {
        let config_map = |(name, server): (&String, &Server)| {
            let keyed = |prefix| {
                server.config.iter().map(move |(name, it)| (format!("{prefix}{name}"), it.clone()))
            };
            let entries: Value = self.prefixes.iter().flat_map(keyed).collect();
            json!({
                "metadata": {
                    "namespace": NAMESPACE,
                    "name": format!("policy-server-{name}"),
                    "labels": {SERVER_LABEL: name},
                    "resourceVersion": server.version.to_string(),
                },
                "data": {"policies.yml": entries.to_string()},
            })
        };
        self.servers.iter().map(config_map).collect()
    }

    fn server_pods(&self) -> impl Iterator<Item = (&str, &Pod)> {
        self.servers.iter().flat_map(|(name, it)| it.pods.iter().map(|pod| (name.as_str(), pod)))
    }

    pub fn pods(&self, has_controller: bool) -> Vec<Value> {
        let controller = json!({
            "metadata": controller_metadata(),
            "status": {"conditions": [render::condition("Ready", has_controller)]},
        });
        let servers = self.server_pods().map(|(server, pod)| pod.render(server));
        servers.chain(self.is_installed.then_some(controller)).collect()
    }

    pub fn log(&self, name: &str) -> Option<String> {
        let (_, pod) = self.server_pods().find(|(server, pod)| pod.name(server) == name)?;
        Some(pod.log.clone())
    }
}

fn entry(policy: &Value) -> Value {
    let name = json!({"Namespace": "", "Name": policy["metadata"]["name"]});
    let spec = &policy["spec"];
    json!({"namespacedName": name, "module": spec["module"], "settings": spec["settings"], "policyMode": spec["mode"]})
}

impl Server {
    fn new() -> Self {
        let pod = Pod { state: State::Ready(BTreeMap::new()), ..Pod::starting(1) };
        Self { config: Config::new(), version: 1, pods: vec![pod] }
    }

    /// Takes one policy's change at a time, so that two changes start two pods.
    fn follow(&mut self, wanted: Config) {
        let mut names = wanted.keys().chain(self.config.keys());
        let Some(name) = names.find(|it| wanted.get(*it) != self.config.get(*it)).cloned() else {
            return;
        };
        match wanted.get(&name) {
            Some(entry) => self.config.insert(name, entry.clone()),
            None => self.config.remove(&name),
        };
        self.version += 1;
        self.pods.iter_mut().filter(|pod| !pod.is_ready()).for_each(Pod::delete);
        self.pods.push(Pod::starting(self.version));
    }

    fn run_pods(&mut self, pull: Pull<'_>) {
        self.pods.retain(|pod| pod.exits_in != Some(0));
        self.pods.iter_mut().for_each(|pod| pod.run(&self.config, pull));
        if let [replaced @ .., newest] = &mut self.pods[..]
            && newest.is_ready()
        {
            replaced.iter_mut().for_each(Pod::delete);
        }
    }

    fn is_settled(&self) -> bool {
        self.pods.iter().all(|pod| pod.version == self.version && pod.is_ready())
    }
}

impl Pod {
    fn starting(version: u32) -> Self {
        let state = State::Starting { seconds: SECONDS_TO_START };
        Self { version, state, log: String::new(), exits_in: None }
    }

    fn name(&self, server: &str) -> String {
        format!("policy-server-{server}-{}", self.version)
    }

    fn delete(&mut self) {
        self.exits_in.get_or_insert(SECONDS_TO_EXIT);
    }

    fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready(_)) && self.exits_in != Some(0)
    }

    fn policy(&self) -> Option<(u32, &Policy)> {
        let State::Ready(loaded) = &self.state else { return None };
        Some((self.version, loaded.get(POLICY).filter(|_| self.is_ready())?))
    }

    /// Every pod mounts the same ConfigMap, whichever version it was made for.
    fn run(&mut self, config: &Config, pull: Pull<'_>) {
        self.exits_in = self.exits_in.map(|seconds| seconds - 1);
        match &mut self.state {
            State::Ready(_) => {}
            State::Starting { seconds: seconds @ 2.. } => *seconds -= 1,
            State::Starting { .. } | State::Crashing => self.load(config, pull),
        }
    }

    fn load(&mut self, config: &Config, pull: Pull<'_>) {
        let mut loaded = BTreeMap::new();
        for (name, entry) in config {
            let module = text(&entry["module"]);
            let policy = pull(module).map(|it| it.with_settings(entry["settings"].clone()));
            let Some(Ok(policy)) = policy else {
                self.log = format!("Error while downloading policy {name} from {module}");
                self.state = State::Crashing;
                return;
            };
            self.log = format!("policy download: {module}");
            loaded.insert(name.clone(), policy);
        }
        self.state = State::Ready(loaded);
    }

    fn render(&self, server: &str) -> Value {
        let container = match (&self.state, self.exits_in) {
            (_, Some(0)) => json!({"name": "main", "state": {"terminated": {"exitCode": 137}}}),
            (State::Crashing, _) => render::waiting("main", "CrashLoopBackOff", ""),
            _ => json!({"name": "main", "state": {"running": {}}}),
        };
        json!({
            "metadata": {
                "namespace": NAMESPACE,
                "name": self.name(server),
                "labels": {SERVER_LABEL: server, "kubewarden/config-version": self.version.to_string()},
                "deletionTimestamp": self.exits_in.map(|_| render::SOME_TIME),
            },
            "status": {"conditions": [render::condition("Ready", self.is_ready())], "containerStatuses": [container]},
        })
    }
}
