//! The built module under wasmtime: compiled once, with a fresh instance for each call.

use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use wapc::WapcHost;
use wasmtime_provider::{WasmtimeEngineProviderBuilder, WasmtimeEngineProviderPre, wasmtime};

use super::{Guest, Lookups, lookups};
use crate::input;

/// A compiled WebAssembly module.
pub struct Module {
    module: wasmtime::Module,
    template: Mutex<WasmtimeEngineProviderPre>,
}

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
        let engine = wasmtime::Engine::new(config).map_err(|error| anyhow!("{error:#}"))?;
        let module = wasmtime::Module::new(&engine, bytes).map_err(|error| anyhow!("{error:#}"))?;
        let builder = WasmtimeEngineProviderBuilder::new().engine(engine).module(module.clone());
        let template =
            builder.build_pre().map_err(|error| anyhow!("it is not a waPC module: {error}"))?;
        Ok(Self { module, template: Mutex::new(template) })
    }

    /// What the module imports, as `module.name`.
    pub fn imports(&self) -> Vec<String> {
        self.module
            .imports()
            .map(|import| format!("{}.{}", import.module(), import.name()))
            .collect()
    }
}

impl Guest for Module {
    fn call(&self, operation: &str, payload: &[u8], lookups: Arc<dyn Lookups>) -> Result<Vec<u8>> {
        let callback =
            move |_: u64, binding: &str, namespace: &str, operation: &str, query: &[u8]| {
                if (binding, namespace) != ("kubewarden", "kubernetes") {
                    return Err(format!("unknown host capability {binding}/{namespace}").into());
                }
                Ok(lookups::answer(&*lookups, operation, query)?)
            };
        let provider = self.template.lock().expect("rehydrating does not panic").rehydrate(None)?;
        Ok(WapcHost::new(Box::new(provider), Some(Box::new(callback)))?.call(operation, payload)?)
    }
}
