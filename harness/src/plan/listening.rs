//! Where a Service listens in one of the two clusters, whether or not it has a backend.

use std::collections::BTreeSet;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::PodTemplateSpec;

use crate::cluster::Cluster;
use crate::cluster::kubelet::{closed_tls_ports, tls_ports};
use crate::objects::{Key, Port};
use crate::snapshot::is_of_a_node;

pub struct Listening<'a> {
    /// On every address of the nodes.
    pub everywhere: bool,
    /// Its own, from the policy or from another load balancer.
    pub addresses: BTreeSet<IpAddr>,
    /// What its pods are made from, unless it is meant to have none.
    pub pods: Option<&'a PodTemplateSpec>,
    /// The ports that the policy keeps for TLS.
    pub tls: Vec<Port>,
    /// Those of them that turn every client away, for want of a certificate or of a proxy.
    pub without_certificate: Vec<Port>,
}

impl<'a> Listening<'a> {
    pub fn of(cluster: &'a Cluster, key: &Key) -> Self {
        let store = cluster.store();
        let service = &store.services[key];
        let template = cluster.template_of(service);
        let data_plane = template.and_then(|it| it.data_plane());
        let stored = store.daemon_sets.get(&cluster.daemon_set_key(service));
        let spec = stored.and_then(|it| it.spec.as_ref()).map(|spec| &spec.template);
        let with_pods = template.filter(|it| !it.answers_nowhere() && data_plane != Some("direct"));

        let listed =
            Vec::from_iter(service.listed().filter_map(|text| text.parse::<IpAddr>().ok()));
        let listed = listed.into_iter();
        let is_anothers = |it: &IpAddr| !it.is_loopback() && !is_of_a_node(&store.nodes, *it);
        let addresses = match (with_pods, data_plane) {
            // ServiceLB leaves its status behind when it is turned off. That is no choice of addresses.
            (None, None)
                if !service.has_own_addresses() && !listed.clone().all(|it| is_anothers(&it)) =>
            {
                BTreeSet::new()
            }
            (None, _) => listed.collect(),
            (Some(template), Some(_)) => template.addresses(),
            // ServiceLB's own status has only the nodes' addresses, so the first tells.
            (Some(_), None) => listed.take_while(is_anothers).collect(),
        };
        let tls = spec.map(tls_ports).unwrap_or_default();
        Self {
            everywhere: with_pods.is_some_and(|it| it.addresses().is_empty()),
            addresses,
            pods: with_pods.and(spec),
            without_certificate: match spec {
                Some(spec) if data_plane == Some("proxy") => closed_tls_ports(spec),
                _ => tls.clone(),
            },
            tls,
        }
    }

    pub fn is_on(&self, address: IpAddr) -> bool {
        self.everywhere || self.addresses.contains(&address)
    }

    pub fn is_nowhere(&self) -> bool {
        !self.everywhere && self.addresses.is_empty()
    }

    pub fn ends_tls(&self, port: Port) -> bool {
        self.tls.contains(&port) && !self.without_certificate.contains(&port)
    }
}
