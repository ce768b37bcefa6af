//! `svclb network` without a file.

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;
use svclb_node::{NAMESPACE, SECRET};

use super::session::{Error, Result, Session};
use super::site::Resource;
use super::state::{Inventory, Policies};
use crate::host::Policy;
use crate::network::{Options, Setup};

/// The nodes' files. Unless `has_settings`, the installed policy's replace those of `policy`.
pub fn network(
    session: &mut Session<'_>,
    policy: &Policy,
    has_settings: bool,
    options: &Options,
) -> anyhow::Result<Setup> {
    let mut policy = policy.clone();
    if !has_settings {
        let policies = Policies::read(session).map_err(Error::report)?;
        policy =
            policies.configure(&policy)?.context("the policy is not installed: pass --settings")?;
    }
    let inventory = Inventory::read(session).map_err(Error::report)?;
    let hosts = inventory.hosts();
    let mut setup = Setup::of(&hosts, &inventory.snapshot(policy.namespace()), &policy, options)?;
    if let Some(key) = installed_key(session).map_err(Error::report)? {
        setup.keep_key(&key);
    }
    Ok(setup)
}

/// Whoever may not read it gets a new key. The nodes prefer the Secret's to that of their files.
fn installed_key(session: &mut Session<'_>) -> Result<Option<String>> {
    let secrets = match session.list::<Secret>(NAMESPACE, "") {
        Err(error) if error.is_forbidden() => return Ok(None),
        secrets => secrets?,
    };
    let secret = secrets.iter().find(|secret| secret.name() == SECRET);
    let key = secret.and_then(|secret| secret.data.as_ref()?.get("key"));
    Ok(key.and_then(|key| String::from_utf8(key.0.clone()).ok()))
}
