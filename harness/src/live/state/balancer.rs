//! One Service's DaemonSet: reading it, bringing it before the policy, and giving it back.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::{Value, json};
use svclb_policy::keys;

use super::patch::replacing;
use super::policies::{Policies, linked};
use super::services;
use crate::host::NoAccess;
use crate::live::session::{Failure, Progress, Result, Session, read};
use crate::live::site::{ApiError, Resource};
use crate::objects::{Distribution, Key, Typed};

/// The manual's way of bringing a DaemonSet before the policy leaves this annotation.
pub const REVIEWED: &str = "svclb-policy/reviewed";

/// An svclb DaemonSet as it was read.
#[derive(Clone)]
pub struct Balancer {
    pub service: Key,
    pub daemon_set: Typed<DaemonSet>,
    distribution: Distribution,
}

impl Balancer {
    /// An empty `namespace` is all of them.
    pub fn all(session: &mut Session<'_>, namespace: &str) -> Result<Vec<Self>> {
        Ok(session.list(namespace, "")?.into_iter().filter_map(Self::new).collect())
    }

    fn new(daemon_set: Typed<DaemonSet>) -> Option<Self> {
        let (distribution, service) = Distribution::owner_of(&daemon_set)?;
        let is_ours = daemon_set.name().starts_with("svclb-");
        is_ours.then_some(Self { service, daemon_set, distribution })
    }

    pub fn key(&self) -> Key {
        self.daemon_set.key()
    }

    pub fn spec(&self) -> &Value {
        &self.daemon_set.json["spec"]
    }

    /// In all that anybody but its controller writes.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let (own, others) = (&self.daemon_set.metadata, &other.daemon_set.metadata);
        (own.generation, &own.labels, &own.annotations)
            == (others.generation, &others.labels, &others.annotations)
    }

    /// What the policy has narrowed it to. `None` is every address of the nodes, and `none` is none.
    pub fn chosen_addresses(&self) -> Option<&str> {
        self.spec()["template"]["metadata"]["annotations"][keys::ADDRESSES].as_str()
    }

    pub fn tls_ports(&self) -> Option<&str> {
        self.spec()["template"]["metadata"]["annotations"][keys::TLS_PORTS].as_str()
    }

    /// Whether it has chosen addresses or TLS, which k3s's original lacks.
    pub fn is_guarded(&self) -> bool {
        self.chosen_addresses().or(self.tls_ports()).is_some()
    }

    /// Whether it lacks the chosen addresses or the TLS that `other` has.
    pub fn is_more_open_than(&self, other: &Self) -> bool {
        let parts = [Self::chosen_addresses, Self::tls_ports];
        parts.iter().any(|part| part(other).is_some() && part(self).is_none())
    }

    /// As it is now. `None` if it is gone.
    pub fn again(&self, session: &mut Session<'_>) -> Result<Option<Self>> {
        let key = self.key();
        let owner = format!("{}={}", self.distribution.label("svcname"), self.service.name);
        let stored = session.list::<DaemonSet>(&key.namespace, &owner)?;
        Ok(stored.into_iter().find(|it| it.key() == key).and_then(Self::new))
    }

    /// Brings the Service and the DaemonSet before the policy, and gives the latter. k3s would
    /// not: it sends nothing for a DaemonSet that is as it wants it.
    pub fn touch(&self, session: &mut Session<'_>) -> Result<Option<Typed<DaemonSet>>> {
        services::settle(session, &self.service)?;
        session.patch(&self.key(), &json!({"metadata": {"annotations": {REVIEWED: null}}}))
    }

    /// What a policy with these settings makes of it from its record alone. The linked-in policy
    /// works that out, so this needs no policy-server and no registry.
    pub fn under(&self, settings: &Value) -> Result<Self> {
        let stored = &self.daemon_set.json;
        let request = json!({"kind": {"group": "apps", "kind": "DaemonSet"}, "operation": "UPDATE", "object": stored});
        let mut object =
            linked(settings)?.review(&request, Arc::new(NoAccess)).patched(stored.clone())?;
        json_patch::merge(&mut object, &json!({"metadata": {"annotations": {REVIEWED: null}}}));
        Ok(Self { daemon_set: read(object)?, ..self.clone() })
    }

    pub fn as_k3s_wrote_it(&self) -> Result<Self> {
        let original =
            self.under(&json!({"namespace": self.key().namespace, "exclude": ["*/*"]}))?;
        let is_original = !original.daemon_set.is_marked();
        is_original.then_some(original).ok_or_else(|| Failure::NoRecord(self.key()).into())
    }

    /// Writes what `edit` makes of the DaemonSet as it is at that moment, so that nothing which
    /// k3s has written meanwhile is lost. Gives what was stored, on which a policy has the last word.
    pub fn rewrite(
        &self,
        session: &mut Session<'_>,
        edit: impl Fn(&Self) -> Result<Self>,
    ) -> Result<Option<Self>> {
        session.wait(|session| {
            let Some(now) = self.again(session)? else { return Ok(Progress::Done(None)) };
            let (old, new) = (&now.daemon_set.json, edit(&now)?.daemon_set.json.clone());
            let metadata = |field| replacing(&old["metadata"][field], &new["metadata"][field]);
            let patch = json!({
                "metadata": {
                    "resourceVersion": now.daemon_set.metadata.resource_version,
                    "labels": metadata("labels"),
                    "annotations": metadata("annotations"),
                },
                "spec": replacing(&old["spec"], &new["spec"]),
            });
            let stored = match session.patch(&self.key(), &patch) {
                Err(error) if matches!(error.api(), Some(ApiError::Conflict(_))) => {
                    return Ok(Progress::Waiting("the DaemonSet has just changed".into()));
                }
                written => written?.and_then(Self::new),
            };
            // The API server may take a moment to notice that the policies are removed.
            let differs = stored.as_ref().is_some_and(|it| *it.spec() != new["spec"]);
            Ok(match differs && Policies::read(session)?.is_empty() {
                true => Progress::Waiting("a webhook still rewrites the DaemonSet".into()),
                false => Progress::Done(stored),
            })
        })
    }
}
