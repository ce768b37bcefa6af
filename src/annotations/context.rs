//! What the annotations are checked against.

use std::net::IpAddr;

use crate::model::address::unfit;
use crate::model::keyword::Keyword;
use crate::model::net::{Family, Port, Protocol};
use crate::model::service::Service;
use crate::settings::Settings;

/// The settings, and one Service.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub namespace: &'a str,
    pub name: &'a str,
    pub ports: Vec<(Protocol, Port)>,
    /// Empty where they are not known.
    pub families: Vec<Family>,
    /// Whether anything but its annotations keeps it from `direct`.
    pub needs_pods: bool,
    /// The families in which only a pod would enforce its source ranges.
    pub unguarded_families: Vec<Family>,
}

impl<'a> Context<'a> {
    pub fn of(service: &'a Service, settings: &'a Settings) -> Self {
        Self {
            settings,
            namespace: &service.identity.namespace,
            name: &service.identity.name,
            ports: service.port_keys().collect(),
            families: service.families.clone(),
            unguarded_families: service.unguarded_families(),
            needs_pods: service.has_ranges_beyond_kube_proxy(),
        }
    }

    /// Whether the settings let this Service have the address, if nobody else has it.
    pub fn allows(&self, address: IpAddr) -> bool {
        unfit(address).is_none()
            && self.settings.grants_address(address)
            && self.may_have(Family::of(address))
    }

    pub fn may_have(&self, family: Family) -> bool {
        self.families.is_empty() || self.families.contains(&family)
    }

    /// The Service's families that the pool has.
    pub fn pooled_families(&self) -> Vec<Family> {
        let is_pooled = |family: &Family| self.settings.address_pool.has(*family);
        Family::ALL.into_iter().filter(|family| self.may_have(*family)).filter(is_pooled).collect()
    }

    /// Fails on the first port that the Service lacks.
    pub fn require_ports(
        &self,
        protocol: Protocol,
        ports: &mut dyn Iterator<Item = Port>,
    ) -> Result<(), String> {
        for port in ports {
            if !self.ports.contains(&(protocol, port)) {
                let own = self.ports.iter().filter(|(it, _)| *it == protocol);
                let own: Vec<String> = own.take(20).map(|(_, port)| port.to_string()).collect();
                let (protocol, own) = (protocol.as_str(), own.join(", "));
                return Err(format!("{port} is not among the Service's {protocol} ports [{own}]"));
            }
        }
        Ok(())
    }
}
