//! Reviews a DaemonSet: request → what k3s asked for → decision → edits.
//!
//! What arrives is k3s's own DaemonSet, our earlier output, or k3s's merge of the two. All are
//! first reduced to [`Asked`], so the result does not depend on which it was.

mod container;
mod host_ports;
mod klipper;
mod object;
mod parts;
mod read;
mod record;
mod sysctls;
mod write;

use self::object::DaemonSet;
use self::record::Record;
use self::write::Marks;
use crate::admission::lookup::{self, Host};
use crate::admission::{Metadata, Request, Response};
use crate::annotations::{self, Choice, Context, Problem};
use crate::data_plane::{self, Inputs};
use crate::model::asked::{Asked, Owner};
use crate::model::names::{DAEMON_SET_PREFIX, DISTRIBUTIONS};
use crate::model::pod::Pod;
use crate::model::service::ServiceFacts;
use crate::settings::Settings;

/// On the DaemonSet and not its template, so that it comes and goes without a rollout.
const LOOKUP_LABEL: &str = "svclb-policy/lookup";

pub fn review<'a>(request: &Request<'a>, host: &dyn Host) -> Response<'a> {
    try_review(request, host).unwrap_or_else(Response::skipped)
}

/// The error says why a DaemonSet that looks like ours is left alone.
fn try_review<'a>(request: &Request<'a>, host: &dyn Host) -> Result<Response<'a>, String> {
    if !request.sub_resource().is_empty() {
        return Ok(Response::untouched());
    }
    let root = request.object()?;
    let metadata = Metadata::open(&root)?;
    if !request.name(&metadata).starts_with(DAEMON_SET_PREFIX) {
        return Ok(Response::untouched());
    }
    let settings = Settings::parse(request.settings).map_err(|error| error.to_string())?;
    if request.namespace(&metadata) != settings.namespace {
        return elsewhere(&metadata, &settings);
    }
    rewrite(DaemonSet::open(root, metadata)?, request, &settings, host)
}

fn elsewhere<'a>(metadata: &Metadata<'_>, settings: &Settings) -> Result<Response<'a>, String> {
    if !metadata.labels.keys().any(|key| key.starts_with("svccontroller.")) {
        return Ok(Response::untouched());
    }
    if DISTRIBUTIONS.iter().all(|it| !metadata.labels.has(it.service_namespace_label)) {
        return Err(read::NO_LABELS.into());
    }
    Err(format!("the namespace setting says that ServiceLB writes to {}", settings.namespace))
}

/// Everything that can fail comes before the first edit, so nothing is left half-rewritten.
fn rewrite<'a>(
    daemon_set: DaemonSet<'a>,
    request: &Request<'a>,
    settings: &Settings,
    host: &dyn Host,
) -> Result<Response<'a>, String> {
    let owner = read::owner(&daemon_set.metadata)?;
    let excluded = settings.excludes(owner.namespace.as_str(), owner.name.as_str());
    let stored = find_record(&daemon_set, request);
    if excluded && !daemon_set.is_marked() && matches!(stored, Ok(None)) {
        return Ok(Response::untouched());
    }
    let mut review = Review::new(daemon_set, owner, stored)?;
    if excluded {
        review.give_back();
    } else {
        let facts = review.look_up(host);
        let choice = review.choose(&facts, settings);
        let pod = review.decide(&facts, &choice, settings);
        review.write(&pod, Marks { settings, choice: &choice }, facts);
    }
    Ok(Response::edited(review.daemon_set.close()).with_warnings(review.warnings))
}

/// The object's record or, where an update dropped or damaged it, the stored object's.
fn find_record(
    daemon_set: &DaemonSet<'_>,
    request: &Request<'_>,
) -> Result<Option<Record>, String> {
    let own = Record::read(&daemon_set.metadata);
    if matches!(own, Ok(Some(_))) || !daemon_set.is_marked() {
        return own;
    }
    let stored = || Record::read(&Metadata::open(&request.old_object()?).ok()?).ok()?;
    stored().map_or(own, |record| Ok(Some(record)))
}

