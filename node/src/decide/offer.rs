//! What this node could do for each granted address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::labels::check_labels;
use crate::Obstacle;
use crate::model::cluster::{Cluster, IpMode, Node, Port, Service, Slice};
use crate::model::host::{Family, Host, LinkId};
use crate::model::pools::{Pools, Terms};

pub type Offers = BTreeMap<IpAddr, Offer>;

pub struct Offer {
    pub place: Place,
    /// The Services on the address.
    pub services: Vec<String>,
    /// How many of them this node can serve.
    pub serves: u16,
    /// Why it cannot serve the others.
    pub obstacle: Option<Obstacle>,
    /// Whether it matters which node has the address, since a Service needs a pod there.
    pub needs_pods: bool,
    pub forwards: Vec<Forward>,
}

/// Where the address would be on this node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// On a LAN, where one node answers for it.
    Lan(LinkId),
    /// Behind a router, which chooses the node.
    Routed,
    /// Nowhere for now. A holder keeps its claim, since a cable may be back in a moment.
    Unplugged,
    /// Nowhere.
    Barred,
}

/// Ports of the address that lead to an svclb pod.
#[derive(Clone, Debug, PartialEq)]
pub struct Forward {
    pub ports: Vec<Port>,
    pub pod: IpAddr,
}

pub fn offers(cluster: &Cluster, pools: &Pools, host: &Host, own_name: &str) -> Offers {
    // A node that was deleted from the cluster answers for nothing.
    let Some(node) = cluster.nodes.get(own_name) else { return Offers::new() };
    let facts = Facts::new(cluster, host, node);
    let mut offers = Offers::new();
    for (name, service) in &cluster.services {
        for &(address, mode) in &service.granted {
            let Some(terms) = pools.terms(address) else { continue };
            let offer = offers.entry(address).or_insert_with(|| facts.offer(address, &terms));
            offer.services.push(name.clone());
            offer.needs_pods |= service.is_local || mode == IpMode::Proxy;
            if matches!(offer.place, Place::Unplugged | Place::Barred) {
                continue;
            }
            match facts.way_in(name, service, Family::of(address), mode) {
                Ok(forward) => {
                    offer.serves = offer.serves.saturating_add(1);
                    offer.forwards.extend(forward);
                }
                Err(obstacle) => offer.obstacle = Some(obstacle),
            }
        }
    }
    offers
}

struct Facts<'a> {
    cluster: &'a Cluster,
    host: &'a Host,
    node: &'a Node,
    /// The addresses that no status can make ours.
    reserved: BTreeSet<IpAddr>,
    /// The Services with a ready endpoint on this node.
    backends: BTreeSet<(&'a str, Family)>,
}

impl<'a> Facts<'a> {
    fn new(cluster: &'a Cluster, host: &'a Host, node: &'a Node) -> Self {
        let (mut reserved, mut backends) = (BTreeSet::<IpAddr>::new(), BTreeSet::new());
        reserved.extend(host.addresses.iter().map(|(_, address)| address));
        reserved.extend(host.routes.iter().filter_map(|route| route.gateway));
        reserved
            .extend(cluster.nodes.values().flat_map(|it| it.internal.iter().chain(&it.external)));
        reserved.extend(cluster.api_servers());
        for slice in cluster.slices.values() {
            if let Slice::Backend { service, family } = slice {
                backends.insert((service.as_str(), *family));
            }
        }
        Self { cluster, host, node, reserved, backends }
    }

    /// With no Service counted yet.
    fn offer(&self, address: IpAddr, terms: &Terms<'_>) -> Offer {
        let (place, obstacle) = match self.place(address, terms) {
            Ok(place) => (place, None),
            Err(it @ (Obstacle::NotOnNetwork | Obstacle::InterfaceDown)) => {
                (Place::Unplugged, Some(it))
            }
            Err(obstacle) => (Place::Barred, Some(obstacle)),
        };
        let (services, forwards) = (Vec::new(), Vec::new());
        Offer { place, services, serves: 0, obstacle, needs_pods: false, forwards }
    }

    fn place(&self, address: IpAddr, terms: &Terms<'_>) -> Result<Place, Obstacle> {
        require(!self.reserved.contains(&address), Obstacle::Reserved)?;
        check_labels(&self.node.labels, terms.nodes)?;
        require(self.host.forwarding.contains(&Family::of(address)), Obstacle::NoForwarding)?;
        require(!self.host.refused.contains(&address), Obstacle::Fault)?;
        if terms.is_routed {
            return Ok(Place::Routed);
        }
        let link = match terms.interface {
            Some(name) => self.host.link_named(name).ok_or(Obstacle::InterfaceDown),
            None => self.host.link_to(address).ok_or(Obstacle::NotOnNetwork),
        };
        link.map(Place::Lan)
    }

    /// How a Service's traffic is served here: `None` if kube-proxy's rules do it all.
    fn way_in(
        &self,
        name: &str,
        service: &Service,
        family: Family,
        mode: IpMode,
    ) -> Result<Option<Forward>, Obstacle> {
        require(self.host.kube_proxy.contains(&family), Obstacle::NoKubeProxy)?;
        require(!service.is_local || self.backends.contains(&(name, family)), Obstacle::NoBackend)?;
        if mode == IpMode::Vip {
            return Ok(None);
        }
        require(!self.host.lacks_rules, Obstacle::Fault)?;
        let mut pods = self.cluster.pods.values().filter(|pod| pod.service == name);
        let forward = pods.find_map(|pod| {
            let address = pod.addresses.iter().find(|it| Family::of(**it) == family)?;
            // An old pod may still have a port that is another Service's by now.
            let ports = service.ports.iter().filter(|port| pod.host_ports.contains(port));
            Some(Forward { ports: ports.copied().collect(), pod: *address })
        });
        match forward {
            Some(forward) => Ok(Some(forward)),
            None if self.cluster.forbidden.contains("pods") => Err(Obstacle::PodsForbidden),
            None => Err(Obstacle::NoPod),
        }
    }
}

fn require(condition: bool, otherwise: Obstacle) -> Result<(), Obstacle> {
    condition.then_some(()).ok_or(otherwise)
}
