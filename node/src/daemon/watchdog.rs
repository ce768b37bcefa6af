//! Tells systemd that the main loop still turns. A node whose program hangs would go on answering
//! for addresses that should have moved.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

pub struct Watchdog(Option<(UnixDatagram, SocketAddr)>);

impl Watchdog {
    pub fn new() -> Self {
        let open = || {
            let name = env::var("NOTIFY_SOCKET").ok()?;
            let address = match name.strip_prefix('@') {
                Some(name) => SocketAddr::from_abstract_name(name),
                None => SocketAddr::from_pathname(name),
            };
            let socket = UnixDatagram::unbound().ok()?;
            socket.set_nonblocking(true).ok()?;
            Some((socket, address.ok()?))
        };
        Self(open())
    }

    pub fn pet(&self) {
        if let Some((socket, address)) = &self.0 {
            socket.send_to_addr(b"WATCHDOG=1", address).ok();
        }
    }
}
