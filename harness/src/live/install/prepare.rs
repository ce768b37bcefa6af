//! All that installing does before it changes anything.

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::deploy;
use crate::host::Policy;
use crate::live::inventory::Inventory;
use crate::live::policies::{Installed, Unfinished};
use crate::live::prepull::{self, Images};
use crate::live::rollout::Balancer;
use crate::live::session::{Session, holds, key_of};
use crate::live::site::Kind;
use crate::objects::{Key, Service};
use crate::plan::Plan;
use crate::snapshot::Snapshot;
use crate::text::{Tone, some_of};
use crate::traffic::Network;

/// What to install.
pub struct Install<'a> {
    /// Where `make push` has published the module.
    pub registry: &'a str,
    /// The policy that the plan is made with.
    pub policy: &'a Policy,
    /// Whether its settings were given. If not, an upgrade keeps the installed ones.
    pub has_settings: bool,
    /// The PolicyServer, unless it is the installed policy's or Kubewarden's default.
    pub policy_server: Option<&'a str>,
    /// What the cluster's objects do not say.
    pub network: &'a Network,
    /// Whether to pull the images first.
    pub prepull: bool,
    /// Whether to go on although the plan loses a path.
    pub allow_lost_paths: bool,
}

pub struct Prepared {
    pub policy: Policy,
    pub plan: Plan,
    pub images: Images,
    pub manifests: Vec<Value>,
    pub unfinished: Unfinished,
    pub balancers: Vec<Balancer>,
    /// For each Service, the patch that undoes the new `serviceLabels`, of which the policy keeps no record.
    pub unlabelling: Vec<(Key, Value)>,
}

impl Install<'_> {
    /// The inner error says why this cluster is not ready for the policy.
    pub(super) fn prepare(&self, session: &mut Session<'_>) -> Result<Result<Prepared, String>> {
        let Some(installed) = Installed::read(session)? else {
            return Ok(Err(
                "the cluster has no Kubewarden: install its CRDs, controller and defaults first"
                    .into(),
            ));
        };
        let policy = match installed.settings().filter(|_| !self.has_settings) {
            Some(settings) => {
                self.policy.with_settings(settings).context("the installed policy's settings")?
            }
            None => self.policy.clone(),
        };
        if let Some(reason) = lacks_servicelb(session, policy.namespace())? {
            return Ok(Err(reason));
        }
        if installed.unfinished().is_some() {
            session.say(Tone::Warning, "An earlier run was not finished. This one takes over.");
        }

        let inventory = Inventory::read(session)?;
        let dead = inventory.dead_nodes();
        if !dead.is_empty() {
            let names = some_of(&dead, usize::MAX);
            session.say(
                Tone::Warning,
                format_args!("Not Ready, and so neither planned nor waited for: {names}."),
            );
        }
        let snapshot = inventory.without_dead_nodes().snapshot(&policy);
        let policy = with_the_nodes_pause(session, policy, &snapshot, &installed)?;
        let plan = Plan::new(&snapshot, &policy, self.network, &mut |_, _| {})?;
        session.operator.show(&plan.report(4));
        session.say(Tone::Plain, "");
        Ok(Ok(Prepared {
            images: Images::of(&plan, &snapshot, &policy)?,
            manifests: self.manifests(&policy, &installed),
            unfinished: Unfinished {
                previous: installed.to_go_back_to(),
                settings: policy.settings().clone(),
            },
            balancers: Balancer::all(session, policy.namespace())?,
            unlabelling: unlabelling(&snapshot, &policy),
            policy,
            plan,
        }))
    }

    fn manifests(&self, policy: &Policy, installed: &Installed) -> Vec<Value> {
        let registry = self.registry.trim_start_matches("registry://").trim_end_matches('/');
        let module =
            format!("registry://{registry}/{}:v{}", deploy::POLICY, env!("CARGO_PKG_VERSION"));
        let mut manifests =
            deploy::policies(&json!({"module": module, "settings": policy.settings()}));
        if let Some(server) = self.policy_server.or(installed.spec()["policyServer"].as_str()) {
            manifests.iter_mut().for_each(|it| it["spec"]["policyServer"] = server.into());
        }
        manifests
    }
}

fn unlabelling(snapshot: &Snapshot, policy: &Policy) -> Vec<(Key, Value)> {
    let Some(new) = policy.settings()["serviceLabels"].as_object() else { return Vec::new() };
    let patch = |service: &Service| {
        let own = &service.json["metadata"]["labels"];
        let labels: Value = new.keys().map(|key| (key, own[key].clone())).collect();
        (service.key(), json!({"metadata": {"labels": labels}}))
    };
    snapshot.services().iter().filter(|it| it.wants_servicelb()).map(patch).collect()
}

/// ServiceLB makes this account when it starts.
fn lacks_servicelb(session: &mut Session<'_>, namespace: &str) -> Result<Option<String>> {
    let accounts = session.list(Kind::ServiceAccount, "", "")?;
    let found: Vec<String> = accounts
        .iter()
        .map(key_of)
        .filter(|it| it.name == "svclb")
        .map(|it| it.namespace)
        .collect();
    Ok(match found.first() {
        _ if found.iter().any(|it| it == namespace) => None,
        Some(other) => Some(format!("ServiceLB writes to {other}, and the namespace setting is {namespace}")),
        None => Some("ServiceLB does not run here: k3s must not have --disable servicelb, and RKE2 needs --enable-servicelb".into()),
    })
}

/// Each node has a pause image for its sandboxes, which then need not be pulled. In an air gap,
/// it may be the only one to be had.
fn with_the_nodes_pause(
    session: &mut Session<'_>,
    policy: Policy,
    snapshot: &Snapshot,
    installed: &Installed,
) -> Result<Policy> {
    // As the API server would store them, so that the module's fingerprint is the same.
    let mut settings = json!({});
    json_patch::merge(
        &mut settings,
        policy.settings().as_object().map_or(&json!({}), |_| policy.settings()),
    );
    if !settings["images"]["pause"].is_string() {
        let mut nodes = session.list(Kind::Node, "", "")?;
        nodes.retain(|node| holds(node, "Ready"));
        let earlier = installed.spec()["settings"]["images"]["pause"].as_str();
        if let Some(pause) =
            prepull::pause_on_the_nodes(&nodes, &prepull::of_settings(snapshot, &policy)?, earlier)
        {
            session
                .say(Tone::Plain, format_args!("images.pause is {pause}, which the nodes have."));
            json_patch::merge(&mut settings, &json!({"images": {"pause": pause}}));
        }
    }
    policy.with_settings(settings)
}
