//! The host's side of [waPC](https://wapc.io/docs/spec/): the nine functions that a guest imports.
//!
//! The `wasmtime-provider` crate has them too, but turns on most of wasmtime's features, and
//! so doubles the time of a first build.

use std::sync::Arc;

use wasmtime::{Caller, Engine, Extern, Linker, Result, format_err};

use super::lookups::{self, Lookups};

/// One call of a guest.
pub struct Call {
    operation: String,
    payload: Vec<u8>,
    lookups: Arc<dyn Lookups>,
    host_response: Vec<u8>,
    host_error: Vec<u8>,
    /// The guest's response, or its error.
    pub answer: Vec<u8>,
}

impl Call {
    pub fn new(operation: &str, payload: &[u8], lookups: Arc<dyn Lookups>) -> Self {
        let (host_response, host_error, answer) = Default::default();
        let (operation, payload) = (operation.to_owned(), payload.to_owned());
        Self { operation, payload, lookups, host_response, host_error, answer }
    }
}

type Guest<'a> = Caller<'a, Call>;

pub fn linker(engine: &Engine) -> Result<Linker<Call>> {
    let mut linker = Linker::new(engine);
    linker.func_wrap(
        "wapc",
        "__guest_request",
        |mut guest: Guest<'_>, operation: u32, payload: u32| {
            write(&mut guest, operation, |call| call.operation.as_bytes())?;
            write(&mut guest, payload, |call| &call.payload)
        },
    )?;
    for name in ["__guest_response", "__guest_error"] {
        linker.func_wrap("wapc", name, |mut guest: Guest<'_>, at: u32, length: u32| {
            read(&mut guest, at, length).map(|answer| guest.data_mut().answer = answer)
        })?;
    }
    linker.func_wrap("wapc", "__host_call", host_call)?;
    let response: fn(&Call) -> &[u8] = |call| &call.host_response;
    let error: fn(&Call) -> &[u8] = |call| &call.host_error;
    for (name, bytes) in [("__host_response", response), ("__host_error", error)] {
        linker.func_wrap("wapc", name, move |mut guest: Guest<'_>, at: u32| {
            write(&mut guest, at, bytes)
        })?;
        linker.func_wrap("wapc", &format!("{name}_len"), move |guest: Guest<'_>| {
            bytes(guest.data()).len() as u32
        })?;
    }
    linker.func_wrap("wapc", "__console_log", |_: u32, _: u32| {})?;
    Ok(linker)
}

#[expect(clippy::too_many_arguments, reason = "the protocol's signature")]
fn host_call(
    mut guest: Guest<'_>,
    binding: u32,
    binding_length: u32,
    namespace: u32,
    namespace_length: u32,
    operation: u32,
    operation_length: u32,
    query: u32,
    query_length: u32,
) -> Result<u32> {
    let mut text =
        |at: u32, length: u32| Result::<_>::Ok(String::from_utf8(read(&mut guest, at, length)?)?);
    let capability = (text(binding, binding_length)?, text(namespace, namespace_length)?);
    let (operation, query) = (text(operation, operation_length)?, text(query, query_length)?);
    let call = guest.data_mut();
    let answer = match (&*capability.0, &*capability.1) {
        ("kubewarden", "kubernetes") => {
            lookups::answer(&*call.lookups, &operation, query.as_bytes())
        }
        (binding, namespace) => {
            Err(anyhow::anyhow!("unknown host capability {binding}/{namespace}"))
        }
    };
    let succeeded = answer.is_ok();
    (call.host_response, call.host_error) = match answer {
        Ok(response) => (response, Vec::new()),
        Err(error) => (Vec::new(), error.to_string().into_bytes()),
    };
    Ok(succeeded.into())
}

/// The guest's memory from `at` on.
fn memory<'a>(guest: &'a mut Guest<'_>, at: u32) -> Result<(&'a mut [u8], &'a mut Call)> {
    let memory = guest.get_export("memory").and_then(Extern::into_memory);
    let (bytes, call) =
        memory.ok_or_else(|| format_err!("it exports no memory"))?.data_and_store_mut(guest);
    Ok((bytes.get_mut(at as usize..).ok_or_else(out_of_bounds)?, call))
}

fn read(guest: &mut Guest<'_>, at: u32, length: u32) -> Result<Vec<u8>> {
    Ok(memory(guest, at)?.0.get(..length as usize).ok_or_else(out_of_bounds)?.to_vec())
}

fn write(guest: &mut Guest<'_>, at: u32, bytes: fn(&Call) -> &[u8]) -> Result<()> {
    let (memory, call) = memory(guest, at)?;
    let bytes = bytes(call);
    memory.get_mut(..bytes.len()).ok_or_else(out_of_bounds)?.copy_from_slice(bytes);
    Ok(())
}

fn out_of_bounds() -> wasmtime::Error {
    format_err!("it points outside its memory")
}
