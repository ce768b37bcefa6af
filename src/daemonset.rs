//! Reviews a DaemonSet: request → what k3s asked for → decision → edits.
//!
//! What arrives is k3s's own DaemonSet, our earlier output, or k3s's merge of the two. All are
//! first reduced to [`Asked`], so the result does not depend on which it was.

mod container;
mod host_ports;
mod klipper;
mod parts;
mod read;
mod record;
mod sysctls;
mod write;

use std::collections::BTreeSet;

use serde_json::Value;

use self::parts::{POD, POD_ANNOTATIONS, POD_LABELS};
use self::record::Record;
use self::write::Marks;
use crate::admission::json::{ANNOTATIONS, Json, LABELS};
use crate::admission::lookup::{self, Host};
use crate::admission::{Request, Response};
use crate::annotations::{self, Choice, Context, Problem};
use crate::data_plane::{self, Inputs};
use crate::model::address::{addresses_in, joined};
use crate::model::asked::{Asked, Owner};
use crate::model::keys;
use crate::model::listening::{Listening, Placement};
use crate::model::names::{DAEMON_SET_PREFIX, DISTRIBUTIONS, MAX_ANNOTATION_BYTES};
use crate::model::net::Protocol;
use crate::model::pod::Pod;
use crate::model::service::ServiceFacts;
use crate::model::warning::{Code, Warning};
use crate::service;
use crate::settings::Settings;

const NO_TLS: &str = "no proxy runs its tls-ports, which would be plain text";
const CHECK_LOOKUPS: &str = "check contextAwareResources, and policy-server's RBAC";
/// policy-server refuses a request of over 2 MiB, and an update holds the object twice. Most of a
/// large DaemonSet is `managedFields`, which k3s does not use, and which stay away once removed.
const MAX_PORTS_WITH_MANAGED_FIELDS: usize = 200;

pub fn review(request: &Request<'_>, host: &dyn Host) -> Response {
    try_review(request, host).unwrap_or_else(Response::skipped)
}

/// The error says why a DaemonSet that looks like ours is left alone.
fn try_review(request: &Request<'_>, host: &dyn Host) -> Result<Response, String> {
    if !request.sub_resource().is_empty() {
        return Ok(Response::untouched());
    }
    let daemon_set = request.object()?;
    if !request.name(&daemon_set).starts_with(DAEMON_SET_PREFIX) {
        return Ok(Response::untouched());
    }
    let settings = Settings::parse(request.settings).map_err(|error| error.to_string())?;
    if request.namespace(&daemon_set) != settings.namespace {
        return elsewhere(&daemon_set, &settings);
    }
    rewrite(daemon_set, request, &settings, host)
}

fn elsewhere(daemon_set: &Value, settings: &Settings) -> Result<Response, String> {
    let labels = daemon_set.at(LABELS);
    if !labels.as_object().into_iter().flatten().any(|(key, _)| key.starts_with("svccontroller.")) {
        return Ok(Response::untouched());
    }
    if DISTRIBUTIONS.iter().all(|it| !labels.has(it.service_namespace_label)) {
        return Err(read::NO_LABELS.into());
    }
    Err(format!("the namespace setting says that ServiceLB writes to {}", settings.namespace))
}

