//! What the annotations are checked against.

use std::net::IpAddr;

use crate::model::address::unfit;
use crate::model::keyword::Keyword;
use crate::model::net::{Family, Port, Protocol};
use crate::model::pool::Pool;
use crate::model::quoted::Quoted;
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
    /// The pool that it names, by our annotation or else by MetalLB's.
    pub pool: Option<&'a str>,
    /// Whether anything but its annotations keeps it from `direct`.
    pub needs_pods: bool,
    /// The families in which only a pod would enforce its source ranges.
    pub unguarded_families: Vec<Family>,
}

impl<'a> Context<'a> {
    pub fn of(service: &'a Service, settings: &'a Settings) -> Self {
        let of_metal_lb = service.foreign.pool.as_ref().filter(|_| settings.pools.are_named);
        let pool = service.annotations.get("pool").or(of_metal_lb.map(|(_, name)| name));
        Self {
            pool: pool.map(|name| name.trim_ascii()),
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
            && self.check_namespace(address).is_ok()
    }

    /// A pool's rule also holds where `addressCidrs` has the address too.
    pub fn check_namespace(&self, address: IpAddr) -> Result<(), String> {
        let admitted =
            self.settings.pools.of(address).map_or(Ok(()), |pool| pool.admits(self.namespace));
        admitted.map_err(|rule| format!("{address} is not for this Service, since {rule}"))
    }

    /// What the settings call them.
    pub fn the_pools(&self) -> &'static str {
        if self.settings.pools.are_named { "pools" } else { "addressPool" }
    }

    /// `addressPool`, `the pool a`, or `each of the pools a, b`.
    pub fn name_of(&self, pools: &[&Pool]) -> String {
        match &Vec::from_iter(pools.iter().map(|pool| &*pool.name))[..] {
            _ if !self.settings.pools.are_named => self.the_pools().into(),
            [name] => format!("the pool {name}"),
            names => format!("each of the pools {}", names.join(", ")),
        }
    }

    pub fn pool_named(&self, name: &str) -> Result<&'a Pool, String> {
        let Some(pool) = self.settings.pools.iter().find(|pool| pool.name == name) else {
            let admitting =
                self.settings.pools.iter().filter(|pool| pool.admits(self.namespace).is_ok());
            let names = Vec::from_iter(admitting.map(|pool| &*pool.name)).join(", ");
            return Err(format!("there is no pool {}: expected one of [{names}]", Quoted(name)));
        };
        pool.admits(self.namespace).map(|()| pool)
    }

    /// The pools that give it an address which it does not name, in the order in which it tries them.
    pub fn pools(&self) -> Vec<&'a Pool> {
        let is_meant = |pool: &&Pool| self.pool.map_or(pool.auto_assign, |name| name == pool.name);
        let meant = self.settings.pools.iter().filter(is_meant);
        let mut pools = Vec::from_iter(meant.filter(|pool| pool.admits(self.namespace).is_ok()));
        pools.retain(|pool| Family::ALL.into_iter().any(|it| self.may_have(it) && pool.has(it)));
        pools.sort_by_key(|pool| pool.namespaces.is_empty());
        pools
    }

    pub fn may_have(&self, family: Family) -> bool {
        self.families.is_empty() || self.families.contains(&family)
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
