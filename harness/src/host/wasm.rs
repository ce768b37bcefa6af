//! The built module under wasmtime: compiled once, with a fresh instance for each call.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use wasmtime::{InstancePre, Store};

use super::guest::Guest;
use super::lookups::Lookups;
use super::wapc::{self, Call};
use crate::input;

/// A compiled WebAssembly module.
pub struct Module(InstancePre<Call>);

impl Module {
    /// Compiles the module in a file.
    pub fn load(path: &Path) -> Result<Self> {
        Self::new(&input::read_bytes(path)?)
            .with_context(|| format!("cannot load {}", path.display()))
    }

    /// Compiles a module.
    pub fn new(bytes: &[u8]) -> Result<Self> {
        Self::with_config(bytes, &wasmtime::Config::new())
    }

    /// Compiles a module whose memory cannot grow past `limit` bytes.
    pub fn with_memory_limit(bytes: &[u8], limit: u64) -> Result<Self> {
        Self::with_config(
            bytes,
            wasmtime::Config::new().memory_reservation(limit).memory_may_move(false),
        )
    }

    fn with_config(bytes: &[u8], config: &wasmtime::Config) -> Result<Self> {
        ensure!(bytes.starts_with(b"\0asm"), "it is not a WebAssembly module");
        let engine = wasmtime::Engine::new(config)?;
        let module = wasmtime::Module::new(&engine, bytes)?;
        let linked = wapc::linker(&engine)?.instantiate_pre(&module);
        Ok(Self(linked.map_err(|error| anyhow!("it is not a waPC module: {error}"))?))
    }

    /// What the module imports, as `module.name`.
    pub fn imports(&self) -> Vec<String> {
        self.0
            .module()
            .imports()
            .map(|import| format!("{}.{}", import.module(), import.name()))
            .collect()
    }
}

impl Guest for Module {
    fn call(&self, operation: &str, payload: &[u8], lookups: Arc<dyn Lookups>) -> Result<Vec<u8>> {
        let mut store =
            Store::new(self.0.module().engine(), Call::new(operation, payload, lookups));
        let instance = self.0.instantiate(&mut store)?;
        for name in ["_start", "wapc_init"] {
            if let Some(start) = instance.get_func(&mut store, name) {
                start.call(&mut store, &[], &mut [])?;
            }
        }
        let entry = instance.get_typed_func::<(u32, u32), u32>(&mut store, "__guest_call")?;
        let status =
            entry.call(&mut store, (operation.len().try_into()?, payload.len().try_into()?))?;
        let answer = store.into_data().answer;
        ensure!(status == 1, "the module failed: {}", String::from_utf8_lossy(&answer));
        Ok(answer)
    }
}
