//! `install`, `verify` and `uninstall` against the model, with a fault at each of their steps.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rstest::rstest;
use serde_json::{Value, json};
use svclb_harness::cluster::{Cluster, Flavor, Pace, PodState};
use svclb_harness::host::{Linked, Policy};
use svclb_harness::live::{
    self, ApiError, Dialled, Install, Kind, Operator, Outcome, Reply, Session, Simulated, Site,
    Write,
};
use svclb_harness::objects::{Endpoints, Key, Node, Service};
use svclb_harness::text::Page;
use svclb_harness::traffic::Network;

use crate::support::plans::balancer;
use crate::support::*;

const TARGETS: [&str; 4] = ["192.0.2.11:80", "192.0.2.11:53", "192.0.2.12:80", "192.0.2.12:53"];

/// The model, behind a connection that can fail.
#[derive(Clone)]
struct Lab {
    site: Simulated,
    /// How many requests and pauses there have been.
    steps: usize,
    /// At which of them the connection fails, and how.
    fault: Option<(usize, ApiError)>,
    /// The fewest Ready pods that a Service has had.
    fewest_pods: usize,
    said: String,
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
        self.site.list(kind, namespace, selector, each)
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        self.step(false)?;
        self.site.write(kind, key, write)
    }

    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError> {
        self.site.log(pod, container)
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        self.site.dial(targets)
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.step(true)?;
        self.site.pause()?;
        let cluster = &self.site.cluster;
        let ready = |service: &Arc<Service>| {
            cluster.pods_of(service).filter(|pod| pod.state == PodState::Ready).count()
        };
        self.fewest_pods =
            cluster.store().services.values().map(ready).fold(self.fewest_pods, usize::min);
        Ok(())
    }
}

fn linked(settings: &Value) -> Policy {
    Policy::new(Arc::new(Linked), settings.clone()).unwrap()
}

fn node(number: u8) -> Node {
    let internal = vec![format!("192.0.2.1{number}").parse().unwrap()];
    Node { name: format!("node{number}"), internal, ..Node::default() }
}

impl Lab {
    /// Two nodes and two Services, on klipper-lb.
    fn new() -> Self {
        let mut cluster = Cluster::new(Flavor::default(), Pace::Stepwise);
        [1, 2].into_iter().for_each(|number| cluster.put_node(node(number)));
        let dns = json!({"ports": [{"name": "udp", "port": 53, "protocol": "UDP"}, {"name": "tcp", "port": 53}]});
        for (name, spec) in [("dns", dns), ("web", json!({}))] {
            cluster.apply_service(&Service::new(balancer(name, spec)).unwrap()).unwrap();
            cluster.set_endpoints(&name.into(), Endpoints::on(["node1"]));
        }
        cluster.settle().unwrap();
        let site = Simulated::new(cluster, linked(&json!({})));
        Self { site, steps: 0, fault: None, fewest_pods: 2, said: String::new() }
    }

    fn with(settings: Option<&Value>) -> Self {
        let mut lab = Self::new();
        if let Some(settings) = settings {
            assert_eq!(lab.install(settings).unwrap(), Outcome::Done, "{}", lab.said);
        }
        Self { steps: 0, said: String::new(), ..lab }
    }

    /// A refusal happens once, a lost connection lasts, and Ctrl-C is noticed at the next pause.
    fn step(&mut self, is_pause: bool) -> Result<(), ApiError> {
        self.steps += 1;
        match self.fault.clone().filter(|(at, _)| self.steps > *at) {
            Some((_, error @ ApiError::Unreachable(_))) if !is_pause => Err(error),
            Some((_, error)) if is_pause == (error == ApiError::Interrupted) => {
                self.fault = None;
                Err(error)
            }
            _ => Ok(()),
        }
    }

