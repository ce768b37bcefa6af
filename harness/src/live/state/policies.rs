//! Our ClusterAdmissionPolicies: reading, writing and removing them.

use std::sync::Arc;

use anyhow::Context;
use serde_json::{Value, json};

use super::patch::replacing;
use crate::deploy::{self, POLICY, SERVICES_POLICY};
use crate::host::{Linked, Policy};
use crate::live::session::{Progress, Refusal, Result, Session, read, unless_gone};
use crate::live::site::{ClusterAdmissionPolicy, Resource};
use crate::objects::{Key, Typed};

/// Labels and annotations by which a tool claims an object. Flux's come before those of the Helm
/// that it drives.
const OWNERS: [(&str, &str); 6] = [
    ("kustomize.toolkit.fluxcd.io/name", "Flux"),
    ("helm.toolkit.fluxcd.io/name", "Flux"),
    ("argocd.argoproj.io/tracking-id", "Argo CD"),
    ("argocd.argoproj.io/instance", "Argo CD"),
    ("meta.helm.sh/release-name", "Helm"),
    ("objectset.rio.cattle.io/owner-name", "k3s's manifests folder"),
];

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
        let own = json!({"module": module, "settings": settings, "policyServer": policy_server});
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
        let claims = |key: &str| {
            self.iter().any(|policy| policy.label(key).or(policy.annotation(key)).is_some())
        };
        // Before 3.0, Argo CD marks its objects with a label that anyone may use.
        let mut writers = self.iter().flat_map(|it| it.metadata.managed_fields.iter().flatten());
        let argo = writers.any(|entry| entry.manager.as_deref() == Some("argocd-controller"));
        let owner = OWNERS.into_iter().find(|(key, _)| claims(key)).map(|(_, owner)| owner);
        owner.or(argo.then_some("Argo CD")).map_or(Ok(()), |owner| Err(Refusal::Managed { owner }))
    }

    /// Kubewarden lets no policy go back to monitor mode, so a run that left it could not back out.
    pub fn ensure_protecting(&self) -> Result<(), Refusal> {
        let watching = self.iter().filter(|policy| policy.json["spec"]["mode"] == "monitor");
        let names = Vec::from_iter(watching.map(|policy| policy.name().to_owned()));
        if names.is_empty() { Ok(()) } else { Err(Refusal::MonitorMode(names)) }
    }

    /// Makes these the only policies of ours. Their specs become exactly these.
    pub fn apply(&self, session: &mut Session<'_>) -> Result<()> {
        // A policy cannot move to another server, so it is made again there.
        let stays = |stored: &ClusterAdmissionPolicy| {
            let wanted = self.named(stored.name());
            wanted.is_some_and(|wanted| wanted.spec.policy_server == stored.spec.policy_server)
                && !stored.is_leaving()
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
