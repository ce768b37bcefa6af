//! All that wakes the main loop. Each source blocks on a thread of its own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

use crate::PORT;
use crate::kernel::Changes;
use crate::kernel::lan::Lan;
use crate::kernel::packets::Sighting;

/// A flood then waits in its socket, which drops it, and takes no memory here.
const QUEUE: usize = 64;
const LARGEST_DATAGRAM: usize = 65_536;

pub enum Input {
    Datagram(Vec<u8>),
    Sighting(Sighting),
    ClusterChanged,
    TablesChanged,
}

pub struct Inputs {
    sender: SyncSender<Input>,
    receiver: Receiver<Input>,
    gossip: UdpSocket,
    is_dual_stack: bool,
}

impl Inputs {
    /// The port is also what keeps a second process from running.
    pub fn open() -> Result<Self> {
        let gossip = bind().with_context(|| format!("cannot listen on UDP port {PORT}"))?;
        let (sender, receiver) = mpsc::sync_channel(QUEUE);
        Ok(Self { sender, receiver, is_dual_stack: gossip.local_addr()?.is_ipv6(), gossip })
    }

    pub fn listen(&self, lan: &Lan, mut changes: Changes) -> Result<()> {
        let (socket, mut buffer) = (self.gossip.try_clone()?, vec![0; LARGEST_DATAGRAM]);
        self.spawn(move || {
            let length = socket.recv(&mut buffer)?;
            Ok(Some(Input::Datagram(buffer[..length].to_vec())))
        });
        for mut ear in lan.ears()? {
            self.spawn(move || Ok(ear.listen()?.map(Input::Sighting)));
        }
        self.spawn(move || changes.wait().map(|()| Some(Input::TablesChanged)));
        Ok(())
    }

    pub fn on_cluster_change(&self) -> impl Fn() + Send + Sync + 'static {
        let sender = self.sender.clone();
        move || drop(sender.send(Input::ClusterChanged))
    }

    /// Waits for the first, and gives those that are there already with it.
    pub fn until(&self, deadline: Instant) -> Vec<Input> {
        let first = self.receiver.recv_timeout(deadline - Instant::now()).ok();
        first.into_iter().chain(self.receiver.try_iter().take(QUEUE)).collect()
    }

    /// A node that cannot be reached is what gossip is there to find, so that is no error.
    pub fn send(&self, to: IpAddr, datagram: &[u8]) {
        let to = match to {
            IpAddr::V4(to) if self.is_dual_stack => to.to_ipv6_mapped().into(),
            to => to,
        };
        let flags = libc::MSG_DONTWAIT;
        let to = SocketAddr::new(to, PORT).into();
        socket2::SockRef::from(&self.gossip).send_to_with_flags(datagram, &to, flags).ok();
    }

    fn spawn(&self, mut next: impl FnMut() -> io::Result<Option<Input>> + Send + 'static) {
        let sender = self.sender.clone();
        thread::spawn(move || {
            loop {
                match next() {
                    Ok(input) => input.into_iter().for_each(|input| drop(sender.send(input))),
                    // A socket tells once of an interface that went down, and works on.
                    Err(_) => thread::sleep(Duration::from_millis(10)),
                }
            }
        });
    }
}

fn bind() -> io::Result<UdpSocket> {
    let Ok(socket) = Socket::new(Domain::IPV6, Type::DGRAM, None) else {
        return UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT));
    };
    socket.set_only_v6(false)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, PORT)).into())?;
    Ok(socket.into())
}
