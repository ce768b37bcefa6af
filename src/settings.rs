//! The policy's settings, checked once at the edge. `docs/settings.md` describes each.

mod labels;
mod pools;
mod resources;
mod values;

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

pub use self::labels::Labels;
pub use self::resources::Resources;
pub use self::values::Error;
use self::values::{Field, Pattern};
use crate::model::keyword::Keyword;
use crate::model::names::{IpMode, is_dns_label, is_dns_name};
use crate::model::pod::DataPlane;
use crate::model::pool::{Pool, Pools, Range};

pub const KEYS: &[&str] = &[
    "dataPlane",
    "allowedDataPlanes",
    "ipMode",
    "namespace",
    "exclude",
    "enforceLocalTraffic",
    "images",
    "reserveCommand",
    "resources",
    "serviceLabels",
    "podLabels",
    "harden",
    "maxConnections",
    "idleTimeoutSeconds",
    "stats",
    "routeNamespaces",
    "routeCidrs",
    "clusterDomain",
    "addressCidrs",
    "addressPool",
    "certificates",
    "pools",
];

/// Two descriptors each, within the 524,288 that systemd allows a container.
const MAX_CONNECTIONS: u32 = 250_000;
/// HAProxy counts milliseconds in 31 bits.
const MAX_IDLE_TIMEOUT_SECONDS: u32 = 2_147_483;

pub struct Settings {
    pub data_plane: DataPlane,
    pub allowed_data_planes: Vec<DataPlane>,
    pub ip_mode: IpMode,
    pub namespace: String,
    exclude: Vec<(Pattern, Pattern)>,
    pub enforce_local_traffic: bool,
    pub images: Images,
    pub reserve_command: Vec<String>,
    pub resources: Resources,
    pub service_labels: Labels,
    pub pod_labels: Labels,
    pub harden: bool,
    /// Unless set, the default is fitted to the memory limit.
    pub max_connections: Option<u32>,
    pub idle_timeout_seconds: u32,
    pub stats: bool,
    route_namespaces: Vec<Pattern>,
    pub route_cidrs: Vec<IpNet>,
    pub cluster_domain: String,
    address_cidrs: Vec<IpNet>,
    pub pools: Pools,
    /// A namespace, a name, and the Secret.
    certificates: Vec<(Pattern, Pattern, String)>,
}

/// The images that the settings name. A default is not among them, because a private registry
/// changes what the default is.
#[derive(Default)]
pub struct Images {
    pub haproxy: Option<String>,
    pub nginx: Option<String>,
    pub reserve: Option<String>,
    pub pause: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        let k3s_range =
            |second: u8| Ipv4Net::new_assert(Ipv4Addr::new(10, second, 0, 0), 16).into();
        Self {
            data_plane: DataPlane::Proxy,
            allowed_data_planes: DataPlane::ALL.to_vec(),
            ip_mode: IpMode::Vip,
            namespace: "kube-system".into(),
            exclude: Vec::new(),
            enforce_local_traffic: true,
            images: Images::default(),
            reserve_command: sleep_forever(),
            resources: Resources::default(),
            service_labels: Labels::new(),
            pod_labels: Labels::new(),
            harden: false,
            max_connections: None,
            // As long as kube-proxy's conntrack keeps an idle connection through klipper-lb.
            idle_timeout_seconds: 86_400,
            stats: false,
            route_namespaces: Vec::new(),
            route_cidrs: vec![k3s_range(42), k3s_range(43)],
            cluster_domain: "cluster.local".into(),
            address_cidrs: Vec::new(),
            pools: Pools::default(),
            certificates: Vec::new(),
        }
    }
}

