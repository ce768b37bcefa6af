//! What the nodes need in the cluster. They use kube-proxy's credentials, which can already watch
//! Services, EndpointSlices and Nodes, and create Events.

use anyhow::Result;
use base64::prelude::*;
use serde_json::{Value, json};
use svclb_node::{NAMESPACE, SECRET};

use crate::deploy::{Part, RBAC};

/// The Leases have a namespace of their own, because the right to write one is the right to write
/// every Lease beside it.
pub fn objects(pods_namespace: &str, key: &str) -> Vec<Value> {
    let read = ["list", "watch"];
    let own = json!([
        {"apiGroups": [""], "resources": ["secrets"], "resourceNames": [SECRET], "verbs": read},
        {"apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "verbs": ["create", "patch", "delete"]},
    ]);
    let pods = json!([{"apiGroups": [""], "resources": ["pods"], "verbs": read}]);
    let policy = json!([{
        "apiGroups": ["policies.kubewarden.io"],
        "resources": ["clusteradmissionpolicies"],
        "resourceNames": ["svclb-policy"],
        "verbs": read,
    }]);
    let first = [
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": Part::Node.metadata(None, NAMESPACE)}),
        json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": Part::Node.metadata(Some(NAMESPACE), SECRET),
            "stringData": {"key": key},
        }),
    ];
    [first, grant(Some(NAMESPACE), own), grant(Some(pods_namespace), pods), grant(None, policy)]
        .concat()
}

/// The same as the API server stores them, which has a Secret's text in base64.
pub fn stored(pods_namespace: &str, key: &str) -> Vec<Value> {
    let mut objects = objects(pods_namespace, key);
    let encoded = json!({"stringData": null, "data": {"key": BASE64_STANDARD.encode(key)}});
    for secret in objects.iter_mut().filter(|object| object["kind"] == "Secret") {
        json_patch::merge(secret, &encoded);
    }
    objects
}

/// A role and its binding.
fn grant(namespace: Option<&str>, rules: Value) -> [Value; 2] {
    let kind = if namespace.is_some() { "Role" } else { "ClusterRole" };
    let metadata = Part::Node.metadata(namespace, "svclb-node");
    let version = format!("{RBAC}/v1");
    [
        json!({"apiVersion": version, "kind": kind, "metadata": metadata, "rules": rules}),
        json!({
            "apiVersion": version,
            "kind": format!("{kind}Binding"),
            "metadata": metadata,
            "roleRef": {"apiGroup": RBAC, "kind": kind, "name": "svclb-node"},
            "subjects": [{"apiGroup": RBAC, "kind": "User", "name": "system:kube-proxy"}],
        }),
    ]
}

pub fn yaml(objects: &[Value]) -> Result<String> {
    let documents = objects.iter().map(serde_saphyr::to_string);
    Ok(documents.collect::<Result<Vec<_>, _>>()?.join("---\n"))
}
