//! `svclb simulate`: plays steps against the cluster, and checks what is expected.
//! `docs/scenarios.md` describes the format.

mod expect;
mod format;

use std::sync::Arc;

use anyhow::Result;
use serde_json::{Value, json};

use self::format::{Document, Lookups, PolicyState, Step};
use crate::cluster::{Cluster, Event, Pace, Refusal};
use crate::host::{Guest, Policy};
use crate::input::{Invalid, Source};
use crate::objects::{Endpoints, Object};
use crate::text::{Page, Tone, count, some_of};
use crate::traffic::Network;

/// A scenario file that has been read.
pub struct Scenario {
    source: Source,
    document: Document,
}

/// What came of playing it.
pub struct Transcript {
    /// Each step, and what it caused.
    pub page: Page,
    /// The expectations that failed, and the invariants that broke.
    pub failures: Vec<String>,
}

impl Scenario {
    /// Fails on anything that the format does not know.
    pub fn new(source: Source) -> Result<Self> {
        let document =
            Document::new(&source.document()?).map_err(|invalid| source.error(invalid))?;
        Ok(Self { source, document })
    }

    /// Plays it. `settings` replace those that the scenario starts with.
    pub fn play(&self, guest: Arc<dyn Guest>, settings: Option<Value>) -> Result<Transcript> {
        let at = |path: &str, error: anyhow::Error| {
            self.source.error(Invalid::new(path, format!("{error:#}")))
        };
        let document = &self.document;
        let policy = Policy::new(guest, settings.unwrap_or_else(|| document.settings.clone()))
            .map_err(|error| at("settings", error))?;
        let mut cluster = Cluster::new(document.cluster.flavor(policy.namespace()), Pace::Stepwise);
        document.cluster.nodes.iter().for_each(|node| cluster.put_node(node.to_node()));
        document.network.check(cluster.store()).map_err(|error| at("network", error))?;

        let transcript = Transcript { page: Page::default(), failures: Vec::new() };
        let mut player = Player {
            cluster,
            policy,
            state: document.policy,
            network: &document.network,
            events: Vec::new(),
            refusal: None,
            transcript,
        };
        player.set_policy(document.policy);
        player.transcript.page.line(Tone::Heading, document.description.trim().replace('\n', " "));
        for (index, step) in document.steps.iter().enumerate() {
            player.step(index + 1, step).map_err(|error| at(&format!("steps.{index}"), error))?;
        }
        player.forget_refusal();

        let mut transcript = player.transcript;
        transcript.page.line(Tone::Plain, "");
        match transcript.failures.len() {
            0 => transcript.page.line(Tone::Good, "Every expectation and invariant holds."),
            failures => {
                transcript.page.line(Tone::Bad, format_args!("{}.", count(failures, "failure")))
            }
        }
        Ok(transcript)
    }
}

struct Player<'a> {
    cluster: Cluster,
    policy: Policy,
    state: PolicyState,
    network: &'a Network,
    /// What the last step that was no expectation caused.
    events: Vec<Event>,
    /// That step's refusal, until an expectation claims it.
    refusal: Option<Refusal>,
    transcript: Transcript,
}

impl Player<'_> {
    fn step(&mut self, number: usize, step: &Step) -> Result<()> {
        if let Step::Expect(expectation) = step {
            self.transcript.page.section(format_args!("{number}. {step}"));
            let failures = expectation.check(self)?;
            if failures.is_empty() {
                self.transcript.page.line(Tone::Good, "  holds");
            }
            failures.into_iter().for_each(|failure| self.fail(failure));
            return Ok(());
        }
        self.forget_refusal();
        self.transcript.page.section(format_args!("{number}. {step}"));
        self.refusal = self.act(step)?.err();
        self.cluster.settle()?;

        self.events = self.cluster.take_events();
        if let Some(refusal) = self
            .refusal
            .as_ref()
            .filter(|_| self.events.iter().all(|event| event.reason != Event::REFUSED))
        {
            self.transcript.page.line(Tone::Warning, format_args!("  {refusal}"));
        }
        for event in &self.events {
            let is_warning =
                [Event::POLICY_WARNING, Event::REFUSED, Event::SYNC_FAILED].contains(&event.reason);
            self.transcript.page.line(
                if is_warning { Tone::Warning } else { Tone::Plain },
                format_args!("  {event}"),
            );
        }
        self.cluster
            .take_violations()
            .into_iter()
            .for_each(|violation| self.fail(violation.to_string()));
        Ok(())
    }

    /// The outer error is a mistake in the scenario; the inner one is the cluster's answer.
    fn act(&mut self, step: &Step) -> Result<Result<(), Refusal>> {
        let cluster = &mut self.cluster;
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
            Step::Delete(format::Target::Service(key)) => return Ok(cluster.delete_service(key)),
            Step::Delete(format::Target::DaemonSet(key)) => {
                return Ok(cluster.delete_daemon_set(key));
            }
            Step::Delete(format::Target::Pod(key)) => return Ok(cluster.delete_pod(key)),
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
            Step::Expect(_) => {}
        }
        Ok(Ok(()))
    }

    fn apply(&mut self, object: &Object) -> Result<(), Refusal> {
        match object {
            Object::Service(service) => self.cluster.apply_service(service)?,
            Object::DaemonSet(daemon_set) => {
                self.cluster.apply_daemon_set(daemon_set.json.clone())?
            }
            Object::Node(node) => self.cluster.put_node((**node).clone()),
            Object::Pod(pod) => self.cluster.create_pod(pod),
            Object::Endpoints(service, endpoints) => {
                self.cluster.set_endpoints(service, endpoints.clone())
            }
        }
        // The first of a list gets a contested port, as it would with kubectl.
        self.cluster.settle().map_err(|error| Refusal::Invalid(error.to_string()))
    }

    fn set_policy(&mut self, state: PolicyState) {
        self.state = state;
        self.cluster.set_policy((state != PolicyState::Removed).then(|| self.policy.clone()));
        self.cluster.set_policy_down(state == PolicyState::Down);
    }

    fn forget_refusal(&mut self) {
        if let Some(refusal) = self.refusal.take() {
            self.fail(format!("no expectation says that the step is refused ({refusal})"));
        }
    }

    fn fail(&mut self, failure: String) {
        self.transcript.page.line(Tone::Bad, format_args!("  FAILED: {failure}"));
        self.transcript.failures.push(failure);
    }
}
