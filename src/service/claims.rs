//! Who has which ports on which address, and by what right. Every question about a clash is put here.
//!
//! The index is built from a list of Services that lags, so what looks free may just have been
//! taken. A claim therefore has to be *stored* first, and is granted only by a later write, once the
//! list shows it. The list follows etcd in order, so it then shows every earlier claim too, and of
//! two Services that want one address and port the later always sees the earlier.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use super::obstacle::Clash;
use super::state::{Grant, answers};
use super::stored::read;
use super::write::Write;
use crate::admission::lookup::{Listed, Pods};
use crate::model::ledger::Assignment;
use crate::model::net::{Port, Protocol};
use crate::model::ports::Ports;
use crate::model::service::{Service, advertised};
use crate::settings::Settings;

/// The weakest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    /// Its owner has written the address somewhere. That keeps the pool off it, and takes no port.
    Named,
    /// It has asked, and may have been granted it since the list was made.
    Sought,
    /// `spec.externalIPs`, which kube-proxy serves whatever the policy says.
    External,
    /// Its status or the annotation `assigned` says so, and it has no annotation `held`.
    Adopted,
    /// The annotation `held`.
    Held,
}

pub struct Claim<'a> {
    pub service: &'a Service,
    pub address: IpAddr,
    pub right: Right,
    ports: Ports,
}

impl<'a> Claim<'a> {
    fn all_of(service: &'a Service, settings: &Settings) -> Vec<Self> {
        let mut claims = Vec::new();
        let mut add = |addresses: &[IpAddr], right, ports: &Ports| {
            let claim = |&address| Self { service, address, right, ports: ports.clone() };
            claims.extend(addresses.iter().map(claim));
        };
        let (listed, ports) = (&service.status.addresses, &service.port_set);
        let is_recorded = service.is_ours() && service.ledger.held.is_some();
        add(&service.external_ips, Right::External, ports);
        // A new port is on the listed addresses from the moment that it is stored.
        add(listed, if is_recorded { Right::Sought } else { Right::Adopted }, ports);
        if service.is_load_balancer && !service.is_leaving {
            add(&service.written_addresses(), Right::Named, &Ports::NONE);
        }
        // The policy sees no other Service, so the annotations of those are stale or forged.
        if service.is_ours() {
            let state = read(service, settings);
            let grant = state.grant();
            if is_recorded || !grant.ports.is_empty() {
                let right = if is_recorded { Right::Held } else { Right::Adopted };
                add(&grant.addresses(), right, &grant.ports);
            }
            add(service.ledger.proposed(), Right::Sought, ports);
            add(answers(&state).addresses(), Right::Sought, ports);
            add(&grant.advertised, Right::Sought, ports);
            if !is_recorded && !state.is_waiting() {
                add(&advertised(&service.annotations), Right::Sought, ports);
            }
        }
        claims
    }

    /// Whether the address is the Service's already.
    pub fn is_granted(&self) -> bool {
        self.right >= Right::Adopted
    }

    fn is_listed(&self) -> bool {
        self.service.status.addresses.contains(&self.address)
    }

    fn is_asked_for(&self) -> bool {
        asks_for(self.service, self.service.ledger.copy_of(), self.address)
    }

    /// Both sides of a clash must come to the same order, from what is stored alone.
    fn rank(&self) -> impl Ord + use<'a> {
        let seniority = Reverse((self.service.identity.created, self.service.identity.key()));
        (self.right, self.is_listed(), self.is_asked_for(), seniority)
    }
}

/// What one address is to the Service under review, for all of its ports.
#[derive(PartialEq)]
pub enum Verdict {
    /// It has them already.
    Kept,
    /// The list shows its claim, and no other. This write may grant it.
    Grantable,
    /// It must claim them, or wait for the list or for a weaker claim to go.
    Unconfirmed,
    Taken(Clash),
}

/// All claims, as the review of one write sees them.
pub struct Claims<'a> {
    pub write: &'a Write<'a>,
    /// Those of the stored Service.
    own: Vec<Claim<'a>>,
    /// Those in the list, which is looked up only if somebody asks.
    listed: OnceCell<Index<'a>>,
}