/// A DaemonSet that has been understood. None of these steps can fail.
struct Review<'a> {
    daemon_set: DaemonSet<'a>,
    asked: Asked,
    stored: Option<Record>,
    warnings: Vec<String>,
}

impl<'a> Review<'a> {
    fn new(
        daemon_set: DaemonSet<'a>,
        owner: Owner,
        stored: Result<Option<Record>, String>,
    ) -> Result<Self, String> {
        let (stored, damage) = match stored {
            Ok(record) => (record, None),
            Err(cause) => (None, Some(cause)),
        };
        let asked =
            read::asked(&daemon_set, owner, stored.as_ref()).map_err(|reason| match &damage {
                Some(cause) => format!("{reason} ({cause})"),
                None => reason,
            })?;
        let warnings =
            Vec::from_iter(damage.map(|cause| format!("{cause}, so it was written afresh")));
        Ok(Self { daemon_set, asked, stored, warnings })
    }

    fn give_back(&mut self) {
        let Self { daemon_set, asked, stored, .. } = self;
        write::pod(daemon_set, asked, &Pod::klipper(asked), stored.as_ref(), None);
        Record::write(None, &mut daemon_set.metadata);
        daemon_set.metadata.labels.put(LOOKUP_LABEL, None);
    }

    /// What the Service says now or, if the lookup fails, said last.
    fn look_up(&mut self, host: &dyn Host) -> ServiceFacts {
        let Owner { namespace, name, .. } = &self.asked.owner;
        let found = lookup::service(host, namespace, name).map(ServiceFacts::of);
        self.daemon_set.metadata.labels.put(LOOKUP_LABEL, found.is_none().then(|| "failed".into()));
        if found.is_none() {
            self.warnings.push(format!(
                "Service {namespace}/{name} cannot be looked up, so changes to its annotations \
                 are ignored: check contextAwareResources, and policy-server's RBAC"
            ));
        }
        let facts = found.or_else(|| self.stored.as_ref()?.service.clone());
        facts.unwrap_or_default().still_true_of(&self.asked)
    }

    fn choose(&mut self, facts: &ServiceFacts, settings: &Settings) -> Choice {
        let context = Context {
            settings,
            namespace: self.asked.owner.namespace.as_str(),
            ports: self.asked.ports.iter().map(|port| (port.protocol, port.number)).collect(),
            families: self.asked.families(),
            load_balancer_ip: facts.load_balancer_ip,
        };
        let (choice, problems) = Choice::resolve(&facts.annotations, &context);
        self.warnings.extend(problems.iter().map(Problem::ignored));
        choice
    }

    fn decide(&mut self, facts: &ServiceFacts, choice: &Choice, settings: &Settings) -> Pod {
        let inputs = Inputs { asked: &self.asked, facts, choice, settings };
        data_plane::decide(&inputs, &mut self.warnings)
    }

    /// Writes the pod and its record, or klipper-lb if the annotations would not fit.
    fn write(&mut self, pod: &Pod, marks: Marks<'_>, mut facts: ServiceFacts) {
        // What can never be valid may be of any size and content.
        facts.annotations.retain(|key, value| annotations::is_well_formed(key, value));
        let facts = Some(facts).filter(|facts| *facts != ServiceFacts::default());
        if self.try_write(pod, marks, facts.clone()) {
            return;
        }
        self.warnings.push(data_plane::too_large(&self.asked));
        if !self.try_write(&Pod::klipper(&self.asked), marks, facts) {
            // klipper-lb's env is all there, so nothing else is lost without a record.
            write::nudge(&mut self.daemon_set, self.stored.as_mut(), false);
            Record::write(None, &mut self.daemon_set.metadata);
        }
    }

    /// Says whether the annotations fit.
    fn try_write(&mut self, pod: &Pod, marks: Marks<'_>, service: Option<ServiceFacts>) -> bool {
        let Self { daemon_set, asked, stored, .. } = self;
        let record = write::pod(daemon_set, asked, pod, stored.as_ref(), Some(marks));
        *stored = Some(Record { service, ..record });
        Record::write(stored.as_ref(), &mut daemon_set.metadata);
        daemon_set.annotations_fit()
    }
}
