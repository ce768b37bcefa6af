//! Keeps a [`Cluster`] current, with a list and then a watch of each resource on a thread of its own.
//! While the API is away, the last that was seen stands.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use ureq::http::{Method, StatusCode};

use super::client::Client;
use super::objects;
use crate::model::cluster::{Cluster, Node, Objects};
use crate::{NAMESPACE, SECRET, Settings};

/// The server ends each watch after this long. One that lasts much longer has a dead connection.
const WATCH_SECONDS: u64 = 30;
const PATIENCE: Duration = Duration::from_secs(WATCH_SECONDS + 10);
const RETRY: Duration = Duration::from_millis(500);
const RETRY_IF_UNAVAILABLE: Duration = Duration::from_secs(3);
/// Small, since a whole page is in memory at once.
const PAGE: usize = 50;
const RESOURCES: usize = 6;

/// What the threads share with their reader.
#[derive(Default)]
pub struct View {
    pub cluster: Cluster,
    /// The resources that have been asked for with a clear answer.
    settled: BTreeSet<&'static str>,
    /// Why each of the others, or a later request, has failed.
    pub failures: BTreeMap<&'static str, String>,
}

impl View {
    pub fn is_complete(&self) -> bool {
        self.settled.len() == RESOURCES
    }
}

#[derive(Clone)]
pub struct Watch {
    view: Arc<Mutex<View>>,
    on_change: Arc<dyn Fn() + Send + Sync>,
}

struct Resource<Whole, Kept> {
    name: &'static str,
    /// With a query, to which more can be added.
    path: String,
    /// Whether kube-proxy may read it only by the grace of `access.yaml`.
    is_optional: bool,
    reduce: fn(Whole, &str) -> Option<Kept>,
    /// Stores a change, and says whether it was one.
    store: fn(&mut Cluster, Change<Kept>) -> bool,
}

enum Change<T> {
    All(Objects<T>),
    One(String, Option<T>),
}

enum Listed<T> {
    Objects {
        objects: Objects<T>,
        version: String,
    },
    Forbidden,
    /// Kubewarden is not installed.
    NoSuchKind,
}

#[derive(Deserialize)]
struct Page<'a> {
    metadata: Metadata,
    #[serde(borrow)]
    items: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
struct Event<'a> {
    #[serde(rename = "type")]
    kind: &'a str,
    object: &'a RawValue,
}

#[derive(Deserialize)]
struct Head {
    metadata: Metadata,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Metadata {
    namespace: Option<String>,
    name: String,
    resource_version: String,
    #[serde(rename = "continue")]
    next_page: String,
}

/// The Nodes, once. The other watches cannot start until a node knows which of them it is.
pub fn list_nodes(settings: &Settings) -> Result<Objects<Node>> {
    match nodes().list(&mut Client::new(&settings.data_dirs, PATIENCE), "")? {
        Listed::Objects { objects, .. } => Ok(objects),
        _ => bail!("kube-proxy may not list the nodes"),
    }
}

fn nodes() -> Resource<k8s_openapi::api::core::v1::Node, Node> {
    Resource {
        name: "nodes",
        path: "/api/v1/nodes?".into(),
        is_optional: false,
        reduce: objects::node,
        store: |cluster, change| change.apply(&mut cluster.nodes),
    }
}

impl Watch {
    /// `cluster` stands until the lists come.
    pub fn start(
        cluster: Cluster,
        settings: &Settings,
        node: &str,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let view = Arc::new(Mutex::new(View { cluster, ..View::default() }));
        let watch = Self { view, on_change: Arc::new(on_change) };
        let namespace = &settings.namespace;
        watch.spawn(settings, node, nodes());
        let services = Resource {
            name: "services",
            path: "/api/v1/services?".into(),
            is_optional: false,
            reduce: objects::service,
            store: |cluster, change| change.apply(&mut cluster.services),
        };
        watch.spawn(settings, node, services);
        let slices = Resource {
            name: "endpointslices",
            path: "/apis/discovery.k8s.io/v1/endpointslices?".into(),
            is_optional: false,
            reduce: objects::slice,
            store: |cluster, change| change.apply(&mut cluster.slices),
        };
        watch.spawn(settings, node, slices);
        let pods = Resource {
            name: "pods",
            path: format!(
                "/api/v1/namespaces/{namespace}/pods?fieldSelector=spec.nodeName%3D{node}&"
            ),
            is_optional: true,
            reduce: objects::pod,
            store: |cluster, change| change.apply(&mut cluster.pods),
        };
        watch.spawn(settings, node, pods);
        let policy = Resource {
            name: "clusteradmissionpolicies",
            path: "/apis/policies.kubewarden.io/v1/clusteradmissionpolicies\
                   ?fieldSelector=metadata.name%3Dsvclb-policy&"
                .into(),
            is_optional: true,
            reduce: objects::policy,
            store: |cluster, change| change.keep_last(&mut cluster.policy),
        };
        watch.spawn(settings, node, policy);
        let secret = Resource {
            name: "secrets",
            path: format!(
                "/api/v1/namespaces/{NAMESPACE}/secrets?fieldSelector=metadata.name%3D{SECRET}&"
            ),
            is_optional: true,
            reduce: objects::key,
            store: |cluster, change| change.keep_last(&mut cluster.key),
        };
        watch.spawn(settings, node, secret);
        watch
    }

    pub fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `edit` says whether it changed anything.
    fn update(&self, edit: impl FnOnce(&mut View) -> bool) {
        let has_changed = edit(&mut self.view());
        if has_changed {
            (self.on_change)();
        }
    }

