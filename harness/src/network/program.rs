//! Finds `svclb-node` for a node's architecture.

use std::borrow::Cow;
use std::{env, fs};

use anyhow::{Context, Result};

struct Architecture {
    /// In the label `kubernetes.io/arch`.
    kubernetes: &'static str,
    rust: &'static str,
    file: &'static str,
    /// Empty, unless this is a release.
    built_in: &'static [u8],
}

macro_rules! architecture {
    ($kubernetes:literal, $rust:literal, $file:literal) => {
        Architecture {
            kubernetes: $kubernetes,
            rust: $rust,
            file: $file,
            built_in: include_bytes!(concat!(env!("OUT_DIR"), "/", $file)),
        }
    };
}

static ARCHITECTURES: [Architecture; 3] = [
    architecture!("amd64", "x86_64", "svclb-node-amd64"),
    architecture!("arm64", "aarch64", "svclb-node-arm64"),
    architecture!("arm", "arm", "svclb-node-armv7"),
];

/// The one that is built in, or else the one beside `svclb`. A Node that does not say what it is, as
/// one that was written by hand, is taken to be like this machine.
pub fn find(wanted: Option<&str>, node: &str) -> Result<Cow<'static, [u8]>> {
    let is_ours = |it: &Architecture| it.rust == env::consts::ARCH;
    let is_wanted = |it: &&Architecture| wanted.map_or(is_ours(it), |name| name == it.kubernetes);
    let architecture = ARCHITECTURES.iter().find(is_wanted).with_context(|| {
        let name = wanted.unwrap_or(env::consts::ARCH);
        format!("{node} is {name:?}, and svclb-node runs on amd64, arm64 and arm")
    })?;
    if !architecture.built_in.is_empty() {
        return Ok(architecture.built_in.into());
    }
    let (own, file) = (env::current_exe().context("cannot find svclb itself")?, architecture.file);
    // `cargo install` gives it the plain name.
    let plain = (cfg!(target_os = "linux") && is_ours(architecture)).then_some("svclb-node");
    let found =
        [file].into_iter().chain(plain).find_map(|it| fs::read(own.with_file_name(it)).ok());
    found.map(Cow::from).with_context(|| {
        format!(
            "this svclb has no program for {node}: use the svclb of a release, or put that \
             release's {file} beside {}. In the source, scripts/build-node builds it",
            own.display()
        )
    })
}
