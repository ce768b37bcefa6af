//! What `svclb-node` reads from the network: gossip, ARP and neighbour advertisements.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| svclb_node::fuzz::packet(bytes));
