//! The kernel's interfaces, addresses, routes and neighbours, through rtnetlink(7).

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::netlink::{
    ACK, CREATE, DUMP, Netlink, address_in, attribute, find, parts_of, records, text_attribute,
    u16_at, u32_at,
};
use crate::model::host::{Link, LinkId, Mac, Route};

/// Marks our routes and proxy entries: `proto 214`.
const OURS: u8 = 214;
const NDA_PROTOCOL: u16 = 12;

/// The sizes of `ifinfomsg`, `ifaddrmsg`, `rtmsg`, `rtnexthop` and `ndmsg`.
const LINK: usize = 16;
const ADDRESS: usize = 8;
const ROUTE: usize = 12;
const NEXT_HOP: usize = 8;
const NEIGHBOUR: usize = 12;

pub struct Tables(Netlink);

pub struct EthernetLink {
    pub id: LinkId,
    pub link: Link,
    pub is_up: bool,
    pub has_carrier: bool,
}

pub struct ProxyEntry {
    pub address: IpAddr,
    pub link: LinkId,
    /// Never before Linux 5.0, which does not keep the mark.
    pub is_marked: bool,
}

impl Tables {
    pub fn open() -> io::Result<Self> {
        Netlink::open(libc::NETLINK_ROUTE).map(Self)
    }

    fn dump<T, I: IntoIterator<Item = T>>(
        &mut self,
        kind: u16,
        request: &[u8],
        read: impl Fn(&[u8]) -> I,
    ) -> io::Result<Vec<T>> {
        let mut tries = 0;
        loop {
            let mut all = Vec::new();
            match self.0.query(kind, DUMP, &[request], |body| all.extend(read(body))) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted && tries < 5 => tries += 1,
                result => return result.map(|()| all),
            }
        }
    }

    pub fn links(&mut self) -> io::Result<Vec<EthernetLink>> {
        self.dump(libc::RTM_GETLINK, &[0; LINK], |body| {
            let name = find(body, LINK, libc::IFLA_IFNAME)?.strip_suffix(&[0])?;
            let mac = Mac(find(body, LINK, libc::IFLA_ADDRESS)?.try_into().ok()?);
            let has_flag = |flag: i32| u32_at(body, 8) & flag.cast_unsigned() != 0;
            (u16_at(body, 2) == libc::ARPHRD_ETHER).then(|| EthernetLink {
                id: u32_at(body, 4),
                link: Link { name: String::from_utf8_lossy(name).into(), mac },
                is_up: has_flag(libc::IFF_UP),
                has_carrier: has_flag(libc::IFF_LOWER_UP),
            })
        })
    }

    pub fn addresses(&mut self) -> io::Result<Vec<(LinkId, IpAddr)>> {
        self.dump(libc::RTM_GETADDR, &[0; ADDRESS], |body| {
            let local = find(body, ADDRESS, libc::IFA_LOCAL);
            Some((u32_at(body, 4), address_in(local.or(find(body, ADDRESS, libc::IFA_ADDRESS))?)?))
        })
    }

    /// The unicast routes of the main table, one for each next hop.
    pub fn routes(&mut self) -> io::Result<Vec<Route>> {
        self.dump(libc::RTM_GETROUTE, &[0; ROUTE], |body| routes_in(body).unwrap_or_default())
    }

    /// The MAC addresses that the kernel has learnt.
    pub fn neighbours(&mut self) -> io::Result<Vec<(IpAddr, Mac)>> {
        self.dump(libc::RTM_GETNEIGH, &[0; NEIGHBOUR], |body| {
            let mac = Mac(find(body, NEIGHBOUR, libc::NDA_LLADDR)?.try_into().ok()?);
            Some((address_in(find(body, NEIGHBOUR, libc::NDA_DST)?)?, mac))
        })
    }

    pub fn proxy_entries(&mut self) -> io::Result<Vec<ProxyEntry>> {
        self.dump(libc::RTM_GETNEIGH, &proxy_header(0, 0), |body| {
            Some(ProxyEntry {
                address: address_in(find(body, NEIGHBOUR, libc::NDA_DST)?)?,
                link: u32_at(body, 4),
                is_marked: find(body, NEIGHBOUR, NDA_PROTOCOL) == Some(&[OURS]),
            })
        })
    }

    /// A bridge without ports, since every kernel that runs k3s has bridges.
    pub fn add_idle_link(&mut self, name: &str) -> io::Result<()> {
        let kind = attribute(libc::IFLA_LINKINFO, &text_attribute(libc::IFLA_INFO_KIND, "bridge"));
        let (header, name) =
            (link_header(0, libc::IFF_NOARP), text_attribute(libc::IFLA_IFNAME, name));
        self.0.command(libc::RTM_NEWLINK, CREATE, &[&header, &name, &kind])
    }

    pub fn set_up(&mut self, link: LinkId) -> io::Result<()> {
        self.0.command(libc::RTM_NEWLINK, ACK, &[&link_header(link, libc::IFF_UP)])
    }

    pub fn delete_link(&mut self, link: LinkId) -> io::Result<()> {
        self.0.command(libc::RTM_DELLINK, ACK, &[&link_header(link, 0)])
    }

    pub fn add_route(&mut self, address: IpAddr, link: LinkId) -> io::Result<()> {
        let result = self.0.command(libc::RTM_NEWROUTE, CREATE, &[&host_route(address, link)]);
        unless(result, &[libc::EEXIST])
    }

    pub fn delete_route(&mut self, address: IpAddr, link: LinkId) -> io::Result<()> {
        let result = self.0.command(libc::RTM_DELROUTE, ACK, &[&host_route(address, link)]);
        unless(result, &[libc::ESRCH, libc::ENODEV])
    }

    pub fn add_proxy_entry(&mut self, address: IpAddr, link: LinkId) -> io::Result<()> {
        let mark = attribute(NDA_PROTOCOL, &[OURS]);
        self.0.command(libc::RTM_NEWNEIGH, CREATE, &[&proxy_entry(address, link), &mark])
    }

    pub fn delete_proxy_entry(&mut self, address: IpAddr, link: LinkId) -> io::Result<()> {
        let result = self.0.command(libc::RTM_DELNEIGH, ACK, &[&proxy_entry(address, link)]);
        unless(result, &[libc::ENOENT, libc::ENODEV])
    }
}

