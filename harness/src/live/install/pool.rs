//! `--pool`: the settings for a pool, without a file.

use serde_json::json;

use crate::host::Policy;
use crate::live::session::{Error, Session};
use crate::live::state::Policies;

/// `policy` with these ranges as the pool named `default`. Unless `has_settings`, all else stays as
/// it is installed. A first install also gets `dataPlane: direct`, unless the settings name another.
pub fn with_pool(
    session: &mut Session<'_>,
    policy: &Policy,
    has_settings: bool,
    ranges: &[String],
) -> anyhow::Result<Policy> {
    let installed = Policies::read(session).map_err(Error::report)?;
    let kept = installed.settings().filter(|_| !has_settings);
    let mut settings = kept.unwrap_or(policy.settings()).clone();
    let named = settings["pools"]["default"]["addresses"].as_array();
    let mut patch = match named.is_some_and(|it| !it.is_empty()) {
        true => json!({"pools": {"default": {"addresses": ranges}}}),
        false => json!({"addressPool": ranges}),
    };
    if settings["dataPlane"].is_null() {
        // A second run must leave what the first one chose.
        let earlier = installed.settings().map(|it| it["dataPlane"].clone());
        patch["dataPlane"] = earlier.unwrap_or("direct".into());
    }
    json_patch::merge(&mut settings, &patch);
    policy.with_settings(settings)
}
