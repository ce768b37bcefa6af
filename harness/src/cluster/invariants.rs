//! The policy's promises, as `docs/architecture.md` numbers them, checked on every write that it
//! reviews and on every pod that starts.

use std::fmt::{self, Display};

use serde_json::{Value, json};

use super::kubelet::{Program, lb_containers};
use super::{Admission, Cluster, Pace, PodState, Refusal, Template, defaults, k3s_apply};
use crate::host::Policy;
use crate::input::typed;
use crate::objects::{Key, Service};

/// A broken invariant.
#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    /// Its number, from 1 to 7.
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

/// `Err` says what is wrong.
type Check = Result<(), String>;

fn same(left: &Value, right: &Value, what: &str) -> Check {
    match json_patch::diff(left, right).first() {
        None => Ok(()),
        Some(difference) => Err(format!("{what} changes {}", difference.path())),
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

    pub(super) fn check_admission(&mut self, admission: &Admission) {
        let (Some(key), request) = (admission.service(), &admission.request) else { return };
        let by_servicelb = request["userInfo"]["username"] == self.flavor().distribution.user();
        let patched = match &admission.result {
            Ok(patched) => patched,
            Err(refusal) if by_servicelb && *refusal != Refusal::Unavailable => {
                return self.note(6, &key, Err(format!("ServiceLB's write was {refusal}")));
            }
            Err(_) => return,
        };
        self.note(1, &key, same(&not_ours(&request["object"]), &not_ours(patched), "the patch"));
        if request["kind"]["kind"] == "Service" {
            return self.check_ip_mode(&key);
        }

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

    /// Invariant 5.
    pub(super) fn check_ip_mode(&mut self, key: &Key) {
        let Some(service) = self.store().services.get(key).filter(|_| self.pace == Pace::Stepwise)
        else {
            return;
        };
        let proxied = |address: &std::net::IpAddr| {
            let address = Some(address.to_string());
            service
                .ingress()
                .iter()
                .any(|entry| entry.ip == address && entry.ip_mode.as_deref() == Some("Proxy"))
        };
        let idle = self.pods_of(service).filter(|pod| {
            pod.state == PodState::Ready
                && pod
                    .template
                    .programs
                    .iter()
                    .flatten()
                    .any(|(_, program)| *program == Program::Idle)
        });
        let wrong = idle
            .filter_map(|pod| Some(&self.store().nodes[pod.node?]))
            .find(|node| node.internal.iter().chain(&node.external).any(proxied));
        let check = wrong.map_or(Ok(()), |node| {
            Err(format!("ipMode is Proxy, and the pod on {} is idle", node.name))
        });
        self.note(5, key, check);
    }
}

/// An object without the parts that the policy may write.
fn not_ours(object: &Value) -> Value {
    let mut object = object.clone();
    let retain = |map: Option<&mut Value>, keep: &dyn Fn(&str) -> bool| {
        map.and_then(Value::as_object_mut)
            .into_iter()
            .for_each(|map| map.retain(|key, _| keep(key)));
    };
    let is_k3s = |key: &str| {
        (key == "app" || key.contains(".cattle.io/")) && !key.ends_with("/exttrafficpolicy")
    };
    for metadata in ["/metadata", "/spec/template/metadata"] {
        retain(object.pointer_mut(&format!("{metadata}/labels")), &is_k3s);
        retain(object.pointer_mut(&format!("{metadata}/annotations")), &|key| {
            !key.starts_with("svclb-policy/")
        });
        if let Some(fields) = object.pointer_mut(metadata).and_then(Value::as_object_mut) {
            fields.retain(|_, value| *value != json!({}));
        }
    }
    for entry in object
        .pointer_mut("/status/loadBalancer/ingress")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        retain(Some(entry), &|key| key != "ipMode");
    }
    for container in object
        .pointer_mut("/spec/template/spec/containers")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        if container["name"].as_str().is_some_and(|name| name.starts_with("lb-")) {
            retain(Some(container), &|key| key == "name" || key == "ports");
        }
    }
    retain(object.pointer_mut("/spec/template/spec"), &|key| {
        !["volumes", "securityContext", "terminationGracePeriodSeconds"].contains(&key)
    });
    object
}

/// The pod spec, with the source ranges in one order and without what a plain update may set.
fn pod_spec(daemon_set: &Value) -> Value {
    let mut spec = daemon_set["spec"]["template"]["spec"].clone();
    spec["nodeSelector"].take();
    let containers = spec["containers"].as_array_mut().into_iter().flatten();
    for variable in
        containers.filter_map(|container| container.get_mut("env")?.as_array_mut()).flatten()
    {
        if let (true, Some(text)) = (variable["name"] == "SRC_RANGES", variable["value"].as_str()) {
            let mut ranges: Vec<&str> = text.split(',').collect();
            ranges.sort_unstable();
            variable["value"] = ranges.join(",").into();
        }
    }
    spec
}

fn is_working_klipper(hybrid: &Value, wanted: &Value) -> Check {
    let programs = |daemon_set: &Value| {
        Template::of(&typed(daemon_set).map_err(|invalid| invalid.to_string())?).programs
    };
    match (programs(wanted), programs(hybrid)) {
        (Err(_), _) => Ok(()),
        (Ok(_), Err(reason)) => Err(format!("without the policy, {reason}")),
        (Ok(wanted), Ok(left)) if wanted != left => {
            Err("without the policy, klipper-lb would not forward".into())
        }
        (Ok(_), Ok(_)) => Ok(()),
    }
}

fn grants_nothing(
    template: &Template,
    service: &Service,
    policy: &Policy,
    klipper_image: &str,
) -> Check {
    let (settings, key) = (policy.settings(), service.key());
    for container in lb_containers(&template.spec) {
        let image = container.image.as_deref().unwrap_or_default();
        let named = settings["images"]
            .as_object()
            .is_some_and(|images| images.values().any(|named| named == image));
        let default =
            ["haproxy:", "nginxinc/nginx-unprivileged:"].iter().any(|it| image.starts_with(it))
                || image.contains("rancher/");
        if !(named || default || image == klipper_image) {
            return Err(format!("{} runs {image}, which no setting names", container.name));
        }
        let added = container
            .security_context
            .as_ref()
            .and_then(|context| context.capabilities.as_ref()?.add.as_ref());
        if added.is_some() && image != klipper_image {
            return Err(format!("{} has capabilities", container.name));
        }
    }
    let granted = settings["routeNamespaces"]
        .as_array()
        .into_iter()
        .flatten()
        .any(|it| it == "*" || *it == key.namespace);
    let routes =
        template.programs.iter().flatten().any(
            |(_, program)| matches!(program, Program::Proxy(proxy) if !proxy.routes.is_empty()),
        );
    if routes && !granted {
        Err("it has routes, and its namespace is not in routeNamespaces".into())
    } else {
        Ok(())
    }
}
