//! What a Service asks for in the words of other load balancers.

use std::net::IpAddr;

use super::address::entries;

/// A field or an annotation that tries to pin addresses, however badly.
#[derive(Clone)]
pub struct Pin {
    pub key: &'static str,
    pub text: String,
    pub kind: PinKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum PinKind {
    MetalLb,
    KubeVipOrCilium,
    LoadBalancerIp,
}

impl Pin {
    /// What it names, address or not. `0.0.0.0` names nothing, and `loadBalancerIP` is no list.
    pub fn entries(&self) -> Vec<&str> {
        let mut all = match self.kind {
            PinKind::LoadBalancerIp => vec![&*self.text],
            _ => entries(&self.text).collect(),
        };
        all.retain(|entry| !asks_for_dhcp(entry));
        all
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.entries().into_iter().filter_map(|entry| entry.parse().ok())
    }
}

/// That is what `0.0.0.0` means to kube-vip.
pub fn asks_for_dhcp(entry: &str) -> bool {
    entry.parse::<IpAddr>().is_ok_and(|address| address.is_unspecified())
}

#[derive(Clone)]
pub struct Foreign {
    /// In the order in which they count.
    pub pins: Vec<Pin>,
    /// Services with one key get one address.
    pub sharing_key: Option<String>,
    /// The key and value of MetalLB's `address-pool`.
    pub pool: Option<(&'static str, String)>,
    pub asks_for_dhcp: bool,
    /// The keys of the annotations that ask for what the policy does not do.
    pub unheeded: Vec<String>,
}
