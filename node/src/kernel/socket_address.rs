//! The two kinds of socket address that neither the standard library nor socket2 can make.

use socket2::{SockAddr, SockAddrStorage};

use crate::model::host::LinkId;

/// To hear of the changes in these netlink groups.
pub fn netlink(groups: u32) -> SockAddr {
    let any_port = 0u32.to_ne_bytes();
    of(libc::AF_NETLINK, &[&[0; 2], &any_port, &groups.to_ne_bytes()])
}

/// To broadcast ARP on an interface.
pub fn arp_broadcast(link: LinkId) -> SockAddr {
    let protocol = (libc::ETH_P_ARP as u16).to_be_bytes();
    let (unused, mac_length, mac) = ([0; 3], [6], [255, 255, 255, 255, 255, 255, 0, 0]);
    of(libc::AF_PACKET, &[&protocol, &link.to_ne_bytes(), &unused, &mac_length, &mac])
}

#[expect(unsafe_code)]
fn of(family: i32, fields: &[&[u8]]) -> SockAddr {
    let bytes = [&(family as u16).to_ne_bytes()[..], &fields.concat()].concat();
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: the storage is 128 bytes, any of which may have any value. Both callers give all the
    // fields of their family's struct, so the family and the length agree with the content.
    unsafe {
        storage.view_as::<[u8; 32]>()[..bytes.len()].copy_from_slice(&bytes);
        SockAddr::new(storage, bytes.len() as libc::socklen_t)
    }
}
