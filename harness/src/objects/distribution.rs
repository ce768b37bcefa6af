//! k3s or RKE2, and the names that differ between them.

use k8s_openapi::api::apps::v1::DaemonSet;
use serde::Deserialize;

use super::key::{Key, Labels};

/// k3s or RKE2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Distribution {
    #[default]
    K3s,
    Rke2,
}

impl Distribution {
    /// `k3s` or `rke2`.
    pub fn name(self) -> &'static str {
        match self {
            Self::K3s => "k3s",
            Self::Rke2 => "rke2",
        }
    }

    /// The full key of one of ServiceLB's labels or annotations.
    pub fn label(self, name: &str) -> String {
        format!("svccontroller.{}.cattle.io/{name}", self.name())
    }

    /// The user that ServiceLB writes as.
    pub fn user(self) -> String {
        format!("{}-cloud-controller-manager", self.name())
    }

    /// The Service that ServiceLB's labels on a DaemonSet or a pod point to.
    pub fn owner(labels: &Labels) -> Option<(Self, Key)> {
        [Self::K3s, Self::Rke2].into_iter().find_map(|it| {
            Some((
                it,
                Key::new(labels.get(&it.label("svcnamespace"))?, labels.get(&it.label("svcname"))?),
            ))
        })
    }

    /// The same for a DaemonSet.
    pub fn owner_of(daemon_set: &DaemonSet) -> Option<(Self, Key)> {
        Self::owner(daemon_set.metadata.labels.as_ref()?)
    }
}
