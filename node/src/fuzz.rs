//! The fuzzer's way to all that reads bytes from the network.

use std::time::Instant;

use crate::gossip;
use crate::kernel::packets;

/// Takes the bytes as each kind of packet.
pub fn packet(bytes: &[u8]) {
    packets::read_arp(bytes);
    packets::read_advertisement(bytes);
    gossip::fuzz(bytes, Instant::now());
}
