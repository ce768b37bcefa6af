//! ARP ([RFC 826](https://www.rfc-editor.org/rfc/rfc826)) and neighbour discovery
//! ([RFC 4861](https://www.rfc-editor.org/rfc/rfc4861)), as bytes. The kernel adds the headers
//! below these, and ICMPv6's checksum.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::model::host::Mac;

const IPV4_OVER_ETHERNET: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: [u8; 2] = [0, 1];

const SOLICITATION: u8 = 135;
pub const ADVERTISEMENT: u8 = 136;
const OVERRIDE: u8 = 0x20;
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;

pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// A machine says that it has an address.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub address: IpAddr,
    pub mac: Mac,
}

/// With the target as its sender, this is an announcement.
pub fn arp_request(mac: Mac, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    [&IPV4_OVER_ETHERNET[..], &ARP_REQUEST, &mac.0, &sender.octets(), &[0; 6], &target.octets()]
        .concat()
}

/// A request tells of its sender just as a reply does.
pub fn read_arp(packet: &[u8]) -> Option<Sighting> {
    let (mac, rest) = packet.strip_prefix(&IPV4_OVER_ETHERNET)?.get(2..)?.split_first_chunk()?;
    Some(Sighting { address: IpAddr::from(*rest.first_chunk::<4>()?), mac: Mac(*mac) })
}

pub fn solicitation(mac: Mac, target: Ipv6Addr) -> Vec<u8> {
    [&[SOLICITATION, 0, 0, 0, 0, 0, 0, 0][..], &target.octets(), &[SOURCE_MAC, 1], &mac.0].concat()
}

pub fn advertisement(mac: Mac, target: Ipv6Addr) -> Vec<u8> {
    let header = [ADVERTISEMENT, 0, 0, 0, OVERRIDE, 0, 0, 0];
    [&header[..], &target.octets(), &[TARGET_MAC, 1], &mac.0].concat()
}

/// The group in which whoever has the address listens.
pub fn solicited_node(target: Ipv6Addr) -> Ipv6Addr {
    let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(group.to_bits() | target.to_bits() & 0xff_ffff)
}

pub fn read_advertisement(packet: &[u8]) -> Option<Sighting> {
    let (target, mut options) =
        packet.strip_prefix(&[ADVERTISEMENT, 0])?.get(6..)?.split_first_chunk::<16>()?;
    loop {
        match options {
            [TARGET_MAC, 1, mac @ ..] => {
                return Some(Sighting { address: (*target).into(), mac: Mac(*mac.first_chunk()?) });
            }
            [_, eights @ 1..=u8::MAX, ..] => options = options.get(8 * usize::from(*eights)..)?,
            _ => return None,
        }
    }
}
