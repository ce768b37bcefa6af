//! Reviews a DaemonSet: request → what k3s asked for → decision → edits.
//!
//! What arrives is k3s's own DaemonSet, our earlier output, or k3s's merge of the two. All are
//! first reduced to [`Asked`], so the result does not depend on which it was.

mod asked;
mod container;
mod klipper;
mod record;
mod write;

pub use self::asked::{Asked, AskedPort};
use self::record::Record;
pub use self::record::ServiceFacts;
use self::write::Marks;
use crate::annotations::{Choice, Context, Problem};
use crate::data_plane::{self, Inputs, Pod};
use crate::json::{Object, Shape};
use crate::lookup::{self, Host};
use crate::names::{DAEMON_SET_PREFIX, DATA_PLANE_LABEL, DISTRIBUTIONS};
use crate::request::Request;
use crate::response::Response;
use crate::settings::Settings;

const CONTAINER: Shape = Shape::Object(&[
    ("env", Shape::OBJECTS),
    ("ports", Shape::OBJECTS),
    ("securityContext", Shape::Object(&[("capabilities", Shape::OBJECT)])),
    ("volumeMounts", Shape::OBJECTS),
]);
const POD_SPEC: Shape = Shape::Object(&[
    ("containers", Shape::List(&CONTAINER)),
    ("securityContext", Shape::Object(&[("sysctls", Shape::OBJECTS)])),
    ("volumes", Shape::OBJECTS),
]);
const TEMPLATE: Shape = Shape::Object(&[("metadata", Shape::METADATA), ("spec", POD_SPEC)]);
const SHAPE: Shape = Shape::Object(&[
    ("metadata", Shape::METADATA),
    ("spec", Shape::Object(&[("template", TEMPLATE)])),
]);
const ONLY_METADATA: Shape = Shape::Object(&[("metadata", Shape::METADATA)]);

pub fn review<'a>(request: &Request<'a>, host: &dyn Host) -> Response<'a> {
    if !request.sub_resource().is_empty() {
        return Response::untouched();
    }
    let parsed = request.object(&SHAPE);
    let nothing = Object::default();
    let object = parsed.as_ref().unwrap_or(&nothing);
    if !request.identity(object, "name").starts_with(DAEMON_SET_PREFIX) {
        return Response::untouched();
    }
    let settings = match request.settings() {
        Ok(settings) => settings,
        Err(error) => return Response::skipped(error),
    };
    if request.identity(object, "namespace") != settings.namespace {
        return elsewhere(object, &settings);
    }
    let daemon_set = parsed.map_err(|error| format!("malformed DaemonSet: {error}"));
    daemon_set
        .and_then(|it| rewrite(it, request, &settings, host))
        .unwrap_or_else(Response::skipped)
}

fn elsewhere(daemon_set: &Object<'_>, settings: &Settings) -> Response<'static> {
    let labels = daemon_set.child("metadata").child("labels");
    if !labels.iter().any(|(key, _)| key.starts_with("svccontroller.")) {
        return Response::untouched();
    }
    if DISTRIBUTIONS.iter().all(|it| labels.get(it.service_namespace_label).is_none()) {
        return Response::skipped(asked::NO_LABELS);
    }
    Response::skipped(format!(
        "the namespace setting says that ServiceLB writes to {}",
        settings.namespace
    ))
}

/// Everything that can fail comes before the first edit, so nothing is left half-rewritten.
fn rewrite<'a>(
    mut daemon_set: Object<'a>,
    request: &Request<'_>,
    settings: &Settings,
    host: &dyn Host,
) -> Result<Response<'a>, String> {
    let owner = asked::owner(&daemon_set)?;
    let excluded = settings.excludes(owner.namespace.as_str(), owner.name.as_str());
    let marked =
        template(&daemon_set).child("metadata").child("labels").get(DATA_PLANE_LABEL).is_some();
    let stored = find_record(&daemon_set, request, marked);
    if excluded && !marked && matches!(stored, Ok(None)) {
        return Ok(Response::untouched());
    }

    let mut warnings = Vec::new();
    let (stored, unreadable) = match stored {
        Ok(record) => (record, None),
        Err(reason) => (None, Some(reason)),
    };
    let asked =
        Asked::read(&daemon_set, owner, stored.as_ref()).map_err(|reason| match &unreadable {
            Some(cause) => format!("{reason} ({cause})"),
            None => reason,
        })?;
    warnings.extend(unreadable.map(|cause| format!("{cause}, so it was written afresh")));

    if excluded {
        write::pod(&mut daemon_set, &asked, Pod::klipper(&asked), stored.as_ref(), None);
        write::record(&mut daemon_set, None);
        return Ok(Response::edited(daemon_set).with_warnings(warnings));
    }

    let found = lookup::service(host, &asked.owner.namespace, &asked.owner.name);
    let facts = found.as_deref().and_then(ServiceFacts::parse);
    let facts = facts.or_else(|| stored.as_ref()?.service.clone()).unwrap_or_default();
    let facts = facts.still_true_of(&asked);
    let context = Context {
        settings,
        namespace: asked.owner.namespace.as_str(),
        tcp_ports: &asked.tcp_ports(),
    };
    let (choice, problems) = Choice::resolve(&facts.annotations, &context);
    warnings.extend(problems.iter().map(Problem::ignored));

    let inputs = Inputs { asked: &asked, facts: &facts, choice: &choice, settings };
    let pod = data_plane::decide(&inputs, &mut warnings);
    let marks = Some(Marks { settings, ip_mode: choice.ip_mode });
    let mut record = write::pod(&mut daemon_set, &asked, pod, stored.as_ref(), marks);
    record.service = facts.worth_recording();
    write::record(&mut daemon_set, Some(&record));

    if !write::annotations_fit(&daemon_set) {
        warnings.push(data_plane::too_large(&asked));
        let service = record.service.take();
        record = Record {
            service,
            ..write::pod(&mut daemon_set, &asked, Pod::klipper(&asked), Some(&record), marks)
        };
        write::record(&mut daemon_set, Some(&record));
        if !write::annotations_fit(&daemon_set) {
            // klipper-lb's env is all there, so nothing is lost without a record.
            write::record(&mut daemon_set, None);
        }
    }
    Ok(Response::edited(daemon_set).with_warnings(warnings))
}

fn template<'s, 'a>(daemon_set: &'s Object<'a>) -> &'s Object<'a> {
    daemon_set.child("spec").child("template")
}

/// The object's record or, where an update dropped or damaged it, the stored object's.
fn find_record(
    daemon_set: &Object<'_>,
    request: &Request<'_>,
    marked: bool,
) -> Result<Option<Record>, String> {
    let own = Record::read(daemon_set);
    if matches!(own, Ok(Some(_))) || !marked {
        return own;
    }
    match request.old_object(&ONLY_METADATA).map(|old| Record::read(&old)) {
        Some(Ok(Some(record))) => Ok(Some(record)),
        _ => own,
    }
}
