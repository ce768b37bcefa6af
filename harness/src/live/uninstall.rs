//! `svclb uninstall`: remove the policies, then give each DaemonSet back as k3s wrote it.
//!
//! Any change of a policy would start a policy-server pod that must pull the module, so none is
//! made. The way out needs no registry, and works as well after the policies were simply deleted.

mod nodes;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use self::nodes::Equipped;
use super::change::prepull::Images;
use super::change::{Found, Outcome, Rollout, Transaction, conclude, step};
use super::session::{During, Refusal, Result, Session};
use super::site::Resource;
use super::state::nodes::unusable;
use super::state::services::{self, Services};
use super::state::{Balancer, Fixtures, Inventory, kubewarden, linked};
use crate::deploy::Part;
use crate::objects::{Key, Port};
use crate::plan::Plan;
use crate::snapshot::Snapshot;
use crate::text::{Tone, count, some_of};
use crate::traffic::Network;

/// How to uninstall.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct Uninstall {
    /// Go on although Services with chosen addresses will answer on every address of the nodes
    #[arg(long)]
    pub open_addresses: bool,
    /// Do not pull klipper-lb's image first
    #[arg(long)]
    pub no_prepull: bool,
}

/// Asks, and then takes the policy out of the cluster.
pub fn uninstall(session: &mut Session<'_>) -> anyhow::Result<Outcome> {
    Uninstall::default().run(session)
}

impl Uninstall {
    /// As [`uninstall`].
    pub fn run(&self, session: &mut Session<'_>) -> anyhow::Result<Outcome> {
        conclude(self.try_run(session))
    }

    fn try_run(&self, session: &mut Session<'_>) -> Result<Outcome> {
        let found = Found::announce(session)?;
        let Found { policies, fixtures, unfinished } = &found;
        let kubewarden = fixtures.part(Part::Kubewarden);
        let ours = fixtures.without(&kubewarden);
        policies.ensure_unmanaged().and(ours.ensure_unmanaged(&ours))?;
        // Once the policies are gone, only the note knows which labels `serviceLabels` had set.
        let settings = policies.settings().or(unfinished.as_ref().map(|note| &note.settings));
        let inventory = Inventory::read(session)?;
        let nodes = Equipped::find(session, inventory.hosts())?;
        let snapshot = inventory.without(unusable(session)?.keys()).snapshot("kube-system");
        let left = Left::read(session, &snapshot)?;
        let has_marks = left.services.values().any(|service| service.is_marked());
        let is_clean =
            left.rewritten.is_empty() && !has_marks && ours.is_empty() && nodes.is_idle();
        let nothing = if nodes.is_complete() { "nothing" } else { "nothing in the cluster" };
        if settings.is_none() && is_clean {
            session.say(
                Tone::Good,
                format_args!("The policy is not installed, and has left {nothing}."),
            );
            nodes.report(session);
            return Ok(Outcome::Done);
        }
        if policies.have_finalizers() && !kubewarden::has_controller(session)? {
            return Err(Refusal::NoController.into());
        }
        left.warnings(self)?.iter().for_each(|warning| session.warn(warning));
        nodes.describe().iter().for_each(|line| session.say(Tone::Plain, line));
        let services = count(left.rewritten.len(), "Service");
        session.confirm(&format!("Remove the policy, and give {services} back to klipper-lb?"))?;

        let namespace = snapshot.unsettled()?.flavor().namespace.clone();
        let excluding = linked(&json!({"namespace": namespace, "exclude": ["*/*"]}))?;
        let plan = Plan::new(&snapshot, &excluding, &Network::default(), &mut |_, _| {})?;
        // The kubelet may have cleared klipper-lb's image away, since no pod has used it.
        let pulls = !self.no_prepull && !left.rewritten.is_empty();
        let images = if pulls { Images::of(&plan) } else { Images::default() };
        let settings = settings.unwrap_or(&Value::Null);
        let transaction = Transaction {
            doing: "uninstalling",
            done: &format!("The policy is removed, and has left {nothing}."),
            found: &found,
            settings,
            plan: &plan,
            images: &images,
            namespace: &namespace,
        };
        let remove = |session: &mut Session<'_>| self.remove(session, &transaction, &snapshot);
        let outcome = transaction.run(session, remove, |session| {
            nodes.remove(session).and_then(|()| kubewarden.remove_others(session))
        })?;
        if outcome == Outcome::Done {
            nodes.report(session);
            say_how_to_remove(session, &kubewarden);
        }
        Ok(outcome)
    }