/// Everything that can fail comes before the first edit, so nothing is left half-rewritten.
fn rewrite(
    daemon_set: Value,
    request: &Request<'_>,
    settings: &Settings,
    host: &dyn Host,
) -> Result<Response, String> {
    read::check_shape(&daemon_set)?;
    let owner = read::owner(daemon_set.at(LABELS))?;
    let excluded = settings.excludes(owner.namespace.as_str(), owner.name.as_str());
    let stored = find_record(&daemon_set, request);
    if excluded && !is_marked(&daemon_set) && matches!(stored, Ok(None)) {
        return Ok(Response::untouched());
    }
    let mut review = Review::new(&daemon_set, owner, stored)?;
    if excluded {
        return Ok(Response::edited(daemon_set, |daemon_set| review.give_back(daemon_set)));
    }
    let Owner { namespace, name, .. } = &review.asked.owner;
    let found = lookup::service(host, namespace, name);
    // The only reason for which a write of k3s's is ever refused. k3s tries again.
    if found.is_none() && would_open_blindly(&review.asked, request, settings) {
        return Ok(Response::denied(Warning::from(format!(
            "Service {namespace}/{name} cannot be looked up, and may have chosen addresses or TLS: \
             {CHECK_LOOKUPS}"
        ))));
    }
    Ok(Response::edited(daemon_set, |daemon_set| {
        let is_fresh = found.is_some();
        let placement = found.as_ref().map(|service| service::placement(service, settings));
        let mut facts = review.facts(daemon_set, found.map(ServiceFacts::of));
        // The record may have been lost too.
        if let Some(ports) = daemon_set.at(POD_ANNOTATIONS)[keys::TLS_PORTS].as_str()
            && !is_fresh
        {
            facts.annotations.entry("tls-ports".into()).or_insert(ports.into());
        }
        let context = context(&review.asked, &facts, settings);
        let Placement { listening, awaited } =
            placement.unwrap_or_else(|| as_before(daemon_set, request, &context));
        let (choice, problems) = Choice::resolve(&facts.annotations, &context, listening);
        review.warnings.extend(problems.iter().map(Problem::ignored).map(Warning::from));
        let pod = review.decide(&facts, &choice, settings);
        review.write(
            daemon_set,
            &pod,
            Marks { settings, choice: &choice, awaited: &awaited },
            facts,
        );
        if review.asked.ports.len() > MAX_PORTS_WITH_MANAGED_FIELDS {
            daemon_set.edit(&["metadata"], |metadata| metadata.put("managedFields", None));
        }
        review.warnings
    }))
}

/// Whether the write opens a port that the Service may want on chosen addresses only, or with TLS.
fn would_open_blindly(asked: &Asked, request: &Request<'_>, settings: &Settings) -> bool {
    if request.is_creation() {
        return settings.grants_addresses() || settings.grants_certificates();
    }
    let Owner { namespace, name, .. } = &asked.owner;
    let adds_a_tcp_port = |stored: Value| {
        let containers = stored.at(POD)["containers"].as_array().into_iter().flatten();
        let names: BTreeSet<&str> = containers.filter_map(|it| it["name"].as_str()).collect();
        let mut tcp = asked.ports.iter().filter(|port| port.protocol == Protocol::Tcp);
        tcp.any(|port| !names.contains(&*format!("lb-tcp-{}", port.number)))
    };
    settings.certificate_of(namespace.as_str(), name.as_str()).is_some()
        && request.old_object().is_some_and(adds_a_tcp_port)
}

fn context<'a>(asked: &'a Asked, facts: &ServiceFacts, settings: &'a Settings) -> Context<'a> {
    Context {
        settings,
        namespace: asked.owner.namespace.as_str(),
        name: asked.owner.name.as_str(),
        ports: asked.ports.iter().map(|port| (port.protocol, port.number)).collect(),
        families: asked.families(),
        pool: None,
        needs_pods: !facts.can_spare_pods,
        unguarded_families: facts.unguarded_families.clone(),
    }
}

/// While lookups fail, the pods stay where the stored template has them, as far as that is allowed.
fn as_before(daemon_set: &Value, request: &Request<'_>, context: &Context<'_>) -> Placement {
    let stored = request.old_object().unwrap_or_default();
    let said =
        |key| [&stored, daemon_set].into_iter().find_map(|it| it.at(POD_ANNOTATIONS)[key].as_str());
    let allowed = |list| addresses_in(list).into_iter().filter(|it| context.allows(*it)).collect();
    Placement {
        listening: said(keys::ADDRESSES)
            .map_or(Listening::Everywhere, |list| Listening::on(allowed(list))),
        awaited: said(write::AWAITED_ANNOTATION).unwrap_or_default().to_owned(),
    }
}

/// Whether the policy has been at this template.
fn is_marked(daemon_set: &Value) -> bool {
    daemon_set.at(POD_LABELS).has(keys::DATA_PLANE)
}

/// The object's record or, where an update dropped or damaged it, the stored object's.
fn find_record(daemon_set: &Value, request: &Request<'_>) -> Result<Option<Record>, String> {
    let own = Record::read(daemon_set);
    if matches!(own, Ok(Some(_))) || !is_marked(daemon_set) {
        return own;
    }
    let stored = || Record::read(&request.old_object()?).ok()?;
    stored().map_or(own, |record| Ok(Some(record)))
}

fn annotations_fit(daemon_set: &Value) -> bool {
    [ANNOTATIONS, POD_ANNOTATIONS].into_iter().all(|path| {
        let all = daemon_set.at(path).as_object().into_iter().flatten();
        let bytes = all.map(|(key, value)| key.len() + value.as_str().map_or(0, str::len));
        bytes.sum::<usize>() <= MAX_ANNOTATION_BYTES
    })
}

