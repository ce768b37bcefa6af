//! The ClusterAdmissionPolicies in a cluster: reading, writing and removing them.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::session::{Progress, Session, key_of, text};
use super::site::{ApiError, Kind, Write};
use crate::deploy::{self, POLICY};

/// On the policies from the first change to the last, so that a second run can take over.
const UNFINISHED: &str = "svclb-policy/unfinished";

/// What a run was doing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unfinished {
    /// The policies to go back to.
    pub previous: Vec<Value>,
    /// The settings that the operator wants, which a policy on its way out no longer has.
    pub settings: Value,
}

/// Our policies, in the order to apply them. There may be none.
pub struct Installed(pub Vec<Value>);

impl Installed {
    /// `None` if the cluster has no Kubewarden.
    pub fn read(session: &mut Session<'_>) -> Result<Option<Self>> {
        let all = match session.list(Kind::ClusterAdmissionPolicy, "", "") {
            Err(error) if error.downcast_ref() == Some(&ApiError::NotFound) => return Ok(None),
            all => all?,
        };
        let stored = |ours: &Value| all.iter().find(|it| key_of(it) == key_of(ours)).cloned();
        Ok(Some(Self(deploy::policies(&json!({})).iter().filter_map(stored).collect())))
    }

    pub fn now(session: &mut Session<'_>) -> Result<Self> {
        Ok(Self::read(session)?.unwrap_or(Self(Vec::new())))
    }

    /// The spec of the one that holds the settings, or `null`.
    pub fn spec(&self) -> &Value {
        let main = self.0.iter().find(|it| it["metadata"]["name"] == POLICY).or(self.0.first());
        main.map_or(&Value::Null, |policy| &policy["spec"])
    }

    pub fn unfinished(&self) -> Option<Unfinished> {
        self.0.iter().find_map(|it| {
            serde_json::from_str(text(&it["metadata"]["annotations"][UNFINISHED])).ok()
        })
    }

    pub fn settings(&self) -> Option<Value> {
        let own = || (!self.0.is_empty()).then(|| self.spec()["settings"].clone());
        self.unfinished().map(|it| it.settings).or_else(own)
    }

    /// What a failed change goes back to: the policies before the first of any unfinished runs.
    pub fn to_go_back_to(&self) -> Vec<Value> {
        let bare = |it: &Value| {
            let name = &it["metadata"]["name"];
            json!({"apiVersion": it["apiVersion"], "kind": it["kind"], "metadata": {"name": name}, "spec": it["spec"]})
        };
        self.unfinished().map_or_else(|| self.0.iter().map(bare).collect(), |it| it.previous)
    }
}

/// Makes these the only policies of ours. Fields of a spec that they do not mention stay.
pub fn apply(session: &mut Session<'_>, wanted: &[Value], unfinished: &Unfinished) -> Result<()> {
    let installed = Installed::now(session)?;
    let note = json!({"annotations": {UNFINISHED: serde_json::to_string(unfinished)?}});
    for policy in wanted {
        let key = key_of(policy);
        if let Some(stored) = installed.0.iter().find(|it| key_of(it) == key) {
            let mut spec = replacing(&stored["spec"], &policy["spec"]);
            spec.as_object_mut().into_iter().for_each(|it| it.retain(|_, value| !value.is_null()));
            session.write(
                Kind::ClusterAdmissionPolicy,
                &key,
                Write::Patch(&json!({"metadata": note, "spec": spec})),
            )?;
        } else {
            let mut policy = policy.clone();
            json_patch::merge(&mut policy["metadata"], &note);
            session.write(Kind::ClusterAdmissionPolicy, &key, Write::Create(&policy))?;
        }
    }
    for stored in
        installed.0.iter().filter(|it| wanted.iter().all(|policy| key_of(policy) != key_of(it)))
    {
        session.write(Kind::ClusterAdmissionPolicy, &key_of(stored), Write::Delete)?;
    }
    Ok(())
}

/// Says that no run has anything left to do.
pub fn finish(session: &mut Session<'_>) -> Result<()> {
    let patch = json!({"metadata": {"annotations": {UNFINISHED: null}}});
    for policy in Installed::now(session)?.0 {
        session.write(Kind::ClusterAdmissionPolicy, &key_of(&policy), Write::Patch(&patch))?;
    }
    Ok(())
}

pub fn remove(session: &mut Session<'_>) -> Result<()> {
    for policy in Installed::now(session)?.0 {
        session.write(Kind::ClusterAdmissionPolicy, &key_of(&policy), Write::Delete)?;
    }
    session.wait(|session| {
        Ok(match Installed::now(session)?.0.is_empty() {
            true => Progress::Done(()),
            false => {
                Progress::Waiting("Kubewarden's controller has not removed the policy yet".into())
            }
        })
    })
}

/// The merge patch that turns `old` into `new`.
pub fn replacing(old: &Value, new: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, new) else { return new.clone() };
    let mut patch: Map<String, Value> = old.keys().map(|key| (key.clone(), Value::Null)).collect();
    for (key, value) in new {
        patch.insert(key.clone(), replacing(old.get(key).unwrap_or(&Value::Null), value));
    }
    patch.into()
}
