//! All that installing does before it asks.

use k8s_openapi::api::core::v1::ServiceAccount;
use serde_json::{Value, json};

use super::furnishing::Furnishing;
use super::hosting::Hosting;
use super::request::{Install, Scope};
use super::{images, machines};
use crate::deploy::{POLICY, Part};
use crate::host::Policy;
use crate::live::change::Found;
use crate::live::change::machines::Machines;
use crate::live::change::prepull::Images;
use crate::live::session::{Error, Refusal, Result, Session};
use crate::live::site::Resource;
use crate::live::state::{Fixtures, Inventory, Policies, nodes};
use crate::plan::{Plan, Report, pool_overlap};
use crate::snapshot::Snapshot;
use crate::text::{Tone, some_of};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Install,
    /// A dry run, which logs in to no node.
    Print,
}

pub struct Prepared {
    pub policy: Policy,
    pub plan: Plan,
    pub images: Images,
    pub policies: Policies,
    pub furnishing: Furnishing,
    pub machines: Option<Machines>,
    pub has_servicelb: bool,
}

impl Install<'_> {
    pub(super) fn prepare(
        &self,
        session: &mut Session<'_>,
        scope: &Scope,
        found: &Found,
        purpose: Purpose,
    ) -> Result<Prepared> {
        let installed = &found.policies;
        let hosting = Hosting::choose(session, self, scope, found)?;
        let kept = if self.has_settings { None } else { installed.configure(self.policy)? };
        let policy = kept.unwrap_or_else(|| self.policy.clone());
        name_dropped_settings(session, installed, &policy);

        let unusable = nodes::unusable(session)?;
        for (node, why) in &unusable {
            session.warn(format_args!("{node} {why}, so it is left out."));
        }
        let mut inventory = Inventory::read(session)?;
        inventory.add_other_balancers(session)?;
        // A dead node's address is still its own.
        let whole = inventory.clone().snapshot(policy.namespace()).unsettled()?;
        if let Some(overlap) = pool_overlap(whole.store(), &policy) {
            return Err(Refusal::PoolOverlaps(overlap).into());
        }
        let mut machines = match scope.nodes {
            true => machines::needed(session, &inventory, &policy)?,
            false => None,
        };
        if let (Some(machines), Purpose::Install) = (&mut machines, purpose) {
            machines::check(session, machines, installed)?;
        }
        let equipped = machines.as_ref().map(Machines::names).unwrap_or_default();
        let inventory = inventory.with_files_on(&equipped).without(unusable.keys());
        let snapshot = inventory.snapshot(policy.namespace());
        let has_servicelb = has_servicelb(session, &snapshot, policy.namespace())?;
        let policy = with_the_nodes_pause(session, &policy, &snapshot, installed)?;
        let report = Report::new(&snapshot, &policy, self.network, &mut |_, _| {})?;

        let images = match self.prepull {
            true => Images::of(&report.plan).with_spares(&images::of_settings(&snapshot, &policy)?),
            false => Images::default(),
        };
        let policies = installed.deployed(&hosting.module, policy.settings(), &hosting.server)?;
        let furnishing =
            Furnishing::new(session, hosting, &policy, machines.as_ref(), &found.fixtures)?;
        let restarts = policies.manifests() != installed.manifests()
            || furnishing.restarts_the_server(&found.fixtures);
        let mut others = furnishing.describe(&found.fixtures);
        others.extend(machines.as_ref().and_then(Machines::describe));
        others.extend(installed.only_monitor().then(|| "Ends the policy's monitor mode.".into()));
        let plan = show(session, report.with_another_policy(restarts), &others);
        Ok(Prepared { policy, plan, images, policies, furnishing, machines, has_servicelb })
    }
}

/// Shows the one plan: what happens to the Services, and then what else is done.
fn show(session: &mut Session<'_>, report: Report, others: &[String]) -> Plan {
    let report = report.with_other_changes(!others.is_empty());
    let mut page = report.page(4);
    if !others.is_empty() {
        page.section("Beside the policy");
    }
    others.iter().for_each(|line| page.line(Tone::Plain, format_args!("  {line}")));
    page.line(Tone::Plain, "");
    session.operator.show(&page);
    report.plan
}

/// The registry that the installed policy was pulled from, if there is one.
pub fn installed_registry(session: &mut Session<'_>) -> anyhow::Result<Option<String>> {
    let policies = Policies::read(session).map_err(Error::report)?;
    let policy = policies.main().filter(|_| policies.in_cluster_digest().is_none());
    let module = policy.map(|policy| policy.spec.module.trim_start_matches("registry://"));
    Ok(module.and_then(|it| it.rsplit_once(&format!("/{POLICY}"))).map(|(it, _)| it.to_owned()))
}

/// Whether the cluster serves the module to itself, or did until the policy was deleted.
pub fn is_in_cluster(session: &mut Session<'_>) -> anyhow::Result<bool> {
    let policies = Policies::read(session).map_err(Error::report)?;
    Ok(match policies.main() {
        Some(_) => policies.in_cluster_digest().is_some(),
        None => !Fixtures::read(session).map_err(Error::report)?.part(Part::Module).is_empty(),
    })
}

/// People expect a file of settings to add to the installed ones.
fn name_dropped_settings(session: &mut Session<'_>, installed: &Policies, policy: &Policy) {
    let installed = installed.settings().and_then(|it| it.as_object()).into_iter().flatten();
    // An earlier install may have added this one itself.
    let is_own = |value: &Value| value.as_object().is_some_and(|it| it.keys().eq(["pause"]));
    let dropped =
        installed.filter(|(key, value)| policy.settings()[key].is_null() && !is_own(value));
    let dropped: Vec<&String> = dropped.map(|(key, _)| key).collect();
    if !dropped.is_empty() {
        let keys = some_of(dropped, usize::MAX);
        session
            .warn(format!("--settings replaces all, so these go back to their defaults: {keys}."));
    }
}

/// ServiceLB makes an account when it starts, which stays when it is turned off.
fn has_servicelb(session: &mut Session<'_>, snapshot: &Snapshot, setting: &str) -> Result<bool> {
    let accounts = session.list::<ServiceAccount>("", "")?;
    let own = accounts.iter().filter(|account| account.name() == "svclb");
    match own.map(|account| account.key().namespace).max_by_key(|found| found == setting) {
        Some(found) if found != setting => {
            Err(Refusal::OtherNamespace { found, setting: setting.into() }.into())
        }
        found => Ok(found.is_some() && snapshot.why_servicelb_is_off().is_none()),
    }
}

/// Each node has a pause image for its sandboxes, which then need not be pulled. In an air gap,
/// it may be the only one to be had.
fn with_the_nodes_pause(
    session: &mut Session<'_>,
    policy: &Policy,
    snapshot: &Snapshot,
    installed: &Policies,
) -> Result<Policy> {
    // Without nulls, as the API server would store them, so that the fingerprint is the same.
    let mut settings = json!({});
    if policy.settings().is_object() {
        json_patch::merge(&mut settings, policy.settings());
    }
    if !settings["images"]["pause"].is_string() {
        let earlier = installed.settings().and_then(|it| it["images"]["pause"].as_str());
        let wanted = images::of_settings(snapshot, policy)?;
        if let Some(pause) = images::pause_on_the_nodes(&session.list("", "")?, &wanted, earlier) {
            session
                .say(Tone::Plain, format_args!("images.pause is {pause}, which the nodes have."));
            json_patch::merge(&mut settings, &json!({"images": {"pause": pause}}));
        }
    }
    Ok(policy.with_settings(settings)?)
}
