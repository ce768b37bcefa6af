//! Asks the LAN who has an address, tells it that we do, and hears what others say. Answering is the
//! kernel's job.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::packets::{self, Sighting};
use super::socket_address;
use crate::model::host::{Host, LinkId};

/// A burst may fill a socket's buffer, but a stuck interface must not hold up the gossip.
const SEND_PATIENCE: Duration = Duration::from_millis(20);

pub struct Lan {
    arp: Socket,
    /// `None` if the kernel has no IPv6.
    ndp: Option<Socket>,
}

/// One socket's sightings.
pub struct Ear {
    socket: Socket,
    read: fn(&[u8]) -> Option<Sighting>,
}

impl Lan {
    pub fn open() -> Result<Self> {
        let protocol = Protocol::from(i32::from((libc::ETH_P_ARP as u16).to_be()));
        let arp = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol))
            .context("cannot open a socket for ARP")?;
        arp.set_write_timeout(Some(SEND_PATIENCE))?;
        let ndp = match ndp_socket() {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => None,
            socket => Some(socket.context("cannot open a socket for neighbour discovery")?),
        };
        Ok(Self { arp, ndp })
    }

    pub fn ears(&self) -> io::Result<Vec<Ear>> {
        let mut ears = vec![Ear { socket: self.arp.try_clone()?, read: packets::read_arp }];
        if let Some(ndp) = &self.ndp {
            ears.push(Ear { socket: ndp.try_clone()?, read: packets::read_advertisement });
        }
        Ok(ears)
    }

    pub fn ask(&self, host: &Host, link: LinkId, address: IpAddr) -> io::Result<()> {
        let mac = host.links.get(&link).ok_or(io::ErrorKind::NetworkDown)?.mac;
        match address {
            IpAddr::V4(it) => {
                self.send_arp(link, &packets::arp_request(mac, sender(host, link), it))
            }
            IpAddr::V6(it) => {
                self.send_ndp(link, packets::solicited_node(it), &packets::solicitation(mac, it))
            }
        }
    }

    pub fn announce(&self, host: &Host, link: LinkId, address: IpAddr) -> io::Result<()> {
        let mac = host.links.get(&link).ok_or(io::ErrorKind::NetworkDown)?.mac;
        match address {
            IpAddr::V4(it) => self.send_arp(link, &packets::arp_request(mac, it, it)),
            IpAddr::V6(it) => {
                self.send_ndp(link, packets::ALL_NODES, &packets::advertisement(mac, it))
            }
        }
    }

    fn send_arp(&self, link: LinkId, packet: &[u8]) -> io::Result<()> {
        self.arp.send_to(packet, &socket_address::arp_broadcast(link)).map(drop)
    }

    fn send_ndp(&self, link: LinkId, group: Ipv6Addr, packet: &[u8]) -> io::Result<()> {
        let socket = self.ndp.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        socket.send_to(packet, &SocketAddrV6::new(group, 0, 0, link).into()).map(drop)
    }
}

impl Ear {
    /// Waits for one packet.
    pub fn listen(&mut self) -> io::Result<Option<Sighting>> {
        let mut packet = [0; 128];
        let length = self.socket.read(&mut packet)?;
        Ok((self.read)(&packet[..length]))
    }
}

fn ndp_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?;
    // Only advertisements, or every ping would wake us.
    let step = |code: u32, skip, value| SockFilter::new(code as u16, 0, skip, value);
    socket.attach_filter(&[
        step(libc::BPF_LD | libc::BPF_B | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, packets::ADVERTISEMENT.into()),
        step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
        step(libc::BPF_RET | libc::BPF_K, 0, 0),
    ])?;
    socket.set_multicast_hops_v6(255)?;
    socket.set_multicast_loop_v6(false)?;
    socket.set_write_timeout(Some(SEND_PATIENCE))?;
    Ok(socket)
}

/// One of the node's addresses, if possible the interface's. A proxy entry does not answer a
/// question from 0.0.0.0.
fn sender(host: &Host, link: LinkId) -> Ipv4Addr {
    let own = host.addresses.iter().filter_map(|&(on, address)| match address {
        IpAddr::V4(address) if !address.is_loopback() => Some((on, address)),
        _ => None,
    });
    own.min_by_key(|(on, _)| *on != link).map_or(Ipv4Addr::UNSPECIFIED, |(_, address)| address)
}