    fn spawn<Whole, Kept>(&self, settings: &Settings, node: &str, resource: Resource<Whole, Kept>)
    where
        Whole: DeserializeOwned + 'static,
        Kept: 'static,
    {
        let (watch, node) = (self.clone(), node.to_owned());
        let mut client = Client::new(&settings.data_dirs, PATIENCE);
        thread::spawn(move || {
            loop {
                let pause = resource.follow(&watch, &mut client, &node).unwrap_or_else(|error| {
                    let why = format!("{error:#}");
                    watch.update(|view| view.failures.insert(resource.name, why).is_none());
                    RETRY
                });
                thread::sleep(pause);
            }
        });
    }
}

impl<Whole: DeserializeOwned, Kept> Resource<Whole, Kept> {
    /// Lists, and watches until that needs a new list. Gives the pause before that.
    fn follow(&self, watch: &Watch, client: &mut Client, node: &str) -> Result<Duration> {
        let listed = self.list(client, node)?;
        let is_forbidden = matches!(listed, Listed::Forbidden);
        let (objects, version) = match listed {
            Listed::Objects { objects, version } => (Some(objects), Some(version)),
            _ if self.is_optional => (None, None),
            _ => bail!("kube-proxy may not list {}", self.name),
        };
        watch.update(|view| {
            let cluster = &mut view.cluster;
            let is_new = objects.is_some_and(|it| (self.store)(cluster, Change::All(it)));
            let access_changed = match is_forbidden {
                true => cluster.forbidden.insert(self.name.into()),
                false => cluster.forbidden.remove(self.name),
            };
            cluster.server = client.server_address();
            let recovered = view.failures.remove(self.name).is_some();
            view.settled.insert(self.name) | is_new | access_changed | recovered
        });
        let Some(mut version) = version else { return Ok(RETRY_IF_UNAVAILABLE) };
        while self.watch(watch, client, node, &mut version)? {
            // A server that is shutting down ends each watch at once.
            thread::sleep(Duration::from_millis(50));
        }
        Ok(RETRY)
    }

    fn list(&self, client: &mut Client, node: &str) -> Result<Listed<Kept>> {
        let (mut objects, mut next_page) = (Objects::new(), String::new());
        loop {
            let path = format!("{}limit={PAGE}&continue={next_page}", self.path);
            let response = client.send(Method::GET, &path, None)?;
            let (status, bytes) = (response.status, response.bytes()?);
            match status {
                StatusCode::FORBIDDEN => return Ok(Listed::Forbidden),
                StatusCode::NOT_FOUND => return Ok(Listed::NoSuchKind),
                _ => ensure!(status.is_success(), "the API server answers {status}"),
            }
            let page: Page<'_> = serde_json::from_slice(&bytes)?;
            for object in page.items.unwrap_or_default() {
                let head: Head = serde_json::from_str(object.get())?;
                objects.extend(self.keep(object, node).map(|it| (head.metadata.key(), it)));
            }
            next_page = page.metadata.next_page;
            if next_page.is_empty() {
                return Ok(Listed::Objects { objects, version: page.metadata.resource_version });
            }
        }
    }

    /// Follows one watch to its end. Says whether another can go on from `version`.
    fn watch(
        &self,
        watch: &Watch,
        client: &mut Client,
        node: &str,
        version: &mut String,
    ) -> Result<bool> {
        let path = format!(
            "{}watch=true&allowWatchBookmarks=true&timeoutSeconds={WATCH_SECONDS}&resourceVersion={version}",
            self.path
        );
        let response = client.send(Method::GET, &path, None)?;
        if !response.status.is_success() {
            return Ok(false);
        }
        for line in BufReader::new(response.body).lines() {
            let line = line?;
            let Event { kind, object } = serde_json::from_str(&line)?;
            let kept = match kind {
                "ADDED" | "MODIFIED" => Some(self.keep(object, node)),
                "DELETED" => Some(None),
                "BOOKMARK" => None,
                // Mostly: the version is too old.
                _ => return Ok(false),
            };
            let Head { metadata } = serde_json::from_str(object.get())?;
            if let Some(kept) = kept {
                let change = Change::One(metadata.key(), kept);
                watch.update(|view| (self.store)(&mut view.cluster, change));
            }
            *version = metadata.resource_version;
        }
        Ok(true)
    }

    /// One object that makes no sense must not hide the others.
    fn keep(&self, object: &RawValue, node: &str) -> Option<Kept> {
        (self.reduce)(serde_json::from_str(object.get()).ok()?, node)
    }
}

impl Metadata {
    fn key(&self) -> String {
        self.namespace.as_ref().map_or(self.name.clone(), |it| format!("{it}/{}", self.name))
    }
}

impl<T: PartialEq> Change<T> {
    fn apply(self, objects: &mut Objects<T>) -> bool {
        match self {
            Self::All(all) => std::mem::replace(objects, all) != *objects,
            Self::One(key, Some(new)) => {
                objects.insert(key.clone(), new).as_ref() != objects.get(&key)
            }
            Self::One(key, None) => objects.remove(&key).is_some(),
        }
    }

    /// For a resource of one object, whose deletion changes nothing.
    fn keep_last(self, last: &mut Option<T>) -> bool {
        let new = match self {
            Self::All(all) => all.into_values().next(),
            Self::One(_, new) => new,
        };
        new.is_some() && std::mem::replace(last, new) != *last
    }
}
