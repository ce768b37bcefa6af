//! Reads the annotations of MetalLB, kube-vip and Cilium, and `spec.loadBalancerIP`.

use std::collections::BTreeMap;

use crate::model::address::entries;
use crate::model::pins::{Foreign, Pin, PinKind, asks_for_dhcp};

// Of each list, the first that is set counts.
const METAL_LB_PINS: &[&str] =
    &["metallb.io/loadBalancerIPs", "metallb.universe.tf/loadBalancerIPs"];
const OTHER_PINS: &[&str] =
    &["kube-vip.io/loadbalancerIPs", "lbipam.cilium.io/ips", "io.cilium/lb-ipam-ips"];
const POOLS: &[&str] = &["metallb.io/address-pool", "metallb.universe.tf/address-pool"];
const SHARING_KEYS: &[&str] = &[
    "metallb.io/allow-shared-ip",
    "metallb.universe.tf/allow-shared-ip",
    "lbipam.cilium.io/sharing-key",
    "io.cilium/lb-ipam-sharing-key",
];

const PREFIXES: &[&str] = &[
    "metallb.io/",
    "metallb.universe.tf/",
    "kube-vip.io/",
    "lbipam.cilium.io/",
    "io.cilium/lb-ipam-",
];
/// What those load balancers write themselves, and what the policy does unasked.
const NO_REQUESTS: &[&str] = &[
    "/ip-allocated-from-pool",
    "/vipHost",
    "/hwaddr",
    "/requestedIP",
    "/active-endpoint",
    "/active-endpoint-ipv6",
    "sharing-cross-namespace",
];

pub fn read(annotations: &BTreeMap<String, String>, load_balancer_ip: &str) -> Foreign {
    let first_of = |keys: &[&'static str]| {
        let set = |key: &&'static str| Some((*key, annotations.get(*key)?.trim_ascii()));
        keys.iter().filter_map(set).find(|(_, value)| !value.is_empty()).unwrap_or_default()
    };
    let written = [
        (PinKind::MetalLb, first_of(METAL_LB_PINS)),
        (PinKind::KubeVipOrCilium, first_of(OTHER_PINS)),
        (PinKind::LoadBalancerIp, ("spec.loadBalancerIP", load_balancer_ip.trim_ascii())),
    ];
    let pins = written.into_iter().filter(|(_, (_, text))| !text.is_empty());
    let pins = pins.map(|(kind, (key, text))| Pin { key, text: text.to_owned(), kind });
    Foreign {
        pins: pins.filter(|pin| !pin.entries().is_empty()).collect(),
        sharing_key: Some(first_of(SHARING_KEYS).1.to_owned()).filter(|key| !key.is_empty()),
        pool: Some(first_of(POOLS))
            .filter(|(_, name)| !name.is_empty())
            .map(|(key, name)| (key, name.into())),
        asks_for_dhcp: written.iter().any(|(_, (_, text))| entries(text).any(asks_for_dhcp)),
        unheeded: annotations.keys().filter(|key| is_unheeded(key)).cloned().collect(),
    }
}

fn is_unheeded(key: &str) -> bool {
    PREFIXES.iter().any(|prefix| key.starts_with(prefix))
        && !NO_REQUESTS.iter().any(|end| key.ends_with(end))
        && ![METAL_LB_PINS, OTHER_PINS, POOLS, SHARING_KEYS].iter().any(|keys| keys.contains(&key))
}
