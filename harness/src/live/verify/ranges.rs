//! Source ranges that keep nobody out, because kube-proxy takes the traffic and does not heed them.

use std::net::IpAddr;

use ipnet::IpNet;

use super::objects::Audit;
use crate::network::Concern;
use crate::objects::Service;
use crate::text::some_of;

pub fn check(audit: &mut Audit<'_>) {
    for (planned, stored) in audit.services() {
        let open = open_addresses(stored);
        if open.is_empty() {
            continue;
        }
        let what = format!(
            "clients outside its source ranges are served on {}, since kube-proxy does not enforce \
             ranges that are in the annotation or of another family",
            some_of(open, 4)
        );
        // On the nodes' addresses, klipper-lb does no better.
        let concern = match planned.after.addresses.is_empty() {
            true => Concern::Unknown(format!(
                "{what}: put a range of each family in spec.loadBalancerSourceRanges"
            )),
            false => Concern::broken(what, "run svclb install"),
        };
        audit.found.add(Some(&planned.service), "traffic", concern);
    }
}

fn open_addresses(service: &Service) -> Vec<IpAddr> {
    let (wanted, enforced) =
        (service.pod_source_ranges().unwrap_or_default(), service.source_ranges());
    // k3s takes `0.0.0.0/0` alone to mean everyone.
    if wanted.iter().all(|range| range.prefix_len() == 0 && range.addr().is_ipv4()) {
        return Vec::new();
    }
    let is_open = |address: &IpAddr| {
        let is_of_its_family = |range: &&IpNet| range.addr().is_ipv4() == address.is_ipv4();
        wanted.iter().filter(is_of_its_family).all(|range| range.prefix_len() > 0)
            && enforced.iter().find(is_of_its_family).is_none()
    };
    let taken = service.ingress().iter().filter(|entry| entry.ip_mode.as_deref() != Some("Proxy"));
    taken.filter_map(|entry| entry.ip.as_ref()?.parse().ok()).filter(is_open).collect()
}
