//! Two yardsticks for the benchmark. Without features this module accepts everything. With
//! `typed` it strips NET_ADMIN through a typed `DaemonSet`, as SDK policies usually do.

use kubewarden_policy_sdk::wapc_guest::{CallResult, register_function};
use kubewarden_policy_sdk::{accept_request, protocol_version_guest};

/// Called by the host on every fresh instance.
#[cfg_attr(target_arch = "wasm32", allow(unsafe_code), unsafe(no_mangle))]
pub extern "C" fn wapc_init() {
    register_function("validate", validate);
    register_function("validate_settings", |_| Ok(br#"{"valid":true}"#.to_vec()));
    register_function("protocol_version", protocol_version_guest);
}

#[cfg(not(feature = "typed"))]
fn validate(_payload: &[u8]) -> CallResult {
    accept_request()
}

#[cfg(feature = "typed")]
fn validate(payload: &[u8]) -> CallResult {
    use k8s_openapi::api::apps::v1::DaemonSet;
    use kubewarden_policy_sdk::{mutate_request, request::ValidationRequest};

    let request = ValidationRequest::<serde_json::Value>::new(payload)?.request;
    if request.kind.kind != "DaemonSet" {
        return accept_request();
    }
    let mut daemon_set: DaemonSet = serde_json::from_value(request.object)?;
    let pod = daemon_set.spec.as_mut().and_then(|spec| spec.template.spec.as_mut());
    for container in pod.into_iter().flat_map(|pod| &mut pod.containers) {
        let context = container.security_context.as_mut();
        if let Some(added) = context.and_then(|it| it.capabilities.as_mut()?.add.as_mut()) {
            added.retain(|capability| capability != "NET_ADMIN");
        }
    }
    mutate_request(serde_json::to_value(daemon_set)?)
}
