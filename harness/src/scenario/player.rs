//! Plays one step after another, and writes down what each causes.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use serde_json::json;

use super::expect::Scene;
use super::format::{Deployment, Document, Lookups, PolicyState, Step, Target};
use crate::cluster::{Cluster, Event, Refusal, Registration};
use crate::host::Policy;
use crate::objects::{Endpoints, Key, Manifest, Node, Object, Service};
use crate::text::{Page, Tone, count, some_of};

/// What came of playing it.
pub struct Transcript {
    /// Each step, and what it caused.
    pub page: Page,
    /// The expectations that failed, and the invariants that broke.
    pub failures: Vec<String>,
}

pub struct Player<'a> {
    scene: Scene<'a>,
    policy: Policy,
    state: PolicyState,
    transcript: Transcript,
}

impl<'a> Player<'a> {
    pub fn new(cluster: Cluster, policy: Policy, document: &'a Document) -> Self {
        let scene =
            Scene { cluster, network: &document.network, events: Vec::new(), refusal: None };
        let transcript = Transcript { page: Page::default(), failures: Vec::new() };
        let mut player = Self { scene, policy, state: document.policy, transcript };
        player.set_policy(document.policy);
        player.transcript.page.line(Tone::Heading, document.description.trim().replace('\n', " "));
        if document.deployment() == Deployment::Single {
            player.scene.cluster.set_registration(Registration::single());
            player.transcript.page.line(Tone::Plain, "With deploy/single.yaml as the only policy.");
        }
        player
    }

    pub fn finish(mut self) -> Transcript {
        self.forget_refusal();
        let Transcript { page, failures } = &mut self.transcript;
        page.line(Tone::Plain, "");
        match failures.len() {
            0 => page.line(Tone::Good, "Every expectation and invariant holds."),
            failures => page.line(Tone::Bad, format_args!("{}.", count(failures, "failure"))),
        }
        self.transcript
    }

    pub fn step(&mut self, number: usize, step: &Step) -> Result<()> {
        if let Step::Expect(expectation) = step {
            self.transcript.page.section(format_args!("{number}. {step}"));
            let failures = expectation.check(&mut self.scene)?;
            if failures.is_empty() {
                self.transcript.page.line(Tone::Good, "  holds");
            }
            failures.into_iter().for_each(|failure| self.fail(failure));
            return Ok(());
        }
        self.forget_refusal();
        self.transcript.page.section(format_args!("{number}. {step}"));
        let before = self.scene.cluster.store().services.clone();
        self.scene.refusal = self.act(step)?.err();
        self.scene.cluster.settle()?;

        self.scene.events = self.scene.cluster.take_events();
        self.tell_events();
        self.tell_statuses(&before);
        self.scene
            .cluster
            .take_violations()
            .into_iter()
            .for_each(|violation| self.fail(violation.to_string()));
        Ok(())
    }

    /// k3s's retries repeat a Service's last event, which is told once.
    fn tell_events(&mut self) {
        let (Scene { events, refusal, .. }, page) = (&self.scene, &mut self.transcript.page);
        let is_told = events.iter().any(|event| event.reason == Event::REFUSED);
        if let Some(refusal) = refusal.as_ref().filter(|_| !is_told) {
            page.line(Tone::Warning, format_args!("  {refusal}"));
        }
        let mut last = BTreeMap::new();
        for event in
            events.iter().filter(|event| last.insert(&event.service, *event) != Some(event))
        {
            let is_warning =
                [Event::POLICY_WARNING, Event::REFUSED, Event::SYNC_FAILED].contains(&event.reason);
            page.line(
                if is_warning { Tone::Warning } else { Tone::Plain },
                format_args!("  {event}"),
            );
        }
    }

    /// k3s has no event for a status that the policy wrote without any pod.
    fn tell_statuses(&mut self, before: &BTreeMap<Key, Arc<Service>>) {
        for (key, service) in &self.scene.cluster.store().services {
            let is_new = before.get(key).is_none_or(|it| it.ingress() != service.ingress());
            let has_pods = self.scene.cluster.pods_of(service).next().is_some();
            if is_new && !has_pods && !service.ingress().is_empty() {
                let addresses = some_of(service.listed(), 4);
                let line = format!("  {key} is at {addresses}, with no pod");
                self.transcript.page.line(Tone::Plain, line);
            }
        }
    }

