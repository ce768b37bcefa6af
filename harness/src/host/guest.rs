//! What can answer Kubewarden's operations.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::lookups::{self, Lookups};

/// Something that answers Kubewarden's operations.
pub trait Guest: Send + Sync {
    /// Runs one operation on a fresh instance. An error is a trap or a guest error.
    fn call(&self, operation: &str, payload: &[u8], lookups: Arc<dyn Lookups>) -> Result<Vec<u8>>;
}

/// The policy, linked into this program.
pub struct Linked;

impl Guest for Linked {
    fn call(&self, operation: &str, payload: &[u8], lookups: Arc<dyn Lookups>) -> Result<Vec<u8>> {
        struct Host(Arc<dyn Lookups>);

        impl svclb_policy::Host for Host {
            fn kubernetes(&self, operation: &str, query: &[u8]) -> Option<Vec<u8>> {
                lookups::answer(&*self.0, operation, query).ok()
            }

            fn services(&self, query: &[u8]) -> Option<Vec<svclb_policy::Listed>> {
                self.0.parsed_services(query)
            }
        }

        match operation {
            "validate" => Ok(svclb_policy::validate(payload, &Host(lookups))),
            "validate_settings" => Ok(svclb_policy::validate_settings(payload)),
            _ => bail!("the linked-in policy has no operation {operation}"),
        }
    }
}
