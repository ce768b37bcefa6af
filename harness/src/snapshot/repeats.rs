//! Objects that the input holds more than once. The last counts, as it would with `kubectl apply`.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

use serde_json::{Value, json};
use svclb_policy::keys;

use super::{NOT_SEEN, Snapshot};
use crate::objects::{Key, Manifest, Object, Service};
use crate::text::some_of;

/// Keeps the place of the first with each key, and the content of the last.
pub fn last_of_each<T, K: Hash + Eq>(items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
    let (mut places, mut kept) = (HashMap::new(), Vec::new());
    for item in items {
        let place = *places.entry(key(&item)).or_insert(kept.len());
        match kept.get_mut(place) {
            Some(earlier) => *earlier = item,
            None => kept.push(item),
        }
    }
    kept
}

/// A manifest that follows a dump edits the stored Service, which keeps what the cluster gave it.
pub fn edits_over_stored(mut services: Vec<Service>) -> Vec<Service> {
    let mut given: HashMap<Key, Value> = HashMap::new();
    for service in &mut services {
        if service.metadata.uid.is_some() {
            given.insert(service.key(), given_by_the_cluster(&service.json));
        } else if let Some(mut edited) = given.get(&service.key()).cloned() {
            json_patch::merge(&mut edited, &without_nulls(&service.json));
            *service = Service::new(edited).unwrap_or_else(|_| service.clone());
        }
    }
    services
}

fn given_by_the_cluster(stored: &Value) -> Value {
    let (metadata, spec) = (&stored["metadata"], &stored["spec"]);
    without_nulls(&json!({
        "metadata": {
            "uid": metadata["uid"],
            "creationTimestamp": metadata["creationTimestamp"],
            "finalizers": metadata["finalizers"],
            "annotations": {
                (keys::ASSIGNED): metadata["annotations"][keys::ASSIGNED],
                (keys::HELD): metadata["annotations"][keys::HELD],
            },
        },
        "spec": {"clusterIP": spec["clusterIP"], "clusterIPs": spec["clusterIPs"]},
        "status": stored["status"],
    }))
}

fn without_nulls(value: &Value) -> Value {
    let mut kept = json!({});
    json_patch::merge(&mut kept, value);
    kept
}

/// A Kustomize patch names its Service again, with next to nothing in it.
fn is_patch(service: &Service) -> bool {
    service.spec().type_.is_none() && service.spec().selector.is_none()
}

/// Names each object that matters and that the input gives in more than one way, with its files.
pub fn conflicts(manifests: &[Manifest]) -> Vec<String> {
    let mut file = "the input";
    let mut services: BTreeMap<Key, Vec<(&str, &Service)>> = BTreeMap::new();
    let mut others: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for manifest in manifests {
        let title = match manifest {
            Manifest::Object(Object::Node(node)) => format!("Node {}", node.name),
            Manifest::Object(Object::DaemonSet(it)) if super::owner_of(it).is_some() => {
                format!("DaemonSet {}", Key::of(&it.metadata))
            }
            Manifest::Object(Object::Service(service)) if !is_patch(service) => {
                services.entry(service.key()).or_default().push((file, service));
                continue;
            }
            Manifest::File(name) => {
                file = name;
                continue;
            }
            _ => continue,
        };
        others.entry(title).or_default().push(file);
    }
    services.retain(|_, copies| {
        copies.iter().any(|(_, service)| service.wants_servicelb())
            && copies.windows(2).any(|pair| pair[0].1.json != pair[1].1.json)
    });
    others.retain(|_, files| files.windows(2).any(|pair| pair[0] != pair[1]));

    let of_service = |(key, copies): (Key, Vec<(&str, &Service)>)| {
        let files: Vec<&str> = copies.iter().map(|(file, _)| *file).collect();
        let is_given_up = copies.last().is_some_and(|(_, last)| !last.wants_servicelb());
        let consequence = if is_given_up { ", and it is no longer ServiceLB's" } else { "" };
        format!("{}{consequence}.", describe(&format!("Service {key}"), &files))
    };
    let others = others.into_iter().map(|(title, files)| describe(&title, &files) + ".");
    services.into_iter().map(of_service).chain(others).collect()
}

fn describe(title: &str, files: &[&str]) -> String {
    let (last, earlier) = files.split_last().unwrap_or((&"", &[]));
    let earlier = some_of(BTreeSet::from_iter(earlier), 4);
    format!("{title} is in {earlier}, and again in {last}. Only the one in {last} counts")
}

impl Snapshot {
    /// A patch must not take its Service's place.
    pub(super) fn drop_patches(&mut self) {
        let balancers: BTreeSet<Key> = self.balancers().map(Service::key).collect();
        let patches =
            self.services.extract_if(.., |it| is_patch(it) && balancers.contains(&it.key()));
        let patched: BTreeSet<Key> = patches.map(|patch| patch.key()).collect();
        if !patched.is_empty() {
            self.assumptions.push(format!(
                "{NOT_SEEN}what a patch does to {}. It was not applied, so render it first: kubectl \
                 kustomize FOLDER | svclb plan -",
                some_of(patched, 5)
            ));
        }
    }
}
