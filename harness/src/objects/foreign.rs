//! The objects in which other load balancers keep their pools, and say how those are announced.

use serde_json::{Map, Value};

use super::key::Labels;

/// One such object of MetalLB, kube-vip or Cilium.
#[derive(Clone)]
#[non_exhaustive]
pub struct Foreign {
    pub(crate) kind: ForeignKind,
    pub(crate) name: String,
    pub(crate) labels: Labels,
    /// Or a ConfigMap's data.
    pub(crate) spec: Value,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum ForeignKind {
    MetalLbPool,
    MetalLbL2,
    MetalLbBgp,
    KubeVip,
    CiliumPool,
    CiliumL2,
}

impl Foreign {
    /// `None` for any other document.
    pub(crate) fn new(document: &Map<String, Value>) -> Option<Self> {
        let text = |key: &str| document.get(key).and_then(Value::as_str).unwrap_or_default();
        let metadata = document.get("metadata")?;
        let name = metadata["name"].as_str()?;
        let kind = match (text("apiVersion").split('/').next()?, text("kind")) {
            ("metallb.io", "IPAddressPool") => ForeignKind::MetalLbPool,
            ("metallb.io", "L2Advertisement") => ForeignKind::MetalLbL2,
            ("metallb.io", "BGPAdvertisement") => ForeignKind::MetalLbBgp,
            ("cilium.io", "CiliumLoadBalancerIPPool") => ForeignKind::CiliumPool,
            ("cilium.io", "CiliumL2AnnouncementPolicy") => ForeignKind::CiliumL2,
            (_, "ConfigMap") if name.replace('-', "").contains("kubevip") => ForeignKind::KubeVip,
            _ => return None,
        };
        Some(Self {
            kind,
            name: name.to_owned(),
            labels: serde_json::from_value(metadata["labels"].clone()).unwrap_or_default(),
            spec: document.get("spec").or(document.get("data")).cloned().unwrap_or_default(),
        })
    }
}
