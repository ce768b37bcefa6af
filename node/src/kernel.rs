//! Reads this node's network, and makes its kernel answer for addresses.
//!
//! The kernel answers ARP and NDP for an address that has a proxy neighbour entry, with the
//! interface's own MAC address, if it would forward that address's packets to another interface. So
//! each address also has a route to an idle interface of ours. Nothing ever leaves that way:
//! kube-proxy's rules or ours take a Service's packets before they are routed.

pub mod lan;
mod netfilter;
mod netlink;
pub mod packets;
mod rules;
mod socket_address;
mod sysctls;
mod tables;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result};
use socket2::Socket;

use self::netfilter::Netfilter;
pub use self::rules::Rules;
use self::tables::Tables;
use crate::model::host::{Family, Host, LinkId, Mac};

const IDLE_LINK: &str = "svclb0";
/// For how long an address is left to the other nodes after the kernel has refused it.
const REFUSAL: Duration = Duration::from_secs(5);

/// What should be in the kernel.
#[derive(Default)]
pub struct Wanted {
    pub answered: BTreeMap<IpAddr, LinkId>,
    pub rules: Rules,
}

pub struct Kernel {
    tables: Tables,
    netfilter: Netfilter,
    host: Host,
    /// Our idle interface, and whether it is up.
    idle: Option<(LinkId, bool)>,
    /// The addresses with a route to it.
    routed: BTreeSet<IpAddr>,
    refusals: BTreeMap<IpAddr, (Instant, String)>,
    rules_fault: Option<String>,
}

impl Kernel {
    pub fn open(data_dirs: &[PathBuf]) -> Result<Self> {
        let mut kernel = Self {
            tables: Tables::open().context("cannot reach the kernel's routing tables")?,
            netfilter: Netfilter::open(data_dirs)?,
            host: Host::default(),
            idle: None,
            routed: BTreeSet::new(),
            refusals: BTreeMap::new(),
            rules_fault: None,
        };
        kernel.read_tables()?;
        Ok(kernel)
    }

    pub fn host(&self) -> &Host {
        &self.host
    }

    /// What the kernel refuses at present.
    pub fn faults(&self) -> BTreeSet<String> {
        self.refusals.values().map(|(_, why)| why).chain(&self.rules_fault).cloned().collect()
    }

    /// Reads the interfaces, addresses and routes. [`Changes`] says when that is needed.
    pub fn read_tables(&mut self) -> Result<()> {
        let links = self.tables.links().context("cannot list the interfaces")?;
        let addresses = self.tables.addresses().context("cannot list the addresses")?;
        let mut routes = self.tables.routes().context("cannot list the routes")?;
        self.idle = links.iter().find(|it| it.link.name == IDLE_LINK).map(|it| (it.id, it.is_up));
        let is_idle = |link| self.idle.is_some_and(|(idle, _)| idle == link);
        let ours = routes.extract_if(.., |route| is_idle(route.link));
        let ours = ours.filter(|route| route.to.prefix_len() == route.to.max_prefix_len());
        self.routed = ours.map(|route| route.to.addr()).collect();
        let working = links.into_iter().filter(|it| it.has_carrier && !is_idle(it.id));
        self.host.links = working.map(|it| (it.id, it.link)).collect();
        (self.host.addresses, self.host.routes) = (addresses, routes);
        Ok(())
    }

    /// Reads what changes without notice.
    pub fn inspect(&mut self, now: Instant) -> Result<()> {
        let knobs = [(Family::V4, "ipv4/ip_forward"), (Family::V6, "ipv6/conf/all/forwarding")];
        let forwarded = knobs.into_iter().filter(|(_, knob)| sysctls::is_on(knob));
        self.host.forwarding = forwarded.map(|(family, _)| family).collect();
        self.refusals.retain(|_, (since, _)| now < *since + REFUSAL);
        self.host.refused = self.refusals.keys().copied().collect();
        self.host.lacks_rules = self.rules_fault.is_some();
        self.host.kube_proxy = self.netfilter.inspect(now).context("cannot read the rules")?;
        Ok(())
    }

    /// The MAC addresses that the kernel has learnt for these addresses.
    pub fn macs_of(&mut self, addresses: &BTreeSet<IpAddr>) -> BTreeSet<Mac> {
        let neighbours = self.tables.neighbours().unwrap_or_default().into_iter();
        neighbours.filter(|(address, _)| addresses.contains(address)).map(|(_, mac)| mac).collect()
    }

    /// Makes the kernel what it should be, whatever it is now. Gives the addresses for which it had
    /// not been answering. What it refuses is in [`Self::faults`], and does not stop the rest.
    pub fn apply(&mut self, wanted: &Wanted, now: Instant) -> Result<Vec<IpAddr>> {
        let entries = self.withdraw(&wanted.answered)?;
        self.rules_fault = self.netfilter.load(&wanted.rules).err().map(|it| format!("{it:#}"));
        let (mut added, mut prepared) = (Vec::new(), BTreeSet::new());
        for (&address, &link) in &wanted.answered {
            let mut answer = || {
                if !prepared.contains(&(link, Family::of(address))) {
                    self.prepare(link, Family::of(address))?;
                    prepared.insert((link, Family::of(address)));
                }
                let is_new = self.route(address)?;
                if is_new || !entries.contains(&(address, link)) {
                    self.tables
                        .add_proxy_entry(address, link)
                        .context("cannot add a proxy entry")?;
                    added.push(address);
                }
                Ok::<_, Error>(())
            };
            if let Err(error) = answer() {
                self.refuse(address, link, &error, now)?;
            }
        }
        Ok(added)
    }

