//! Reviews a Service: checks its annotations, labels it, and rewrites its status.

mod labels;
mod pods;
mod status;
mod warnings;

use crate::admission::lookup::{self, Host};
use crate::admission::{Request, Response, ServiceObject};
use crate::annotations::{Choice, Context, Problem};
use crate::model::names::{DISTRIBUTIONS, Distribution};
use crate::model::net::Family;
use crate::model::service::{Annotations, Service};
use crate::settings::Settings;

pub fn review<'a>(request: &Request<'a>, host: &dyn Host) -> Response<'a> {
    let servicelb = DISTRIBUTIONS.into_iter().find(|it| it.user == request.username());
    match (request.sub_resource(), servicelb) {
        ("", _) => try_review(request, None, host),
        ("status", Some(_)) => try_review(request, servicelb, host),
        _ => Ok(Response::untouched()),
    }
    .unwrap_or_else(Response::skipped)
}

/// The error says why a Service that looks like ours is left alone.
fn try_review<'a>(
    request: &Request<'a>,
    status_writer: Option<Distribution>,
    host: &dyn Host,
) -> Result<Response<'a>, String> {
    let Some(mut object) = open(request)? else { return Ok(Response::untouched()) };
    let settings = Settings::parse(request.settings).map_err(|error| error.to_string())?;
    let (namespace, name) = (request.namespace(&object.metadata), request.name(&object.metadata));
    if !object.service.is_for_servicelb || settings.excludes(&namespace, &name) {
        labels::remove(&mut object.metadata.labels, &settings);
        return Ok(Response::edited(object.close()));
    }

    let review = Review { request, namespace: &namespace, settings: &settings };
    let (choice, warnings) = match status_writer {
        Some(distribution) => {
            let (choice, _) = review.resolve(&object.service, None);
            let write = status::Write {
                request,
                distribution,
                namespace: &namespace,
                name: &name,
                choice: &choice,
                settings: &settings,
            };
            let warnings = write.rewrite(&mut object, host);
            (choice, warnings)
        }
        None => match review.check(&object.service, host) {
            Ok(accepted) => accepted,
            Err(denial) => return Ok(Response::denied(denial)),
        },
    };
    // Also on a status write, which is the only one that an existing Service is sure to get.
    labels::set(&mut object.metadata.labels, &object.service, &choice, &settings);
    Ok(Response::edited(object.close()).with_warnings(warnings))
}

/// `None` unless the Service is ServiceLB's, or was, and is not being deleted.
fn open<'a>(request: &Request<'a>) -> Result<Option<ServiceObject<'a>>, String> {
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

struct Review<'a> {
    request: &'a Request<'a>,
    namespace: &'a str,
    settings: &'a Settings,
}

impl Review<'_> {
    /// Checks a write by the Service's owner. Gives the warnings, or the denial.
    fn check(&self, service: &Service, host: &dyn Host) -> Result<(Choice, Vec<String>), String> {
        // What the DaemonSet's review can only learn by a lookup. Its warnings reach k3s alone.
        let relies_on_lookups = !service.annotations.is_empty()
            || service.load_balancer_ip.is_some_and(|it| self.settings.grants_address(it));
        let cluster_family = relies_on_lookups.then(|| lookup::cluster_family(host));
        let (choice, problems) = self.resolve(service, cluster_family.flatten());
        self.deny_new(&problems)?;

        let mut warnings: Vec<String> = problems.iter().map(Problem::ignored).collect();
        warnings.extend((cluster_family == Some(None)).then(|| warnings::NO_LOOKUPS.into()));
        warnings.extend(warnings::of(service, &choice));
        Ok((choice, warnings))
    }

    /// The API server fills in the families after admission, starting with the cluster's own.
    fn resolve(&self, service: &Service, cluster_family: Option<Family>) -> (Choice, Vec<Problem>) {
        let mut families = service.families.clone();
        families.extend(service.cluster_ips.iter().map(|address| Family::of(*address)));
        if service.may_be_dual_stack && (service.cluster_ips.is_empty() || self.is_widened(service))
        {
            families.extend(Family::ALL);
        } else if families.is_empty() {
            families.extend(cluster_family);
        }
        let context = Context {
            settings: self.settings,
            namespace: self.namespace,
            ports: service.ports.iter().map(|port| (port.protocol, port.number)).collect(),
            families,
            load_balancer_ip: service.load_balancer_ip,
        };
        Choice::resolve(&service.annotations, &context)
    }

    /// Whether this write makes a single-stack Service dual-stack.
    fn is_widened(&self, service: &Service) -> bool {
        service.cluster_ips.len() < 2
            && self.request.old_service().is_some_and(|old| !old.service.may_be_dual_stack)
    }

    /// Denies only what this change made invalid: a stored mistake must not block other writes.
    fn deny_new(&self, problems: &[Problem]) -> Result<(), String> {
        if problems.is_empty() {
            return Ok(());
        }
        let old = self.request.old_service().map(|old| self.resolve(&old.service, None).1);
        let mut stored = Annotations::new();
        stored.extend(old.into_iter().flatten().map(|problem| (problem.key, problem.value)));
        let is_new = |problem: &&Problem| stored.get(&problem.key) != Some(&problem.value);
        let new: Vec<String> =
            problems.iter().filter(is_new).take(10).map(Problem::to_string).collect();
        if new.is_empty() { Ok(()) } else { Err(new.join("; ")) }
    }
}
