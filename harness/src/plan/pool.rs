//! Whether the pools keep clear of the addresses that the cluster itself uses.

use std::net::IpAddr;

use crate::cluster::Store;
use crate::host::Policy;
use crate::objects::{Node, Pool, Range};

/// The first overlap, in words. kube-proxy would take that traffic for a Service of the pool.
pub fn overlap(store: &Store, policy: &Policy) -> Option<String> {
    let pools = Pool::all(policy.settings());
    if pools.is_empty() {
        return None;
    }
    let mut used: Vec<(Range, String)> = store.nodes.iter().flat_map(of_node).collect();
    let pods = Node::pod_ranges(&store.nodes);
    used.extend(pods.map(|cidr| (cidr.into(), format!("{cidr}, the cluster's --cluster-cidr"))));
    let services = store.nodes.iter().find_map(|node| node.arg("service-cidr"));
    let named = |cidr| Some((Range::parse(cidr)?, format!("{cidr}, the cluster's --service-cidr")));
    used.extend(services.unwrap_or("10.43.0.0/16").split(',').filter_map(named));
    for (key, service) in &store.services {
        let named = |it: IpAddr| (it.into(), format!("{it}, the cluster IP of {key}"));
        used.extend(service.cluster_ips().into_iter().map(named));
    }
    used.into_iter().find_map(|(range, what)| {
        let pool = pools.iter().find(|pool| pool.ranges.iter().any(|own| own.overlaps(range)))?;
        Some(match Pool::are_named(policy.settings()) {
            true => format!("the pool {} overlaps {what}", pool.name),
            false => format!("addressPool overlaps {what}"),
        })
    })
}

fn of_node(node: &Node) -> impl Iterator<Item = (Range, String)> {
    let addresses = node.internal.iter().chain(&node.external);
    let addresses =
        addresses.map(|it| ((*it).into(), format!("{it}, an address of {}", node.name)));
    let cidrs =
        node.pod_cidrs.iter().map(|it| ((*it).into(), format!("{it}, the pods of {}", node.name)));
    let of_the_api = node.api_addresses().map(|(it, flag)| {
        (it.into(), format!("{it}, an address of the API server ({flag} on {})", node.name))
    });
    addresses.chain(cidrs).chain(of_the_api)
}