/// What has been understood of a DaemonSet. Once that is done, no step can fail.
struct Review {
    asked: Asked,
    stored: Option<Record>,
    warnings: Vec<Warning>,
}

impl Review {
    fn new(
        daemon_set: &Value,
        owner: Owner,
        stored: Result<Option<Record>, String>,
    ) -> Result<Self, String> {
        let (stored, damage) = match stored {
            Ok(record) => (record, None),
            Err(cause) => (None, Some(cause)),
        };
        let asked =
            read::asked(daemon_set, owner, stored.as_ref()).map_err(|reason| match &damage {
                Some(cause) => format!("{reason} ({cause})"),
                None => reason,
            })?;
        let warnings =
            Vec::from_iter(damage.map(|cause| format!("{cause}, so it was written afresh").into()));
        Ok(Self { asked, stored, warnings })
    }

    fn give_back(self, daemon_set: &mut Value) -> Vec<Warning> {
        let Self { asked, stored, .. } = &self;
        write::pod(daemon_set, asked, &Pod::klipper(asked), stored.as_ref(), None);
        Record::write(None, daemon_set);
        daemon_set.edit(LABELS, |labels| labels.put(keys::LOOKUP, None));
        self.warnings
    }

    /// What the Service says now or, if the lookup fails, said last.
    fn facts(&mut self, daemon_set: &mut Value, found: Option<ServiceFacts>) -> ServiceFacts {
        let Owner { namespace, name, .. } = &self.asked.owner;
        let failed = found.is_none().then(|| "failed".into());
        daemon_set.edit(LABELS, |labels| labels.put(keys::LOOKUP, failed));
        if found.is_none() {
            self.warnings.push(Warning::from(format!(
                "Service {namespace}/{name} cannot be looked up, so changes to its annotations \
                 are ignored: {CHECK_LOOKUPS}"
            )));
        }
        let facts = found.or_else(|| self.stored.as_ref()?.service.clone());
        facts.unwrap_or_default().still_true_of(&self.asked)
    }

    fn decide(&mut self, facts: &ServiceFacts, choice: &Choice, settings: &Settings) -> Pod {
        let inputs = Inputs { asked: &self.asked, facts, choice, settings };
        let mut warnings = Vec::new();
        let pod = data_plane::decide(&inputs, &mut warnings);
        self.warnings.extend(warnings.into_iter().map(Warning::from));
        pod
    }

    /// Writes the pod and its record, or klipper-lb if the annotations would not fit.
    fn write(
        &mut self,
        daemon_set: &mut Value,
        pod: &Pod,
        marks: Marks<'_>,
        mut facts: ServiceFacts,
    ) {
        // What can never be valid may be of any size and content.
        facts.annotations.retain(|key, value| annotations::is_well_formed(key, value));
        // But what holds of a mistyped choice of TLS ports must be remembered.
        if !marks.choice.tls_ports.is_empty() {
            facts.annotations.entry("tls-ports".into()).or_insert(joined(&marks.choice.tls_ports));
        }
        // These are kept only where they decide something. The first changes with the status.
        facts.can_spare_pods &= marks.choice.is_direct();
        facts.unguarded_families.retain(|_| marks.choice.guards_ranges);
        let facts = Some(facts).filter(|facts| *facts != ServiceFacts::default());
        if self.try_write(daemon_set, pod, marks, facts.clone()) {
            return;
        }
        self.warnings.push(data_plane::too_large(&self.asked).into());
        if !self.try_write(daemon_set, &Pod::klipper(&self.asked), marks, facts) {
            // klipper-lb's env is all there, so nothing else is lost without a record.
            write::nudge(daemon_set, self.stored.as_mut(), false);
            Record::write(None, daemon_set);
        }
    }

    /// Says whether the annotations fit.
    fn try_write(
        &mut self,
        daemon_set: &mut Value,
        pod: &Pod,
        marks: Marks<'_>,
        service: Option<ServiceFacts>,
    ) -> bool {
        let Self { asked, stored, warnings } = self;
        if !marks.choice.ends_tls_in(pod, asked) {
            let text = format!("the Service answers nowhere, because {NO_TLS}");
            warnings.push(Warning::coded(Code::NoTls, NO_TLS, text));
        }
        let record = write::pod(daemon_set, asked, pod, stored.as_ref(), Some(marks));
        *stored = Some(Record { service, ..record });
        Record::write(stored.as_ref(), daemon_set);
        annotations_fit(daemon_set)
    }
}
