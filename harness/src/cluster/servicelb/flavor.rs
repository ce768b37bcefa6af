//! What differs between one k3s or RKE2 and the next.

use serde::Deserialize;

use crate::objects::{Key, Labels};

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
}

/// One release of k3s or RKE2, and the flags that it runs with.
#[derive(Clone, Debug)]
pub struct Flavor {
    /// k3s or RKE2.
    pub distribution: Distribution,
    /// `--servicelb-namespace`.
    pub namespace: String,
    /// With the prefix of `--system-default-registry`.
    pub klipper_image: String,
    /// `--rootless`, under which the status is 127.0.0.1.
    pub rootless: bool,
    /// Kubernetes has `ipMode` from 1.30.
    pub has_ip_mode: bool,
    /// Older releases also tolerate the `master` taint.
    pub tolerates_master: bool,
    /// Whether `SRC_RANGES` comes in another order on each apply, as it does in real k3s.
    pub shuffles_ranges: bool,
}

impl Default for Flavor {
    fn default() -> Self {
        Self {
            distribution: Distribution::K3s,
            namespace: "kube-system".into(),
            klipper_image: "rancher/klipper-lb:v0.4.14".into(),
            rootless: false,
            has_ip_mode: true,
            tolerates_master: false,
            shuffles_ranges: true,
        }
    }
}
