//! The objects that go with the policies, such as the latch. They are found by their label, and all
//! written in the same way.

use std::fmt::{self, Display};

use anyhow::Context;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::Deserialize;
use serde_json::{Value, json};

use super::owner;
use super::patch::{contains, replacing};
use super::pods;
use crate::deploy::{COMPONENT, PART_OF, Part};
use crate::live::session::{Failure, Progress, Refusal, Result, Session};
use crate::live::site::{ApiError, Kind, Resource, Write};
use crate::objects::Key;

/// What depends on another comes before it, which is the order of deletion.
const KINDS: [Kind; 14] = [
    Kind::ValidatingAdmissionPolicyBinding,
    Kind::ValidatingAdmissionPolicy,
    Kind::PolicyServer,
    Kind::Deployment,
    Kind::Service,
    Kind::ConfigMap,
    Kind::Secret,
    Kind::RoleBinding,
    Kind::Role,
    Kind::ClusterRoleBinding,
    Kind::ClusterRole,
    Kind::ServiceAccount,
    Kind::HelmChart,
    Kind::Namespace,
];
/// Annotations that others keep.
const FOREIGN: [&str; 2] =
    ["deployment.kubernetes.io/revision", "kubectl.kubernetes.io/last-applied-configuration"];

#[derive(Clone)]
pub struct Fixture {
    pub kind: Kind,
    pub part: Part,
    /// Without its status, and without the metadata that the cluster keeps.
    pub manifest: Value,
    metadata: ObjectMeta,
}

/// In the order in which they are written.
#[derive(Clone, Default)]
pub struct Fixtures(Vec<Fixture>);

impl Fixture {
    fn new(mut manifest: Value) -> anyhow::Result<Self> {
        let metadata = ObjectMeta::deserialize(&manifest["metadata"])?;
        let kind = KINDS.into_iter().find(|kind| manifest["kind"] == kind.to_string());
        let part = Part::deserialize(&manifest["metadata"]["labels"][COMPONENT]);
        let mut annotations = metadata.annotations.clone().unwrap_or_default();
        annotations.retain(|key, _| !FOREIGN.contains(&key.as_str()));
        manifest["metadata"] = json!(ObjectMeta {
            name: metadata.name.clone(),
            namespace: metadata.namespace.clone(),
            labels: metadata.labels.clone(),
            annotations: Some(annotations).filter(|it| !it.is_empty()),
            ..ObjectMeta::default()
        });
        json_patch::merge(&mut manifest, &json!({"status": null}));
        Ok(Self { kind: kind.context("it is of no known kind")?, part: part?, manifest, metadata })
    }

    pub fn key(&self) -> Key {
        let ObjectMeta { namespace, name, .. } = &self.metadata;
        Key::new(namespace.as_deref().unwrap_or_default(), name.as_deref().unwrap_or_default())
    }

    fn is(&self, other: &Self) -> bool {
        self.kind == other.kind && self.key() == other.key()
    }

    /// `patch` gives what the stored one lacks. Says whether it wrote.
    fn put(
        &self,
        session: &mut Session<'_>,
        patch: impl Fn(&Value) -> Option<Value>,
    ) -> Result<bool> {
        let stored = session.wait(|session| {
            Ok(match Fixtures::of_kind(session, self.kind)?.find(self) {
                Some(stored) if stored.metadata.deletion_timestamp.is_some() => {
                    Progress::Waiting(format!("an earlier {self} is not gone yet"))
                }
                stored => Progress::Done(stored.cloned()),
            })
        })?;
        match stored.map(|stored| patch(&stored.manifest)) {
            Some(None) => return Ok(false),
            Some(Some(patch)) => session.send(self.kind, &self.key(), Write::Patch(&patch))?,
            None => session.send(self.kind, &self.key(), Write::Create(&self.manifest))?,
        };
        Ok(true)
    }

    /// Only a Deployment takes time.
    fn await_ready(&self, session: &mut Session<'_>) -> Result<()> {
        if self.kind != Kind::Deployment {
            return Ok(());
        }
        session.wait(|session| {
            if self.is_rolled_out(session)? {
                return Ok(Progress::Done(()));
            }
            let pods = session.list(&self.key().namespace, &self.part.selector())?;
            match pods.iter().find(|pod| pods::has_given_up(pod)) {
                Some(pod) => Err(Failure::Pod(pods::describe(session, pod)).into()),
                None => Ok(Progress::Waiting(format!("{self} is not ready yet"))),
            }
        })
    }

