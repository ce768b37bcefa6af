//! Answers the policy's lookups, as policy-server's `kubernetes` capability does.

use std::borrow::Cow;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};
use svclb_policy::Listed;

use crate::objects::Service;

/// The objects that a policy can look up.
pub trait Lookups: Send + Sync {
    /// One object.
    fn get(&self, kind: &str, namespace: &str, name: &str) -> Result<Cow<'_, Value>>;

    /// The objects of a namespace whose labels match. An empty `namespace` is all of them.
    fn list(&self, kind: &str, namespace: &str, selector: &Selector) -> Result<Vec<Value>>;

    /// Where answers to list queries may be kept, by their query, as policy-server's watches keep them.
    fn list_cache(&self) -> Option<&ListCache> {
        None
    }

    /// All Services as the linked-in policy reads them, if they are kept so.
    fn parsed_services(&self, _query: &[u8]) -> Option<Vec<Listed>> {
        None
    }
}

/// The last list of Services. A review lists them all, and few have changed since the one before, so
/// parsing each list afresh would make a plan's time grow with the square of the Services.
#[derive(Default)]
pub(crate) struct ParsedServices(Mutex<Vec<(Arc<Service>, Option<Listed>)>>);

impl ParsedServices {
    /// The policy has only one query for Services, and that selects them all.
    pub fn list<'a>(
        &self,
        services: impl ExactSizeIterator<Item = &'a Arc<Service>>,
        query: &[u8],
    ) -> Option<Vec<Listed>> {
        let query: Query = serde_json::from_slice(query).ok()?;
        let parse = |service: &Arc<Service>| {
            let item = serde_json::to_vec(&as_listed(service.json.clone(), &query));
            (Arc::clone(service), item.ok().and_then(|item| Listed::parse(&item)))
        };
        let mut last = self.0.lock().expect("parsing does not panic");
        last.truncate(services.len());
        for (place, service) in services.enumerate() {
            match last.get_mut(place) {
                Some((known, _)) if Arc::ptr_eq(known, service) => {}
                Some(outdated) => *outdated = parse(service),
                None => last.push(parse(service)),
            }
        }
        Some(last.iter().filter_map(|(_, listed)| listed.clone()).collect())
    }
}

/// Answers to list queries. Its owner drops it when the listed objects change.
#[derive(Default)]
pub struct ListCache(Mutex<HashMap<Vec<u8>, Vec<u8>>>);

impl ListCache {
    fn get_or_list(&self, query: &[u8], list: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<u8>> {
        Ok(match self.0.lock().expect("listing does not panic").entry(query.to_vec()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(list()?).clone(),
        })
    }
}

/// Fails every lookup, as a policy-server without the grant does.
pub struct NoAccess;

impl Lookups for NoAccess {
    fn get(&self, kind: &str, _: &str, _: &str) -> Result<Cow<'_, Value>> {
        bail!("the policy has no access to {kind}")
    }

    fn list(&self, kind: &str, _: &str, _: &Selector) -> Result<Vec<Value>> {
        bail!("the policy has no access to {kind}")
    }
}

/// Answers from a fixed set of objects. One without a namespace is in `default`.
pub struct Objects(pub Vec<Value>);

impl Objects {
    fn of_kind(&self, kind: &str, namespace: &str) -> impl DoubleEndedIterator<Item = &Value> {
        self.0.iter().filter(move |object| {
            object["kind"] == kind
                && [object["metadata"]["namespace"].as_str().unwrap_or("default"), ""]
                    .contains(&namespace)
        })
    }
}

impl Lookups for Objects {
    fn get(&self, kind: &str, namespace: &str, name: &str) -> Result<Cow<'_, Value>> {
        let found =
            self.of_kind(kind, namespace).rfind(|object| object["metadata"]["name"] == name);
        let usual = || (kind == "Service").then(|| api_service(namespace, name, "10.43.0.1"))?;
        found
            .map(Cow::Borrowed)
            .or_else(usual)
            .with_context(|| format!("cannot find {kind} {namespace}/{name}"))
    }

    fn list(&self, kind: &str, namespace: &str, selector: &Selector) -> Result<Vec<Value>> {
        let matches =
            |object: &&Value| selector.matches(|key| object["metadata"]["labels"][key].as_str());
        Ok(self.of_kind(kind, namespace).filter(matches).cloned().collect())
    }
}

