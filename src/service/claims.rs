//! Who has which ports on which address, and by what right. Every question about a clash is put here.
//!
//! The index is built from a list of Services that lags, so what looks free may just have been
//! taken. A claim therefore has to be *stored* first, and is granted only by a later write, once the
//! list shows it. The list follows etcd in order, so it then shows every earlier claim too, and of
//! two Services that want one address and port the later always sees the earlier.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::net::IpAddr;

use crate::annotations::{Context, Wish};
use crate::model::address::addresses_in;
use crate::model::keyword::Keyword;
use crate::model::net::{Port, Protocol};
use crate::model::ports::Ports;
use crate::model::service::{Service, advertised};
use crate::settings::Settings;

/// The weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    /// It names the address somewhere. That keeps the pool off it, and takes no port.
    Named,
    /// It has asked, and may have been granted it since the list was made.
    Sought,
    /// `spec.externalIPs`, which kube-proxy serves whatever the policy says.
    External,
    /// Its status or its assignment says so, and the policy has no record of it.
    Unrecorded,
    /// The annotation `held`.
    Held,
}

/// The right, whether the status lists the address, whether the owner names it, and the seniority.
type Rank<'a> = (Right, bool, bool, Reverse<(Option<i64>, (&'a str, &'a str))>);

#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub service: &'a Service,
    pub address: IpAddr,
    pub right: Right,
    ports: &'a Ports,
}

impl<'a> Claim<'a> {
    /// Every claim of one Service, of whatever type or class.
    pub fn all_of(service: &'a Service, settings: &Settings) -> Vec<Self> {
        let mut claims = Vec::new();
        let mut add = |addresses: &[IpAddr], right, ports| {
            claims.extend(addresses.iter().map(|&address| Self { service, address, right, ports }));
        };
        let (ledger, listed, ports) =
            (&service.ledger, &service.status.addresses, &service.port_set);
        add(&service.external_ips, Right::External, ports);
        if !service.is_leaving {
            add(&named(service), Right::Named, ports);
            add(ledger.assigned(), Right::Named, ports);
        }
        // Nothing keeps an owner from writing a ledger on a Service that the policy never sees.
        if service.is_leaving || !service.is_for_servicelb {
            add(listed, Right::Unrecorded, ports);
            return claims;
        }
        add(ledger.proposed(), Right::Sought, ports);
        match &ledger.held {
            Some(held) => {
                add(&held.addresses, Right::Held, &held.ports);
                // A new port is on the listed addresses from the moment that it is stored.
                add(listed, Right::Sought, ports);
                add(if ledger.is_pending() { &[] } else { &held.addresses }, Right::Sought, ports);
            }
            None => {
                add(listed, Right::Unrecorded, ports);
                add(ledger.assigned(), Right::Unrecorded, ports);
                if !ledger.is_pending() {
                    add(&chosen(service, settings), Right::Sought, ports);
                    add(&advertised(&service.annotations), Right::Sought, ports);
                }
            }
        }
        claims
    }

    fn takes(&self, port: (Protocol, Port)) -> bool {
        self.right > Right::Named && self.ports.contains(port)
    }

    /// Whether the address is the Service's already.
    pub fn is_granted(&self) -> bool {
        self.right >= Right::Unrecorded
    }

    fn is_listed(&self) -> bool {
        self.service.status.addresses.contains(&self.address)
    }

    /// Both sides of a clash must come to the same order, from what is stored alone.
    fn rank(&self) -> Rank<'a> {
        let Self { service, address, right, .. } = *self;
        let seniority = Reverse((service.identity.created, service.identity.key()));
        (right, self.is_listed(), named(service).contains(&address), seniority)
    }
}

/// Every address that its owner has written on it, whether or not that counts.
fn named(service: &Service) -> Vec<IpAddr> {
    let annotated = addresses_in(Wish::annotation(&service.annotations).unwrap_or_default());
    service.pins.all().chain(annotated).chain(advertised(&service.annotations)).collect()
}

/// Those that it names, and would listen on.
fn chosen(service: &Service, settings: &Settings) -> Vec<IpAddr> {
    match Wish::of(&service.annotations, &Context::of(service, settings)) {
        Some(Wish::Exactly(addresses)) => addresses,
        _ => Vec::new(),
    }
}

/// A Service claims what it advertises too, but listens there only if it has also chosen it.
pub fn only_advertises(service: &Service, address: IpAddr, settings: &Settings) -> bool {
    advertised(&service.annotations).contains(&address)
        && !chosen(service, settings).contains(&address)
}

/// An address and port that another Service has.
#[derive(Clone, PartialEq)]
pub struct Clash {
    /// `namespace/name`
    pub holder: String,
    pub address: IpAddr,
    pub port: (Protocol, Port),
}

impl Display for Clash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { holder, address, port: (protocol, number) } = self;
        write!(f, "Service {holder} holds port {number}/{} on {address}", protocol.as_str())
    }
}

