//! Which nodes may answer for a pool's address. The labels are judged by `svclb-node`'s own rule. What
//! only a node's kernel knows is guessed from its addresses, and never counts as a loss.

use std::net::IpAddr;

use ipnet::IpNet;
use svclb_node::{Obstacle, check_labels};
use svclb_policy::pools::{Announce, Pool};

use super::types::ServicePlan;
use super::worlds::Worlds;
use crate::objects::{Node, Service};
use crate::text::some_of;

/// Whether any node has the address as that of the API server, which `svclb-node` never answers for.
pub fn is_reserved(worlds: &Worlds<'_>, address: IpAddr) -> bool {
    let mut all = worlds.after.store().nodes.iter().flat_map(Node::api_addresses);
    worlds.is_in_the_pool(address) && all.any(|(own, _)| own == address)
}

/// Why `svclb-node` would not answer for an address on this node.
pub fn obstacle(worlds: &Worlds<'_>, node: &Node, address: IpAddr) -> Option<Obstacle> {
    let pool = worlds.pools.of(address).filter(|pool| pool.announce != Announce::None)?;
    check_labels(&node.labels, &pool.nodes).err()
}

/// Whether a node has an address in the same /24 or /64. `None` if it has none of that family.
fn is_near(node: &Node, address: IpAddr) -> Option<bool> {
    let network = IpNet::new_assert(address, if address.is_ipv4() { 24 } else { 64 });
    let own = node.internal.iter().chain(&node.external);
    let mut own = own.filter(|it| it.is_ipv4() == address.is_ipv4()).peekable();
    own.peek()?;
    Some(own.any(|it| network.contains(it)))
}

/// Whether a node answers for it on the interface that it finds from the address.
fn needs_the_lan(pool: &Pool) -> bool {
    pool.announce == Announce::Lan && pool.interface.is_none()
}

/// Names the nodes that a `Local` Service depends on, if they seem not to be on its address's network.
pub fn advise(worlds: &Worlds<'_>, service: &Service, plan: &mut ServicePlan) {
    let store = worlds.after.store();
    let Some(endpoints) = store.endpoints.get(&plan.service).filter(|_| service.is_local()) else {
        return;
    };
    for &address in &plan.after.addresses {
        let is_a_candidate = |node: &&Node| {
            endpoints.nodes.contains(&node.name) && obstacle(worlds, node, address).is_none()
        };
        let candidates = Vec::from_iter(store.nodes.iter().filter(is_a_candidate));
        if worlds.pools.of(address).is_some_and(needs_the_lan)
            && worlds.snapshot.has_nodes()
            && !worlds.network.is_held(store, address)
            && !candidates.is_empty()
            && candidates.iter().all(|node| is_near(node, address) == Some(false))
        {
            let nodes = some_of(candidates.iter().map(|node| &node.name), 4);
            plan.warnings.push(format!(
                "it depends on {nodes}, which may not be on the network of {address}: it is Local, \
                 and has no backend on any other node that may answer"
            ));
            plan.remedies.push(format!(
                "unless {nodes} has an interface on that network, run a backend on a node that has, \
                 or set externalTrafficPolicy to Cluster"
            ));
        }
    }
}

/// The pools that would be announced in vain.
pub fn warnings(worlds: &Worlds<'_>) -> Vec<String> {
    let of_pool = |pool: &Pool| {
        let nodes = worlds.after.store().nodes.iter();
        let mut nodes = nodes.filter(|node| check_labels(&node.labels, &pool.nodes).is_ok());
        let Some(first) = nodes.clone().next() else {
            return worlds.snapshot.has_nodes().then(|| {
                format!(
                    "No node may answer for the pool {}: see its nodes, and the label \
                 node.kubernetes.io/exclude-from-external-load-balancers.",
                    pool.name
                )
            });
        };
        let is_in_vain = pool.announce == Announce::Lan && nodes.all(|node| node.cloud().is_some());
        Some(format!(
            "The nodes of the pool {} are in a cloud ({}), whose network ignores their ARP answers. \
             Set announce: routed, and route the pool's addresses to a node.",
            pool.name,
            first.cloud().filter(|_| is_in_vain)?
        ))
    };
    worlds.pools.iter().filter(|it| it.announce != Announce::None).filter_map(of_pool).collect()
}

/// The pools that are in no node's network, as far as the input shows.
pub fn assumptions(worlds: &Worlds<'_>) -> Option<String> {
    let nodes = &worlds.after.store().nodes;
    let is_far = |address: IpAddr| {
        let mut known = nodes.iter().filter_map(|node| is_near(node, address)).peekable();
        known.peek().is_some() && known.all(|is_near| !is_near)
    };
    let pools =
        worlds.pools.iter().filter(|pool| needs_the_lan(pool) && worlds.snapshot.has_nodes());
    let far =
        Vec::from_iter(pools.filter(|pool| pool.ranges().any(|range| is_far(*range.start()))));
    (!far.is_empty()).then(|| {
        format!(
            "The nodes are on the network of the pool {}, although no address of theirs shows that. \
             If they are not, set its interface, or announce: routed.",
            some_of(far.iter().map(|pool| &pool.name), 4)
        )
    })
}
