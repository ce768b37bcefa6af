//! Putting `svclb-node` on the nodes: every node is checked before any is changed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::core::v1 as core;
use serde_json::json;
use svclb_node::{Check, Installed};

use crate::live::session::{During, Error, Failure, Progress, Refusal, Result, Session};
use crate::live::site::{NodeError, Task};
use crate::live::state::{Fixtures, node_leases};
use crate::network::{NodeSetup, Setup};
use crate::objects::{Key, Node};
use crate::text::{Tone, some_of};
use crate::traffic::Guard;

/// A node says within seconds whom it hears.
const TIME_TO_MEET: Duration = Duration::from_secs(30);

/// Whose word counts for `--also`, `--routed` and `--interface`.
#[derive(Clone, Copy, PartialEq)]
pub enum Flags {
    Given,
    /// Those of release 0.4's files cannot be read back, so such a node is left as it is.
    Installed,
}

pub struct Machines {
    setup: Setup,
    flags: Flags,
    /// Of the nodes within reach, by name.
    checks: BTreeMap<String, Check>,
}

impl Machines {
    /// No node is within reach until it has been checked.
    pub fn new(setup: Setup, flags: Flags) -> Self {
        Self { setup, flags, checks: BTreeMap::new() }
    }

    pub fn check(&mut self, session: &mut Session<'_>) -> Result<()> {
        for node in self.setup.nodes.iter().filter(|node| !node.machine.not_ready) {
            let printed = match session.site.on_node(&node.machine, Task::Check(&self.setup)) {
                Err(NodeError::OutOfReach) => continue,
                printed => printed.map_err(|cause| Refusal::Node(node.name.clone(), cause))?,
            };
            // A login script may have printed something first.
            let check = serde_json::from_str(printed.lines().last().unwrap_or_default());
            let check = check.with_context(|| format!("{} answers {printed:?}", node.name))?;
            self.checks.insert(node.name.clone(), check);
        }
        Ok(())
    }

    /// Refuses or warns of those that something else uses, among the addresses that are `new`.
    pub fn vet(&self, session: &mut Session<'_>, is_new: impl Fn(IpAddr) -> bool) -> Result<()> {
        let mut answered = BTreeMap::new();
        for (node, check) in &self.checks {
            if let Some(address) = check.api_servers.iter().find(|it| is_new(**it)) {
                let overlap = format!("{node} reaches the API server at {address}");
                return Err(Refusal::PoolOverlaps(overlap).into());
            }
            answered.extend(check.answered.iter().filter(|(address, _)| is_new(**address)));
        }
        if !answered.is_empty() {
            let rivals = some_of(answered.iter().map(|(at, mac)| format!("{at} ({mac})")), 8);
            session.warn(format_args!(
                "Another machine answers at {rivals}. Keep such addresses out of the pool, and the \
                 pool out of your router's DHCP range."
            ));
        }
        Ok(())
    }

    /// What the nodes need in the cluster.
    pub fn access(&self) -> Result<Fixtures> {
        Fixtures::new(self.setup.stored_access())
    }

    /// The nodes that will have this release, each with what it has now.
    fn covered(&self) -> impl Iterator<Item = (&NodeSetup, Installed)> {
        let checked = self.setup.nodes.iter();
        let checked =
            checked.filter_map(|node| Some((node, self.checks.get(&node.name)?.installed)));
        checked.filter(|(_, has)| *has != Installed::Keepalived || self.flags == Flags::Given)
    }

    pub fn names(&self) -> Vec<String> {
        self.covered().map(|(node, _)| node.name.clone()).collect()
    }

    fn due(&self) -> impl Iterator<Item = (&NodeSetup, Installed)> {
        self.covered().filter(|(_, has)| *has != Installed::Same || self.flags == Flags::Given)
    }

    /// Its line in the plan.
    pub fn describe(&self) -> Option<String> {
        let names = Vec::from_iter(self.due().map(|(node, _)| &node.name));
        let line = format!("Installs svclb-node, a systemd unit, on {}.", some_of(&names, 8));
        (!names.is_empty()).then_some(line)
    }

