//! The policy's promises, as `docs/architecture.md` numbers them, checked on every write that it
//! reviews and on every pod that starts.

mod addresses;
mod choices;
mod claims;
mod pools;
mod status;
mod template;

use std::fmt::{self, Display};

use serde_json::{Value, json};

pub(super) use self::choices::Chosen;
use self::template::{Check, grants_nothing, is_working_klipper, not_ours, pod_spec, same};
use super::{Admission, Cluster, Pace, Refusal, Template, defaults, k3s_apply};
use crate::host::Policy;
use crate::objects::Key;

/// A broken invariant.
#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    /// Its number, from 1 to 14.
    pub invariant: u8,
    /// The Service concerned.
    pub service: Key,
    /// What was found.
    pub message: String,
}

impl Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: invariant {} is broken: {}", self.service, self.invariant, self.message)
    }
}

impl Cluster {
    fn note(&mut self, invariant: u8, service: &Key, check: Check) {
        self.violations.extend(check.err().map(|message| Violation {
            invariant,
            service: service.clone(),
            message,
        }));
    }

    /// The latch must never refuse what the policy has let through.
    pub(super) fn check_latch(&mut self) {
        for service in std::mem::take(&mut self.api.wrongly_latched) {
            self.note(
                6,
                &service,
                Err("the latch refused a write that the policy had seen".into()),
            );
        }
    }

    pub(super) fn check_admission(&mut self, admission: &Admission) {
        let (Some(key), request) = (admission.service(), &admission.request) else { return };
        self.check_outage(&key, admission);
        let by_servicelb = request["userInfo"]["username"] == self.flavor().distribution.user();
        let patched = match &admission.result {
            Ok(patched) => patched,
            Err(_) if self.may_refuse(request) => return,
            Err(refusal) if by_servicelb && *refusal != Refusal::Unavailable => {
                return self.note(6, &key, Err(format!("ServiceLB's write was {refusal}")));
            }
            Err(_) => return,
        };
        self.note(1, &key, same(&not_ours(&request["object"]), &not_ours(patched), "the patch"));
        if request["kind"]["kind"] == "Service" {
            self.note_choice(&key, &request["oldObject"]);
            self.check_listed(&key, request, patched);
            self.check_ip_mode(&key);
            self.check_tls(&key, request, patched);
            self.check_claims(&key, request, patched);
            self.check_pools(&key, request, patched);
        } else {
            self.check_ip_mode(&key);
            self.check_listening(&key, request, patched);
            self.check_daemon_set(key, request, by_servicelb);
        }
    }

    /// Invariant 8.
    pub(super) fn check_rollouts(&mut self) {
        for (template, lost) in self.take_rollouts() {
            let is_ours = template.data_plane().is_some_and(|it| it != "klipper");
            if let Some(key) = template
                .service
                .as_ref()
                .filter(|_| is_ours && lost > 1 && self.pace == Pace::Stepwise)
            {
                self.note(8, key, Err(format!("one rollout took out {lost} nodes")));
            }
        }
    }

    fn check_daemon_set(&mut self, key: Key, request: &Value, by_servicelb: bool) {
        let (Some(policy), Some(service)) =
            (self.api.policy.clone(), self.store().services.get(&key).cloned())
        else {
            return;
        };
        let Some(stored) = self.store().daemon_sets.get(&self.daemon_set_key(&service)).cloned()
        else {
            return;
        };
        let template = Template::of(&stored);
        if template.data_plane().is_none() {
            return;
        }
        self.note(
            7,
            &key,
            grants_nothing(&template, &service, &policy, &self.flavor().klipper_image),
        );
        self.note(
            2,
            &key,
            self.admitted(&policy, stored.json.clone(), &stored.json)
                .and_then(|again| same(&stored.json, &again, "a second review")),
        );

        // Only after an apply is the stored DaemonSet what k3s wants. Its other write flips this label.
        let selects = |object: &str| {
            &request[object]["metadata"]["labels"][self.flavor().distribution.label("nodeselector")]
        };
        let applied = request["oldObject"].is_null() || selects("object") == selects("oldObject");
        let Some(wanted) =
            self.wanted_daemon_set(&service).ok().filter(|_| by_servicelb && applied)
        else {
            return;
        };
        let hybrid = k3s_apply::over(Some(&stored.json), wanted.clone());
        self.note(
            2,
            &key,
            self.admitted(&policy, hybrid.clone(), &stored.json)
                .and_then(|again| same(&stored.json["spec"], &again["spec"], "k3s's re-apply")),
        );
        self.note(3, &key, self.is_reversible(&policy, &stored.json, wanted.clone()));
        if template.data_plane() == Some("proxy") && policy.settings()["harden"] != true {
            self.note(4, &key, is_working_klipper(&hybrid, &wanted));
        }
    }

    fn admitted(&self, policy: &Policy, object: Value, stored: &Value) -> Result<Value, String> {
        let admission =
            self.review(policy, &self.flavor().distribution.user(), object, Some(stored));
        let mut object = admission.result.map_err(|refusal| refusal.to_string())?;
        defaults::daemon_set(&mut object);
        Ok(object)
    }

    fn is_reversible(&self, policy: &Policy, stored: &Value, mut wanted: Value) -> Check {
        let settings = json!({
            "dataPlane": "klipper",
            "allowedDataPlanes": [],
            "namespace": policy.namespace()
        });
        let klipper = policy.with_settings(settings).map_err(|error| error.to_string())?;
        let restored = self.admitted(&klipper, stored.clone(), stored)?;
        defaults::daemon_set(&mut wanted);
        same(&pod_spec(&wanted), &pod_spec(&restored), "the klipper data plane")
    }
}