    fn remove(
        &self,
        session: &mut Session<'_>,
        agreed: &Transaction<'_>,
        found: &Snapshot,
    ) -> Result<()> {
        // Services may have come since the operator was asked, and until the policy is gone.
        Left::read(session, found)?.warnings(self)?;
        session.say(Tone::Heading, "Removing the policy");
        // Without the policy, the latch would keep k3s from every Service.
        let removed = agreed.found.fixtures.part(Part::Latch).remove(session);
        removed
            .and_then(|()| kubewarden::remove_policies(session))
            .during("removing the policy")?;
        let left = Left::read(session, found)?;
        left.warnings(self)?;
        for balancer in &left.rewritten {
            let service = &balancer.service;
            session.say(Tone::Heading, format_args!("Giving {service} back to klipper-lb"));
            let given_back = step::take(session, service, Some(balancer), agreed.plan, |session| {
                balancer.rewrite(session, Balancer::as_k3s_wrote_it).map(drop)
            });
            given_back.during(format_args!("giving back {service}"))?;
        }
        let services = services::read(session, "")?;
        services.values().try_for_each(|it| services::reset(session, it, None, agreed.settings))
    }
}

/// Other policies may have come to need the Kubewarden that an install has brought.
fn say_how_to_remove(session: &mut Session<'_>, kubewarden: &Fixtures) {
    if !kubewarden.is_empty() {
        let commands = "Kubewarden stays. If nothing else uses it, remove it with:
  kubectl -n kube-system delete helmchart kubewarden
  kubectl delete namespace kubewarden
  kubectl get crds -o name | grep '\\.kubewarden\\.io$' | xargs kubectl delete";
        session.say(Tone::Plain, commands);
    }
}

/// What there is to give back.
struct Left {
    /// The DaemonSets that are not as k3s wrote them, or whose pods are not yet.
    rewritten: Vec<Balancer>,
    services: Services,
    /// Those that keep to some addresses, or to `none`.
    chosen: BTreeMap<Key, String>,
}

impl Left {
    fn read(session: &mut Session<'_>, found: &Snapshot) -> Result<Self> {
        let (services, rollouts) = (services::read(session, "")?, Rollout::all(session)?);
        // Without it, as on the way back to another load balancer, nothing can open.
        let has_servicelb = !rollouts.is_empty() || found.why_servicelb_is_off().is_none();
        let addresses = |key: &Key| match rollouts.iter().find(|it| it.balancer.service == *key) {
            Some(rollout) => rollout.balancer.chosen_addresses(),
            // It waits for an address, and k3s will make its DaemonSet once the policy is gone.
            None => (has_servicelb && services[key].has_left_the_nodes()).then_some("none"),
        };
        let chosen = services.keys().filter_map(|key| Some((key.clone(), addresses(key)?.into())));
        let chosen = chosen.collect();
        let rewritten = rollouts.into_iter().filter(Rollout::is_marked).map(|it| it.balancer);
        Ok(Self { rewritten: rewritten.collect(), services, chosen })
    }

    /// Says what will be opened, or refuses.
    fn warnings(&self, options: &Uninstall) -> Result<Vec<String>, Refusal> {
        let describe = |(service, addresses): (&Key, &String)| {
            let ports = some_of(self.services[service].ports().map(|(port, _)| port), 8);
            match &**addresses {
                "none" => format!("{service} ({ports}), now without an address"),
                _ => format!("{service} ({ports}), now only on {addresses}"),
            }
        };
        let opened: Vec<String> = self.chosen.iter().map(describe).collect();
        if !opened.is_empty() && !options.open_addresses {
            return Err(Refusal::OpensAddresses(opened));
        }
        self.ensure_no_shared_port()?;
        let plain = self.rewritten.iter().filter_map(|balancer| {
            let (service, ports) = (&balancer.service, balancer.tls_ports()?);
            Some(format!("Will be plain text, without TLS: {service}, on {ports}"))
        });
        Ok(plain
            .chain(opened.iter().map(|it| format!("Will answer on every address: {it}")))
            .collect())
    }

    /// Services in different pools of nodes do not meet.
    fn ensure_no_shared_port(&self) -> Result<(), Refusal> {
        let mut users: BTreeMap<(Port, Option<&String>), Vec<&Key>> = BTreeMap::new();
        for (key, service) in self.services.iter().filter(|(_, it)| it.wants_servicelb()) {
            let mut labels = service.metadata.labels.iter().flatten();
            let pool =
                labels.find(|(key, _)| key.ends_with(".cattle.io/lbpool")).map(|(_, pool)| pool);
            service.ports().for_each(|(port, _)| users.entry((port, pool)).or_default().push(key));
        }
        users.retain(|_, all| all.len() > 1 && all.iter().any(|key| self.chosen.contains_key(key)));
        let shared = users
            .iter()
            .map(|((port, _), all)| format!("{} have {port}", some_of(all, usize::MAX)));
        if users.is_empty() { Ok(()) } else { Err(Refusal::SharedPorts(shared.take(8).collect())) }
    }
}
