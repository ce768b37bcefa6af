//! `ipMode` in a Service's status. `Proxy` tells kube-proxy to leave an address to the svclb pod,
//! so it must never point at a pod that does not forward.

use crate::annotations::Choice;
use crate::data_plane::DataPlane;
use crate::json::{Object, Shape};
use crate::lookup::{self, Host};
use crate::names::{DATA_PLANE_LABEL, Distribution, IpMode, Keyword};
use crate::request::Request;
use crate::settings::Settings;

const POD_LIST: Shape = Shape::Object(&[(
    "items",
    Shape::List(&Shape::Object(&[("metadata", Shape::Object(&[("labels", Shape::OBJECT)]))])),
)]);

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
        service: &mut Object<'_>,
        choice: &Choice,
        settings: &Settings,
        host: &dyn Host,
    ) -> Vec<String> {
        let Some(first) = addresses(service).next() else { return Vec::new() };
        let mut warnings = Vec::new();
        let mut ip_mode = choice.ip_mode;
        if ip_mode == IpMode::Proxy {
            // An API server that knows the field has defaulted it by now.
            if first.get("ipMode").is_none() {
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
        service.edit("status", |status| {
            status.edit("loadBalancer", |balancer| {
                for entry in balancer.children_mut("ingress").filter(|entry| has_ip(entry)) {
                    entry.set("ipMode", ip_mode.as_str());
                }
            });
        });
        warnings
    }

    fn check_pods_forward(&self, settings: &Settings, host: &dyn Host) -> Result<(), &'static str> {
        let answer = lookup::pods_that_may_be_idle(host, self.distribution, &settings.namespace);
        let list = answer.as_deref().and_then(|text| Object::parse(text, &POD_LIST).ok());
        match list.filter(|list| list.get("items").is_some()) {
            Some(list) if list.children("items").any(|pod| self.is_ready_and_idle(pod)) => {
                Err("a Ready svclb pod does not forward yet")
            }
            Some(_) => Ok(()),
            None if settings.data_plane != DataPlane::Reserve || self.was_proxy() => Ok(()),
            None => Err("the svclb pods could not be listed"),
        }
    }

    fn was_proxy(&self) -> bool {
        let old = self.request.old_object(&super::SHAPE).unwrap_or_default();
        addresses(&old).any(|entry| entry.is("ipMode", IpMode::Proxy.as_str()))
    }

    fn is_ready_and_idle(&self, pod: &Object<'_>) -> bool {
        let labels = pod.child("metadata").child("labels");
        if !labels.is(self.distribution.service_name_label, self.name)
            || !labels.is(self.distribution.service_namespace_label, self.namespace)
        {
            return false;
        }
        let ready = any_in(pod, "status", "conditions", |it| {
            it.is("type", "Ready") && it.is("status", "True")
        });
        // A command replaces klipper-lb's own, whoever put it there.
        let sleeps = any_in(pod, "spec", "containers", |container| {
            container.text("name").is_some_and(|name| name.starts_with("lb-"))
                && container.get("command").is_some()
        });
        ready && (sleeps || labels.is(DATA_PLANE_LABEL, DataPlane::Reserve.as_str()))
    }
}

/// Opens `pod.part.list`, which is worth doing only for this Service's pods.
fn any_in(pod: &Object<'_>, part: &str, list: &str, test: fn(&Object<'_>) -> bool) -> bool {
    let part = pod.get(part).and_then(|part| part.as_object()).unwrap_or_default();
    let items = part.get(list).and_then(|list| list.as_list()).unwrap_or_default();
    items.iter().filter_map(|item| item.as_object()).any(|item| test(&item))
}

fn addresses<'s, 'a>(service: &'s Object<'a>) -> impl Iterator<Item = &'s Object<'a>> {
    service.child("status").child("loadBalancer").children("ingress").filter(|entry| has_ip(entry))
}

fn has_ip(entry: &Object<'_>) -> bool {
    entry.text("ip").is_some_and(|ip| !ip.is_empty())
}
