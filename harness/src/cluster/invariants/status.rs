//! The invariants that concern a Service's status: 5, 9, and parts of 7 and 10.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::LoadBalancerIngress;
use serde_json::Value;

use super::template::grants;
use crate::cluster::kubelet::{Program, mounts_a_secret};
use crate::cluster::servicelb::FINALIZER;
use crate::cluster::{Admission, Cluster, NodeId, Pace, Pod, PodState, Refusal, Registration};
use crate::objects::{Key, Port, Protocol, Service};

const LEDGER: [&str; 2] = ["svclb-policy/assigned", "svclb-policy/held"];

fn address(entry: &LoadBalancerIngress) -> Option<IpAddr> {
    entry.ip.as_ref()?.parse().ok()
}

fn is_proxy(entry: &LoadBalancerIngress) -> bool {
    entry.ip_mode.as_deref() == Some("Proxy")
}

/// If `tls-ports` names none of the Service's ports, it could mean any of them.
fn wants_tls(service: &Service, port: Port) -> bool {
    let is_named =
        |port: Port| port.protocol == Protocol::Tcp && service.names_port("tls-ports", port.port);
    let names_none = service.annotation("svclb-policy/tls-ports").is_some()
        && !service.ports().any(|(own, _)| is_named(own));
    is_named(port) || (names_none && port.protocol == Protocol::Tcp)
}

fn entries(object: &Value) -> impl Iterator<Item = &Value> {
    object["status"]["loadBalancer"]["ingress"].as_array().into_iter().flatten()
}

impl Cluster {
    fn node_of(&self, entry: &LoadBalancerIngress) -> Option<NodeId> {
        let address = address(entry)?;
        self.store()
            .nodes
            .iter()
            .position(|it| it.internal.contains(&address) || it.external.contains(&address))
    }

    /// Invariant 5.
    pub(in crate::cluster) fn check_ip_mode(&mut self, key: &Key) {
        let Some(service) = self.store().services.get(key).filter(|_| self.pace == Pace::Stepwise)
        else {
            return;
        };
        // A proxy without a certificate closes its TLS ports on purpose: `VIP` would be plain text.
        let keeps_tls_closed = |pod: &Pod, port: Port| {
            wants_tls(service, port)
                && pod.template.data_plane() == Some("proxy")
                && !mounts_a_secret(&pod.template.spec)
        };
        let is_idle = |pod: &&Pod| {
            let mut programs = pod.template.programs.iter().flatten();
            pod.state == PodState::Ready
                && programs.any(|(port, program)| {
                    *program == Program::Idle && !keeps_tls_closed(pod, *port)
                })
        };
        // Only `advertise` lists a name, and that leaves every address of the nodes to the pod.
        let hides_the_nodes =
            !service.ingress().is_empty() && service.ingress().iter().all(|it| it.ip.is_none());
        let leads_into = |node: &NodeId| {
            let mut proxied = service.ingress().iter().filter(|entry| is_proxy(entry));
            hides_the_nodes || proxied.any(|entry| self.node_of(entry).is_none_or(|it| it == *node))
        };
        let wrong =
            self.pods_of(service).filter(is_idle).filter_map(|pod| pod.node).find(leads_into);
        let check = wrong.map_or(Ok(()), |node| {
            let node = &self.store().nodes[node].name;
            Err(format!("the status leaves traffic to the pod on {node}, and that is idle"))
        });
        let has_none = self.template_of(service).is_some_and(|it| it.needs_no_pod());
        let is_dark = has_none && (hides_the_nodes || service.ingress().iter().any(is_proxy));
        self.note(5, key, check);
        self.note(
            5,
            key,
            if is_dark {
                Err("the status leaves traffic to pods, and it has none".into())
            } else {
                Ok(())
            },
        );
    }

    /// Part of invariant 10: kube-proxy would carry a TLS port of a `VIP` address as plain text.
    pub(super) fn check_tls(&mut self, key: &Key, request: &Value, patched: &Value) {
        let wants_tls = patched["metadata"]["annotations"]["svclb-policy/tls-ports"].is_string();
        let is_judged = request["subResource"] == "status"
            && patched["metadata"]["deletionTimestamp"].is_null()
            && !self.is_excluded(key);
        let has_tcp = || {
            patched["spec"]["ports"]
                .as_array()
                .into_iter()
                .flatten()
                .any(|it| it["protocol"] == "TCP")
        };
        if wants_tls
            && is_judged
            && has_tcp()
            && entries(patched).any(|entry| entry["ipMode"] == "VIP")
        {
            self.note(10, key, Err("its status makes a TLS port plain text".into()));
        }
    }

