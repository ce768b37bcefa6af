//! A real cluster, through the `kube` crate. The steps are sequential, so this blocks.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use humantime::format_duration;
use kube::api::{DeleteParams, ListParams, LogParams, Patch, PatchParams, PostParams};
use kube::core::Request;
use serde_json::Value;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

use super::kubeconfig::Access;
use super::shell::{Shells, Ssh};
use super::tls::Certificate;
use super::{ApiError, Dialled, Greeting, Kind, NodeError, Site, Task, Write, dial};
use crate::objects::{Key, Node};

const PAGE: u32 = 500;
const LOG_LINES: i64 = 10;

type Built = Result<http::Request<Vec<u8>>, kube::core::request::Error>;

/// A connection to an API server.
pub struct Client {
    client: kube::Client,
    runtime: Runtime,
    server: String,
    request_timeout: Duration,
    /// Caught from the first write on, so that what was begun can be cleaned up.
    signals: Vec<Signal>,
    shells: Shells,
}

impl Client {
    /// Reads the kubeconfig. Nothing is sent yet.
    pub fn new(access: &Access) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let config = runtime.block_on(access.config())?;
        let server = config.cluster_url.to_string();
        let client = runtime.block_on(async { kube::Client::try_from(config) });
        let client = client.with_context(|| format!("cannot make a client for {server}"))?;
        let request_timeout = access.request_timeout;
        Ok(Self {
            client,
            runtime,
            server,
            request_timeout,
            signals: Vec::new(),
            shells: Shells::default(),
        })
    }

    /// The same, with this way to the nodes.
    pub fn with_ssh(mut self, ssh: &Ssh) -> Self {
        self.shells.ssh = ssh.clone();
        self
    }

    /// The API server's URL.
    pub fn server(&self) -> &str {
        &self.server
    }

    fn send(&self, request: Built) -> Result<String, ApiError> {
        let request = request.map_err(|error| ApiError::Refused(error.to_string()))?;
        let patience = self.request_timeout;
        let answer = async { timeout(patience, self.client.request_text(request)).await };
        let unreachable =
            |cause: String| ApiError::Unreachable(format!("{}: {cause}", self.server));
        match self.runtime.block_on(answer) {
            Ok(Ok(text)) => Ok(text),
            Ok(Err(kube::Error::Api(status))) => Err(match status.code {
                401 => {
                    ApiError::Refused(format!("{} does not accept the credentials", self.server))
                }
                403 => ApiError::Forbidden(status.message),
                404 => ApiError::NotFound,
                409 => ApiError::Conflict(status.message),
                429 | 500.. => ApiError::Unavailable(status.message),
                _ => ApiError::Refused(status.message),
            }),
            Ok(Err(error)) => Err(unreachable(anyhow::Error::from(error).root_cause().to_string())),
            Err(_) => Err(unreachable(format!("no answer in {}", format_duration(patience)))),
        }
    }

    fn json(&self, request: Built) -> Result<Value, ApiError> {
        serde_json::from_str(&self.send(request)?)
            .map_err(|error| ApiError::Refused(format!("{} answers no JSON: {error}", self.server)))
    }

    fn catch_signals(&mut self) {
        if self.signals.is_empty() {
            let _inside = self.runtime.enter();
            let kinds = [SignalKind::interrupt(), SignalKind::terminate()];
            self.signals.extend(kinds.into_iter().filter_map(|kind| signal(kind).ok()));
        }
    }
}

fn resource(kind: Kind, namespace: &str) -> Request {
    let (version, plural) = kind.resource();
    let root = if version.contains('/') { "apis" } else { "api" };
    let scope =
        if namespace.is_empty() { String::new() } else { format!("/namespaces/{namespace}") };
    Request::new(format!("/{root}/{version}{scope}/{plural}"))
}

impl Site for Client {
    fn list(
        &mut self,
        kind: Kind,
        namespace: &str,
        selector: &str,
        each: &mut dyn FnMut(Value),
    ) -> Result<(), ApiError> {
        let mut parameters = ListParams::default().limit(PAGE);
        parameters.label_selector = Some(selector.to_owned()).filter(|it| !it.is_empty());
        loop {
            let mut page = self.json(resource(kind, namespace).list(&parameters))?;
            if let Some(Value::Array(items)) = page.get_mut("items").map(Value::take) {
                items.into_iter().filter(Value::is_object).for_each(|mut item| {
                    // A list leaves these out of its items.
                    item["apiVersion"] = kind.resource().0.into();
                    item["kind"] = kind.to_string().into();
                    each(item);
                });
            }
            match page["metadata"]["continue"].as_str() {
                None | Some("") => return Ok(()),
                Some(token) => parameters.continue_token = Some(token.to_owned()),
            }
        }
    }

    fn write(&mut self, kind: Kind, key: &Key, write: Write<'_>) -> Result<Value, ApiError> {
        let resource = resource(kind, &key.namespace);
        let create = |object: &Value, dry_run: bool| {
            let parameters = PostParams { dry_run, field_manager: None };
            resource.create(&parameters, object.to_string().into_bytes())
        };
        let request = match write {
            Write::DryRun(object) => return self.json(create(object, true)),
            Write::Create(object) => create(object, false),
            Write::Patch(patch) => {
                resource.patch(&key.name, &PatchParams::default(), &Patch::Merge(patch))
            }
            Write::Delete => resource.delete(&key.name, &DeleteParams::default()),
        };
        self.catch_signals();
        self.json(request)
    }

    fn log(&mut self, pod: &Key, container: &str) -> Result<String, ApiError> {
        let (container, tail_lines) = (Some(container.to_owned()), Some(LOG_LINES));
        let parameters = LogParams { container, tail_lines, ..LogParams::default() };
        self.send(resource(Kind::Pod, &pod.namespace).logs(&pod.name, &parameters))
    }

    fn dial(&mut self, targets: &[SocketAddr]) -> Vec<Dialled> {
        dial::all(&Vec::from_iter(targets.iter().map(|address| (*address, None))))
    }

    fn greet(&mut self, targets: &[(SocketAddr, Greeting)]) -> Vec<Dialled> {
        dial::all(&Vec::from_iter(targets.iter().map(|(address, it)| (*address, Some(*it)))))
    }

    fn certificate(&mut self, target: SocketAddr) -> Option<Certificate> {
        dial::certificate(target)
    }

    fn on_node(&mut self, node: &Node, task: Task<'_>) -> Result<String, NodeError> {
        self.shells.run(node, task)
    }

    fn pause(&mut self) -> Result<(), ApiError> {
        let caught = std::future::poll_fn(|context| {
            let is_caught = self.signals.iter_mut().any(|it| it.poll_recv(context).is_ready());
            if is_caught { std::task::Poll::Ready(()) } else { std::task::Poll::Pending }
        });
        match self.runtime.block_on(async { timeout(Duration::from_secs(1), caught).await }) {
            Ok(()) => Err(ApiError::Interrupted),
            Err(_) => Ok(()),
        }
    }
}