    /// Whether a Deployment has only pods of its present template, and those are available.
    pub fn is_rolled_out(&self, session: &mut Session<'_>) -> Result<bool> {
        let all = session.list::<Deployment>(&self.key().namespace, &self.part.selector())?;
        Ok(all.iter().filter(|it| it.key() == self.key()).any(|deployment| {
            let status = deployment.status.clone().unwrap_or_default();
            status.observed_generation == deployment.metadata.generation
                && status.replicas > Some(0)
                && [status.updated_replicas, status.available_replicas] == [status.replicas; 2]
        }))
    }

    fn delete(&self, session: &mut Session<'_>) -> Result<()> {
        match session.send(self.kind, &self.key(), Write::Delete) {
            Err(error) if error.api() == Some(&ApiError::NotFound) => return Ok(()),
            deleted => deleted?,
        };
        session.wait(|session| {
            let remains = Fixtures::of_kind(session, self.kind)?.find(self).is_some();
            Ok(Progress::missing(remains.then(|| format!("{self} is not gone yet"))))
        })
    }
}

impl Display for Fixture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.key().name)
    }
}

impl Fixtures {
    /// Each manifest has the labels of its [`Part`].
    pub fn new(manifests: impl IntoIterator<Item = Value>) -> Result<Self> {
        Ok(Self(manifests.into_iter().map(Fixture::new).collect::<anyhow::Result<_>>()?))
    }

    /// Those in the cluster.
    pub fn read(session: &mut Session<'_>) -> Result<Self> {
        KINDS.into_iter().rev().map(|kind| Self::of_kind(session, kind)).collect()
    }

    /// A kind that the cluster lacks has none, and so has one that this user may not list.
    fn of_kind(session: &mut Session<'_>, kind: Kind) -> Result<Self> {
        let listed = match session.list_json(kind, "", &format!("{}={}", PART_OF.0, PART_OF.1)) {
            Err(error) if error.is_forbidden() || error.api() == Some(&ApiError::NotFound) => {
                vec![]
            }
            listed => listed?,
        };
        // One of no known part is somebody else's.
        Ok(Self(listed.into_iter().filter_map(|object| Fixture::new(object).ok()).collect()))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Fixture> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn manifests(&self) -> Vec<Value> {
        self.iter().map(|fixture| fixture.manifest.clone()).collect()
    }

    pub fn only(&self, is_kept: impl Fn(&Fixture) -> bool) -> Self {
        Self(self.iter().filter(|fixture| is_kept(fixture)).cloned().collect())
    }

    pub fn part(&self, part: Part) -> Self {
        self.only(|fixture| fixture.part == part)
    }

    fn find(&self, wanted: &Fixture) -> Option<&Fixture> {
        self.iter().find(|fixture| fixture.is(wanted))
    }

    /// Those that `stored` lacks, or has in another form.
    pub fn unmet_by(&self, stored: &Self) -> Self {
        self.only(|it| stored.find(it).is_none_or(|own| !contains(&own.manifest, &it.manifest)))
    }

    pub fn without(&self, others: &Self) -> Self {
        self.only(|fixture| others.find(fixture).is_none())
    }

    /// Refuses if another tool manages one of these that is among those `to_change`.
    pub fn ensure_unmanaged(&self, to_change: &Self) -> Result<(), Refusal> {
        let mut concerned = self.iter().filter(|fixture| to_change.find(fixture).is_some());
        let managed = concerned.find_map(|it| Some((it.to_string(), owner::of(&it.metadata)?)));
        managed.map_or(Ok(()), |(object, owner)| Err(Refusal::Managed { owner, object }))
    }

    /// Writes what is missing, and waits until it works. What others have added stays.
    pub fn ensure(&self, session: &mut Session<'_>) -> Result<()> {
        for fixture in self.iter() {
            let wanted = &fixture.manifest;
            fixture.put(session, |stored| (!contains(stored, wanted)).then(|| wanted.clone()))?;
            fixture.await_ready(session)?;
        }
        Ok(())
    }

    /// Makes each exactly as it was read.
    pub fn restore(&self, session: &mut Session<'_>) -> Result<()> {
        for fixture in self.iter() {
            let found = &fixture.manifest;
            if fixture.put(session, |now| (now != found).then(|| replacing(now, found)))? {
                fixture.await_ready(session)?;
            }
        }
        Ok(())
    }

    /// Deletes all in the cluster but these, and waits until they are gone.
    pub fn remove_others(&self, session: &mut Session<'_>) -> Result<()> {
        Self::read(session)?.without(self).remove(session)
    }

    pub fn remove(&self, session: &mut Session<'_>) -> Result<()> {
        self.0.iter().rev().try_for_each(|fixture| fixture.delete(session))
    }
}

impl FromIterator<Self> for Fixtures {
    fn from_iter<T: IntoIterator<Item = Self>>(all: T) -> Self {
        Self(all.into_iter().flat_map(|fixtures| fixtures.0).collect())
    }
}
