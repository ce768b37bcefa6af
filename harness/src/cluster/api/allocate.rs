//! Cluster IPs and node ports. They are given out after admission, so the policy never sees
//! those of a Service that is being created.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde_json::{Value, json};

use crate::input::Invalid;
use crate::objects::{Node, Service};

/// Gives each value out once.
#[derive(Clone, Default)]
pub struct Allocator {
    addresses: HashSet<IpAddr>,
    node_ports: HashSet<i32>,
    last_address: u16,
    last_node_port: u16,
}

impl Allocator {
    pub fn reserve(&mut self, service: &Service) {
        self.addresses.extend(service.cluster_ips());
        self.node_ports.extend(service.ports().map(|(_, node_port)| node_port));
        self.node_ports.extend(service.spec().health_check_node_port);
    }

    /// Fills in what the Service needs and lacks, from its stored self where that has it.
    pub fn complete(
        &mut self,
        object: &mut Value,
        old: Option<&Service>,
        nodes: &[Node],
    ) -> Result<(), Invalid> {
        let service = Service::new(object.clone())?;
        self.reserve(&service);
        let spec = &mut object["spec"];
        if spec["type"] == "ExternalName" || spec["clusterIP"] == "None" {
            return Ok(());
        }
        self.complete_addresses(spec, &service, old, nodes)?;

        let has_node_ports = service.is_load_balancer() || spec["type"] == "NodePort";
        let allocates = spec["type"] == "NodePort" || spec["allocateLoadBalancerNodePorts"] == true;
        for (index, (port, given)) in service.ports().enumerate() {
            let earlier = old.and_then(|old| {
                old.ports().find(|(other, node_port)| *other == port && *node_port != 0)
            });
            let node_port = match given {
                _ if !has_node_ports => None,
                0 if allocates => {
                    Some(earlier.map_or_else(|| self.node_port(), |(_, node_port)| Ok(node_port))?)
                }
                given => Some(given).filter(|given| *given != 0),
            };
            put(&mut spec["ports"][index], "nodePort", node_port);
        }

        let known = service
            .spec()
            .health_check_node_port
            .or(old.and_then(|old| old.spec().health_check_node_port));
        let needed = service.is_load_balancer() && service.is_local();
        put(
            spec,
            "healthCheckNodePort",
            needed.then(|| known.map_or_else(|| self.node_port(), Ok)).transpose()?,
        );
        if !service.is_load_balancer() {
            put(spec, "allocateLoadBalancerNodePorts", None);
        }
        Ok(())
    }

    fn complete_addresses(
        &mut self,
        spec: &mut Value,
        service: &Service,
        old: Option<&Service>,
        nodes: &[Node],
    ) -> Result<(), Invalid> {
        let family = |address: &IpAddr| if address.is_ipv4() { "IPv4" } else { "IPv6" };
        let mut known = service.cluster_ips();
        known.extend(
            service.spec().cluster_ip.as_ref().and_then(|address| address.parse::<IpAddr>().ok()),
        );
        known.extend(old.map(Service::cluster_ips).unwrap_or_default());
        // The cluster has the families of its first node.
        let of_cluster: Vec<&str> =
            nodes.iter().take(1).flat_map(|node| &node.internal).map(family).collect();

        let mut families: Vec<&str> =
            service.spec().ip_families.iter().flatten().map(String::as_str).collect();
        let given = families.len().max(service.cluster_ips().len());
        // An update that is silent keeps the stored one.
        let policies = [Some(service), old].into_iter().flatten();
        let policy = policies
            .filter_map(|it| it.spec().ip_family_policy.as_deref())
            .next()
            .unwrap_or(if given > 1 { "RequireDualStack" } else { "SingleStack" });
        families.extend(known.iter().map(family));
        // A stored Service has what its cluster could give it.
        let is_widened = old.is_some_and(|old| old.json["spec"]["ipFamilyPolicy"] == "SingleStack");
        if policy != "PreferDualStack" || service.cluster_ips().is_empty() || is_widened {
            families.extend(of_cluster);
        }
        if policy == "RequireDualStack" || families.is_empty() {
            families.push("IPv4");
            families.extend((policy == "RequireDualStack").then_some("IPv6"));
        }
        let second =
            families.iter().copied().find(|other| *other != families[0] && policy != "SingleStack");
        let families: Vec<&str> = [families[0]].into_iter().chain(second).collect();

        let mut address =
            |wanted: &&str| match known.iter().find(|address| family(address) == *wanted) {
                Some(address) => Ok(*address),
                None => self.address(*wanted == "IPv4"),
            };
        let addresses: Vec<IpAddr> = families.iter().map(&mut address).collect::<Result<_, _>>()?;
        if old
            .and_then(|old| old.cluster_ips().into_iter().next())
            .is_some_and(|first| first != addresses[0])
        {
            return Err(Invalid::new(
                "spec.clusterIPs",
                "the first address and its family may not change",
            ));
        }
        spec["clusterIP"] = json!(addresses[0]);
        spec["clusterIPs"] = json!(addresses);
        spec["ipFamilies"] = json!(families);
        spec["ipFamilyPolicy"] = policy.into();
        Ok(())
    }

    fn address(&mut self, ipv4: bool) -> Result<IpAddr, Invalid> {
        loop {
            // The first 256 are left for fixed addresses, such as cluster DNS.
            self.last_address = self
                .last_address
                .max(256)
                .checked_add(1)
                .ok_or(Invalid::new("spec.clusterIP", "no address is left"))?;
            let [high, low] = self.last_address.to_be_bytes();
            let address = match ipv4 {
                true => Ipv4Addr::new(10, 43, high, low).into(),
                false => Ipv6Addr::new(0xfd00, 0x43, 0, 0, 0, 0, 0, self.last_address).into(),
            };
            if self.addresses.insert(address) {
                return Ok(address);
            }
        }
    }

    /// From 30000 up. Past Kubernetes' default of 32767, as in a cluster with a wider range.
    fn node_port(&mut self) -> Result<i32, Invalid> {
        loop {
            self.last_node_port = self
                .last_node_port
                .max(29_999)
                .checked_add(1)
                .ok_or(Invalid::new("spec.ports", "no node port is left"))?;
            if self.node_ports.insert(self.last_node_port.into()) {
                return Ok(self.last_node_port.into());
            }
        }
    }
}

fn put(object: &mut Value, key: &str, value: Option<i32>) {
    match (value, object.as_object_mut()) {
        (Some(value), _) => object[key] = value.into(),
        (None, Some(fields)) => drop(fields.remove(key)),
        (None, None) => {}
    }
}
