//! What owners write, and what they mean by it. Nothing here asks the policy.

use std::net::IpAddr;

use k8s_openapi::api::core::v1 as core;
use serde_json::{Value, json};

/// Two addresses, and how the settings grant them.
pub struct Lan {
    pub a: &'static str,
    pub b: &'static str,
    /// `a` and `b`, as a list.
    pub both: &'static str,
    pub grant: Grant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Grant {
    AddressCidrs,
    AddressPool,
    /// `a` is in `addressPool`, and `b` in the pool `reserved`, which has `autoAssign: false`.
    OnRequest,
    /// The same, but `reserved` is for the namespace `team`.
    ForTheTeam,
}

pub const A: &str = "192.0.2.240";
pub const TYPO: &str = "192.0.2.24l";
const HALF_A_TYPO: &str = "192.0.2.240,192.0.2.24l";

/// The fields of a Service that bear on its addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Spec {
    pub ports: &'static [u16],
    pub load_balancer_ip: Option<&'static str>,
    pub metal_lb: Option<&'static str>,
    pub kube_vip: Option<&'static str>,
    pub addresses: Option<&'static str>,
    pub advertise: Option<&'static str>,
    pub pool: Option<&'static str>,
    /// The annotation `assigned` in the manifest that it is made from.
    pub copy_of: Option<&'static str>,
    pub is_of_the_team: bool,
    pub has_sharing_key: bool,
    pub is_dual_stack: bool,
    pub is_cluster_ip: bool,
}

/// What an owner who has read the manual means by a [`Spec`].
#[derive(PartialEq)]
pub enum Meaning {
    Nothing,
    Nodes,
    Pool,
    Pins(Vec<IpAddr>),
    /// kube-vip's pin alone, which moves only a Service that was pinned before.
    Suggests(Vec<IpAddr>),
    Mistake,
}

pub fn addresses(list: Option<&str>) -> Vec<IpAddr> {
    list.unwrap_or_default().split(',').filter_map(|entry| entry.parse().ok()).collect()
}

impl Spec {
    pub fn on(ports: &'static [u16]) -> Self {
        Self { ports, ..Self::default() }
    }

    pub fn pinned(self, address: &'static str) -> Self {
        Self { load_balancer_ip: Some(address), ..self }
    }

    pub fn sharing(self) -> Self {
        Self { has_sharing_key: true, ..self }
    }

    pub fn manifests(lan: &Lan) -> Vec<Self> {
        let (web, other) = (Self::on(&[80]), Self::on(&[81]));
        let mut all = vec![web, web.pinned(lan.a), other.sharing(), web.pinned(lan.a).sharing()];
        all.extend(lan.has_ipv6().then_some(Self { is_dual_stack: true, ..web }));
        if lan.has_two_pools() {
            all.push(Self { copy_of: Some(lan.b), ..web });
            all.extend(
                all.clone()
                    .into_iter()
                    .map(|spec| Self { is_of_the_team: true, ..spec })
                    .filter(|_| lan.grant == Grant::ForTheTeam),
            );
        }
        all
    }

    /// Each differs from this one in one field.
    pub fn edits(self, lan: &Lan) -> Vec<Self> {
        let mut all = Vec::new();
        all.extend([&[80][..], &[81], &[80, 81]].map(|ports| Self { ports, ..self }));
        let pins = [None, Some(lan.a), Some(lan.b), Some(TYPO)];
        all.extend(pins.map(|load_balancer_ip| Self { load_balancer_ip, ..self }));
        all.extend(
            [None, Some(lan.both), Some(HALF_A_TYPO)].map(|metal_lb| Self { metal_lb, ..self }),
        );
        all.extend([None, Some(lan.b)].map(|kube_vip| Self { kube_vip, ..self }));
        let choices = [None, Some("pool"), Some("nodes"), Some(lan.b), Some(TYPO)];
        all.extend(choices.map(|addresses| Self { addresses, ..self }));
        all.extend([None, Some(lan.a)].map(|advertise| Self { advertise, ..self }));
        all.push(Self { has_sharing_key: !self.has_sharing_key, ..self });
        all.push(Self { is_dual_stack: lan.has_ipv6() && !self.is_dual_stack, ..self });
        all.push(Self { is_cluster_ip: !self.is_cluster_ip, ..self });
        let pools =
            [None, Some("default"), Some("reserved")].into_iter().filter(|_| lan.has_two_pools());
        all.extend(pools.map(|pool| Self { pool, ..self }));
        all.retain(|edited| *edited != self);
        all
    }

    pub fn has_family_of(self, address: IpAddr) -> bool {
        address.is_ipv4() || self.is_dual_stack
    }