/// The entries that are marked as ours, or whose address we route.
pub fn ours(entries: Vec<ProxyEntry>, routed: &BTreeSet<IpAddr>) -> BTreeSet<(IpAddr, LinkId)> {
    let ours = entries.into_iter().filter(|it| it.is_marked || routed.contains(&it.address));
    ours.map(|entry| (entry.address, entry.link)).collect()
}

fn routes_in(body: &[u8]) -> Option<Vec<Route>> {
    let [family, prefix, _, _, libc::RT_TABLE_MAIN, _, _, libc::RTN_UNICAST, ..] = *body else {
        return None;
    };
    let anywhere = match i32::from(family) {
        libc::AF_INET => Ipv4Addr::UNSPECIFIED.into(),
        libc::AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let to = find(body, ROUTE, libc::RTA_DST).and_then(address_in).unwrap_or(anywhere);
    let to = IpNet::new(to, prefix).ok()?;
    let metric = find(body, ROUTE, libc::RTA_PRIORITY).map_or(0, |it| u32_at(it, 0));
    let route = |link, hop: &[u8], start| {
        let gateway = find(hop, start, libc::RTA_GATEWAY).and_then(address_in);
        Route { to, link, gateway, metric }
    };
    Some(match find(body, ROUTE, libc::RTA_MULTIPATH) {
        Some(hops) => records(hops, NEXT_HOP, |hop| u16_at(hop, 0).into())
            .map(|hop| route(u32_at(hop, 4), hop, NEXT_HOP))
            .collect(),
        None => vec![route(u32_at(find(body, ROUTE, libc::RTA_OIF)?, 0), body, ROUTE)],
    })
}

/// It sets `flags`, and leaves the others.
fn link_header(link: LinkId, flags: i32) -> Vec<u8> {
    [[0; 4], link.to_ne_bytes(), flags.to_ne_bytes(), flags.to_ne_bytes()].concat()
}

fn host_route(address: IpAddr, link: LinkId) -> Vec<u8> {
    let (family, bytes) = parts_of(address);
    let (prefix, table, scope) = (8 * bytes.len() as u8, libc::RT_TABLE_MAIN, libc::RT_SCOPE_LINK);
    let header = vec![family, prefix, 0, 0, table, OURS, scope, libc::RTN_UNICAST, 0, 0, 0, 0];
    [header, attribute(libc::RTA_DST, &bytes), attribute(libc::RTA_OIF, &link.to_ne_bytes())]
        .concat()
}

fn proxy_header(family: u8, link: LinkId) -> Vec<u8> {
    [[family, 0, 0, 0], link.to_ne_bytes(), [0, 0, libc::NTF_PROXY, 0]].concat()
}

fn proxy_entry(address: IpAddr, link: LinkId) -> Vec<u8> {
    let (family, bytes) = parts_of(address);
    [proxy_header(family, link), attribute(libc::NDA_DST, &bytes)].concat()
}

/// These errors mean that things are as they were meant to become.
fn unless(result: io::Result<()>, harmless: &[i32]) -> io::Result<()> {
    match result.as_ref().err().and_then(io::Error::raw_os_error) {
        Some(code) if harmless.contains(&code) => Ok(()),
        _ => result,
    }
}
