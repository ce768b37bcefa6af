//! Does what `kwctl annotate` does: policy-server refuses a module without its metadata.

use anyhow::{Result, ensure};
use serde_json::Value;
use wasm_encoder::{CustomSection, Section};
use wasmparser::{Parser, Payload};

use crate::{metadata, read_text};

const SECTION: &str = "io.kubewarden.metadata";
const USAGE: &str = "docs/settings.md";

pub fn annotate(mut module: Vec<u8>) -> Result<Vec<u8>> {
    ensure!(embedded_metadata(&module)?.is_none(), "the module is annotated already");
    let mut metadata = metadata::load()?;
    metadata["protocolVersion"] = "v1".into();
    metadata["annotations"]["io.kubewarden.policy.usage"] = read_text(USAGE)?.into();
    CustomSection { name: SECTION.into(), data: serde_json::to_vec(&metadata)?.into() }
        .append_to(&mut module);
    Ok(module)
}

pub fn embedded_metadata(module: &[u8]) -> Result<Option<Value>> {
    for payload in Parser::new(0).parse_all(module) {
        if let Payload::CustomSection(section) = payload?
            && section.name() == SECTION
        {
            return Ok(Some(serde_json::from_slice(section.data())?));
        }
    }
    Ok(None)
}
