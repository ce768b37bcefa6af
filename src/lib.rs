//! A [Kubewarden](https://kubewarden.io) policy that takes the privileges out of ServiceLB, the
//! load balancer of k3s and RKE2.
//!
//! This crate is the whole policy, without I/O. The WebAssembly module is a thin waPC entry over
//! [`validate`] and [`validate_settings`], and the harness can link the same two functions in.
//!
//! ```
//! struct NoCluster;
//!
//! impl svclb_policy::Host for NoCluster {
//!     fn kubernetes(&self, _operation: &str, _query: &[u8]) -> Option<Vec<u8>> {
//!         None
//!     }
//! }
//!
//! let payload = br#"{"request": {"kind": {"kind": "Pod"}}, "settings": {}}"#;
//! assert_eq!(svclb_policy::validate(payload, &NoCluster), br#"{"accepted":true}"#);
//! ```

mod admission;
mod annotations;
mod daemonset;
mod data_plane;
mod model;
mod probe;
mod service;
mod settings;
#[cfg(target_arch = "wasm32")]
mod wapc;

use kubewarden_policy_sdk::settings::SettingsValidationResponse;

pub use crate::admission::lookup::{Host, Listed};
use crate::admission::{Kind, Request, Response};
pub use crate::model::keys;
pub use crate::model::warning::{Code, Reason};
use crate::settings::Settings;

/// The pools of the settings, for the programs that serve their addresses.
pub mod pools {
    pub use crate::model::pool::{Announce, Pool, Pools};

    impl Pools {
        /// Reads the policy's whole settings, as JSON. The error is what `validate_settings` says.
        pub fn from_settings(settings: &str) -> Result<Self, String> {
            crate::Settings::parse(settings).map(|it| it.pools).map_err(|error| error.to_string())
        }
    }
}

/// The two ClusterAdmissionPolicies that install this policy, as a `List` in YAML.
pub const POLICIES: &str = include_str!("../deploy/policy.yaml");

/// One ClusterAdmissionPolicy that does the work of both, as YAML. Under it, an outage of
/// policy-server blocks every LoadBalancer Service.
pub const MANIFEST: &str = include_str!("../deploy/single.yaml");

/// The ValidatingAdmissionPolicies that hold k3s back while this policy is not in force, and their
/// bindings, as a `List` in YAML.
pub const LATCH: &str = include_str!("../deploy/latch.yaml");

/// What `kubectl apply -k deploy` reads, by file name.
pub const DEPLOY: &[(&str, &str)] = &[
    ("kustomization.yaml", include_str!("../deploy/kustomization.yaml")),
    ("policy.yaml", POLICIES),
];

/// Every top-level key of the settings.
pub const SETTINGS_KEYS: &[&str] = settings::KEYS;

/// Answers Kubewarden's `validate` operation: `{"request": …, "settings": …}` in, a
/// `ValidationResponse` out.
///
/// It cannot fail. Kubewarden turns an error into a denial whatever `failurePolicy` says, so a
/// request that makes no sense is accepted untouched.
pub fn validate(payload: &[u8], host: &dyn Host) -> Vec<u8> {
    let response = match Request::parse(payload) {
        Some(request) => probe::answer(&request, host).unwrap_or_else(|| match request.kind {
            Kind::DaemonSet => daemonset::review(&request, host),
            Kind::Service => service::review(&request, host),
        }),
        None => Response::untouched(),
    };
    response.into_json()
}

/// Answers Kubewarden's `validate_settings` operation with a `SettingsValidationResponse`.
///
/// The SDK's function for this is not used, because its error repeats the whole payload.
pub fn validate_settings(payload: &[u8]) -> Vec<u8> {
    let message =
        Settings::parse(&String::from_utf8_lossy(payload)).err().map(|error| error.to_string());
    serde_json::to_vec(&SettingsValidationResponse { valid: message.is_none(), message })
        .expect("every key is a string")
}
