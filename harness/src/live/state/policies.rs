//! Our ClusterAdmissionPolicies: reading, writing and removing them.

use std::sync::Arc;

use anyhow::Context;
use serde_json::{Value, json};

use super::owner;
use super::patch::replacing;
use crate::deploy::{self, MODULE, MODULE_PORT, POLICY, SERVICES_POLICY};
use crate::host::{Linked, Policy};
use crate::live::session::{Progress, Refusal, Result, Session, read, unless_gone};
use crate::live::site::{ClusterAdmissionPolicy, PolicySpec, Resource};
use crate::objects::{Key, Typed};

/// Both, one or none.
#[derive(Clone, Default)]
pub struct Policies(Vec<Typed<ClusterAdmissionPolicy>>);

impl Policies {
    /// Those in the cluster. One without Kubewarden has none.
    pub fn read(session: &mut Session<'_>) -> Result<Self> {
        let mut all: Vec<Typed<ClusterAdmissionPolicy>> =
            unless_gone(session.list("", ""))?.unwrap_or_default();
        all.retain(|policy| [POLICY, SERVICES_POLICY].contains(&policy.name()));
        Ok(Self(all))
    }

    /// Those of `deploy/`, with these in the place of their own. What only the installed ones
    /// have stays, such as a timeout.
    pub fn deployed(&self, module: &str, settings: &Value, policy_server: &str) -> Result<Self> {
        let mut own =
            json!({"module": module, "settings": settings, "policyServer": policy_server});
        if self.only_monitor() {
            own["mode"] = "protect".into();
        }
        let complete = |mut policy: Value| {
            let installed = policy["metadata"]["name"].as_str().and_then(|name| self.named(name));
            let specs = [installed.map_or(&own, |it| &it.json["spec"]), &policy["spec"], &own];
            policy["spec"] =
                specs.iter().filter_map(|it| it.as_object().cloned()).flatten().collect();
            read(policy)
        };
        deploy::policies().into_iter().map(complete).collect::<Result<_>>().map(Self)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Typed<ClusterAdmissionPolicy>> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The one whose spec counts.
    pub fn main(&self) -> Option<&Typed<ClusterAdmissionPolicy>> {
        self.named(POLICY).or(self.0.first())
    }

    /// The digest of its module, if the cluster serves that to itself.
    pub fn in_cluster_digest(&self) -> Option<&str> {
        let rest = self.main()?.spec.module.strip_prefix("registry://")?.strip_prefix(MODULE)?;
        Some(rest.split_once(&format!(".svc:{MODULE_PORT}/{POLICY}@sha256:"))?.1)
    }

    pub fn settings(&self) -> Option<&Value> {
        self.main().map(|policy| &policy.spec.settings)
    }

    /// `policy` with the installed settings, if there are any.
    pub fn configure(&self, policy: &Policy) -> anyhow::Result<Option<Policy>> {
        let configured = self.settings().map(|settings| policy.with_settings(settings.clone()));
        configured.transpose().context("the installed policy's settings")
    }

    /// Whether there is one, and it does not exclude this Service.
    pub fn cover(&self, service: &Key) -> bool {
        let Key { namespace, name } = service;
        let patterns =
            ["*/*".into(), format!("{namespace}/*"), format!("*/{name}"), service.to_string()];
        let excluded = self.settings().and_then(|it| it["exclude"].as_array());
        !self.is_empty()
            && !excluded.into_iter().flatten().any(|it| patterns.iter().any(|own| it == own))
    }

    fn named(&self, name: &str) -> Option<&Typed<ClusterAdmissionPolicy>> {
        self.iter().find(|policy| policy.name() == name)
    }

    /// Only Kubewarden's controller removes these, and with them the webhooks.
    pub fn have_finalizers(&self) -> bool {
        self.iter().any(|policy| policy.metadata.finalizers.iter().flatten().next().is_some())
    }

    /// Without what the cluster has added around the spec.
    pub fn manifests(&self) -> Vec<Value> {
        self.iter().map(manifest).collect()
    }

    pub fn ensure_unmanaged(&self) -> Result<(), Refusal> {
        let owner = self.iter().find_map(|policy| owner::of(&policy.metadata));
        owner.map_or(Ok(()), |owner| Err(Refusal::Managed { owner, object: "the policy".into() }))
    }

    /// Whether one is in monitor mode, in which it changes nothing.
    pub fn only_monitor(&self) -> bool {
        self.iter().any(|policy| policy.spec.only_monitors())
    }

    /// Makes these the only policies of ours. Their specs become exactly these.
    pub fn apply(&self, session: &mut Session<'_>) -> Result<()> {
        // A policy can neither move to another server nor go back to monitor mode, so it is made anew.
        let stays = |stored: &ClusterAdmissionPolicy| {
            let can_become = |wanted: &PolicySpec| {
                wanted.policy_server == stored.spec.policy_server
                    && (stored.spec.only_monitors() || !wanted.only_monitors())
            };
            self.named(stored.name()).is_some_and(|it| can_become(&it.spec)) && !stored.is_leaving()
        };
        let stored = session.wait(|session| {
            let stored = Self::read(session)?;
            for policy in stored.iter().filter(|policy| !stays(policy) && !policy.is_leaving()) {
                session.delete::<ClusterAdmissionPolicy>(&policy.key())?;
            }
            if stored.iter().all(|policy| stays(policy)) {
                return Ok(Progress::Done(stored));
            }
            Ok(Progress::Waiting("Kubewarden's controller has not removed the policy yet".into()))
        })?;
        for policy in self.iter() {
            match stored.named(policy.name()) {
                Some(stored) => {
                    let spec = replacing(&stored.json["spec"], &policy.json["spec"]);
                    let patch = json!({"spec": spec});
                    session.patch::<ClusterAdmissionPolicy>(&stored.key(), &patch)?;
                }
                None => drop(session.create::<ClusterAdmissionPolicy>(&manifest(policy))?),
            }
        }
        Ok(())
    }
}

fn manifest(policy: &Typed<ClusterAdmissionPolicy>) -> Value {
    let (kind, metadata) = (ClusterAdmissionPolicy::KIND, json!({"name": policy.name()}));
    json!({"apiVersion": kind.resource().0, "kind": kind.to_string(), "metadata": metadata, "spec": policy.json["spec"]})
}

/// The policy that is linked into this program, with these settings.
pub fn linked(settings: &Value) -> anyhow::Result<Policy> {
    Policy::new(Arc::new(Linked), settings.clone())
}
