//! The model as a cluster to install on, with faults and other people's writes at any moment.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, Flavor, Pace, PodState};
use svclb_harness::host::{Linked, Policy};
use svclb_harness::live::{
    self, ApiError, Certificate, Dialled, Greeting, Install, Kind, NodeError, Operator, Outcome,
    Reply, Scope, Session, Simulated, Site, Task, Write,
};
use svclb_harness::objects::{Endpoints, Key, Node, Service};
use svclb_harness::text::Page;
use svclb_harness::traffic::Network;

use super::machines::Machines;
use super::plans::balancer;
use super::{annotated, assert_mentions, assert_same, merged};

const TARGETS: [&str; 4] = ["192.0.2.11:80", "192.0.2.11:53", "192.0.2.12:80", "192.0.2.12:53"];

/// The model, behind a connection that can fail.
#[derive(Clone)]
pub struct Lab {
    pub site: Simulated,
    /// How many requests and pauses there have been.
    pub steps: usize,
    /// At which of them the connection fails, and how.
    pub fault: Option<(usize, ApiError)>,
    /// The fewest Ready pods that `dns` or `web` has had.
    pub fewest_pods: usize,
    pub said: String,
    pub registry: &'static str,
    /// What somebody else does before each request. It says whether it is done.
    pub meanwhile: Option<fn(&mut Simulated) -> bool>,
    /// What they wait for before they begin.
    pub once: fn(&Simulated) -> bool,
    /// A kind of which the cluster has no object.
    pub hidden: Option<Kind>,
    /// From which step on the policy's lookups fail.
    pub lookups_fail_at: Option<usize>,
    /// The steps that are a write, other than a renewal of the Lease.
    pub writes: Vec<usize>,
    /// Whether [`Self::assert_closed`] is checked after every write and every second.
    pub stays_closed: bool,
    pub machines: Machines,
    /// How much an install takes on.
    pub scope: Scope,
}

struct Person(String, bool);

impl Operator for Person {
    fn show(&mut self, page: &Page) {
        self.0 += &page.to_string();
    }

    fn agrees(&mut self, _: &str) -> Result<bool, String> {
        Ok(self.1)
    }
}

impl Site for Lab {
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError> {
        self.step(false)?;
        if self.hidden == Some(kind) {
            Ok(())
        } else {
            self.site.list(kind, namespace, selector, each)
        }
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        let is_renewal = matches!(write, Write::Patch(it) if it["kind"] == "Lease");
        self.writes.extend((!is_renewal).then_some(self.steps));
        self.step(false)?;
        let written = self.site.write(kind, key, write);
        if self.stays_closed {
            self.assert_closed();
        }
        written
    }

    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError> {
        self.site.log(pod, container)
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        self.site.dial(targets)
    }

    fn greet(&mut self, targets: &[(SocketAddr, Greeting)]) -> Vec<Dialled> {
        self.site.greet(targets)
    }

    fn certificate(&mut self, target: SocketAddr) -> Option<Certificate> {
        self.site.certificate(target)
    }

    fn on_node(&mut self, node: &Node, task: Task<'_>) -> Result<String, NodeError> {
        self.writes.push(self.steps);
        self.step(false).map_err(|error| NodeError::Failed(error.to_string()))?;
        self.machines.run(&mut self.site, &node.name, task)
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.step(true)?;
        self.site.pause()?;
        if self.stays_closed {
            self.assert_closed();
        }
        let cluster = &self.site.cluster;
        let ready = |name: &str| {
            let pods = cluster.pods_of(&cluster.store().services[&name.into()]);
            pods.filter(|pod| pod.state == PodState::Ready).count()
        };
        self.fewest_pods = self.fewest_pods.min(ready("dns")).min(ready("web"));
        Ok(())
    }
}

pub fn linked(settings: &Value) -> Policy {
    Policy::new(Arc::new(Linked), settings.clone()).unwrap()
}

