//! Invariant 10: a Service that chose its addresses never answers on another.

use std::net::IpAddr;

use k8s_openapi::api::apps::v1::DaemonSet;
use serde_json::Value;

use super::template::grants;
use crate::cluster::{Cluster, Pace, Template};
use crate::input::typed;
use crate::objects::{Key, Port, Range, pod_spec};

impl Cluster {
    pub(super) fn grants_addresses(&self) -> bool {
        self.api.policy.as_ref().is_some_and(|it| !Range::granted(it.settings()).is_empty())
    }

    /// The exceptions to invariant 6.
    pub(super) fn may_refuse(&self, request: &Value) -> bool {
        let old = &request["oldObject"];
        if old["kind"] == "Service" {
            let waits = old["metadata"]["annotations"]["svclb-policy/assigned"] == "pending"
                && old["status"]["loadBalancer"]["ingress"].is_null();
            return waits
                && request["object"]["metadata"]["finalizers"] != old["metadata"]["finalizers"];
        }
        let grants_certificates =
            self.api.policy.iter().any(|it| it.settings()["certificates"].is_object());
        let ports = |object: &str| {
            let daemon_set = typed::<DaemonSet>(&request[object]).unwrap_or_default();
            Port::all_on_host(pod_spec(&daemon_set))
        };
        let adds_a_port = || {
            let before = ports("oldObject");
            ports("object").iter().any(|port| !before.contains(port))
        };
        request["kind"]["kind"] == "DaemonSet"
            && self.api.lookups_fail
            && ((self.grants_addresses() && request["operation"] == "CREATE")
                || (grants_certificates && adds_a_port()))
    }

    pub(super) fn is_excluded(&self, key: &Key) -> bool {
        let patterns = self.api.policy.iter().filter_map(|it| it.settings()["exclude"].as_array());
        let mut patterns =
            patterns.flatten().filter_map(|pattern| pattern.as_str()?.split_once('/'));
        patterns.any(|(namespace, name)| {
            ["*", &key.namespace].contains(&namespace) && ["*", &key.name].contains(&name)
        })
    }

    /// For a DaemonSet that the policy has reviewed.
    pub(super) fn check_listening(&mut self, key: &Key, request: &Value, patched: &Value) {
        let is_narrow = |it: &Template| !it.listens_everywhere();
        let template = |object: &Value| typed(object).ok().map(|it| Template::of(&it));
        let (Some(service), Some(now)) = (self.store().services.get(key), template(patched)) else {
            return;
        };
        let Some(chosen) = self.chosen(service) else { return };
        let check = match now.addresses().into_iter().find(|it| !chosen.allows(*it)) {
            // It cannot know what has changed, and must only not open what was closed.
            _ if self.api.lookups_fail => {
                let was_narrow = template(&request["oldObject"]).is_some_and(|it| is_narrow(&it));
                (!was_narrow || is_narrow(&now))
                    .then_some(())
                    .ok_or("a failed lookup opens it".into())
            }
            Some(other) => Err(format!("it listens on {other}, which it did not choose")),
            None => is_narrow(&now).then_some(()).ok_or("it listens on every address".into()),
        };
        self.note(10, key, check);
    }

    /// For each status that ServiceLB has written, whether the policy saw it or not.
    pub(in crate::cluster) fn check_chosen_status(&mut self, key: &Key) {
        let service = self.store().services.get(key).filter(|_| self.pace == Pace::Stepwise);
        let Some((service, chosen)) = service.and_then(|it| Some((it, self.chosen(it)?))) else {
            return;
        };
        let (advertised, policy) =
            (service.addresses_in("svclb-policy/advertise"), &self.api.policy);
        let is_of_a_node =
            |it: IpAddr| self.store().nodes.iter().any(|node| node.internal.contains(&it));
        let is_allowed = |address: IpAddr| {
            advertised.contains(&address)
                || (chosen.allows(address) && policy.as_ref().is_some_and(|it| grants(it, address)))
                // While it is being deleted, its status stays as it was, whatever it is edited to.
                || (service.metadata.deletion_timestamp.is_some() && !is_of_a_node(address))
        };
        let other = service.listed().filter_map(|it| it.parse().ok()).find(|it| !is_allowed(*it));
        let check = other
            .map_or(Ok(()), |it: IpAddr| Err(format!("it lists {it}, which it did not choose")));
        self.note(10, key, check);
    }
}
