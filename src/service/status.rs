//! `ipMode` in a Service's status. `Proxy` tells kube-proxy to leave an address to the svclb pod,
//! so it must never point at a pod that does not forward.

use serde_json::Value;

use crate::admission::lookup::{self, Host};
use crate::admission::{Object, Request, ServiceObject, items};
use crate::annotations::Choice;
use crate::model::keyword::Keyword;
use crate::model::names::{DATA_PLANE_LABEL, Distribution, IpMode};
use crate::model::pod::DataPlane;
use crate::settings::Settings;

/// ServiceLB's write to one Service's status.
pub struct Write<'a> {
    pub request: &'a Request<'a>,
    pub distribution: Distribution,
    pub namespace: &'a str,
    pub name: &'a str,
}

impl Write<'_> {
    /// Gives the warnings.
    pub fn set_ip_mode(
        &self,
        service: &mut ServiceObject,
        choice: &Choice,
        settings: &Settings,
        host: &dyn Host,
    ) -> Vec<String> {
        let Some(first) = service.ingress.iter().find(|entry| has_ip(entry)) else {
            return Vec::new();
        };
        let mut warnings = Vec::new();
        let mut ip_mode = choice.ip_mode;
        if ip_mode == IpMode::Proxy {
            // An API server that knows the field has defaulted it by now.
            if first["ipMode"].is_null() {
                warnings.push(
                    "Kubernetes before 1.30 has no ipMode: traffic bypasses the svclb pod, and a \
                     client can forge the PROXY or X-Forwarded-For header"
                        .into(),
                );
            }
            if let Err(reason) = self.check_pods_forward(settings, host) {
                ip_mode = IpMode::Vip;
                warnings.push(format!("ipMode stays VIP, because {reason}"));
            }
        }
        let mut ingress = service.ingress.clone();
        for entry in ingress.iter_mut().filter(|entry| has_ip(entry)) {
            entry["ipMode"] = ip_mode.as_str().into();
        }
        service.set_ingress(ingress);
        warnings
    }

    fn check_pods_forward(&self, settings: &Settings, host: &dyn Host) -> Result<(), &'static str> {
        match lookup::pods_that_may_be_idle(host, self.distribution, &settings.namespace) {
            Some(pods) if pods.iter().any(|pod| self.is_ready_and_idle(pod)) => {
                Err("a Ready svclb pod does not forward yet")
            }
            Some(_) => Ok(()),
            None if settings.data_plane != DataPlane::Reserve || self.was_proxy() => Ok(()),
            None => Err("the svclb pods could not be listed"),
        }
    }

    fn was_proxy(&self) -> bool {
        let is_proxy = |entry: &Value| entry["ipMode"] == IpMode::Proxy.as_str();
        self.request.old_service().is_some_and(|old| old.ingress.iter().any(is_proxy))
    }

    fn is_ready_and_idle(&self, pod: &Object) -> bool {
        let labels = pod.child("metadata").and_then(|it| it.child("labels")).unwrap_or_default();
        if !labels.is(self.distribution.service_name_label, self.name)
            || !labels.is(self.distribution.service_namespace_label, self.namespace)
        {
            return false;
        }
        let ready = items(&pod.value("status")["conditions"])
            .iter()
            .any(|it| it["type"] == "Ready" && it["status"] == "True");
        // A command replaces klipper-lb's own, whoever put it there.
        let sleeps = items(&pod.value("spec")["containers"]).iter().any(|container| {
            container["name"].as_str().is_some_and(|name| name.starts_with("lb-"))
                && !container["command"].is_null()
        });
        ready && (sleeps || labels.is(DATA_PLANE_LABEL, DataPlane::Reserve.as_str()))
    }
}

fn has_ip(entry: &Value) -> bool {
    entry["ip"].as_str().is_some_and(|ip| !ip.is_empty())
}