    /// If it fails, the nodes that had nothing have nothing again. One that had an earlier release
    /// keeps whichever works.
    pub fn set_up(&self, session: &mut Session<'_>) -> Result<()> {
        let mut touched = Vec::new();
        let result = self.install(session, &mut touched).and_then(|()| self.await_gossip(session));
        if result.as_ref().is_err_and(|error| !error.ends_the_run()) {
            for node in touched {
                remove(session, node).map_err(|error| Error::NotBackedOut(Box::new(error)))?;
            }
        }
        result
    }

    fn install<'a>(&'a self, session: &mut Session<'_>, touched: &mut Vec<&'a Node>) -> Result<()> {
        let task = match self.flags {
            Flags::Given => Task::Install(&self.setup),
            Flags::Installed => Task::Update(&self.setup),
        };
        for (node, had) in self.due() {
            session.say(Tone::Heading, format_args!("Setting up {}", node.name));
            touched.extend((had == Installed::Nothing).then_some(&node.machine));
            run(session, &node.machine, task).during(format_args!("setting up {}", node.name))?;
        }
        self.covered().try_for_each(|(it, _)| label(session, &it.machine, Some(&it.digest)))
    }

    /// Nodes that do not hear each other would all answer for every address.
    fn await_gossip(&self, session: &mut Session<'_>) -> Result<()> {
        let names = BTreeSet::from_iter(self.names());
        session.wait_at_most(TIME_TO_MEET, |session| {
            let leases = node_leases::read(session)?;
            let missing = |name: &String| {
                let Some(lease) = leases.iter().find(|lease| lease.node == *name) else {
                    return Some(format!("{name} has not reported yet"));
                };
                let other = lease.report.unheard.intersection(&names).next()?;
                Some(format!("{name} does not hear {other} on UDP port {}", svclb_node::PORT))
            };
            Ok(Progress::missing(names.iter().find_map(missing)))
        })
    }

    /// Says what is left to do on the other nodes, and how.
    pub fn report(&self, session: &mut Session<'_>) -> Result<()> {
        let (leases, covered) = (node_leases::read(session)?, self.names());
        let version = |node: &NodeSetup| {
            leases.iter().find(|it| it.node == node.name).map(|it| it.report.version.as_str())
        };
        let others = self.setup.nodes.iter().filter(|node| !covered.contains(&node.name));
        let left =
            Vec::from_iter(others.filter(|it| version(it) != Some(env!("CARGO_PKG_VERSION"))));
        if left.is_empty() {
            return Ok(());
        }
        let names = some_of(left.iter().map(|node| &node.name), 8);
        let has_files = |node: &NodeSetup| version(node).is_some() || Guard::is_on(&node.machine);
        let checked = |node: &&NodeSetup| self.checks.contains_key(&node.name);
        session.warn(if left.iter().all(|node| has_files(node) || checked(node)) {
            format!("These nodes keep the files of an earlier release: {names}.")
        } else if covered.is_empty() && !self.setup.nodes.iter().any(has_files) {
            "The pool is not served yet: Services get addresses, but no node answers for them."
                .into()
        } else {
            format!("The pool is not served by {names} yet, so neither is a Local Service there.")
        });
        let advice = "Run svclb network --ssh, with any flags that you gave it before. Or by hand:";
        session.say(Tone::Plain, format_args!("{advice}\n\nsvclb network --output-dir nodes"));
        session.operator.show(&Setup::commands_for(left, Path::new("nodes")));
        Ok(())
    }
}

fn run(session: &mut Session<'_>, node: &Node, task: Task<'_>) -> Result<()> {
    session.renew_lease()?;
    session.site.on_node(node, task).map(drop).map_err(|cause| Failure::Node(cause).into())
}

fn label(session: &mut Session<'_>, node: &Node, digest: Option<&str>) -> Result<()> {
    let patch = json!({"metadata": {"labels": {Guard::LABEL: digest}}});
    session.patch::<core::Node>(&Key::new("", &node.name), &patch).map(drop)
}

/// Takes the files off a node, whichever release's they are.
pub fn remove(session: &mut Session<'_>, node: &Node) -> Result<()> {
    session.say(Tone::Heading, format_args!("Taking svclb-node off {}", node.name));
    let removed = run(session, node, Task::Remove).and_then(|()| label(session, node, None));
    removed.during(format_args!("taking svclb-node off {}", node.name))
}
