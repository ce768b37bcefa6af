//! Prometheus metrics, for `stats: true`.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

const PATIENCE: Option<Duration> = Some(Duration::from_secs(2));

#[derive(Default)]
pub struct Metrics {
    pub held: Number,
    pub standby: Number,
    pub moves: Number,
    pub live_peers: Number,
    pub unheard_peers: Number,
    pub conflicts: Number,
    pub api_errors: Number,
    pub gossip_errors: Number,
    pub kernel_errors: Number,
}

#[derive(Default)]
pub struct Number(AtomicU64);

impl Number {
    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Relaxed);
    }

    pub fn count(&self) {
        self.0.fetch_add(1, Relaxed);
    }
}

impl Metrics {
    fn text(&self) -> String {
        let mut text = String::new();
        let mut family = |name: &str, help: &str, series: &[(&str, &Number)]| {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            text += &format!("# HELP svclb_node_{name} {help}\n# TYPE svclb_node_{name} {kind}\n");
            for (labels, number) in series {
                text += &format!("svclb_node_{name}{labels} {}\n", number.0.load(Relaxed));
            }
        };
        family(
            "addresses",
            "Addresses that this node answers for, or could.",
            &[(r#"{state="held"}"#, &self.held), (r#"{state="standby"}"#, &self.standby)],
        );
        family("moves_total", "Addresses taken over from another node.", &[("", &self.moves)]);
        family(
            "peers",
            "The other nodes.",
            &[
                (r#"{state="alive"}"#, &self.live_peers),
                (r#"{state="unheard"}"#, &self.unheard_peers),
            ],
        );
        family(
            "conflicts",
            "Addresses that another machine answers for.",
            &[("", &self.conflicts)],
        );
        family(
            "errors_total",
            "Failed requests, rejected datagrams, and what the kernel refused.",
            &[
                (r#"{source="api"}"#, &self.api_errors),
                (r#"{source="gossip"}"#, &self.gossip_errors),
                (r#"{source="kernel"}"#, &self.kernel_errors),
            ],
        );
        text
    }
}

/// Serves until it is dropped.
pub struct Server {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Server {
    pub fn start(address: SocketAddr, metrics: Arc<Metrics>) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        let clients = listener.try_clone()?;
        thread::spawn(move || {
            loop {
                match clients.accept() {
                    Ok((client, _)) => drop(answer(client, &metrics)),
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                    Err(_) => thread::sleep(Duration::from_millis(100)),
                }
            }
        });
        Ok(Self { address, listener })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This ends the thread's `accept` with `InvalidInput`.
        socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both).ok();
    }
}

/// Every request gets the one page, so none is parsed.
fn answer(mut client: TcpStream, metrics: &Metrics) -> io::Result<()> {
    client.set_read_timeout(PATIENCE)?;
    client.set_write_timeout(PATIENCE)?;
    let _request = client.read(&mut [0; 4096])?;
    let text = metrics.text();
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nConnection: close";
    client.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{text}", text.len()).as_bytes())
}