    fn run<T>(&mut self, agrees: bool, command: impl FnOnce(&mut Session<'_>) -> T) -> T {
        let mut person = Person(String::new(), agrees);
        let result = command(&mut Session::new(self, &mut person, Duration::from_secs(20)));
        self.said += &person.0;
        result
    }

    fn installing<T>(
        &mut self,
        settings: &Value,
        agrees: bool,
        command: impl FnOnce(Install<'_>, &mut Session<'_>) -> T,
    ) -> T {
        let install = Install {
            registry: "r.example/policies",
            policy: &linked(settings),
            has_settings: !settings.is_null(),
            policy_server: None,
            network: &Network::default(),
            prepull: true,
            allow_lost_paths: false,
        };
        self.run(agrees, |session| command(install, session))
    }

    fn install(&mut self, settings: &Value) -> Result<Outcome> {
        self.installing(settings, true, |install, session| install.run(session))
    }

    fn uninstall(&mut self) -> Result<Outcome> {
        self.run(true, live::uninstall)
    }

    /// The number of broken checks, and the report.
    fn verify(&mut self) -> (usize, String) {
        let found = self
            .run(true, |session| live::verify(session, &linked(&json!({})), &Network::default()))
            .unwrap();
        (found.broken, found.report().to_string())
    }

    /// All that a run may have changed, once the controllers have caught up.
    fn state(&mut self) -> Value {
        self.fault = None;
        (0..5).for_each(|_| self.pause().unwrap());
        let mut listed = |kind: Kind, part: fn(&Value) -> Value| {
            let mut all = Vec::new();
            self.site.list(kind, "", "", &mut |object| all.push(part(&object))).unwrap();
            all.sort_by_key(Value::to_string);
            all
        };
        json!({
            "policies": listed(Kind::ClusterAdmissionPolicy, |it| it["spec"].clone()),
            "services": listed(Kind::Service, |it| json!([it["metadata"]["labels"], it["status"]])),
            "daemonSets": listed(Kind::DaemonSet, |it| json!([it["metadata"]["labels"], it["spec"]])),
            "pods": listed(Kind::Pod, |it| json!([it["spec"], it["status"]["conditions"]])),
        })
    }

    fn serves(&mut self) -> bool {
        self.state();
        self.dial(&TARGETS.map(|it| it.parse().unwrap()))
            .iter()
            .all(|it| it.reply == Reply::Answered)
    }
}

fn hardened() -> Value {
    json!({"harden": true, "ipMode": "Proxy", "serviceLabels": {"team": "net"}})
}

fn faults() -> [ApiError; 3] {
    [ApiError::Refused("no".into()), ApiError::Unreachable("gone".into()), ApiError::Interrupted]
}

#[rstest]
#[case::proxy(json!({}))]
#[case::hardened(hardened())]
#[case::klipper(json!({"dataPlane": "klipper"}))]
#[case::reserve(json!({"dataPlane": "reserve", "harden": true}))]
fn uninstalling_leaves_what_was_there_before_installing(#[case] settings: Value) {
    let mut lab = Lab::new();
    let before = lab.state();
    let outcome = lab.installing(&settings, true, |install, session| {
        Install { allow_lost_paths: true, ..install }.run(session)
    });
    assert_eq!(outcome.unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(
        &lab.said,
        &["Converting default/dns (1 of 2)", "It answers as before, on 2 paths"],
    );
    let (broken, report) = lab.verify();
    assert_eq!(broken, 0, "{report}");
    assert_mentions(report, &["served: 192.0.2.11:80", "1 port not tried", "53/UDP"]);

    assert_eq!(lab.uninstall().unwrap(), Outcome::Done);
    assert_same(&before, &lab.state());
    assert_eq!(lab.site.cluster.take_violations(), []);
}

#[rstest]
fn after_a_fault_at_any_step_the_cluster_serves_and_a_second_run_finishes(
    #[values(None, Some(json!({})))] installed: Option<Value>,
    #[values(0, 1, 2)] fault: usize,
) {
    let start = Lab::with(installed.as_ref());
    let mut smooth = start.clone();
    smooth.install(&hardened()).unwrap();
    let (steps, before, after) = (smooth.steps, start.clone().state(), smooth.state());
    let mut backed_out = 0;
    for step in 0..steps {
        let mut lab = Lab { fault: Some((step, faults()[fault].clone())), ..start.clone() };
        match lab.install(&hardened()) {
            Ok(Outcome::Done) => assert_same(&after, &lab.state()),
            Ok(_) => {
                backed_out += 1;
                assert_same(&before, &lab.state());
            }
            Err(_) => {}
        }
        assert!(lab.serves() && lab.fewest_pods > 0, "step {step}\n{}", lab.said);
        assert_eq!(lab.install(&hardened()).unwrap(), Outcome::Done, "step {step}\n{}", lab.said);
        assert_same(&after, &lab.state());
    }
    assert_eq!(backed_out > steps / 2, fault == 0);
}

#[rstest]
fn after_a_fault_at_any_step_a_second_uninstall_finishes(#[values(0, 1, 2)] fault: usize) {
    let (start, clean) = (Lab::with(Some(&hardened())), Lab::new().state());
    let mut smooth = start.clone();
    smooth.uninstall().unwrap();
    for step in 0..smooth.steps {
        let mut lab = Lab { fault: Some((step, faults()[fault].clone())), ..start.clone() };
        lab.uninstall().ok();
        assert!(lab.serves(), "step {step}\n{}", lab.said);
        assert_eq!(lab.uninstall().unwrap(), Outcome::Done, "step {step}\n{}", lab.said);
        assert_same(&clean, &lab.state());
    }
}

#[rstest]
#[case::crashes(|it: &mut Simulated| it.cluster.set_crashing(vec!["new".into()]), &["converting default/dns", "on node1", "exits soon"])]
#[case::no_image(|it: &mut Simulated| it.cluster.set_unpullable(vec!["new".into()]), &["node1 cannot pull example/new:1"])]
fn a_bad_image_is_backed_out_while_one_node_serves(
    #[values(None, Some(hardened()))] installed: Option<Value>,
    #[case] spoil: fn(&mut Simulated),
    #[case] reason: &[&str],
) {
    let mut lab = Lab::with(installed.as_ref());
    let before = lab.state();
    spoil(&mut lab.site);
    let Outcome::BackedOut(found) =
        lab.install(&json!({"images": {"haproxy": "example/new:1"}})).unwrap()
    else {
        panic!("{}", lab.said)
    };
    assert_mentions(found, reason);
    assert_same(&before, &lab.state());
    assert!(lab.fewest_pods > 0);
}

#[test]
fn a_run_that_was_cut_short_still_goes_back_to_the_first_policy() {
    let (mut start, bad) =
        (Lab::with(Some(&hardened())), json!({"images": {"haproxy": "example/new:1"}}));
    start.site.cluster.set_crashing(vec!["new".into()]);
    let mut smooth = start.clone();
    smooth.install(&bad).unwrap();
    for step in 0..smooth.steps {
        let mut lab =
            Lab { fault: Some((step, ApiError::Unreachable("gone".into()))), ..start.clone() };
        lab.install(&bad).ok();
        lab.fault = None;
        assert!(
            matches!(lab.install(&bad).unwrap(), Outcome::BackedOut(_)),
            "step {step}\n{}",
            lab.said
        );
        assert_same(&start.state(), &lab.state());
        assert!(lab.fewest_pods > 0);
    }
}

#[rstest]
#[case::no_module(|it: &mut Simulated| it.unpullable_module = Some("r.example".into()), "imagePullSecret")]
#[case::no_lookups(|it: &mut Simulated| it.cluster.set_lookups_fail(true), "cannot look up Services")]
fn a_policy_that_does_not_come_into_force_is_taken_out_again(
    #[case] spoil: fn(&mut Simulated),
    #[case] hint: &str,
) {
    let mut lab = Lab::new();
    let before = lab.state();
    spoil(&mut lab.site);
    let Outcome::BackedOut(reason) = lab.install(&json!({})).unwrap() else {
        panic!("{}", lab.said)
    };
    assert_mentions(reason, &[hint]);
    assert_same(&before, &lab.state());
}

#[rstest]
#[case(json!({"dataPlane": "reserve"}), true, "--allow-lost-paths")]
#[case(json!({"namespace": "lb"}), true, "ServiceLB writes to kube-system")]
#[case(json!({}), false, "the answer was no")]
fn a_refusal_changes_nothing(#[case] settings: Value, #[case] agrees: bool, #[case] reason: &str) {
    let mut lab = Lab::new();
    let before = lab.state();
    let outcome =
        lab.installing(&settings, agrees, |install, session| install.run(session)).unwrap();
    assert_mentions(format!("{outcome:?}"), &["Refused", reason]);
    assert_same(&before, &lab.state());
}

#[test]
fn a_dry_run_prints_what_installing_applies() {
    let mut lab = Lab::new();
    let before = lab.state();
    let (_, text) =
        lab.installing(&hardened(), true, |install, session| install.dry_run(session)).unwrap();
    assert_same(&before, &lab.state());
    assert_mentions(&text, &["haproxy:3.2-alpine on node1, node2", "patch daemonset svclb-web-"]);

    lab.install(&hardened()).unwrap();
    let manifests: Vec<Value> = serde_saphyr::from_multiple(&text).unwrap();
    assert_eq!(manifests.len(), 2);
    for manifest in manifests {
        assert_same(
            &manifest["spec"],
            &lab.site.policies[manifest["metadata"]["name"].as_str().unwrap()]["spec"],
        );
    }
}

#[test]
fn an_upgrade_and_a_plan_keep_the_installed_settings() {
    let mut lab = Lab::with(Some(&hardened()));
    let before = lab.state();
    assert_eq!(lab.install(&Value::Null).unwrap(), Outcome::Done);
    assert_same(&before, &lab.state());
    for has_settings in [false, true] {
        let plan = lab.run(true, |session| {
            live::plan(session, &linked(&json!({})), has_settings, &Network::default())
        });
        assert_eq!(plan.unwrap().services[0].rolls_out, has_settings);
    }
}

#[test]
fn a_dead_node_is_named_and_not_waited_for() {
    let mut lab = Lab::new();
    lab.site.cluster.put_node(node(3));
    lab.state();
    lab.site.cluster.put_node(Node { not_ready: true, ..node(3) });
    lab.state();
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(lab.said.lines().next().unwrap(), &["Not Ready", "node3"]);
    let pods = lab.site.cluster.store().pods.values();
    assert_eq!(pods.filter(|pod| pod.template.data_plane() == Some("proxy")).count(), 4);
    assert_eq!(lab.verify().0, 0);
}

#[test]
fn a_rollout_that_a_dead_node_holds_up_is_planned_and_pulled_for() {
    let mut lab = Lab::new();
    lab.site.cluster.put_node(Node { not_ready: true, ..node(2) });
    lab.site.cluster.set_policy(Some(linked(&json!({}))));
    lab.site.cluster.touch_daemon_sets().unwrap();
    lab.site.cluster.settle().unwrap();
    lab.site.cluster.set_policy(None);

    let (policy, network) = (linked(&json!({})), Network::default());
    let plan = lab.run(true, |session| live::plan(session, &policy, true, &network)).unwrap();
    assert!(plan.services.iter().all(|it| it.pods_left == 2 && !it.rolls_out));
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done, "{}", lab.said);
    assert_mentions(&lab.said, &["the pods of 2 are replaced", "Pulling 3 images on 1 node"]);
}

#[test]
fn the_pause_image_is_the_one_that_the_nodes_have() {
    let mut lab = Lab::new();
    lab.site.node_images = vec!["docker.io/rancher/mirrored-pause:3.6".into()];
    lab.site.cluster.set_unpullable(vec!["pause:3.10".into()]);
    assert_eq!(lab.install(&json!({})).unwrap(), Outcome::Done);
    assert_eq!(
        lab.site.policies["svclb-policy"]["spec"]["settings"]["images"]["pause"],
        lab.site.node_images[0]
    );
}

fn write_past_the_policy(site: &mut Simulated) {
    site.cluster.set_policy(None);
    site.cluster.restart_k3s();
    site.cluster.settle().unwrap();
    site.cluster.set_policy(Some(linked(&json!({"ipMode": "Proxy"}))));
}

#[rstest]
#[case::lookups(|it: &mut Simulated| it.cluster.set_lookups_fail(true), &["BROKEN   lookups"])]
#[case::down(|it: &mut Simulated| it.cluster.set_policy_down(true), &["BROKEN   policy"])]
#[case::stale(|it: &mut Simulated| it.cluster.set_policy(Some(linked(&json!({})))), &["other settings"])]
#[case::klipper_is_back(write_past_the_policy, &["the pod on node1 has another image", "should list 192.0.2.11 (Proxy)"])]
fn verify_finds_what_is_broken(#[case] spoil: fn(&mut Simulated), #[case] findings: &[&str]) {
    let mut lab = Lab::with(Some(&json!({"ipMode": "Proxy"})));
    spoil(&mut lab.site);
    let (broken, report) = lab.verify();
    assert_mentions(report, findings);
    assert!(broken > 0);
}
