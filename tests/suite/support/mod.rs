//! What the tests and the benchmarks share: the built module, and requests to it.

#![allow(dead_code, reason = "each test and benchmark uses a part")]

pub mod command;
pub mod configuration;
pub mod faulty;
pub mod generate;
pub mod grpc;
pub mod lab;
pub mod machines;
pub mod plans;
pub mod pod;
pub mod sockets;
pub mod tls;

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};
use svclb_harness::cluster::{Flavor, defaults, k3s_apply, k3s_daemon_set};
use svclb_harness::host::{AdmissionResponse, Linked, Lookups, Module, NoAccess, Objects, Policy};
use svclb_harness::objects::Service;

pub const K3S: &str = "k3s-cloud-controller-manager";
pub const LOOKUP: &str = "svclb-policy/lookup";
pub const RECORD: &str = "svclb-policy/original";

pub fn path(relative: &str) -> PathBuf {
    // This fails wherever the project is, and not only under /tmp.
    assert!(!pod::HIDES_TMP.load(Ordering::Relaxed), "read {relative} before `isolated`");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

pub fn read(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap_or_else(|error| panic!("{relative}: {error}"))
}

pub fn module() -> Arc<Module> {
    static MODULE: LazyLock<Arc<Module>> = LazyLock::new(|| {
        Arc::new(Module::load(&path("annotated-policy.wasm")).expect("run make first"))
    });
    MODULE.clone()
}

/// The command, which `make` builds along with the module.
pub fn svclb() -> PathBuf {
    let command = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("release/svclb");
    assert!(command.exists(), "{} is missing: run make first", command.display());
    command
}

pub fn policy(settings: &Value) -> Policy {
    Policy::new(module(), settings.clone()).unwrap()
}

/// A recorded AdmissionRequest.
pub fn recorded(name: &str) -> Value {
    let review = read(&format!("tests/data/reviews/{name}.json"));
    serde_json::from_str::<Value>(&review).unwrap()["request"].take()
}

pub fn merged(mut object: Value, patch: Value) -> Value {
    json_patch::merge(&mut object, &patch);
    object
}

/// The stored Service default/web, on TCP port 80 unless `patch` says otherwise.
pub fn service(patch: Value) -> Value {
    let base = json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": "web", "namespace": "default", "uid": "afcaea25-b14c-4155-a3f0-b1eb2afbab17"},
        "spec": {
            "type": "LoadBalancer",
            "clusterIPs": ["10.43.0.80"],
            "ipFamilies": ["IPv4"],
            "ports": [{"port": 80, "nodePort": 30080}],
        },
    });
    let mut service = merged(base, patch);
    defaults::service(&mut service, true);
    service
}

/// The same, with `svclb-policy/*` annotations.
pub fn annotated(service: Value, annotations: &[(&str, &str)]) -> Value {
    let annotations: Value =
        annotations.iter().map(|(key, value)| (format!("svclb-policy/{key}"), *value)).collect();
    merged(service, json!({"metadata": {"annotations": annotations}}))
}

/// What admission sees when this k3s applies the Service's DaemonSet.
pub fn applied_by(
    flavor: &Flavor,
    service: &Value,
    stored: Option<&Value>,
    shuffle: usize,
) -> Value {
    let wanted = k3s_daemon_set::for_service(
        &Service::new(service.clone()).unwrap(),
        flavor,
        false,
        shuffle,
    )
    .unwrap();
    let mut object = k3s_apply::over(stored, wanted);
    defaults::daemon_set(&mut object);
    object
}

pub fn applied(service: &Value, stored: Option<&Value>) -> Value {
    applied_by(&Flavor::default(), service, stored, 0)
}

pub fn request(object: &Value, old: Option<&Value>) -> Value {
    let group = if object["kind"] == "DaemonSet" { "apps" } else { "" };
    json!({
        "uid": "1",
        "kind": {"group": group, "version": "v1", "kind": object["kind"]},
        "name": object["metadata"]["name"],
        "namespace": object["metadata"]["namespace"],
        "operation": if old.is_some() { "UPDATE" } else { "CREATE" },
        "userInfo": {"username": K3S},
        "object": object,
        "oldObject": old,
    })
}

/// Reviews a request with the built module, and checks that the linked-in policy agrees.
/// Without a cluster, lookups fail.
pub fn review(settings: &Value, request: &Value, cluster: Option<&[Value]>) -> AdmissionResponse {
    let lookups: Arc<dyn Lookups> = match cluster {
        Some(objects) => Arc::new(Objects(objects.to_vec())),
        None => Arc::new(NoAccess),
    };
    let response = policy(settings).review(request, lookups.clone());
    assert_eq!(
        response,
        Policy::new(Arc::new(Linked), settings.clone()).unwrap().review(request, lookups)
    );
    response
}

/// The object that an accepted request leaves, and the warnings.
pub fn admit_request(
    settings: &Value,
    request: &Value,
    cluster: Option<&[Value]>,
) -> (Value, Vec<String>) {
    let response = review(settings, request, cluster);
    assert!(response.allowed, "{}", response.message());
    (response.patched(request["object"].clone()).unwrap(), response.warnings().to_vec())
}

/// A DaemonSet after admission, with the lookup finding `service` or failing.
pub fn admit(settings: &Value, object: &Value, service: Option<&Value>) -> Value {
    admit_request(settings, &request(object, None), service.map(std::slice::from_ref)).0
}

/// The DaemonSet that is stored for a new Service.
pub fn created(settings: &Value, service: &Value) -> Value {
    admit(settings, &applied(service, None), Some(service))
}

pub fn pod_spec(daemon_set: &Value) -> &Value {
    &daemon_set["spec"]["template"]["spec"]
}

pub fn data_plane(daemon_set: &Value) -> &str {
    daemon_set["spec"]["template"]["metadata"]["labels"]["svclb-policy/data-plane"]
        .as_str()
        .unwrap_or("none")
}

pub fn config<'a>(daemon_set: &'a Value, container: &str) -> &'a str {
    daemon_set["spec"]["template"]["metadata"]["annotations"]
        [format!("svclb-policy/config-{container}")]
    .as_str()
    .unwrap()
}

pub fn images(daemon_set: &Value) -> Vec<&str> {
    let containers = pod_spec(daemon_set)["containers"].as_array().unwrap();
    containers.iter().map(|it| it["image"].as_str().unwrap()).collect()
}

#[track_caller]
pub fn assert_same(expected: &Value, found: &Value) {
    assert!(expected == found, "{:#}", json_patch::diff(expected, found));
}

#[track_caller]
pub fn assert_mentions(text: impl AsRef<str>, parts: &[&str]) {
    for part in parts {
        assert!(text.as_ref().contains(part), "{part:?} is not in:\n{}", text.as_ref());
    }
}
