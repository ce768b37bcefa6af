//! The pools of other load balancers in the words of the setting `pools`, and what those cannot say.

mod cilium;
mod kube_vip;
mod metallb;
mod pool;

use std::collections::BTreeSet;
use std::net::IpAddr;

pub use self::pool::ForeignPool;
use crate::objects::{Foreign, Labels};
use crate::text::some_of;

#[derive(Default)]
pub struct ForeignPools {
    /// Those with an address that could be read.
    pub pools: Vec<ForeignPool>,
    /// A sentence for each thing that the pools leave out.
    pub dropped: Vec<String>,
    balancers: BTreeSet<&'static str>,
}

impl ForeignPools {
    pub(super) fn new(objects: &[Foreign], namespaces: &[(String, Labels)]) -> Self {
        let mut all = Self::default();
        for (balancer, pools) in [
            ("MetalLB", metallb::pools(objects, namespaces)),
            ("kube-vip", kube_vip::pools(objects)),
            ("Cilium", cilium::pools(objects)),
        ] {
            for mut pool in pools {
                let whose = format!("{balancer}'s pool {}", pool.name);
                all.dropped.extend(pool.dropped.iter().map(|what| format!("{whose}: {what}.")));
                all.balancers.insert(balancer);
                if all.pools.iter().any(|other| other.name == pool.name) {
                    pool.name = format!("{}-{}", balancer.to_lowercase(), pool.name);
                }
                all.pools.extend((!pool.addresses.is_empty()).then_some(pool));
            }
        }
        all
    }

    /// Whether the input has any, even one without a readable address.
    pub fn exist(&self) -> bool {
        !self.balancers.is_empty()
    }

    /// Whose they are.
    pub fn balancer(&self) -> String {
        some_of(&self.balancers, 3)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.pools.iter().flat_map(ForeignPool::ranges).any(|range| range.overlaps(address))
    }
}
