//! `svclb verify` on the model, behind a slow API server. Its connections are real, and go to loopback.

use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use svclb_harness::live::{
    self, Access, ApiError, Client, Dialled, Greeting, Kind, Operator, Session, Simulated, Site,
    Write,
};
use svclb_harness::objects::Key;
use svclb_harness::text::Page;
use svclb_harness::traffic::Network;

use crate::support::lab::{Lab, add, linked};

/// What a busy API server takes for a request.
const LATENCY: Duration = Duration::from_millis(100);

struct Busy {
    model: Simulated,
    /// Only dials.
    client: Client,
    backend: SocketAddr,
}

impl Site for Busy {
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError> {
        thread::sleep(LATENCY);
        self.model.list(kind, namespace, selector, each)
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        thread::sleep(LATENCY);
        self.model.write(kind, key, write)
    }

    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError> {
        self.model.log(pod, container)
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        self.model.dial(targets)
    }

    fn greet(&mut self, targets: &[(SocketAddr, Greeting)]) -> Vec<Dialled> {
        self.client
            .greet(&Vec::from_iter(targets.iter().map(|(_, greeting)| (self.backend, *greeting))))
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        self.model.pause()
    }
}

struct Nobody;

impl Operator for Nobody {
    fn show(&mut self, _: &Page) {}

    fn agrees(&mut self, _: &str) -> Result<bool, String> {
        Ok(false)
    }
}

/// Like a web server, it waits for the client to speak.
fn start_backend() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            thread::spawn(move || stream.read_to_end(&mut Vec::new()));
        }
    });
    address
}

fn client(server: SocketAddr) -> Client {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = json!({
        "current-context": "own",
        "contexts": [{"name": "own", "context": {"cluster": "own"}}],
        "clusters": [{"name": "own", "cluster": {"server": format!("http://{server}")}}],
    });
    std::fs::write(&file, config.to_string()).unwrap();
    let kubeconfig = Some(file.path().to_owned());
    Client::new(&Access { kubeconfig, context: None, request_timeout: LATENCY }).unwrap()
}

pub fn seconds(settings: &Value, services: usize) -> f64 {
    let mut lab = Lab::with(Some(settings));
    (0..services).for_each(|index| add(&mut lab.site, &format!("s{index}"), 8080, &[]));
    lab.wait(2);
    let backend = start_backend();
    let (mut site, mut nobody) =
        (Busy { model: lab.site, client: client(backend), backend }, Nobody);
    let mut session = Session::new(&mut site, &mut nobody, Duration::ZERO);

    let start = Instant::now();
    let found = live::verify(&mut session, &linked(&json!({})), &Network::default()).unwrap();
    let seconds = start.elapsed().as_secs_f64();
    let served = found.findings.iter().filter(|it| it.message.starts_with("served"));
    assert!(found.broken == 0 && served.count() >= services, "{}", found.report());
    seconds
}
