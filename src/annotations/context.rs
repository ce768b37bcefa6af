//! What the annotations are checked against.

use std::net::IpAddr;

use crate::model::keyword::Keyword;
use crate::model::net::{Family, Port, Protocol};
use crate::settings::Settings;

/// The settings, and one Service.
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub namespace: &'a str,
    pub ports: Vec<(Protocol, Port)>,
    /// Empty where they are not known.
    pub families: Vec<Family>,
    pub load_balancer_ip: Option<IpAddr>,
}

impl Context<'_> {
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
