//! The defaults that the API server fills in, before admission and again after it.

use serde_json::{Value, json};

fn fill(object: &mut Value, defaults: Value) {
    let (Value::Object(object), Value::Object(defaults)) = (object, defaults) else { return };
    for (key, value) in defaults {
        let field = object.entry(key).or_insert(Value::Null);
        if field.is_null() || *field == "" {
            *field = value;
        }
    }
}

/// Visits what a dotted path leads to, through any lists on the way.
fn each(value: &mut Value, path: &str, visit: &mut dyn FnMut(&mut Value)) {
    let (key, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| each(item, path, visit)),
        Value::Object(_) if path.is_empty() => visit(value),
        Value::Object(fields) => {
            fields.get_mut(key).into_iter().for_each(|child| each(child, rest, visit))
        }
        _ => {}
    }
}

fn fill_each(value: &mut Value, path: &str, defaults: &Value) {
    each(value, path, &mut |object| fill(object, defaults.clone()));
}

/// A round trip through Go's types loses nulls, empty lists and empty maps, but no empty struct.
fn drop_empty(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_empty),
        Value::Object(fields) => fields.retain(|key, value| {
            drop_empty(value);
            match value {
                Value::Null => false,
                Value::Array(items) => !items.is_empty(),
                Value::Object(map) => {
                    !(map.is_empty()
                        && ["labels", "annotations", "nodeSelector"].contains(&key.as_str()))
                }
                _ => true,
            }
        }),
        _ => {}
    }
}

/// Defaults a Service. Kubernetes before 1.30 drops `ipMode` instead.
pub fn service(service: &mut Value, has_ip_mode: bool) {
    drop_empty(service);
    fill(service, json!({"apiVersion": "v1", "spec": {}, "status": {"loadBalancer": {}}}));
    fill_each(service, "metadata", &json!({"namespace": "default"}));
    let spec = &mut service["spec"];
    fill(spec, json!({"type": "ClusterIP", "sessionAffinity": "None"}));
    each(spec, "ports", &mut |port| {
        fill(port, json!({"protocol": "TCP", "targetPort": port["port"]}))
    });
    if spec["type"] != "ExternalName" {
        fill(spec, json!({"internalTrafficPolicy": "Cluster"}));
    }
    if spec["type"] == "LoadBalancer" || spec["type"] == "NodePort" {
        fill(spec, json!({"externalTrafficPolicy": "Cluster"}));
    }
    if spec["type"] == "LoadBalancer" {
        fill(spec, json!({"allocateLoadBalancerNodePorts": true}));
    }
    each(service, "status.loadBalancer.ingress", &mut |entry| match entry.as_object_mut() {
        Some(fields) if !has_ip_mode => drop(fields.remove("ipMode")),
        Some(fields) if fields.contains_key("ip") => fill(entry, json!({"ipMode": "VIP"})),
        _ => {}
    });
}

/// Defaults a DaemonSet.
pub fn daemon_set(daemon_set: &mut Value) {
    drop_empty(daemon_set);
    fill(daemon_set, json!({"apiVersion": "apps/v1"}));
    fill_each(daemon_set, "metadata", &json!({"namespace": "default"}));
    fill_each(
        daemon_set,
        "spec",
        &json!({
            "revisionHistoryLimit": 10,
            "updateStrategy": {"type": "RollingUpdate", "rollingUpdate": {}}
        }),
    );
    fill_each(
        daemon_set,
        "spec.updateStrategy.rollingUpdate",
        &json!({"maxUnavailable": 1, "maxSurge": 0}),
    );
    each(daemon_set, "spec.template.spec", &mut pod_spec);
}

fn pod_spec(spec: &mut Value) {
    let defaults = json!({
        "dnsPolicy": "ClusterFirst",
        "restartPolicy": "Always",
        "schedulerName": "default-scheduler",
        "securityContext": {},
        "terminationGracePeriodSeconds": 30,
    });
    fill(spec, defaults);
    if let Some(account) = spec.get("serviceAccountName").cloned() {
        spec["serviceAccount"] = account;
    }
    let container = json!({
        "imagePullPolicy": "IfNotPresent",
        "resources": {},
        "terminationMessagePath": "/dev/termination-log",
        "terminationMessagePolicy": "File",
    });
    let probe = json!({
        "timeoutSeconds": 1,
        "periodSeconds": 10,
        "successThreshold": 1,
        "failureThreshold": 3
    });
    let (field_ref, http_get) =
        (json!({"apiVersion": "v1"}), json!({"path": "/", "scheme": "HTTP"}));
    for (path, defaults) in [
        ("containers", &container),
        ("containers.ports", &json!({"protocol": "TCP"})),
        ("containers.env.valueFrom.fieldRef", &field_ref),
        ("containers.readinessProbe", &probe),
        ("containers.readinessProbe.httpGet", &http_get),
        ("containers.livenessProbe", &probe),
        ("containers.livenessProbe.httpGet", &http_get),
        ("containers.startupProbe", &probe),
        ("volumes.downwardAPI", &json!({"defaultMode": 0o644})),
        ("volumes.downwardAPI.items.fieldRef", &field_ref),
    ] {
        fill_each(spec, path, defaults);
    }
}
