//! What can be told from an object alone.

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::cluster::Template;
use crate::cluster::kubelet::{Program, lb_containers};
use crate::cluster::servicelb::FINALIZER;
use crate::host::Policy;
use crate::input::typed;
use crate::objects::{Range, Service, validation};

/// `Err` says what is wrong.
pub type Check = Result<(), String>;

pub fn same(left: &Value, right: &Value, what: &str) -> Check {
    match json_patch::diff(left, right).first() {
        None => Ok(()),
        Some(difference) => Err(format!("{what} changes {}", difference.path())),
    }
}

/// An object without the parts that the policy may write.
pub fn not_ours(object: &Value) -> Value {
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
            !key.starts_with("svclb-policy/") && key != "objectset.rio.cattle.io/id"
        });
        if let Some(fields) = object.pointer_mut(metadata).and_then(Value::as_object_mut) {
            fields.retain(|_, value| *value != json!({}));
        }
    }
    if object["kind"] == "Service" {
        // Which addresses it may list is part of invariant 7.
        object["status"]["loadBalancer"]["ingress"] = Value::Null;
        // Leaving out k3s's finalizer is how the policy has k3s come back.
        let finalizers = object["metadata"]["finalizers"].as_array().into_iter().flatten();
        object["metadata"]["finalizers"] =
            finalizers.filter(|it| *it != FINALIZER).cloned().collect();
    }
    retain(object.pointer_mut("/spec"), &|key| key != "minReadySeconds");
    for container in object
        .pointer_mut("/spec/template/spec/containers")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        if container["name"].as_str().is_some_and(|name| name.starts_with("lb-")) {
            retain(Some(container), &|key| key == "name" || key == "ports");
            if let Some(ports) = container["ports"].as_array_mut() {
                ports.retain(|port| port["hostIP"].is_null() || port["name"].is_string());
                ports.iter_mut().for_each(|port| retain(Some(port), &|key| key != "hostIP"));
            }
        }
    }
    if let Some(spec) = object.pointer_mut("/spec/template/spec").filter(|it| it.is_object()) {
        let ours = json!({"svclb-policy/has-no-address": null, "svclb-policy/needs-no-pod": null});
        json_patch::merge(spec, &json!({"nodeSelector": ours}));
    }
    retain(object.pointer_mut("/spec/template/spec"), &|key| {
        !["volumes", "securityContext", "terminationGracePeriodSeconds"].contains(&key)
    });
    object
}

/// The pod spec, with the source ranges in one order and without what a plain update may set.
pub fn pod_spec(daemon_set: &Value) -> Value {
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

pub fn is_working_klipper(hybrid: &Value, wanted: &Value) -> Check {
    let programs = |daemon_set: &Value| {
        let daemon_set =
            typed(daemon_set).and_then(|it| validation::daemon_set(&it, None).map(|()| it));
        Template::of(&daemon_set.map_err(|invalid| invalid.to_string())?).programs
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

pub fn grants_nothing(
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
    if let Some(address) = template.addresses().into_iter().find(|it| !grants(policy, *it)) {
        return Err(format!("it listens on {address}, which is not in addressCidrs"));
    }
    let patterns =
        [&*key.namespace, "*"].map(|it| [&*key.name, "*"].map(|name| format!("{it}/{name}")));
    let secrets =
        template.spec.volumes.iter().flatten().filter(|it| it.name.starts_with("svclb-policy-"));
    for secret in secrets.filter_map(|volume| volume.secret.as_ref()?.secret_name.as_ref()) {
        if patterns.iter().flatten().all(|pattern| settings["certificates"][pattern] != *secret) {
            return Err(format!("it mounts Secret {secret}, which certificates does not give it"));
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

pub fn grants(policy: &Policy, address: IpAddr) -> bool {
    Range::granted(policy.settings()).iter().any(|range| range.overlaps(address))
}