    /// Invariant 7: the policy adds no address to a status that it was not granted.
    pub(super) fn check_listed(&mut self, key: &Key, request: &Value, patched: &Value) {
        let Some(policy) = &self.api.policy else { return };
        // One that is being deleted keeps the status that it had.
        let is_leaving = !patched["metadata"]["deletionTimestamp"].is_null();
        let given = &request[if is_leaving { "oldObject" } else { "object" }];
        let added =
            entries(patched).filter(|entry| entries(given).all(|it| it["ip"] != entry["ip"]));
        let wrong = added
            .filter_map(|entry| entry["ip"].as_str()?.parse().ok())
            .find(|it| !grants(policy, *it));
        self.note(
            7,
            key,
            wrong.map_or(Ok(()), |it| Err(format!("it lists {it}, which is not in addressCidrs"))),
        );
    }

    /// Invariant 9: an outage refuses only what would do harm.
    pub(super) fn check_outage(&mut self, key: &Key, admission: &Admission) {
        let request = &admission.request;
        if request["kind"]["kind"] != "Service"
            || std::ptr::eq(self.api.registration, Registration::single())
        {
            return;
        }
        // Under a grant, any status may have to leave out another Service's address.
        let is_labelled = |it: &Value| it["metadata"]["labels"]["svclb-policy/status"].is_string();
        let is_guarded =
            self.grants_addresses() && admission.result.as_ref().is_ok_and(is_labelled);
        if is_guarded || self.asks_for_a_status(&request["object"]) {
            self.status_askers.insert(key.clone());
        }
        let changes =
            |pointer| request["object"].pointer(pointer) != request["oldObject"].pointer(pointer);
        let old = &request["oldObject"]["metadata"];
        let has_finalizer =
            old["finalizers"].as_array().is_some_and(|all| all.contains(&FINALIZER.into()));
        let follows_no_pod = old["labels"]["svclb-policy/status"] == "direct";
        let annotations = &request["object"]["metadata"]["annotations"];
        let needless = match request["subResource"] == "status" {
            _ if admission.result != Err(Refusal::Unavailable) => None,
            // k3s's first write decides whether the Service is of the pool.
            true if self.status_askers.contains(key) || !has_finalizer => None,
            true => Some("a status that the policy leaves as it is"),
            false if LEDGER.iter().any(|key| annotations[key] != old["annotations"][key]) => None,
            false
                if changes("/spec/type")
                    && LEDGER.iter().any(|key| annotations[key].is_string()) =>
            {
                None
            }
            false if follows_no_pod && (changes("/spec") || changes("/metadata/annotations")) => {
                None
            }
            false
                if annotations["svclb-policy/tls-ports"].is_string() && changes("/spec/ports") =>
            {
                None
            }
            false => Some("a write to the Service"),
        };
        self.note(
            9,
            key,
            needless.map_or(Ok(()), |write| Err(format!("the outage blocks {write}"))),
        );
    }

    fn asks_for_a_status(&self, service: &Value) -> bool {
        let is_asking = |key: &String| {
            key.strip_prefix("svclb-policy/")
                .is_some_and(|key| !["data-plane", "udp-timeout"].contains(&key))
                || key.ends_with("/loadBalancerIPs")
        };
        service["metadata"]["annotations"].as_object().is_some_and(|all| all.keys().any(is_asking))
            || service["spec"]["loadBalancerIP"].is_string()
            || self.api.policy.as_ref().is_some_and(|policy| policy.settings()["ipMode"] == "Proxy")
    }

    /// Invariant 9: and it lets nothing through that would. `old` is what a status write replaced.
    pub(in crate::cluster) fn check_unreviewed_status(&mut self, old: &Service) {
        let is_ours = |entry: &LoadBalancerIngress| is_proxy(entry) || entry.hostname.is_some();
        if self.api.policy.is_some() && self.api.policy_down && old.ingress().iter().any(is_ours) {
            self.note(
                9,
                &old.key(),
                Err("the outage lets ServiceLB undo the policy's status".into()),
            );
        }
    }
}
