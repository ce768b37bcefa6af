//! What k3s asked for: from the containers' env where it is there, and from the record where the
//! policy took it out.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::container::VOLUME_PREFIX;
use super::klipper::{self, Klipper, Original};
use super::record::Record;
use super::template;
use super::write::{PORT_START, added_port_start};
use crate::json::Object;
use crate::names::{DISTRIBUTIONS, Distribution, DnsLabel, TrafficPolicy};
use crate::net::{Family, Port, Protocol, to_port};

pub const NO_LABELS: &str =
    "the svcname and svcnamespace labels are missing, as in the layout of k3s before mid-2022";

/// The Service that a DaemonSet is for.
pub struct Owner {
    pub distribution: Distribution,
    pub namespace: DnsLabel,
    pub name: DnsLabel,
}

pub struct Asked {
    pub owner: Owner,
    /// In the order of the containers. Never empty.
    pub ports: Vec<AskedPort>,
    /// The families that have a forwarding sysctl.
    pub forwarding: Vec<Family>,
    /// Every port that any container declares.
    pub declared_ports: BTreeSet<Port>,
    /// The lowest port that may be bound without privileges, if somebody else has set that.
    pub port_start: Option<u16>,
}

/// One port of the Service, which is one container.
pub struct AskedPort {
    pub name: String,
    pub protocol: Protocol,
    pub number: Port,
    pub destination_port: u16,
    pub klipper: Rc<Klipper>,
    /// Where other people's volumes are mounted.
    pub other_mounts: Vec<String>,
}

pub fn owner(daemon_set: &Object<'_>) -> Result<Owner, String> {
    let labels = daemon_set.child("metadata").child("labels");
    for distribution in DISTRIBUTIONS {
        if let Some(namespace) = labels.text(distribution.service_namespace_label)
            && let Some(name) = labels.text(distribution.service_name_label)
        {
            let names = DnsLabel::parse(&namespace).zip(DnsLabel::parse(&name));
            let (namespace, name) =
                names.ok_or("the svcname and svcnamespace labels do not name a Service")?;
            return Ok(Owner { distribution, namespace, name });
        }
    }
    Err(NO_LABELS.into())
}

impl Asked {
    pub fn read(
        daemon_set: &Object<'_>,
        owner: Owner,
        record: Option<&Record>,
    ) -> Result<Self, String> {
        let pod = template(daemon_set).child("spec");
        let mut reader = Reader { record, last: None, used_record: false };
        let mut ports = Vec::new();
        let mut declared_ports = BTreeSet::new();
        for container in pod.children("containers") {
            declared_ports.extend(container_ports(container, "containerPort"));
            let name = container.text("name").unwrap_or_default();
            if let Some((protocol, number)) = klipper::parse_name(&name) {
                let port = reader.port(container, &name, protocol, number);
                ports.push(port.map_err(|reason| format!("in container {name}, {reason}"))?);
            }
        }
        if ports.is_empty() {
            return Err(
                "no container is named like lb-tcp-80, as in the layout of k3s before mid-2022"
                    .into(),
            );
        }

        let sysctls = || pod.child("securityContext").children("sysctls");
        let family = |sysctl: &Object<'_>| {
            Family::ALL.into_iter().find(|it| sysctl.is("name", it.forwarding_sysctl()))
        };
        let mut forwarding: Vec<Family> = sysctls().filter_map(family).collect();
        if let Some(record) = record.filter(|_| reader.used_record && forwarding.is_empty()) {
            forwarding.clone_from(&record.forwarding);
        }
        let port_start = (sysctls().find(|sysctl| sysctl.is("name", PORT_START)))
            .filter(|_| !added_port_start(daemon_set))
            .map(|sysctl| {
                sysctl.text("value").and_then(|value| value.parse().ok()).unwrap_or(1024)
            });
        Ok(Self { owner, ports, forwarding, declared_ports, port_start })
    }

    pub fn traffic_policy(&self) -> TrafficPolicy {
        let local = self.ports.iter().any(AskedPort::is_local);
        if local { TrafficPolicy::Local } else { TrafficPolicy::Cluster }
    }

    pub fn tcp_ports(&self) -> Vec<Port> {
        self.ports
            .iter()
            .filter(|port| port.protocol == Protocol::Tcp)
            .map(|port| port.number)
            .collect()
    }
}

impl AskedPort {
    pub fn is_local(&self) -> bool {
        self.klipper.cluster_ips.is_empty()
    }
}

fn container_ports<'a>(container: &'a Object<'_>, key: &'a str) -> impl Iterator<Item = Port> {
    container.children("ports").filter_map(move |port| to_port(port.get(key)?.as_number()?))
}

struct Reader<'a> {
    record: Option<&'a Record>,
    /// Containers differ only in their port, so a long list of ranges is parsed once.
    last: Option<(Original, Option<&'a Original>, Rc<Klipper>)>,
    used_record: bool,
}

impl<'a> Reader<'a> {
    fn port(
        &mut self,
        container: &Object<'_>,
        name: &str,
        protocol: Protocol,
        number: Port,
    ) -> Result<AskedPort, String> {
        if !container_ports(container, "hostPort").any(|port| port == number) {
            return Err(format!("there is no hostPort {number}"));
        }
        let recorded = self.record.and_then(|record| record.container(name));
        let earlier = recorded.map(|(group, _)| &group.original);
        let (klipper, destination_port) = match Original::read(container, protocol, number)? {
            Some((original, destination_port)) => {
                (self.understand(&original, earlier)?, destination_port)
            }
            None => {
                let (group, destination_port) = recorded.ok_or(
                    "klipper-lb's env is gone and no record holds it: change any annotation of the \
                     Service, and k3s writes it again",
                )?;
                self.used_record = true;
                (self.understand(&group.original, None)?, destination_port)
            }
        };
        let other_mounts = (container.children("volumeMounts"))
            .filter(|mount| mount.text("name").is_none_or(|name| !name.starts_with(VOLUME_PREFIX)))
            .filter_map(|mount| Some(mount.text("mountPath")?.trim_end_matches('/').to_owned()))
            .collect();
        Ok(AskedPort {
            name: name.to_owned(),
            protocol,
            number,
            destination_port,
            klipper,
            other_mounts,
        })
    }

    /// `earlier` is what the record says of the same container.
    fn understand(
        &mut self,
        original: &Original,
        earlier: Option<&'a Original>,
    ) -> Result<Rc<Klipper>, String> {
        if let Some((.., klipper)) =
            self.last.as_ref().filter(|last| last.0 == *original && last.1 == earlier)
        {
            return Ok(Rc::clone(klipper));
        }
        let mut klipper = Klipper::new(original.clone())?;
        if let Some(earlier) = earlier {
            klipper.keep_order_of(earlier);
        }
        Ok(Rc::clone(&self.last.insert((original.clone(), earlier, Rc::new(klipper))).2))
    }
}
