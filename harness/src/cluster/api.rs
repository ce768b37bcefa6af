//! The API server's write path: defaults, admission, defaults again, allocation, validation.

mod allocate;
pub mod defaults;
mod latch;
mod webhook;

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::sync::Arc;

use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::{Value, json};
use uuid::Uuid;

use self::allocate::Allocator;
use self::latch::Latch;
pub use self::webhook::Registration;
use super::store::Store;
use crate::host::{Lookups, NoAccess, Policy};
use crate::input::{Invalid, typed};
use crate::objects::{Distribution, Key, Service, Typed, validation};

/// Why a write did not go through.
#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    /// The policy said no, or its latch did.
    Denied(String),
    /// The object is invalid, as the client sent it or as the policy left it.
    Invalid(String),
    /// policy-server is down, and `failurePolicy` is `Fail`.
    Unavailable,
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Denied(message) => write!(f, "denied by the policy: {message}"),
            Self::Invalid(message) => write!(f, "invalid: {message}"),
            Self::Unavailable => f.write_str("policy-server is down"),
        }
    }
}

impl std::error::Error for Refusal {}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid.to_string())
    }
}

/// A write that was sent to the policy, and what came of it.
#[derive(Clone)]
pub struct Admission {
    /// The AdmissionRequest.
    pub request: Value,
    /// The policy's warnings.
    pub warnings: Vec<String>,
    /// The object as the policy left it.
    pub result: Result<Value, Refusal>,
}

impl Admission {
    /// The Service that was written, or whose DaemonSet was.
    pub fn service(&self) -> Option<Key> {
        let metadata = &self.request["object"]["metadata"];
        if self.request["kind"]["kind"] == "Service" {
            return Some(Key::new(metadata["namespace"].as_str()?, metadata["name"].as_str()?));
        }
        Distribution::owner(&typed(&metadata["labels"]).ok()?).map(|(_, service)| service)
    }
}

/// What the controllers are told.
#[derive(Clone)]
pub(super) enum Change {
    Service { old: Option<Arc<Service>>, new: Arc<Service> },
    DaemonSet(Key),
}

/// The API server.
#[derive(Clone)]
pub struct ApiServer {
    /// Shared with the policy's lookups for the length of a call.
    store: Arc<Store>,
    allocator: Allocator,
    has_ip_mode: bool,
    /// The installed policy.
    pub policy: Option<Policy>,
    /// Whether policy-server is unreachable.
    pub policy_down: bool,
    /// Whether the policy's lookups fail.
    pub lookups_fail: bool,
    /// By how many reviews the policy's list of Services lags.
    pub(super) list_lag: usize,
    pub(super) registration: &'static Registration,
    pub(super) latch: Latch,
    /// The Services for which the latch has refused what the policy had just let through.
    pub(super) wrongly_latched: Vec<Key>,
    /// The Services whose last write the policy could not judge, because it or its lookups were down.
    pub(super) unreviewed: BTreeSet<Key>,
    pub(super) changes_so_far: usize,
    created: u64,
    admissions: Vec<Admission>,
    changes: Vec<Change>,
}

/// The user behind `kubectl`.
pub(crate) const ADMIN: &str = "system:admin";

impl ApiServer {
    pub(super) fn new(has_ip_mode: bool) -> Self {
        Self {
            store: Arc::default(),
            allocator: Allocator::default(),
            has_ip_mode,
            policy: None,
            policy_down: false,
            lookups_fail: false,
            list_lag: 0,
            registration: Registration::deployed(),
            latch: Latch::default(),
            wrongly_latched: Vec::new(),
            unreviewed: BTreeSet::new(),
            changes_so_far: 0,
            created: 0,
            admissions: Vec::new(),
            changes: Vec::new(),
        }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) fn store_mut(&mut self) -> &mut Store {
        let store = Arc::make_mut(&mut self.store);
        store.pod_lists = Arc::default();
        store
    }

