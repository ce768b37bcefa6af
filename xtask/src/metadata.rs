//! Keeps the files that repeat the version and the registry in step, and writes
//! [Artifact Hub's](https://artifacthub.io/docs/topics/repositories/kubewarden-policies/).

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::{NAME, VERSION, read_text, write};

const METADATA: &str = "policy-metadata.yml";
const POLICIES: &str = "deploy/policy.yaml";
const ARTIFACT_HUB: &str = "artifacthub-pkg.yml";

pub fn load() -> Result<Value> {
    serde_saphyr::from_str(&read_text(METADATA)?).context(METADATA)
}

pub fn update(repository: &str, now: &str) -> Result<()> {
    let image = format!("{repository}:v{VERSION}");
    set_line(METADATA, "io.kubewarden.policy.version", VERSION)?;
    set_line(METADATA, "io.kubewarden.policy.ociUrl", repository)?;
    set_line(POLICIES, "module", &format!("&module registry://{image}"))?;
    negate_the_guard(POLICIES)?;
    set_line("deploy/single.yaml", "module", &format!("registry://{image}"))?;

    let earlier: Option<Value> =
        read_text(ARTIFACT_HUB).ok().and_then(|text| serde_saphyr::from_str(&text).ok());
    let same_release = earlier.as_ref().filter(|earlier| earlier["version"] == VERSION);
    let created_at = same_release.and_then(|earlier| earlier["createdAt"].as_str()).unwrap_or(now);
    let package = serde_saphyr::to_string(&artifact_hub(&load()?, &image, created_at)?)?;
    write(ARTIFACT_HUB, format!("# Written by `make metadata`. Do not edit.\n{package}"))
}

/// Changes the first line with this key, so that the file's comments stay.
fn set_line(path: &str, key: &str, value: &str) -> Result<()> {
    let text = read_text(path)?;
    let start = format!("{key}: ");
    let line = text
        .lines()
        .map(str::trim_start)
        .find(|line| line.starts_with(&start))
        .with_context(|| format!("{path} has no {key}"))?;
    write(path, text.replacen(line, &format!("{start}{value}"), 1))
}

/// Each status goes to exactly one of the two policies, and a match condition cannot name another.
/// So the file's last condition is written from the one whose opposite it is.
fn negate_the_guard(path: &str) -> Result<()> {
    let text = read_text(path)?;
    let around = |name: &str| {
        let line = format!("- name: {name}\n");
        let at = text.find(&line).with_context(|| format!("{path} has no condition {name}"))?;
        anyhow::Ok(text.split_at(at + line.len()))
    };
    let ((_, guard), (start, _)) = (around("a-guarded-status")?, around("not-a-guarded-status")?);
    let guard = guard.split("\n\n").next().unwrap_or_default();
    let opposite =
        guard.replacen("!has(request.subResource) ||\n", "!has(request.subResource) || !\n", 1);
    ensure!(
        opposite != guard,
        "a-guarded-status must start with the line `!has(request.subResource) ||`"
    );
    write(path, format!("{start}{opposite}\n"))
}

fn artifact_hub(metadata: &Value, image: &str, created_at: &str) -> Result<Value> {
    let annotations = &metadata["annotations"];
    let keywords = annotations["io.artifacthub.keywords"].as_str().context("no keywords")?;
    Ok(json!({
        "version": VERSION,
        "name": NAME,
        "displayName": annotations["io.artifacthub.displayName"],
        "createdAt": created_at,
        "description": annotations["io.kubewarden.policy.description"],
        "license": annotations["io.kubewarden.policy.license"],
        "containersImages": [{"name": "policy", "image": image}],
        "keywords": keywords.split(',').map(str::trim).collect::<Vec<_>>(),
        "install": "Run `svclb install --registry …`. It pulls the images first, converts one \
                    Service at a time, and backs out if a step fails; see docs/install.md.",
        "annotations": {
            "kubewarden/mutation": metadata["mutating"].to_string(),
            "kubewarden/resources": annotations["io.artifacthub.resources"],
            "kubewarden/rules": serde_saphyr::to_string(&metadata["rules"])?,
            "kubewarden/contextAwareResources": serde_saphyr::to_string(&metadata["contextAwareResources"])?,
            "kubewarden/questions-ui": read_text("questions-ui.yml")?,
        },
    }))
}