    /// The outer error is a mistake in the scenario; the inner one is the cluster's answer.
    fn act(&mut self, step: &Step) -> Result<Result<(), Refusal>> {
        let cluster = &mut self.scene.cluster;
        let node = |name: &str| {
            let names = || some_of(cluster.store().nodes.iter().map(|node| &node.name), 8);
            cluster.store().node_id(name).ok_or_else(|| {
                anyhow::anyhow!("there is no node {name}: expected one of {}", names())
            })
        };
        match step {
            Step::Apply(manifests) => {
                return Ok(manifests.objects.iter().try_for_each(|object| self.apply(object)));
            }
            Step::Annotate { service, annotations } => {
                return Ok(cluster
                    .patch_service(service, &json!({"metadata": {"annotations": annotations}})));
            }
            Step::Delete(Target::Service(key)) => return Ok(cluster.delete_service(key)),
            Step::Delete(Target::DaemonSet(key)) => {
                return Ok(cluster.delete_daemon_set(key));
            }
            Step::Delete(Target::Pod(key)) => return Ok(cluster.delete_pod(key)),
            Step::TouchDaemonSets => return Ok(cluster.touch_daemon_sets()),
            Step::RolloutRestart(service) => return Ok(cluster.rollout_restart(service)),
            Step::LabelNode { node: name, labels } => {
                let mut node = cluster.store().nodes[node(name)?].clone();
                node.labels.retain(|key, _| !labels.contains_key(key));
                node.labels.extend(
                    labels.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?))),
                );
                cluster.put_node(node);
            }
            Step::Endpoints { service, nodes } => {
                nodes.iter().try_for_each(|name| node(name).map(drop))?;
                cluster.set_endpoints(service, Endpoints::on(nodes));
            }
            Step::RestartK3s => cluster.restart_k3s(),
            Step::Settings(settings) => {
                self.policy = self.policy.with_settings(settings.clone())?;
                self.set_policy(self.state);
            }
            Step::Policy(state) => self.set_policy(*state),
            Step::Lookups(lookups) => cluster.set_lookups_fail(matches!(lookups, Lookups::Fail)),
            Step::Unpullable(images) => cluster.set_unpullable(images.clone()),
            Step::Crashing(images) => cluster.set_crashing(images.clone()),
            Step::NodeDown(name) | Step::NodeUp(name) => {
                let not_ready = matches!(step, Step::NodeDown(_));
                cluster
                    .put_node(Node { not_ready, ..cluster.store().nodes[node(name)?].revived() });
            }
            Step::Expect(_) => {}
        }
        Ok(Ok(()))
    }

    fn apply(&mut self, manifest: &Manifest) -> Result<(), Refusal> {
        match manifest {
            Manifest::Object(object) => return self.apply_object(object),
            Manifest::NetworkPolicy(policy) => {
                self.scene.cluster.put_network_policy((**policy).clone())
            }
            Manifest::Namespace(name, labels) => {
                self.scene.cluster.put_namespace(name, labels.clone())
            }
            Manifest::Chart(_)
            | Manifest::File(_)
            | Manifest::Foreign(_)
            | Manifest::Gateway(_)
            | Manifest::MetalLbPool(_) => {}
        }
        Ok(())
    }

    fn apply_object(&mut self, object: &Object) -> Result<(), Refusal> {
        match object {
            Object::Service(service) => self.scene.cluster.apply_service(service)?,
            Object::DaemonSet(daemon_set) => {
                self.scene.cluster.apply_daemon_set(daemon_set.json.clone())?
            }
            Object::Node(node) => self.scene.cluster.put_node((**node).clone()),
            Object::Pod(pod) => self.scene.cluster.create_pod(pod),
            Object::Endpoints(service, endpoints) => {
                self.scene.cluster.set_endpoints(service, endpoints.clone())
            }
        }
        // The first of a list gets a contested port, as it would with kubectl.
        self.scene.cluster.settle().map_err(|error| Refusal::Invalid(error.to_string()))
    }

    fn set_policy(&mut self, state: PolicyState) {
        self.state = state;
        self.scene.cluster.set_policy((state != PolicyState::Removed).then(|| self.policy.clone()));
        self.scene.cluster.set_policy_down(state == PolicyState::Down);
    }

    fn forget_refusal(&mut self) {
        if let Some(refusal) = self.scene.refusal.take() {
            self.fail(format!("no expectation says that the step is refused ({refusal})"));
        }
    }

    fn fail(&mut self, failure: String) {
        self.transcript.page.line(Tone::Bad, format_args!("  FAILED: {failure}"));
        self.transcript.failures.push(failure);
    }
}