/// `default/kubernetes`, which every cluster has though few inputs do.
pub(crate) fn api_service(
    namespace: &str,
    name: &str,
    cluster_ip: &str,
) -> Option<Cow<'static, Value>> {
    ((namespace, name) == ("default", "kubernetes"))
        .then(|| Cow::Owned(json!({"kind": "Service", "spec": {"clusterIPs": [cluster_ip]}})))
}

/// A label selector of the forms `key`, `key=value` and `key!=value`.
pub struct Selector(Vec<Requirement>);

enum Requirement {
    Exists(String),
    Equals(String, String),
    Differs(String, String),
}

impl Selector {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        if text.contains(['(', ' ']) {
            bail!("the harness knows no set-based selectors: {text}");
        }
        let requirement = |term: &str| match (term.split_once("!="), term.split_once('=')) {
            (Some((key, value)), _) => Requirement::Differs(key.into(), value.into()),
            (_, Some((key, value))) => {
                Requirement::Equals(key.into(), value.trim_start_matches('=').into())
            }
            _ => Requirement::Exists(term.into()),
        };
        Ok(Self(text.split_terminator(',').map(requirement).collect()))
    }

    /// Whether an object with these labels is selected.
    pub fn matches<'a>(&self, label: impl Fn(&str) -> Option<&'a str>) -> bool {
        self.0.iter().all(|requirement| match requirement {
            Requirement::Exists(key) => label(key).is_some(),
            Requirement::Equals(key, value) => label(key) == Some(value),
            Requirement::Differs(key, value) => label(key) != Some(value),
        })
    }
}

/// What the harness needs of a get or a list.
#[derive(Deserialize)]
struct Query {
    api_version: String,
    kind: String,
    #[serde(default)]
    namespace: String,
    name: Option<String>,
    label_selector: Option<String>,
    field_masks: Option<Vec<String>>,
}

pub fn answer(lookups: &dyn Lookups, operation: &str, query: &[u8]) -> Result<Vec<u8>> {
    match operation {
        "get_resource" => {
            let query: Query = serde_json::from_slice(query)?;
            let name = query.name.context("no name")?;
            Ok(serde_json::to_vec(&lookups.get(&query.kind, &query.namespace, &name)?)?)
        }
        "list_resources_by_namespace" => match lookups.list_cache() {
            Some(cache) => cache.get_or_list(query, || list(lookups, query)),
            None => list(lookups, query),
        },
        "list_resources_all" => list(lookups, query),
        _ => bail!("unknown operation {operation}"),
    }
}

fn list(lookups: &dyn Lookups, query: &[u8]) -> Result<Vec<u8>> {
    let query: Query = serde_json::from_slice(query)?;
    let selector = Selector::parse(query.label_selector.as_deref().unwrap_or_default())?;
    let items = lookups.list(&query.kind, &query.namespace, &selector)?;
    let mut list = json!({
        "apiVersion": query.api_version,
        "kind": format!("{}List", query.kind),
        "metadata": {}
    });
    list["items"] = items.into_iter().map(|item| as_listed(item, &query)).collect();
    Ok(serde_json::to_vec(&list)?)
}

fn as_listed(mut item: Value, query: &Query) -> Value {
    if let Some(masks) = &query.field_masks {
        prune(&mut item, &Vec::from_iter(masks.iter().map(String::as_str).chain(["metadata"])));
    }
    // policy-server's items always have their namespace.
    if item["metadata"].is_object() && item["metadata"]["namespace"].is_null() {
        item["metadata"]["namespace"] = "default".into();
    }
    item
}

/// Keeps only the dotted paths in `masks`. A path passes through lists.
fn prune(value: &mut Value, masks: &[&str]) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| prune(item, masks)),
        Value::Object(fields) => fields.retain(|key, value| {
            if masks.contains(&key.as_str()) {
                return true;
            }
            let inner: Vec<&str> = masks
                .iter()
                .filter_map(|mask| mask.strip_prefix(key.as_str())?.strip_prefix('.'))
                .collect();
            prune(value, &inner);
            !inner.is_empty()
        }),
        _ => {}
    }
}
