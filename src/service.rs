//! Reviews a Service: checks its annotations, labels it, and sets `ipMode` in its status.

mod status;
mod warnings;

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::annotations::{Annotations, Choice, Context, Problem};
use crate::json::{Object, Shape};
use crate::lookup::Host;
use crate::names::{DATA_PLANE_LABEL, DISTRIBUTIONS, Keyword, PREFIX, TrafficPolicy};
use crate::net::{Port, to_port};
use crate::request::Request;
use crate::response::Response;
use crate::settings::Settings;

const TRAFFIC_POLICY_LABEL: &str = "svclb-policy/external-traffic-policy";

pub const SHAPE: Shape = Shape::Object(&[
    ("metadata", Shape::METADATA),
    ("spec", Shape::Object(&[("ports", Shape::OBJECTS)])),
    ("status", Shape::Object(&[("loadBalancer", Shape::Object(&[("ingress", Shape::OBJECTS)]))])),
]);

pub fn review<'a>(request: &Request<'a>, host: &dyn Host) -> Response<'a> {
    let status_writer = match &*request.sub_resource() {
        "" => None,
        "status" => match DISTRIBUTIONS.into_iter().find(|it| it.user == request.username()) {
            Some(distribution) => Some(distribution),
            None => return Response::untouched(),
        },
        _ => return Response::untouched(),
    };
    let mut service = match request.object(&SHAPE) {
        Ok(service) => service,
        Err(error) if looks_like_ours(request) => {
            return Response::skipped(format!("malformed Service: {error}"));
        }
        Err(_) => return Response::untouched(),
    };
    let metadata = service.child("metadata");
    let labelled = [DATA_PLANE_LABEL, TRAFFIC_POLICY_LABEL]
        .iter()
        .any(|key| metadata.child("labels").get(key).is_some());
    if metadata.get("deletionTimestamp").is_some() || !(labelled || is_for_servicelb(&service)) {
        return Response::untouched();
    }
    if metadata.is_empty() {
        return Response::skipped("the Service has no metadata");
    }
    let settings = match request.settings() {
        Ok(settings) => settings,
        Err(error) => return Response::skipped(error),
    };

    let (namespace, name) =
        (request.identity(&service, "namespace"), request.identity(&service, "name"));
    if !is_for_servicelb(&service) || settings.excludes(&namespace, &name) {
        if labelled {
            remove_labels(&mut service, &settings);
        }
        return Response::edited(service);
    }

    let annotations = annotations_of(&service);
    let (choice, problems) = resolve(&service, &annotations, &namespace, &settings);
    let warnings = match status_writer {
        Some(distribution) => {
            let write = status::Write { request, distribution, namespace: &namespace, name: &name };
            write.set_ip_mode(&mut service, &choice, &settings, host)
        }
        None => match denial(&problems, request, &namespace, &settings) {
            Some(message) => return Response::denied(message),
            None => (problems.iter().map(Problem::ignored))
                .chain(warnings::bypass(&service, &choice))
                .chain(warnings::unnoticed_change(request, &service, &choice, &settings))
                .collect(),
        },
    };
    // Also on a status write, which is the only one that an existing Service is sure to get.
    set_labels(&mut service, &choice, &settings);
    Response::edited(service).with_warnings(warnings)
}

fn is_for_servicelb(service: &Object<'_>) -> bool {
    let spec = service.child("spec");
    spec.is("type", "LoadBalancer") && spec.get("loadBalancerClass").is_none()
}

fn looks_like_ours(request: &Request<'_>) -> bool {
    const SPEC: Shape = Shape::Object(&[("spec", Shape::OBJECT)]);
    request.object(&SPEC).is_ok_and(|service| is_for_servicelb(&service))
}

pub fn annotations_of(service: &Object<'_>) -> Annotations {
    let mut ours = Annotations::new();
    for (key, value) in service.child("metadata").child("annotations").iter() {
        if let Some(key) = key.strip_prefix(PREFIX) {
            ours.insert(key.to_owned(), value.spelling().into_owned());
        }
    }
    ours
}

pub fn cluster_ips_of(service: &Object<'_>) -> Vec<IpAddr> {
    let spec = service.child("spec");
    let mut addresses = spec.texts("clusterIPs");
    if addresses.is_empty() {
        addresses.extend(spec.text("clusterIP").map(String::from));
    }
    addresses.iter().filter_map(|address| address.parse().ok()).collect()
}

fn resolve<'a>(
    service: &Object<'_>,
    annotations: &'a Annotations,
    namespace: &str,
    settings: &Settings,
) -> (Choice, Vec<Problem<'a>>) {
    let tcp_ports: Vec<Port> = (service.child("spec").children("ports"))
        .filter(|port| port.text("protocol").is_none_or(|protocol| protocol == "TCP"))
        .filter_map(|port| to_port(port.get("port")?.as_number()?))
        .collect();
    Choice::resolve(annotations, &Context { settings, namespace, tcp_ports: &tcp_ports })
}

/// Denies only what this change made invalid: a stored mistake must not block other writes.
fn denial(
    problems: &[Problem<'_>],
    request: &Request<'_>,
    namespace: &str,
    settings: &Settings,
) -> Option<String> {
    if problems.is_empty() {
        return None;
    }
    let old = request.old_object(&SHAPE).unwrap_or_default();
    let mut stored = annotations_of(&old);
    let (_, old_problems) = resolve(&old, &stored, namespace, settings);
    let invalid: BTreeSet<String> =
        old_problems.iter().map(|problem| problem.key.to_owned()).collect();
    stored.retain(|key, _| invalid.contains(key));

    let is_new =
        |problem: &&Problem<'_>| stored.get(problem.key).is_none_or(|value| value != problem.value);
    let new: Vec<String> =
        problems.iter().filter(is_new).take(10).map(Problem::to_string).collect();
    (!new.is_empty()).then(|| new.join("; "))
}

fn set_labels(service: &mut Object<'_>, choice: &Choice, settings: &Settings) {
    let local = service.child("spec").is("externalTrafficPolicy", "Local");
    let traffic_policy = if local { TrafficPolicy::Local } else { TrafficPolicy::Cluster };
    service.edit_metadata("labels", |labels| {
        labels.set(DATA_PLANE_LABEL, choice.data_plane.as_str());
        labels.set(TRAFFIC_POLICY_LABEL, traffic_policy.as_str());
        for (key, value) in &settings.service_labels {
            labels.set(key.clone(), value.clone());
        }
    });
}

fn remove_labels(service: &mut Object<'_>, settings: &Settings) {
    service.edit_metadata("labels", |labels| {
        labels.remove(DATA_PLANE_LABEL);
        labels.remove(TRAFFIC_POLICY_LABEL);
        for (key, value) in &settings.service_labels {
            // With another value, the label is the owner's.
            if labels.is(key, value) {
                labels.put(key.clone().into(), None);
            }
        }
    });
}
