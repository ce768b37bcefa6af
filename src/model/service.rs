//! What the policy knows of a Service.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::asked::Asked;
use super::names::TrafficPolicy;
use super::net::{Family, Port, Protocol};

/// A Service's annotations under the policy's prefix, without it.
pub type Annotations = BTreeMap<String, String>;

pub struct Service {
    /// Of type LoadBalancer, and without a class.
    pub is_for_servicelb: bool,
    pub annotations: Annotations,
    pub ports: Vec<ServicePort>,
    /// None yet while it is being created.
    pub cluster_ips: Vec<IpAddr>,
    pub external_traffic_policy: TrafficPolicy,
    pub health_check_node_port: Option<Port>,
    pub has_node_ports: bool,
    pub has_external_ips: bool,
}

pub struct ServicePort {
    pub protocol: Protocol,
    pub number: Port,
}

impl Service {
    pub fn ports_of(&self, protocol: Protocol) -> Vec<Port> {
        self.ports.iter().filter(|port| port.protocol == protocol).map(|port| port.number).collect()
    }
}

/// What a DaemonSet does not say about its Service. This is stored data: see the record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceFacts {
    #[serde(skip_serializing_if = "Annotations::is_empty")]
    pub annotations: Annotations,
    #[serde(rename = "clusterIPs")]
    pub cluster_ips: Vec<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check_node_port: Option<Port>,
}

impl ServiceFacts {
    pub fn of(service: Service) -> Self {
        Self {
            annotations: service.annotations,
            cluster_ips: service.cluster_ips,
            health_check_node_port: service.health_check_node_port,
        }
    }

    /// Forgets what the DaemonSet shows that the Service has given up. Remembered through failing
    /// lookups, such an address or port could by then be another Service's.
    pub fn still_true_of(mut self, asked: &Asked) -> Self {
        if asked.traffic_policy() == TrafficPolicy::Cluster {
            self.health_check_node_port = None;
            self.cluster_ips.retain(|address| asked.ports[0].klipper.cluster_ips.contains(address));
        } else if !asked.forwarding.is_empty() {
            self.cluster_ips.retain(|address| asked.forwarding.contains(&Family::of(*address)));
        }
        self
    }
}