    pub fn shares_a_port_with(self, other: Self) -> bool {
        self.ports.iter().any(|port| other.ports.contains(port))
    }

    pub fn writes(self, address: IpAddr) -> bool {
        let lists =
            [self.load_balancer_ip, self.metal_lb, self.kube_vip, self.addresses, self.advertise];
        lists.into_iter().any(|list| addresses(list).contains(&address))
    }

    /// Whether the settings, and the pool that it names, let it have an address that it writes.
    pub fn may_pin(self, address: IpAddr, lan: &Lan) -> bool {
        self.has_family_of(address)
            && self.may_advertise(address, lan)
            && self.pool.is_none_or(|pool| pool == lan.pool_of(address))
    }

    pub fn may_advertise(self, address: IpAddr, lan: &Lan) -> bool {
        lan.grant != Grant::ForTheTeam || lan.pool_of(address) == "default" || self.is_of_the_team
    }

    pub fn may_draw(self, address: IpAddr, lan: &Lan) -> bool {
        let is_on_request = lan.grant == Grant::OnRequest && lan.pool_of(address) == "reserved";
        self.may_pin(address, lan) && (self.pool.is_some() || !is_on_request)
    }

    pub fn meaning(self, lan: &Lan) -> Meaning {
        let valid = |list: &str| {
            let named = addresses(Some(list));
            let is_whole = named.len() == list.split(',').count();
            (is_whole && named.iter().all(|it| self.may_pin(*it, lan))).then_some(named)
        };
        let of_the_pool =
            |pin: Option<&'static str>| pin.filter(|_| lan.grant != Grant::AddressCidrs);
        match self.addresses.or(of_the_pool(self.metal_lb)).or(self.load_balancer_ip) {
            Some("nodes") => Meaning::Nodes,
            Some("pool") => Meaning::Pool,
            Some(list) => valid(list).map_or(Meaning::Mistake, Meaning::Pins),
            None => of_the_pool(self.kube_vip).map_or(Meaning::Nothing, |list| {
                valid(list).map_or(Meaning::Mistake, Meaning::Suggests)
            }),
        }
    }

    pub fn namespace(self) -> &'static str {
        if self.is_of_the_team { "team" } else { "default" }
    }

    pub fn to_manifest(self, name: &str) -> core::Service {
        let annotations = [
            ("metallb.io/loadBalancerIPs", self.metal_lb),
            ("kube-vip.io/loadbalancerIPs", self.kube_vip),
            ("svclb-policy/addresses", self.addresses),
            ("svclb-policy/advertise", self.advertise),
            ("svclb-policy/pool", self.pool),
            ("metallb.io/allow-shared-ip", self.has_sharing_key.then_some("key")),
        ];
        let annotations = annotations.into_iter().filter_map(|(key, value)| Some((key, value?)));
        let annotations: Value = annotations.collect();
        let ports: Vec<_> = self.ports.iter().map(|port| json!({"port": port})).collect();
        let spec = json!({
            "type": if self.is_cluster_ip { "ClusterIP" } else { "LoadBalancer" },
            "ports": ports,
            "loadBalancerIP": self.load_balancer_ip,
            "ipFamilyPolicy": if self.is_dual_stack { "RequireDualStack" } else { "SingleStack" },
            "ipFamilies": if self.is_dual_stack { &["IPv4", "IPv6"][..] } else { &["IPv4"] },
        });
        let metadata =
            json!({"namespace": self.namespace(), "name": name, "annotations": annotations});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
    }
}

impl Lan {
    pub fn addresses(&self) -> Vec<IpAddr> {
        addresses(Some(self.both))
    }

    pub fn settings(&self) -> Value {
        let reserved = match self.grant {
            Grant::AddressCidrs => return json!({"addressCidrs": ["192.0.2.240/31"]}),
            Grant::AddressPool => return json!({"addressPool": [self.a, self.b]}),
            Grant::OnRequest => json!({"addresses": [self.b], "autoAssign": false}),
            Grant::ForTheTeam => json!({"addresses": [self.b], "namespaces": ["team"]}),
        };
        json!({"addressPool": [self.a], "pools": {"reserved": reserved}})
    }

    pub fn has_two_pools(&self) -> bool {
        matches!(self.grant, Grant::OnRequest | Grant::ForTheTeam)
    }

    fn pool_of(&self, address: IpAddr) -> &'static str {
        if self.has_two_pools() && self.b.parse() == Ok(address) { "reserved" } else { "default" }
    }

    fn has_ipv6(&self) -> bool {
        self.b.contains(':')
    }
}
