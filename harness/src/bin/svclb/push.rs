//! `svclb push`: publishes the module as the OCI artifact that policy-server and kwctl pull.

#[cfg(feature = "push")]
mod registry;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use svclb_harness::input::read_bytes;
use wasmparser::{Parser, Payload};

use crate::arguments::Push;
use crate::verdict::Verdict;
use crate::{built, output};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Prints the artifact's immutable reference.
pub fn run(options: &Push, file: Option<&Path>) -> Result<Verdict> {
    let module = module(file)?;
    let annotations = annotations(&module)?;
    let image = format!("{}/svclb-policy:v{VERSION}", options.registry.trim_end_matches('/'));
    let digest = registry::publish(&image, module, annotations, options.plain_http)
        .with_context(|| format!("cannot push {image}"))?;
    output::text(&format!("{image}@{digest}\n"))?;
    Ok(Verdict::Fine)
}

/// The module to publish, which must be of this release.
pub fn module(file: Option<&Path>) -> Result<Vec<u8>> {
    let module = match file {
        Some(path) => read_bytes(path)?,
        None => Vec::from(built::module().context(
            "this svclb was built without a module: pass --module annotated-policy.wasm, which \
             make builds",
        )?),
    };
    annotations(&module).map(|_| module)
}

/// What a registry shows of the artifact, from the module's own metadata.
fn annotations(module: &[u8]) -> Result<BTreeMap<String, String>> {
    let metadata = metadata(module)?
        .context("policy-server refuses a module without metadata: use annotated-policy.wasm")?;
    let own = |name: &str| metadata["annotations"][format!("io.kubewarden.policy.{name}")].as_str();
    let version = own("version").unwrap_or("unknown");
    ensure!(
        version == VERSION,
        "the module's version is {version}, and this svclb installs only its own, {VERSION}"
    );
    let names = [
        ("title", "title"),
        ("description", "description"),
        ("version", "version"),
        ("licenses", "license"),
    ];
    let described =
        |(oci, name)| Some((format!("org.opencontainers.image.{oci}"), own(name)?.into()));
    Ok(names.into_iter().filter_map(described).collect())
}

fn metadata(module: &[u8]) -> Result<Option<Value>> {
    for payload in Parser::new(0).parse_all(module) {
        if let Payload::CustomSection(section) =
            payload.context("it is not a WebAssembly module")?
            && section.name() == "io.kubewarden.metadata"
        {
            return Ok(Some(serde_json::from_slice(section.data())?));
        }
    }
    Ok(None)
}

#[cfg(not(feature = "push"))]
mod registry {
    use super::{BTreeMap, Result};

    pub fn publish(_: &str, _: Vec<u8>, _: BTreeMap<String, String>, _: bool) -> Result<String> {
        anyhow::bail!("make demo builds svclb without its registry client, to save time: run make")
    }
}