/// What one address is to the Service under review, for all of its ports.
#[derive(PartialEq)]
pub enum Verdict {
    /// It has them already.
    Kept,
    /// The list shows its claim, and no other. It may be granted.
    Clear,
    /// It must claim them, or wait for the list or for a weaker claim to go.
    Open,
    Taken(Clash),
}

impl Verdict {
    pub fn clash(&self) -> Option<&Clash> {
        if let Self::Taken(clash) = self { Some(clash) } else { None }
    }
}

/// The index, as one Service under review sees it.
pub struct Claims<'a> {
    /// As it is being written.
    service: &'a Service,
    /// Its own claims, as stored.
    own: Vec<Claim<'a>>,
    /// Its own claims, as far as the list has got.
    shown: Vec<Claim<'a>>,
    others: BTreeMap<IpAddr, Vec<Claim<'a>>>,
}

impl<'a> Claims<'a> {
    pub fn new(
        service: &'a Service,
        stored: Option<&'a Service>,
        list: &'a [Service],
        settings: &Settings,
    ) -> Self {
        let own = stored.map(|stored| Claim::all_of(stored, settings)).unwrap_or_default();
        let mut index = Self { service, own, shown: Vec::new(), others: BTreeMap::new() };
        for entry in list {
            let claims = Claim::all_of(entry, settings);
            if entry.identity.key() != service.identity.key() {
                claims
                    .into_iter()
                    .for_each(|it| index.others.entry(it.address).or_default().push(it));
            } else if entry.identity.uid == service.identity.uid {
                index.shown = claims;
            }
        }
        index
    }

    /// The other Services' claims to an address, whatever their ports.
    pub fn on(&self, address: IpAddr) -> &[Claim<'a>] {
        self.others.get(&address).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self) -> impl Iterator<Item = &Claim<'a>> {
        self.others.values().flatten()
    }

    /// Whether the Service had this address before this write, for whatever ports.
    pub fn had(&self, address: IpAddr) -> bool {
        self.own.iter().any(|claim| claim.address == address && claim.is_granted())
    }

    pub fn had_on(&self, address: IpAddr, port: (Protocol, Port)) -> bool {
        strongest(&self.own, address, port).is_some_and(Claim::is_granted)
    }

    /// Whether both Services had what they clash over, as after a restore.
    pub fn had_port(&self, clash: &Clash) -> bool {
        self.had_on(clash.address, clash.port)
    }

    pub fn has_sought(&self, address: IpAddr) -> bool {
        self.own.iter().any(|claim| claim.address == address && claim.right == Right::Sought)
    }

    /// The first claim of this kind to one of the Service's ports on an address.
    pub fn clash(&self, address: IpAddr, counts: impl Fn(&Claim<'_>) -> bool) -> Option<Clash> {
        self.on(address).iter().filter(|rival| counts(rival)).find_map(|rival| {
            let port = self.service.port_keys().find(|port| rival.takes(*port))?;
            Some(Clash { holder: rival.service.identity.to_string(), address, port })
        })
    }

    /// Whether the Service has a stored claim that goes before this one.
    pub fn outranks(&self, rival: &Claim<'_>) -> bool {
        self.own.iter().any(|own| own.address == rival.address && own.rank() > rival.rank())
    }

    pub fn verdict(&self, address: IpAddr) -> Verdict {
        let (mut is_kept, mut is_clear) = (true, true);
        for port in self.service.port_keys() {
            let own = strongest(&self.own, address, port);
            let is_granted = own.is_some_and(Claim::is_granted);
            let shown = strongest(&self.shown, address, port);
            let is_shown = own.zip(shown).is_some_and(|(own, shown)| shown.right >= own.right);
            let mut rivals = self.on(address).iter().filter(|rival| rival.takes(port));
            let is_contested = rivals.clone().any(|rival| rival.right == Right::Sought);
            // A list from before a grant may still show the last holder, and must stop no traffic.
            if (is_shown || !own.is_some_and(|own| own.is_granted() && own.is_listed()))
                && let Some(rival) =
                    rivals.find(|rival| own.is_none_or(|own| rival.rank() > own.rank()))
            {
                let holder = rival.service.identity.to_string();
                return Verdict::Taken(Clash { holder, address, port });
            }
            is_kept &= is_granted;
            is_clear &= is_granted || (is_shown && !is_contested);
        }
        match (is_kept, is_clear) {
            (true, _) => Verdict::Kept,
            (false, true) => Verdict::Clear,
            (false, false) => Verdict::Open,
        }
    }
}

fn strongest<'c, 'a>(
    claims: &'c [Claim<'a>],
    address: IpAddr,
    port: (Protocol, Port),
) -> Option<&'c Claim<'a>> {
    let taking = claims.iter().filter(|claim| claim.address == address && claim.takes(port));
    taking.max_by_key(|claim| claim.right)
}