pub fn node(number: u8) -> Node {
    let internal = vec![format!("192.0.2.1{number}").parse().unwrap()];
    Node { name: format!("node{number}"), internal, ..Node::default() }
}

impl Lab {
    /// Two nodes and two Services, on klipper-lb.
    pub fn new() -> Self {
        let mut cluster = Cluster::new(Flavor::default(), Pace::Stepwise);
        [1, 2].into_iter().for_each(|number| cluster.put_node(node(number)));
        let dns = json!({"ports": [{"name": "udp", "port": 53, "protocol": "UDP"}, {"name": "tcp", "port": 53}]});
        for (name, spec) in [("dns", dns), ("web", json!({}))] {
            cluster.apply_service(&Service::new(balancer(name, spec)).unwrap()).unwrap();
            cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
        }
        cluster.settle().unwrap();
        let site = Simulated::new(cluster, linked(&json!({})));
        Self {
            site,
            steps: 0,
            fault: None,
            fewest_pods: 2,
            said: String::new(),
            registry: "r.example/policies",
            meanwhile: None,
            once: |_| true,
            hidden: None,
            lookups_fail_at: None,
            writes: Vec::new(),
            stays_closed: false,
            machines: Machines::default(),
            scope: Scope::default(),
        }
    }

    pub fn with(settings: Option<&Value>) -> Self {
        let mut lab = Self::new();
        if let Some(settings) = settings {
            assert_eq!(lab.install(settings).unwrap(), Outcome::Done, "{}", lab.said);
        }
        lab.afresh()
    }

    /// With these settings over [`guarding`], and three more Services: `ssh` on an address that it
    /// chose, `pooled` on one of the pool's, and `secure` with TLS.
    pub fn guarded(settings: Value) -> Self {
        let mut lab = Self::with(Some(&merged(guarding(), settings)));
        lab.add_guarded_services();
        lab.wait(2);
        Self { stays_closed: true, ..lab.afresh() }
    }

    pub fn add_guarded_services(&mut self) {
        let extra = ["192.0.2.111", "192.0.2.240"].map(|it| format!("node1={it}").parse().unwrap());
        self.site.network.extra_addresses = extra.into();
        let expires = SystemTime::now() + Duration::from_secs(1 << 20);
        self.site.certificate = Some(Certificate::new(Vec::new(), expires));
        add(&mut self.site, "ssh", 22, &[("addresses", "192.0.2.111")]);
        add(&mut self.site, "pooled", 8080, &[("addresses", "pool")]);
        add(&mut self.site, "secure", 443, &[("addresses", "nodes"), ("tls-ports", "443")]);
    }

    /// From now on, an install is the one command: with this module in the cluster, and the nodes.
    pub fn in_cluster(mut self, module: &str) -> Self {
        (self.scope.in_cluster, self.scope.nodes) = (Some(module.into()), true);
        self.machines.within_reach = vec!["node1", "node2"];
        self
    }

    pub fn afresh(self) -> Self {
        Self { steps: 0, said: String::new(), writes: Vec::new(), ..self }
    }

    /// Invariant 10, for the Services of [`Self::guarded`]: in their DaemonSets, pods, statuses
    /// and traffic.
    #[track_caller]
    pub fn assert_closed(&mut self) {
        let (cluster, step) = (&self.site.cluster, self.steps);
        for (name, own) in [("ssh", "192.0.2.111"), ("pooled", "192.0.2.240"), ("secure", "")] {
            let Some(service) = cluster.store().services.get(&name.into()) else { continue };
            for entry in service.ingress() {
                let is_closed = match own {
                    "" => entry.ip_mode.as_deref() == Some("Proxy"),
                    own => entry.ip.as_deref() == Some(own),
                };
                assert!(is_closed, "{name} lists {entry:?} at step {step}");
            }
            let pods = cluster.pods_of(service).map(|pod| &pod.template);
            for template in pods.chain(cluster.template_of(service)) {
                let mut volumes = template.spec.volumes.iter().flatten();
                let is_closed = match own.parse() {
                    Ok(own) => template.addresses() == [own].into(),
                    Err(_) => volumes.any(|volume| volume.secret.is_some()),
                };
                assert!(is_closed || template.answers_nowhere(), "{name} is open at step {step}");
            }
        }
        let others = ["192.0.2.11:22", "192.0.2.12:22", "192.0.2.11:8080", "192.0.2.111:8080"];
        let dialled = self.site.dial(&others.map(|it| it.parse().unwrap()));
        assert!(dialled.iter().all(|it| it.reply != Reply::Answered), "step {step}: {dialled:?}");
    }

