//! The annotation `svclb-policy/unfinished`: what a run that was cut short tells the next.
//! It is reported, and decides neither the settings nor the way back. Only a second uninstall
//! learns from it which labels `serviceLabels` had set.
//!
//! This is stored data. It is written on the Lease, which outlives the policies. Release 0.2 wrote
//! it on the policies, without `written`.

use std::fmt::{self, Display};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::live::session::{Result, Session, lease};
use crate::live::site::{ClusterAdmissionPolicy, Resource};
use crate::live::state::{Fixtures, Policies};

pub const ANNOTATION: &str = "svclb-policy/unfinished";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Unfinished {
    /// The policies that the run found.
    previous: Vec<Value>,
    /// Those that it was installing or removing.
    pub settings: Value,
    written: Option<Timestamp>,
}

impl Unfinished {
    fn read(session: &mut Session<'_>, policies: &Policies) -> Result<Option<Self>> {
        let lease = match session.lease() {
            Err(error) if error.is_forbidden() => None,
            lease => lease?,
        };
        let on_lease = lease.iter().filter_map(|lease| lease.annotation(ANNOTATION));
        let on_policies = policies.iter().filter_map(|policy| policy.annotation(ANNOTATION));
        Ok(on_lease.chain(on_policies).find_map(|text| serde_json::from_str(text).ok()))
    }

    pub fn put(session: &mut Session<'_>, note: Option<&Self>) -> Result<()> {
        let text = note.map(|note| json!(note).to_string());
        session.patch::<Lease>(&lease::key(), &annotating(text)).map(drop)
    }

    /// Says that no run has anything left to do.
    pub fn clear(session: &mut Session<'_>) -> Result<()> {
        for policy in Policies::read(session)?.iter() {
            if policy.annotation(ANNOTATION).is_some() {
                session.patch::<ClusterAdmissionPolicy>(&policy.key(), &annotating(None))?;
            }
        }
        Self::put(session, None)
    }
}

impl Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let when = self.written.map(|time| format!(" of {time:.0}")).unwrap_or_default();
        let settings = &self.settings;
        write!(f, "an install or uninstall{when} is under way, or was cut short. ")?;
        match self.previous.first().map(|policy| &policy["spec"]["settings"]) {
            Some(found) => write!(f, "Its settings were {settings}, and it found {found}"),
            None => write!(f, "Its settings were {settings}"),
        }
    }
}

fn annotating(note: Option<String>) -> Value {
    json!({"metadata": {"annotations": {ANNOTATION: note}}})
}

/// What a run finds of the policy.
pub struct Found {
    pub policies: Policies,
    pub fixtures: Fixtures,
    pub unfinished: Option<Unfinished>,
}

impl Found {
    pub fn read(session: &mut Session<'_>) -> Result<Self> {
        let (policies, fixtures) = (Policies::read(session)?, Fixtures::read(session)?);
        Ok(Self { unfinished: Unfinished::read(session, &policies)?, policies, fixtures })
    }

    /// The same for a run that is to change the cluster, whose operator must hear of a note.
    pub fn announce(session: &mut Session<'_>) -> Result<Self> {
        let found = Self::read(session)?;
        if let Some(note) = &found.unfinished {
            session.warn(format_args!("The note {ANNOTATION} says that {note}."));
            session.warn(
                "This run does not use those settings, unless you pass them with --settings.",
            );
        }
        Ok(found)
    }

    /// The note of a run that starts from here.
    pub fn note(&self, settings: &Value) -> Unfinished {
        let (previous, written) = (self.policies.manifests(), Some(Timestamp::now()));
        Unfinished { previous, settings: settings.clone(), written }
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.unfinished == other.unfinished
            && self.policies.manifests() == other.policies.manifests()
            && self.fixtures.manifests() == other.fixtures.manifests()
    }
}
