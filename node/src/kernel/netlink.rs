//! Requests to the kernel, in the framing of netlink(7).
//!
//! The netlink crates parse every attribute of a message, and fail on one that a newer kernel has
//! extended. This reads the few that are asked for, and steps over the others.

use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

const HEADER_BYTES: usize = 16;
/// The kernel makes no part of a dump larger.
const BUFFER_BYTES: usize = 32 * 1024;

pub const DUMP: u16 = libc::NLM_F_DUMP as u16;
pub const ACK: u16 = libc::NLM_F_ACK as u16;
pub const CREATE: u16 = ACK | libc::NLM_F_CREATE as u16;

pub fn socket(protocol: i32) -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(protocol)))
}

pub struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open(protocol: i32) -> io::Result<Self> {
        let socket = socket(protocol)?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        Ok(Self { socket, sequence: 0, buffer: vec![0; BUFFER_BYTES] })
    }

    pub fn command(&mut self, kind: u16, flags: u16, body: &[&[u8]]) -> io::Result<()> {
        self.query(kind, flags, body, |_| {})
    }

    /// Hands over the body of each answer. `flags` must ask for a dump or an acknowledgement.
    pub fn query(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[&[u8]],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        self.send(kind, flags | libc::NLM_F_REQUEST as u16, &body.concat())?;
        let mut is_torn = false;
        loop {
            let length = match self.socket.read(&mut self.buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                length => length?,
            };
            let messages = records(&self.buffer[..length], HEADER_BYTES, |it| u32_at(it, 0));
            for message in messages.filter(|it| u32_at(it, 8) == self.sequence) {
                is_torn |= i32::from(u16_at(message, 6)) & libc::NLM_F_DUMP_INTR != 0;
                if ![libc::NLMSG_DONE, libc::NLMSG_ERROR].contains(&u16_at(message, 4).into()) {
                    each(&message[HEADER_BYTES..]);
                    continue;
                }
                return match u32_at(message, HEADER_BYTES).cast_signed() {
                    // The table changed under the dump, which may have missed an entry.
                    0 if is_torn => Err(io::ErrorKind::Interrupted.into()),
                    0 => Ok(()),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }

    fn send(&mut self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let (length, own_port) = ((HEADER_BYTES + body.len()) as u32, 0u32);
        let message = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &own_port.to_ne_bytes(),
            body,
        ];
        self.socket.send(&message.concat()).map(drop)
    }
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len();
    let mut bytes = [&(length as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(length.next_multiple_of(4), 0);
    bytes
}

pub fn text_attribute(kind: u16, text: &str) -> Vec<u8> {
    attribute(kind, &[text.as_bytes(), &[0]].concat())
}

/// The value of one of the attributes that follow a fixed part of `start` bytes.
pub fn find(body: &[u8], start: usize, kind: u16) -> Option<&[u8]> {
    let mut attributes = records(body.get(start..)?, 4, |it| u16_at(it, 0).into());
    attributes.find(|it| u16_at(it, 2) & libc::NLA_TYPE_MASK as u16 == kind).map(|it| &it[4..])
}

/// Splits records that each know their length, and are padded to four bytes.
pub fn records(
    mut bytes: &[u8],
    shortest: usize,
    length_of: fn(&[u8]) -> u32,
) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..length_of(bytes) as usize).filter(|it| it.len() >= shortest)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

/// Zero if the bytes end before it.
pub fn u16_at(bytes: &[u8], at: usize) -> u16 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |it| u16::from_ne_bytes(*it))
}

/// Zero if the bytes end before it.
pub fn u32_at(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |it| u32::from_ne_bytes(*it))
}

pub fn address_in(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// An address's family and its bytes.
pub fn parts_of(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (libc::AF_INET as u8, address.octets().into()),
        IpAddr::V6(address) => (libc::AF_INET6 as u8, address.octets().into()),
    }
}
