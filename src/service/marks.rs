//! Edits a Service: the labels, annotations, finalizer and status that the policy keeps on it.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::review::Outcome;
use super::status::Listing;
use crate::admission::json::{ANNOTATIONS, Json, LABELS, Path, Place};
use crate::admission::{Request, Response};
use crate::model::address::Ingress;
use crate::model::keys;
use crate::model::keyword::Keyword;
use crate::model::ledger::Ledger;
use crate::model::names::FINALIZER;
use crate::model::net::Protocol;
use crate::model::pod::DataPlane;
use crate::model::service::Service;
use crate::settings::Settings;

const INGRESS: Path = &["status", "loadBalancer", "ingress"];
const OURS: [&str; 5] = [
    keys::DATA_PLANE,
    keys::EXTERNAL_TRAFFIC_POLICY,
    keys::STATUS,
    keys::PROXY_REASON,
    keys::PROBLEM,
];

pub fn has_labels(object: &Value) -> bool {
    OURS.iter().any(|key| object.at(LABELS).has(key))
}

pub fn set(object: &mut Value, service: &Service, outcome: &Outcome, settings: &Settings) {
    set_ledger(object, &outcome.ledger);
    set_labels(object, service, outcome, settings);
    outcome.listing.iter().for_each(|listing| set_ingress(object, ingress(object, listing)));
    if outcome.ledger.leaves_the_finalizer_out() {
        object.edit(&["metadata", "finalizers"], |finalizers| {
            finalizers.replace_items(&|finalizer| finalizer == FINALIZER, Vec::new(), Place::Last);
        });
    }
}

/// An excluded Service keeps its addresses unused, so that it has them again when it is let back in.
pub fn let_go(object: Value, excluded: Option<Service>, settings: &Settings) -> Response {
    let ledger = Ledger { proposal: None, ..excluded.map(|it| it.ledger).unwrap_or_default() };
    Response::edited(object, |object| {
        remove_labels(object, settings);
        set_ledger(object, &ledger);
        Vec::new()
    })
}

/// A Service that is being deleted keeps the status that it has, until that is emptied. Its pods
/// are still Ready for a while, and ServiceLB would list their nodes.
pub fn freeze(object: Value, request: &Request<'_>) -> Response {
    let stored = request.old_object().unwrap_or_default();
    Response::edited(object, |object| {
        if !object.at(INGRESS).items().is_empty() {
            set_ingress(object, stored.at(INGRESS).items().to_vec());
        }
        Vec::new()
    })
}

fn set_labels(object: &mut Value, service: &Service, outcome: &Outcome, settings: &Settings) {
    let Some((choice, status)) = &outcome.labels else { return };
    let only_sctp = service.ports.iter().all(|port| port.protocol == Protocol::Sctp);
    let data_plane = match choice.data_plane {
        DataPlane::Proxy if only_sctp => DataPlane::Klipper,
        chosen => chosen,
    };
    object.edit(LABELS, |labels| {
        labels.put(keys::DATA_PLANE, Some(data_plane.as_str().into()));
        labels.put(
            keys::EXTERNAL_TRAFFIC_POLICY,
            Some(service.external_traffic_policy.as_str().into()),
        );
        labels.put(keys::STATUS, status.map(|kind| kind.as_str().into()));
        labels.put(keys::PROXY_REASON, choice.proxy_reason.map(|reason| reason.as_str().into()));
        labels.put(keys::PROBLEM, choice.problem().map(Value::from));
        for (key, value) in &settings.service_labels {
            labels.put(key, Some(value.as_str().into()));
        }
    });
}

fn remove_labels(object: &mut Value, settings: &Settings) {
    if !has_labels(object) {
        return;
    }
    object.edit(LABELS, |labels| {
        OURS.iter().for_each(|key| labels.put(key, None));
        for (key, value) in &settings.service_labels {
            // With another value, the label is the owner's.
            if labels[key] == *value {
                labels.put(key, None);
            }
        }
    });
}

fn set_ledger(object: &mut Value, ledger: &Ledger) {
    object.edit(ANNOTATIONS, |annotations| {
        for (key, value) in ledger.annotations() {
            annotations.put(key, value.map(Value::from));
        }
    });
}

fn ingress(object: &Value, listing: &Listing) -> Vec<Value> {
    let address = |entry: &Value| entry["ip"].as_str()?.parse::<IpAddr>().ok();
    let entry = |ingress: &Ingress| match ingress {
        Ingress::Address(address) => json!({"ip": address}),
        Ingress::HostName(name) => json!({"hostname": name}),
    };
    let (mut entries, ip_mode): (Vec<Value>, _) = match listing {
        Listing::Only(listed, ip_mode) => (listed.iter().map(entry).collect(), ip_mode),
        Listing::NodesWithout(withheld, ip_mode) => {
            let is_listed = |it: &&Value| address(it).is_none_or(|it| !withheld.contains(&it));
            (object.at(INGRESS).items().iter().filter(is_listed).cloned().collect(), ip_mode)
        }
    };
    for entry in entries.iter_mut().filter(|entry| address(entry).is_some()) {
        entry["ipMode"] = ip_mode.as_str().into();
    }
    entries
}

/// An edit of the whole path would take an emptied `loadBalancer` away too.
fn set_ingress(object: &mut Value, ingress: Vec<Value>) {
    match object.pointer_mut("/status/loadBalancer") {
        Some(balancer) => balancer.edit(&["ingress"], |list| *list = ingress.into()),
        None => object.edit(INGRESS, |list| *list = ingress.into()),
    }
}