    /// A refusal happens once, a lost connection lasts, and Ctrl-C is noticed at the next pause.
    fn step(&mut self, is_pause: bool) -> Result<(), ApiError> {
        self.steps += 1;
        if self.lookups_fail_at.take_if(|at| self.steps > *at).is_some() {
            self.site.cluster.set_lookups_fail(true);
        }
        self.meanwhile.take_if(|act| (self.once)(&self.site) && act(&mut self.site));
        match self.fault.clone().filter(|(at, _)| self.steps > *at) {
            Some((_, error @ ApiError::Unreachable(_))) if !is_pause => Err(error),
            Some((_, error)) if is_pause == (error == ApiError::Interrupted) => {
                self.fault = None;
                Err(error)
            }
            _ => Ok(()),
        }
    }

    pub fn run<T>(&mut self, agrees: bool, command: impl FnOnce(&mut Session<'_>) -> T) -> T {
        let mut person = Person(String::new(), agrees);
        let result = command(&mut Session::new(self, &mut person, Duration::from_secs(20)));
        self.said += &person.0;
        result
    }

    pub fn installing<T>(
        &mut self,
        settings: &Value,
        agrees: bool,
        command: impl FnOnce(Install<'_>, &mut Session<'_>) -> T,
    ) -> T {
        let install = Install {
            registry: self.registry,
            policy: &linked(settings),
            has_settings: !settings.is_null(),
            policy_server: None,
            network: &Network::default(),
            prepull: true,
            allow_lost_paths: false,
        };
        self.run(agrees, |session| command(install, session))
    }

    pub fn install(&mut self, settings: &Value) -> Result<Outcome> {
        let scope = self.scope.clone();
        self.installing(settings, true, |install, session| install.run_in(session, &scope))
    }

    /// With `--allow-lost-paths`.
    pub fn install_despite_losses(&mut self, settings: &Value) -> Result<Outcome> {
        self.installing(settings, true, |install, session| {
            Install { allow_lost_paths: true, ..install }.run(session)
        })
    }

    pub fn uninstall(&mut self) -> Result<Outcome> {
        self.run(true, live::uninstall)
    }

    /// The number of broken checks, and the report.
    pub fn verify(&mut self) -> (usize, String) {
        let found = self
            .run(true, |session| live::verify(session, &linked(&json!({})), &Network::default()))
            .unwrap();
        (found.broken, found.report().to_string())
    }

    pub fn service(&self, name: &str) -> &Service {
        &self.site.cluster.store().services[&name.into()]
    }

    pub fn answers(&mut self, target: &str) -> bool {
        self.site.dial(&[target.parse().unwrap()])[0].reply == Reply::Answered
    }

    /// Gives each node the command line of a k3s server with these flags.
    pub fn start_k3s_with(&mut self, flags: &str) {
        for node in self.site.cluster.store().nodes.clone() {
            let args = ["server"].into_iter().chain(flags.split([' ', '='])).map(String::from);
            self.site.cluster.put_node(Node { args: args.collect(), ..node });
        }
        self.site.cluster.set_servicelb_off(flags.contains("--disable=servicelb"));
        self.wait(2);
    }

    pub fn wait(&mut self, seconds: u32) {
        (0..seconds).for_each(|_| self.pause().unwrap());
    }

    pub fn listed(&mut self, kind: Kind) -> Vec<Value> {
        let mut all = Vec::new();
        self.site.list(kind, "", "", &mut |object| all.push(object)).unwrap();
        all
    }

    pub fn patch(&mut self, kind: Kind, key: &Key, patch: Value) {
        self.site.write(kind, key, Write::Patch(&patch)).unwrap();
    }

    pub fn patch_policies(&mut self, patch: Value) {
        self.site.policies.values_mut().for_each(|policy| json_patch::merge(policy, &patch));
    }

    #[track_caller]
    pub fn assert_done(&mut self, command: impl FnOnce(&mut Self) -> Result<Outcome>) {
        assert_eq!(command(self).unwrap(), Outcome::Done, "{}", self.said);
    }

    /// The command refuses or backs out with these words, and leaves all as it was.
    #[track_caller]
    pub fn assert_undone(
        &mut self,
        words: &[&str],
        command: impl FnOnce(&mut Self) -> Result<Outcome>,
    ) {
        let before = self.state();
        let outcome = command(self);
        assert_mentions(format!("{outcome:?}\n{}", self.said), &[&["Ok("], words].concat());
        assert_same(&before, &self.state());
        assert!(self.listed(Kind::Lease).iter().all(|it| it["metadata"]["name"] != "svclb-policy"));
    }

    /// All that a run may have changed, once the controllers have caught up.
    pub fn state(&mut self) -> Value {
        self.fault = None;
        self.wait(5);
        let mut fixtures = self.site.fixtures.clone();
        // Each run makes a key of its own, and a Lease says when it was renewed.
        fixtures.iter_mut().for_each(|it| {
            json_patch::merge(it, &json!({"data": null, "spec": {"renewTime": null}}))
        });
        fixtures.sort_by_key(Value::to_string);
        let mut listed = |kind: Kind, part: fn(&Value) -> Value| {
            let mut all = Vec::new();
            let namespace = if kind == Kind::Pod { "kube-system" } else { "" };
            self.site.list(kind, namespace, "", &mut |object| all.push(part(&object))).ok();
            all.sort_by_key(Value::to_string);
            all
        };
        json!({
            "fixtures": fixtures,
            "machines": format!("{:?}", self.machines.installed),
            "nodes": listed(Kind::Node, marks),
            "policies": listed(Kind::ClusterAdmissionPolicy, |it| json!([marks(it), it["spec"]])),
            "services": listed(Kind::Service, |it| json!([marks(it), it["status"]])),
            "daemonSets": listed(Kind::DaemonSet, |it| json!([marks(it), it["spec"]])),
            "pods": listed(Kind::Pod, |it| json!([it["spec"], it["status"]["conditions"]])),
        })
    }

    pub fn serves(&mut self) -> bool {
        self.state();
        self.dial(&TARGETS.map(|it| it.parse().unwrap()))
            .iter()
            .all(|it| it.reply == Reply::Answered)
    }
}

pub fn hardened() -> Value {
    json!({"harden": true, "ipMode": "Proxy", "serviceLabels": {"team": "net"}})
}

pub fn direct() -> Value {
    json!({"dataPlane": "direct"})
}

/// Grants what the Services of [`Lab::guarded`] ask for.
pub fn guarding() -> Value {
    json!({"addressCidrs": ["192.0.2.111/32"], "addressPool": ["192.0.2.240"], "certificates": {"*/secure": "tls"}})
}

/// Creates a Service with a backend. The annotations are without their prefix.
pub fn add(site: &mut Simulated, name: &str, port: u16, annotations: &[(&str, &str)]) {
    let service = annotated(balancer(name, json!({"ports": [{"port": port}]})), annotations);
    site.cluster.apply_service(&Service::new(service).unwrap()).unwrap();
    site.cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
}

/// An object's labels and annotations, but for the label which says that lookups fail.
fn marks(object: &Value) -> Value {
    let labels = merged(object["metadata"]["labels"].clone(), json!({"svclb-policy/lookup": null}));
    json!([labels, merged(object["metadata"]["annotations"].clone(), json!({}))])
}
