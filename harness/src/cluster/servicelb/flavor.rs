//! What differs between one k3s or RKE2 and the next.

use crate::objects::Distribution;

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
