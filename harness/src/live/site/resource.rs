//! The types that the steps read, and what they all have in common.

use k8s_openapi::api::apps::v1::{ControllerRevision, DaemonSet, Deployment};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Node, Pod, Secret, Service, ServiceAccount};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use svclb_policy::keys;

use super::Kind;
use crate::objects::Key;

/// On each DaemonSet, pod and Service that the policy has been at.
pub const MARK: &str = keys::DATA_PLANE;

pub trait Resource: DeserializeOwned {
    const KIND: Kind;

    fn metadata(&self) -> &ObjectMeta;

    fn name(&self) -> &str {
        self.metadata().name.as_deref().unwrap_or_default()
    }

    /// Unlike [`Key::of`], this leaves a missing namespace empty.
    fn key(&self) -> Key {
        Key::new(self.metadata().namespace.as_deref().unwrap_or_default(), self.name())
    }

    fn label(&self, key: &str) -> Option<&str> {
        self.metadata().labels.as_ref()?.get(key).map(String::as_str)
    }

    fn annotation(&self, key: &str) -> Option<&str> {
        self.metadata().annotations.as_ref()?.get(key).map(String::as_str)
    }

    fn is_marked(&self) -> bool {
        self.label(MARK).is_some()
    }

    fn is_leaving(&self) -> bool {
        self.metadata().deletion_timestamp.is_some()
    }
}

macro_rules! resources {
    ($($kind:ident),+) => {$(
        impl Resource for $kind {
            const KIND: Kind = Kind::$kind;

            fn metadata(&self) -> &ObjectMeta {
                &self.metadata
            }
        }
    )+};
}

resources!(ConfigMap, ControllerRevision, DaemonSet, Lease, Node, Pod, Service, ServiceAccount);
resources!(ClusterAdmissionPolicy, Deployment, PolicyServer, Secret);

/// As much of Kubewarden's type as the steps read.
#[derive(Clone, Deserialize)]
pub struct ClusterAdmissionPolicy {
    pub metadata: ObjectMeta,
    pub spec: PolicySpec,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PolicySpec {
    pub module: String,
    #[serde(default)]
    pub settings: Value,
    #[serde(default = "default_server")]
    pub policy_server: String,
    mode: Option<String>,
}

impl PolicySpec {
    pub fn only_monitors(&self) -> bool {
        self.mode.as_deref() == Some("monitor")
    }
}

pub fn default_server() -> String {
    "default".into()
}

#[derive(Deserialize)]
pub struct PolicyServer {
    pub metadata: ObjectMeta,
}
