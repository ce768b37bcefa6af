//! Writes this node's Lease and its Events, on a thread of its own, so that a slow API server never
//! holds up a move.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, Time};
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};
use ureq::http::Method;

use super::client::Client;
use crate::{NAMESPACE, Report, Settings};

const LEASE_SECONDS: u64 = 40;
const RENEWAL: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
/// Between two rounds of writes, in which changes collect.
const PACE: Duration = Duration::from_millis(250);
const EVENTS_PER_ROUND: usize = 10;
/// While the API is away, the oldest make room.
const MOST_EVENTS: usize = 512;

/// An Event on a Service.
pub struct Event {
    /// `namespace/name`.
    pub service: String,
    pub uid: String,
    pub is_warning: bool,
    pub reason: &'static str,
    pub message: String,
}

enum Order {
    Lease(Value),
    Event(String, Value),
}

pub struct Writer {
    node: String,
    orders: Sender<Order>,
}

impl Writer {
    /// `on_error` is told of each write that fails.
    pub fn start(settings: &Settings, node: &str, on_error: impl Fn() + Send + 'static) -> Self {
        let (orders, inbox) = mpsc::channel();
        let (client, path) = (Client::new(&settings.data_dirs, RENEWAL), lease_path(node));
        thread::spawn(move || write(client, &path, &inbox, on_error));
        Self { node: node.into(), orders }
    }

    /// The Node owns its Lease, so the two go together.
    pub fn report(&self, report: &Report, node_uid: &str) {
        let lease = json!({
            "apiVersion": "coordination.k8s.io/v1",
            "kind": "Lease",
            "metadata": {
                "namespace": NAMESPACE,
                "name": self.node,
                "annotations": {Report::ANNOTATION: json!(report).to_string()},
                "ownerReferences": [
                    {"apiVersion": "v1", "kind": "Node", "name": self.node, "uid": node_uid},
                ],
            },
            "spec": {"holderIdentity": self.node, "leaseDurationSeconds": LEASE_SECONDS},
        });
        self.orders.send(Order::Lease(lease)).ok();
    }

    pub fn record(&self, event: &Event) {
        let Some((namespace, name)) = event.service.split_once('/') else { return };
        let time = Time(now());
        let body = json!({
            "apiVersion": "v1",
            "kind": "Event",
            "metadata": {"namespace": namespace, "generateName": format!("{name}.")},
            "involvedObject": {
                "apiVersion": "v1",
                "kind": "Service",
                "namespace": namespace,
                "name": name,
                "uid": event.uid,
            },
            "type": if event.is_warning { "Warning" } else { "Normal" },
            "reason": event.reason,
            "message": event.message,
            "source": {"component": "svclb-node", "host": self.node},
            "firstTimestamp": time,
            "lastTimestamp": time,
            "count": 1,
        });
        self.orders.send(Order::Event(format!("/api/v1/namespaces/{namespace}/events"), body)).ok();
    }
}

/// So that nobody takes the node for a standby until its Lease has run out.
pub fn delete_lease(settings: &Settings, node: &str) -> Result<()> {
    Client::new(&settings.data_dirs, RETRY).send(Method::DELETE, &lease_path(node), None).map(drop)
}

fn now() -> Timestamp {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Timestamp::from_second(since_1970.as_secs().cast_signed()).unwrap_or_default()
}

fn lease_path(node: &str) -> String {
    format!("/apis/coordination.k8s.io/v1/namespaces/{NAMESPACE}/leases/{node}")
}

fn write(mut client: Client, lease_path: &str, inbox: &Receiver<Order>, on_error: impl Fn()) {
    let apply = format!("{lease_path}?fieldManager=svclb-node&force=true");
    let (mut lease, mut events, mut due) = (None, VecDeque::new(), Instant::now() + RENEWAL);
    loop {
        let patience = if events.is_empty() { due - Instant::now() } else { Duration::ZERO };
        let first = match inbox.recv_timeout(patience) {
            Err(RecvTimeoutError::Disconnected) => return,
            order => order.ok(),
        };
        for order in first.into_iter().chain(inbox.try_iter()) {
            match order {
                Order::Lease(new) => (lease, due) = (Some(new), Instant::now()),
                Order::Event(path, body) => events.push_back((path, body)),
            }
        }
        events.drain(..events.len().saturating_sub(MOST_EVENTS));
        let mut result = Ok(());
        if due <= Instant::now() {
            result = lease.as_mut().map_or(Ok(()), |lease| renew(&mut client, &apply, lease));
            due = Instant::now() + if result.is_ok() { RENEWAL } else { RETRY };
        }
        let result = result.and(record(&mut client, &mut events));
        result.as_ref().err().into_iter().for_each(|_| on_error());
        thread::sleep(if result.is_ok() { PACE } else { RETRY });
    }
}

fn renew(client: &mut Client, path: &str, lease: &mut Value) -> Result<()> {
    lease["spec"]["renewTime"] = json!(MicroTime(now()));
    let response = client.send(Method::PATCH, path, Some(lease))?;
    let (status, _) = (response.status, response.bytes()?);
    ensure!(status.is_success(), "the API server answers {status}");
    Ok(())
}

/// An Event that the server refuses is dropped, as its namespace may be gone.
fn record(client: &mut Client, events: &mut VecDeque<(String, Value)>) -> Result<()> {
    for _ in 0..EVENTS_PER_ROUND {
        let Some((path, body)) = events.front() else { break };
        let response = client.send(Method::POST, path, Some(body))?;
        let (status, _) = (response.status, response.bytes()?);
        ensure!(!status.is_server_error(), "the API server answers {status}");
        events.pop_front();
    }
    Ok(())
}
