//! What happened, for people to read.

use std::fmt::{self, Display};

use super::{Admission, Cluster, Pace, PodId};
use crate::objects::Key;

/// Something that happened to a Service or its pods.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// The Service that it concerns.
    pub service: Key,
    /// ServiceLB's own reason where it has one, such as `AppliedDaemonSet`.
    pub reason: &'static str,
    /// The details.
    pub message: String,
}

impl Event {
    /// The reason of a warning from the policy.
    pub const POLICY_WARNING: &str = "PolicyWarning";
    /// The reason of a write that did not go through.
    pub const REFUSED: &str = "Refused";
    /// The reason when ServiceLB cannot make a DaemonSet of a Service.
    pub const SYNC_FAILED: &str = "SyncLoadBalancerFailed";
    /// The reason when an svclb pod goes.
    pub const POD_DELETED: &str = "PodDeleted";
}

impl Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}: {}", self.service, self.reason, self.message)
    }
}

impl Cluster {
    pub(super) fn event(
        &mut self,
        service: &Key,
        reason: &'static str,
        message: impl Into<String>,
    ) {
        self.events.push(Event { service: service.clone(), reason, message: message.into() });
    }

    pub(super) fn pod_event(&mut self, pod: PodId, reason: &'static str, detail: &str) {
        let pod = &self.store().pods[&pod];
        if let (Pace::Stepwise, Some(service), Some(node)) =
            (self.pace, pod.template.service.clone(), pod.node)
        {
            let data_plane = pod.template.data_plane().unwrap_or("klipper");
            let message = format!("{data_plane} pod on {}{detail}", self.store().nodes[node].name);
            self.event(&service, reason, message);
        }
    }

    pub(super) fn report(&mut self, admission: &Admission) {
        let Some(service) = admission.service() else { return };
        for warning in &admission.warnings {
            self.event(
                &service,
                Event::POLICY_WARNING,
                warning.trim_start_matches("svclb-policy: "),
            );
        }
        if let Err(refusal) = &admission.result {
            self.event(&service, Event::REFUSED, refusal.to_string());
        }
    }
}