/// The claims of the listed Services. Few of those bear on one review, so each is read on demand.
struct Index<'a> {
    /// Each address, with the place in the list of a Service that mentions it. In order.
    mentions: Vec<(IpAddr, usize)>,
    /// By that place.
    claims: Vec<OnceCell<BTreeMap<IpAddr, Vec<Claim<'a>>>>>,
}

impl Index<'_> {
    fn new(services: &[Listed]) -> Self {
        let mut mentions = Vec::new();
        for (place, listed) in services.iter().enumerate() {
            mentions.extend(listed.addresses().iter().map(|address| (*address, place)));
        }
        mentions.sort_unstable();
        Self { mentions, claims: services.iter().map(|_| OnceCell::new()).collect() }
    }
}

impl<'a> Claims<'a> {
    pub fn new(write: &'a Write<'a>) -> Self {
        let own = write.stored.map(|stored| Claim::all_of(stored, write.settings));
        Self { write, own: own.unwrap_or_default(), listed: OnceCell::new() }
    }

    fn in_the_list(&self, address: IpAddr) -> impl Iterator<Item = &Claim<'a>> + Clone {
        let services = self.write.neighbours.services().unwrap_or_default();
        let Index { mentions, claims } = self.listed.get_or_init(|| Index::new(services));
        let read = move |place: usize| {
            let mut by_address: BTreeMap<IpAddr, Vec<Claim<'a>>> = BTreeMap::new();
            for claim in Claim::all_of(services[place].service(), self.write.settings) {
                by_address.entry(claim.address).or_default().push(claim);
            }
            by_address
        };
        let from_here = mentions[mentions.partition_point(|(it, _)| *it < address)..].iter();
        from_here
            .take_while(move |(it, _)| *it == address)
            .filter_map(move |&(_, place)| claims[place].get_or_init(|| read(place)).get(&address))
            .flatten()
    }

    /// The other Services' claims to an address, whatever their ports.
    pub fn on(&self, address: IpAddr) -> impl Iterator<Item = &Claim<'a>> + Clone {
        let key = self.write.service.identity.key();
        self.in_the_list(address).filter(move |claim| claim.service.identity.key() != key)
    }

    /// Whether the Service had this address before this write, for whatever ports.
    pub fn had(&self, address: IpAddr) -> bool {
        self.own.iter().any(|claim| claim.address == address && claim.is_granted())
    }

    fn had_on(&self, address: IpAddr, port: (Protocol, Port)) -> bool {
        strongest(&self.own, address, port).is_some_and(Claim::is_granted)
    }

    pub fn taken(&self, address: IpAddr) -> Option<Clash> {
        if let Verdict::Taken(clash) = self.verdict(address) { Some(clash) } else { None }
    }

    /// Whether both Services had what they clash over, as after a restore, and the other keeps it.
    pub fn has_lost(&self, address: IpAddr) -> bool {
        self.taken(address).is_some_and(|clash| self.had_on(address, clash.port))
    }

    /// These addresses, with as much of the rest as the Service had before this write.
    pub fn already_granted(&self, own: Vec<IpAddr>, advertised: &[IpAddr]) -> Grant {
        let is_had = |address: &&IpAddr| self.had(**address) && !own.contains(address);
        let advertised: Vec<IpAddr> = advertised.iter().filter(is_had).copied().collect();
        let is_free = |port: &_| own.iter().chain(&advertised).all(|it| self.had_on(*it, *port));
        Grant { ports: self.write.service.port_keys().filter(is_free).collect(), own, advertised }
    }

    /// The first claim of this kind to one of the Service's ports on an address.
    pub fn clash(&self, address: IpAddr, counts: impl Fn(&Claim<'_>) -> bool) -> Option<Clash> {
        self.on(address).filter(|rival| counts(rival)).find_map(|rival| {
            let port = self.write.service.port_keys().find(|port| rival.ports.contains(*port))?;
            Some(Clash { holder: rival.service.identity.to_string(), address, port })
        })
    }

    /// Whether the Service's claim goes before this one, or will once it is stored.
    pub fn outranks(&self, rival: &Claim<'_>) -> bool {
        let mut own = self.own.iter().filter(|own| own.address == rival.address);
        self.displaces(rival) || own.any(|own| own.rank() > rival.rank())
    }

    /// Whoever has merely drawn an address leaves it to a Service that asks for that very one.
    fn displaces(&self, rival: &Claim<'_>) -> bool {
        let is_drawn = rival.right == Right::Sought && !rival.is_listed() && !rival.is_asked_for();
        is_drawn && asks_for(self.write.service, self.write.copy_of(), rival.address)
    }

    pub fn verdict(&self, address: IpAddr) -> Verdict {
        let identity = &self.write.service.identity;
        let shown = self.in_the_list(address).filter(|claim| claim.service.identity.is(identity));
        // It may have had the address and let it go, so an older claim does not stand for a proposal.
        let proposes = |claim: &Claim<'_>| claim.service.ledger.proposed().contains(&address);
        let is_current = !self.own.iter().any(proposes) || shown.clone().any(proposes);
        let (mut is_kept, mut is_grantable) = (true, true);
        for port in self.write.service.port_keys() {
            let own = strongest(&self.own, address, port);
            let is_granted = own.is_some_and(Claim::is_granted);
            let shown = strongest(shown.clone(), address, port);
            let is_shown = own.zip(shown).is_some_and(|(own, shown)| shown.right >= own.right);
            let mut rivals = self.on(address).filter(|rival| rival.ports.contains(port));
            let is_contested = rivals.clone().any(|rival| rival.right == Right::Sought);
            let goes_first = |rival: &&Claim<'_>| match own {
                Some(own) => rival.rank() > own.rank(),
                None => !self.displaces(rival),
            };
            // A list from before a grant may still show the last holder, and must stop no traffic.
            let may_lose_it = is_shown || !own.is_some_and(|own| is_granted && own.is_listed());
            if let Some(rival) = rivals.find(goes_first).filter(|_| may_lose_it) {
                let holder = rival.service.identity.to_string();
                return Verdict::Taken(Clash { holder, address, port });
            }
            is_kept &= is_granted;
            is_grantable &= is_granted || (is_shown && is_current && !is_contested);
        }
        if is_kept { Verdict::Kept } else { self.ask_the_pods(address, is_grantable) }
    }

    /// A pod on every address of its node holds that node's own, which its Service's status need not
    /// say. Only k3s's writes may list the pods as well, so only they grant an address.
    fn ask_the_pods(&self, address: IpAddr, is_grantable: bool) -> Verdict {
        let Write { service, writer, neighbours, .. } = self.write;
        let Some(k3s) = writer.distribution() else { return Verdict::Unconfirmed };
        let Some(all) = neighbours.pods(Pods::All, k3s) else { return Verdict::Unconfirmed };
        for pod in all.iter().filter(|pod| !pod.is_of(service)) {
            let mut held = pod.holds.iter().filter(|(on, _)| *on == address).map(|(_, port)| *port);
            if let Some(port) = held.find(|port| service.port_set.contains(*port)) {
                let holder = format!("{}/{}", pod.namespace, pod.name).escape_default().to_string();
                return Verdict::Taken(Clash { holder, address, port });
            }
        }
        if is_grantable { Verdict::Grantable } else { Verdict::Unconfirmed }
    }
}

fn asks_for(service: &Service, copy_of: Option<&Assignment>, address: IpAddr) -> bool {
    service.written_addresses().contains(&address)
        || Assignment::addresses(copy_of).contains(&address)
}

fn strongest<'c, 'a>(
    claims: impl IntoIterator<Item = &'c Claim<'a>>,
    address: IpAddr,
    port: (Protocol, Port),
) -> Option<&'c Claim<'a>> {
    let taking = claims.into_iter().filter(|it| it.address == address && it.ports.contains(port));
    taking.max_by_key(|claim| claim.right)
}
