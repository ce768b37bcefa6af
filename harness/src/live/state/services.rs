//! ServiceLB's Services, and what the policy keeps on them.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::core::v1 as core;
use serde::Deserialize;
use serde_json::{Value, json};
use svclb_policy::keys::{self, PROPOSED};

use crate::live::session::{Progress, Result, Session};
use crate::live::site::{MARK, Resource};
use crate::objects::{Key, Labels, Service};

const ANNOTATIONS: [&str; 3] = [keys::ASSIGNED, PROPOSED, keys::HELD];
pub const STATUS: &str = keys::STATUS;
const LABELS: [&str; 5] =
    [MARK, STATUS, keys::EXTERNAL_TRAFFIC_POLICY, keys::PROXY_REASON, keys::PROBLEM];
/// For the status, kube-proxy and the check of policy Local to follow a new pod.
pub const TIME_TO_FOLLOW: Duration = Duration::from_secs(15);

pub type Services = BTreeMap<Key, Service>;

/// Those that the policy sees or has seen. It never sees one with a class, so any label there is
/// somebody else's. An empty `namespace` is all of them.
pub fn read(session: &mut Session<'_>, namespace: &str) -> Result<Services> {
    let is_ours = |service: &Service| {
        service.spec().load_balancer_class.is_none()
            && (service.is_load_balancer() || service.is_marked())
    };
    let all = session.list::<core::Service>(namespace, "")?.into_iter();
    Ok(all.filter(is_ours).map(|service| (service.key(), service)).collect())
}

pub fn get(session: &mut Session<'_>, service: &Key) -> Result<Option<Service>> {
    Ok(read(session, &service.namespace)?.remove(service))
}

/// Whether the policy keeps it off the nodes' addresses, or ends TLS for it.
pub fn is_guarded(service: &Service) -> bool {
    service.has_left_the_nodes()
        || service.is_marked() && service.annotation(keys::TLS_PORTS).is_some()
}

/// Whether it waits for an address. k3s then tries again at its own pace, for as long as it takes.
pub fn waits(service: &Service) -> bool {
    service.is_pending() && service.ingress().is_empty()
}

/// All that its owner asks for.
pub fn wishes(service: &Service) -> impl PartialEq {
    let mut annotations = service.metadata.annotations.clone().unwrap_or_default();
    annotations.retain(|key, _| !ANNOTATIONS.contains(&key.as_str()));
    (&service.metadata.uid, &service.spec, annotations)
}

/// Makes the policy's labels and annotations, and those of `serviceLabels`, as they are on `model`.
/// `None` takes them off. A policy that is in force has the last word.
pub fn reset(
    session: &mut Session<'_>,
    service: &Service,
    model: Option<&Service>,
    settings: &Value,
) -> Result<()> {
    let mut own = Labels::deserialize(&settings["serviceLabels"]).unwrap_or_default();
    // With another value, or where the policy has set none, the label is the owner's.
    let has_had_ours = service.is_marked() || model.is_some();
    own.retain(|key, value| has_had_ours && service.label(key).is_none_or(|it| it == value));
    let labels = own.keys().map(|key| ("labels", &**key)).chain(LABELS.map(|key| ("labels", key)));
    let mut patch = Value::Null;
    for (field, key) in labels.chain(ANNOTATIONS.map(|key| ("annotations", key))) {
        let value = |service: &Service| service.json["metadata"][field][key].clone();
        let wanted = model.map(value).unwrap_or_default();
        if value(service) != wanted {
            patch["metadata"][field][key] = wanted;
        }
    }
    if !patch.is_null() {
        session.patch::<core::Service>(&service.key(), &patch)?;
    }
    Ok(())
}

/// Brings it before the policy.
pub fn touch(session: &mut Session<'_>, service: &Key) -> Result<Option<Service>> {
    session.patch(service, &json!({}))
}

/// The same for one with a DaemonSet. The policy may call k3s back to settle the addresses and the
/// status, and until then the DaemonSet cannot follow.
pub fn settle(session: &mut Session<'_>, service: &Key) -> Result<()> {
    touch(session, service)?;
    session.wait(|session| {
        let stored = get(session, service)?.filter(|stored| !waits(stored));
        let is_due = stored.is_some_and(|stored| stored.annotation(PROPOSED).is_some());
        Ok(Progress::missing(is_due.then(|| "k3s has not confirmed its addresses yet".into())))
    })
}

pub fn await_status(
    session: &mut Session<'_>,
    service: &Key,
    is_right: impl Fn(&Service) -> bool,
) -> Result<()> {
    session.wait_at_most(TIME_TO_FOLLOW, |session| {
        let differs = get(session, service)?.is_some_and(|stored| !is_right(&stored));
        Ok(Progress::missing(differs.then(|| format!("the status of {service} has not followed"))))
    })
}