fn sleep_forever() -> Vec<String> {
    vec!["sleep".into(), "inf".into()]
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let mut settings = Self::default();
        let value = serde_json::from_str(text).unwrap_or_else(|_| text.into());
        let (mut address_pool, mut named): (Vec<Range>, Vec<Pool>) = Default::default();
        Field::root(&value).entries(&mut |key, field| {
            match key {
                _ if field.is_unset() && KEYS.contains(&key) => {}
                "addressPool" => address_pool = field.list(|item| item.range())?,
                "pools" => named = pools::parse(field)?,
                _ => settings.set(key, field)?,
            }
            Ok(())
        })?;
        settings.pools = pools::join(address_pool, named)?;

        if settings.data_plane == DataPlane::Reserve && settings.ip_mode == IpMode::Proxy {
            return Err(Error(
                "ipMode Proxy sends all traffic to the pod, and dataPlane reserve forwards none: \
                 use ipMode VIP, or dataPlane proxy or klipper"
                    .into(),
            ));
        }
        // An empty command is meant for a pause image. busybox would exit at once.
        if settings.reserve_command.is_empty() && settings.images.reserve.is_none() {
            settings.reserve_command = sleep_forever();
        }
        Ok(settings)
    }

    fn set(&mut self, key: &str, field: &Field<'_>) -> Result<(), Error> {
        match key {
            "dataPlane" => self.data_plane = field.keyword()?,
            "allowedDataPlanes" => self.allowed_data_planes = field.list(|item| item.keyword())?,
            "ipMode" => self.ip_mode = field.keyword()?,
            "namespace" => self.namespace = field.text("the name of a namespace", is_dns_label)?,
            "exclude" => self.exclude = field.list(|item| item.service_pattern())?,
            "enforceLocalTraffic" => self.enforce_local_traffic = field.boolean()?,
            "images" => field.entries(&mut |key, field| self.images.set(key, field))?,
            "reserveCommand" => {
                self.reserve_command = field.list(|item| item.text("a string", |_| true))?
            }
            "resources" => self.resources = Resources::parse(field)?,
            "serviceLabels" => self.service_labels = labels::parse(field, &[])?,
            "podLabels" => self.pod_labels = labels::parse(field, labels::POD_KEYS)?,
            "harden" => self.harden = field.boolean()?,
            "maxConnections" => self.max_connections = Some(field.count(MAX_CONNECTIONS)?),
            "idleTimeoutSeconds" => {
                self.idle_timeout_seconds = field.count(MAX_IDLE_TIMEOUT_SECONDS)?
            }
            "stats" => self.stats = field.boolean()?,
            "routeNamespaces" => {
                self.route_namespaces = field.list(|item| item.namespace_pattern())?
            }
            "routeCidrs" => self.route_cidrs = field.list(|item| item.cidr())?,
            "clusterDomain" => {
                self.cluster_domain = field.text("a DNS name such as cluster.local", is_dns_name)?
            }
            "addressCidrs" => self.address_cidrs = field.list(|item| item.cidr())?,
            "certificates" => field.entries(&mut |key, field| {
                let (namespace, name) = Pattern::of_a_service(key).ok_or_else(|| {
                    field.invalid("expected the key namespace/name, where either may be *")
                })?;
                let secret = field.text("the name of a Secret", is_dns_name)?;
                self.certificates.push((namespace, name, secret));
                Ok(())
            })?,
            _ => return Err(field.unknown(KEYS)),
        }
        Ok(())
    }

    pub fn excludes(&self, namespace: &str, name: &str) -> bool {
        self.exclude.iter().any(|(first, second)| first.matches(namespace) && second.matches(name))
    }

    pub fn grants_address(&self, address: IpAddr) -> bool {
        self.address_cidrs.iter().any(|cidr| cidr.contains(&address))
            || self.pools.contains(address)
    }

    /// Whether any Service may have addresses of its own.
    pub fn grants_addresses(&self) -> bool {
        !self.address_cidrs.is_empty() || !self.pools.is_empty()
    }

    pub fn grants_certificates(&self) -> bool {
        !self.certificates.is_empty()
    }

    /// The most exact entry counts, and a namespace is more exact than a name.
    pub fn certificate_of(&self, namespace: &str, name: &str) -> Option<&str> {
        let all = self.certificates.iter();
        let matching =
            all.filter(|(first, second, _)| first.matches(namespace) && second.matches(name));
        let (.., secret) =
            matching.max_by_key(|(first, second, _)| (first.is_exact(), second.is_exact()))?;
        Some(secret)
    }

    pub fn grants_routes(&self, namespace: &str) -> bool {
        self.route_namespaces.iter().any(|pattern| pattern.matches(namespace))
    }
}

impl Images {
    fn set(&mut self, key: &str, field: &Field<'_>) -> Result<(), Error> {
        let image = match key {
            "haproxy" => &mut self.haproxy,
            "nginx" => &mut self.nginx,
            "reserve" => &mut self.reserve,
            "pause" => &mut self.pause,
            _ => return Err(field.unknown(&["haproxy", "nginx", "reserve", "pause"])),
        };
        if !field.is_unset() {
            *image = Some(field.text("an image reference", |text| {
                text.starts_with(|first: char| first.is_ascii_alphanumeric())
                    && text
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b"._-:/@".contains(&byte))
            })?);
        }
        Ok(())
    }
}