    /// Whether this node can do its part, as far as that shows without changing anything.
    pub fn check(&self) -> Result<()> {
        self.netfilter.check()
    }

    /// Takes off all that any process of ours has put on. A step that fails does not stop the others.
    pub fn clear(&mut self) -> Result<()> {
        let entries = self.withdraw(&BTreeMap::new()).map(drop);
        let link = self.idle.take().map_or(Ok(()), |(idle, _)| self.tables.delete_link(idle));
        let (rules, sysctls) = (self.netfilter.unload(), sysctls::give_back());
        entries
            .and(link.with_context(|| format!("cannot delete {IDLE_LINK}")))
            .and(rules)
            .and(sysctls)
    }

    /// Deletes our entries and routes for all but these addresses, and gives the entries that remain.
    fn withdraw(&mut self, kept: &BTreeMap<IpAddr, LinkId>) -> Result<BTreeSet<(IpAddr, LinkId)>> {
        let entries = self.tables.proxy_entries().context("cannot list the proxy entries")?;
        let mut entries = tables::ours(entries, &self.routed);
        for (address, link) in entries.extract_if(.., |(it, link)| kept.get(it) != Some(link)) {
            self.tables.delete_proxy_entry(address, link).context("cannot delete a proxy entry")?;
        }
        if let Some((idle, _)) = self.idle {
            for address in self.routed.extract_if(.., |address| !kept.contains_key(address)) {
                self.tables.delete_route(address, idle).context("cannot delete a route")?;
            }
        }
        Ok(entries)
    }

    fn prepare(&self, link: LinkId, family: Family) -> Result<()> {
        let name = &self.host.links.get(&link).context("the interface is down")?.name;
        // By default the kernel waits for up to 0.8 s before it answers from a proxy entry.
        match family {
            Family::V4 => sysctls::borrow(&format!("ipv4/neigh/{name}/proxy_delay"), "0"),
            Family::V6 => {
                sysctls::borrow(&format!("ipv6/neigh/{name}/proxy_delay"), "0")?;
                // The interface's own would not do for the unicast question of a router that checks.
                sysctls::borrow("ipv6/conf/all/proxy_ndp", "1")
            }
        }
    }

    /// Whether the route had to be added.
    fn route(&mut self, address: IpAddr) -> Result<bool> {
        if self.routed.contains(&address) {
            return Ok(false);
        }
        let idle = self.idle_link().with_context(|| format!("cannot set up {IDLE_LINK}"))?;
        if address.is_ipv6() {
            sysctls::set(&format!("ipv6/conf/{IDLE_LINK}/disable_ipv6"), "0")?;
        }
        self.tables.add_route(address, idle).context("cannot add a route")?;
        Ok(self.routed.insert(address))
    }

    fn idle_link(&mut self) -> Result<LinkId> {
        if self.idle.is_none() {
            self.tables.add_idle_link(IDLE_LINK)?;
            // No link-local address, which something could take for the node's. IPv6 may be off.
            sysctls::set(&format!("ipv6/conf/{IDLE_LINK}/addr_gen_mode"), "1").ok();
            self.read_tables()?;
        }
        let (idle, is_up) = self.idle.context("it is gone again")?;
        if !is_up {
            self.tables.set_up(idle)?;
            self.idle = Some((idle, true));
        }
        Ok(idle)
    }

    /// An interface that went away just now is no fault of the kernel's, and no reason to give up.
    fn refuse(&mut self, address: IpAddr, link: LinkId, error: &Error, now: Instant) -> Result<()> {
        let idle = self.idle;
        self.read_tables()?;
        if self.idle.is_some() == idle.is_some() && self.host.links.contains_key(&link) {
            self.refusals.insert(address, (now, format!("{error:#}")));
        }
        Ok(())
    }
}

/// Tells when an interface, an address or a route has changed.
pub struct Changes(Socket);

impl Changes {
    pub fn open() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV6_ROUTE;
        let socket = netlink::socket(libc::NETLINK_ROUTE)?;
        socket.bind(&socket_address::netlink(groups.cast_unsigned()))?;
        Ok(Self(socket))
    }

    /// Waits for one, and then a little for those that come with it.
    pub fn wait(&mut self) -> io::Result<()> {
        // An error means that the socket has overflowed, which is news just the same.
        let _ = self.0.read(&mut [0]);
        std::thread::sleep(Duration::from_millis(50));
        self.0.set_nonblocking(true)?;
        while self.0.read(&mut [0]).is_ok() {}
        self.0.set_nonblocking(false)
    }
}
