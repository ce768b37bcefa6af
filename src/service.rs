//! Reviews a Service: checks its annotations, labels it, and sets `ipMode` in its status.

mod labels;
mod status;
mod warnings;

use crate::admission::lookup::Host;
use crate::admission::{Request, Response, ServiceObject};
use crate::annotations::{Choice, Context, Problem};
use crate::model::names::{DISTRIBUTIONS, Distribution};
use crate::model::net::Protocol;
use crate::model::service::{Annotations, Service};
use crate::settings::Settings;

pub fn review(request: &Request<'_>, host: &dyn Host) -> Response {
    let servicelb = DISTRIBUTIONS.into_iter().find(|it| it.user == request.username());
    match (request.sub_resource(), servicelb) {
        ("", _) => try_review(request, None, host),
        ("status", Some(_)) => try_review(request, servicelb, host),
        _ => Ok(Response::untouched()),
    }
    .unwrap_or_else(Response::skipped)
}

/// The error says why a Service that looks like ours is left alone.
fn try_review(
    request: &Request<'_>,
    status_writer: Option<Distribution>,
    host: &dyn Host,
) -> Result<Response, String> {
    let Some(mut object) = open(request)? else { return Ok(Response::untouched()) };
    let settings = Settings::parse(request.settings).map_err(|error| error.to_string())?;
    let (namespace, name) = (request.namespace(&object.metadata), request.name(&object.metadata));
    if !object.service.is_for_servicelb || settings.excludes(&namespace, &name) {
        labels::remove(&mut object.metadata.labels, &settings);
        return Ok(Response::edited(object.close()));
    }

    let (choice, problems) = resolve(&object.service, &namespace, &settings);
    let warnings = match status_writer {
        Some(distribution) => {
            let write = status::Write { request, distribution, namespace: &namespace, name: &name };
            write.set_ip_mode(&mut object, &choice, &settings, host)
        }
        None => match denial(&problems, request, &namespace, &settings) {
            Some(message) => return Ok(Response::denied(message)),
            None => (problems.iter().map(Problem::ignored))
                .chain(warnings::bypass(&object.service, &choice))
                .chain(warnings::unnoticed_change(request, &object, &choice, &settings))
                .collect(),
        },
    };
    // Also on a status write, which is the only one that an existing Service is sure to get.
    labels::set(&mut object.metadata.labels, &object.service, &choice, &settings);
    Ok(Response::edited(object.close()).with_warnings(warnings))
}

/// `None` unless the Service is ServiceLB's, or was, and is not being deleted.
fn open(request: &Request<'_>) -> Result<Option<ServiceObject>, String> {
    let object = match request.object().and_then(ServiceObject::open) {
        Ok(object) => object,
        Err(error) if request.object().is_ok_and(|it| ServiceObject::is_for_servicelb(&it)) => {
            return Err(error.into());
        }
        Err(_) => return Ok(None),
    };
    let is_ours = object.service.is_for_servicelb || labels::are_set(&object.metadata.labels);
    if !is_ours || object.metadata.rest.has("deletionTimestamp") {
        return Ok(None);
    }
    if object.metadata.rest.is_empty() {
        return Err("the Service has no metadata".into());
    }
    Ok(Some(object))
}

fn resolve(service: &Service, namespace: &str, settings: &Settings) -> (Choice, Vec<Problem>) {
    let tcp_ports = service.ports_of(Protocol::Tcp);
    Choice::resolve(&service.annotations, &Context { settings, namespace, tcp_ports: &tcp_ports })
}

/// Denies only what this change made invalid: a stored mistake must not block other writes.
fn denial(
    problems: &[Problem],
    request: &Request<'_>,
    namespace: &str,
    settings: &Settings,
) -> Option<String> {
    if problems.is_empty() {
        return None;
    }
    let old = request.old_service().map(|old| resolve(&old.service, namespace, settings).1);
    let mut stored = Annotations::new();
    stored.extend(old.into_iter().flatten().map(|problem| (problem.key, problem.value)));
    let is_new = |problem: &&Problem| stored.get(&problem.key) != Some(&problem.value);
    let new: Vec<String> =
        problems.iter().filter(is_new).take(10).map(Problem::to_string).collect();
    (!new.is_empty()).then(|| new.join("; "))
}