    pub(super) fn take_admissions(&mut self) -> Vec<Admission> {
        std::mem::take(&mut self.admissions)
    }

    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        self.changes_so_far += self.changes.len();
        std::mem::take(&mut self.changes)
    }

    /// Keeps the allocator away from what a Service of the input already has.
    pub(super) fn reserve(&mut self, service: &Service) {
        self.allocator.reserve(service);
    }

    /// Creates or updates a Service. As in Kubernetes, a change of its status is discarded.
    pub(super) fn write_service(&mut self, user: &str, mut object: Value) -> Result<(), Refusal> {
        defaults::service(&mut object, self.has_ip_mode);
        let key = key_of(&object)?;
        let old = self.store.services.get(&key).cloned();
        let old_json = old.as_ref().map(|old| &old.json);
        self.admit(request(user, object, old_json, None), |api, mut object| {
            defaults::service(&mut object, api.has_ip_mode);
            let stays_balancer = old.as_ref().filter(|_| object["spec"]["type"] == "LoadBalancer");
            object["status"] = stays_balancer
                .map_or(json!({"loadBalancer": {}}), |old| old.json["status"].clone());
            validation::service(&Service::new(object.clone())?)?;
            api.allocator.complete(&mut object, old.as_deref(), &api.store.nodes)?;
            api.store_service(&key, object)
        })
    }

    /// Writes `services/status`, which also takes metadata, and no spec.
    pub(super) fn write_service_status(
        &mut self,
        user: &str,
        mut object: Value,
    ) -> Result<(), Refusal> {
        let key = key_of(&object)?;
        let Some(old) = self.store.services.get(&key).cloned() else { return Ok(()) };
        defaults::service(&mut object, self.has_ip_mode);
        self.admit(request(user, object, Some(&old.json), Some("status")), |api, mut object| {
            defaults::service(&mut object, api.has_ip_mode);
            object["spec"] = old.json["spec"].clone();
            api.store_service(&key, object)
        })
    }

    fn store_service(&mut self, key: &Key, mut object: Value) -> Result<(), Refusal> {
        let old = self.store.services.get(key).cloned();
        self.keep_identity(key, &mut object, old.as_ref().map(|old| &old.json));
        let service = Arc::new(Service::new(object)?);
        validation::service(&service)?;
        if self.policy.is_none() || self.policy_down || self.lookups_fail {
            self.unreviewed.insert(key.clone());
        } else {
            self.unreviewed.remove(key);
        }
        if service.metadata.deletion_timestamp.is_some() && service.metadata.finalizers.is_none() {
            self.store_mut().services.remove(key);
            // It may free an address, but no controller hears of it: k3s watches for no deletion.
            self.changes_so_far += 1;
        } else if old.as_ref().is_none_or(|old| old.json != service.json) {
            // Not `store_mut`: the lists of pods still hold.
            Arc::make_mut(&mut self.store).services.insert(key.clone(), service.clone());
            self.changes.push(Change::Service { old, new: service });
        }
        Ok(())
    }

    /// The policy has no rule for DELETE. A finalizer keeps the Service until it is removed.
    pub(super) fn delete_service(&mut self, key: &Key) -> Result<(), Refusal> {
        let Some(service) = self.store.services.get(key) else { return Ok(()) };
        let mut object = service.json.clone();
        object["metadata"]["deletionTimestamp"] = "2000-01-01T00:00:00Z".into();
        self.store_service(key, object)
    }

    /// Creates or updates a DaemonSet. Only a change of its spec makes a new generation.
    pub(super) fn write_daemon_set(
        &mut self,
        user: &str,
        mut object: Value,
    ) -> Result<(), Refusal> {
        defaults::daemon_set(&mut object);
        let key = key_of(&object)?;
        let old = self.store.daemon_sets.get(&key).cloned();
        self.admit(
            request(user, object, old.as_ref().map(|old| &old.json), None),
            |api, mut object| {
                defaults::daemon_set(&mut object);
                api.keep_identity(&key, &mut object, old.as_ref().map(|old| &old.json));
                object["metadata"]["generation"] = match &old {
                    Some(old) => {
                        old.metadata.generation.unwrap_or(1)
                            + i64::from(old.json["spec"] != object["spec"])
                    }
                    None => 1,
                }
                .into();
                let daemon_set: Typed<DaemonSet> = Typed::new(object)?;
                validation::daemon_set(&daemon_set, old.as_deref().map(|old| &**old))?;
                if old.is_none_or(|old| old.json != daemon_set.json) {
                    api.put_daemon_set(&key, Some(daemon_set));
                }
                Ok(())
            },
        )
    }

    /// Stores or deletes a DaemonSet, past admission.
    pub(super) fn put_daemon_set(&mut self, key: &Key, daemon_set: Option<Typed<DaemonSet>>) {
        match daemon_set {
            Some(daemon_set) => {
                self.store_mut().daemon_sets.insert(key.clone(), Arc::new(daemon_set))
            }
            None => self.store_mut().daemon_sets.remove(key),
        };
        self.changes.push(Change::DaemonSet(key.clone()));
    }

    fn keep_identity(&mut self, key: &Key, object: &mut Value, old: Option<&Value>) {
        let known = old.unwrap_or(object)["metadata"]["uid"].as_str().map(String::from);
        object["metadata"]["uid"] = (known.unwrap_or_else(|| {
            self.created += 1;
            Uuid::new_v5(&Uuid::NAMESPACE_OID, format!("{key}/{}", self.created).as_bytes())
                .to_string()
        }))
        .into();
    }

    fn admit(
        &mut self,
        mut request: Value,
        store: impl FnOnce(&mut Self, Value) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        self.advance_the_watch();
        let Some(policy) = self.policy_for(&request) else {
            self.pass_the_latch(&request, &request["object"])?;
            return store(self, request["object"].take());
        };
        let mut admission = self.review(policy, request);
        let outcome = admission.result.clone().and_then(|object| {
            let passed = self.pass_the_latch(&admission.request, &object);
            passed.inspect_err(|_| self.wrongly_latched.extend(admission.service()))?;
            store(self, object)
        });
        if let Err(refusal) = &outcome {
            admission.result = Err(refusal.clone());
        }
        self.admissions.push(admission);
        outcome
    }

    /// `object` is what the webhooks have made of the request's.
    fn pass_the_latch(&self, request: &Value, object: &Value) -> Result<(), Refusal> {
        if self.latch.is_empty() {
            return Ok(());
        }
        let mut request = request.clone();
        request["object"] = object.clone();
        self.latch.objection(&request).map_or(Ok(()), |message| Err(Refusal::Denied(message)))
    }

    fn advance_the_watch(&mut self) {
        if self.list_lag > 0 {
            let store = Arc::make_mut(&mut self.store);
            store.watched.push_back(store.services.clone());
            store.watched.drain(..store.watched.len().saturating_sub(self.list_lag + 1));
        }
    }

    /// In a quiet cluster, the watch catches up.
    pub(super) fn rest(&mut self) {
        if !self.store.watched.is_empty() {
            Arc::make_mut(&mut self.store).watched.clear();
        }
    }

    /// The policy, unless the request goes past it.
    pub(super) fn policy_for(&self, request: &Value) -> Option<&Policy> {
        self.policy.as_ref().filter(|_| match self.policy_down {
            true => self.registration.waits_for_the_policy(request),
            false => self.registration.matches(request),
        })
    }

    /// Asks the policy, and stores nothing.
    pub(super) fn review(&self, policy: &Policy, request: Value) -> Admission {
        if self.policy_down {
            return Admission { request, warnings: Vec::new(), result: Err(Refusal::Unavailable) };
        }
        let granted = ["Service", "Pod"].iter().all(|kind| self.registration.grants(kind));
        let lookups: Arc<dyn Lookups> =
            if granted && !self.lookups_fail { self.store.clone() } else { Arc::new(NoAccess) };
        let response = policy.review(&request, lookups);
        let result = match response.allowed {
            true => response
                .patched(request["object"].clone())
                .map_err(|error| Refusal::Invalid(error.to_string())),
            false => Err(Refusal::Denied(response.message().to_owned())),
        };
        Admission { request, warnings: response.warnings.unwrap_or_default(), result }
    }
}

fn key_of(object: &Value) -> Result<Key, Invalid> {
    Ok(Key::of(&typed(&object["metadata"])?))
}

/// The AdmissionRequest for a write of a Service or a DaemonSet.
pub(super) fn request(
    user: &str,
    object: Value,
    old: Option<&Value>,
    sub_resource: Option<&str>,
) -> Value {
    let (group, resource) =
        if object["kind"] == "Service" { ("", "services") } else { ("apps", "daemonsets") };
    let mut request = json!({
        "uid": Uuid::nil().to_string(),
        "kind": {"group": group, "version": "v1", "kind": object["kind"]},
        "resource": {"group": group, "version": "v1", "resource": resource},
        "name": object["metadata"]["name"],
        "namespace": object["metadata"]["namespace"].as_str().unwrap_or("default"),
        "operation": if old.is_some() { "UPDATE" } else { "CREATE" },
        "userInfo": {"username": user},
        "oldObject": old,
    });
    request["object"] = object;
    if let Some(sub_resource) = sub_resource {
        request["subResource"] = sub_resource.into();
    }
    request
}
