//! What the nodes need in the cluster. They use kube-proxy's credentials, which can already watch
//! Services, EndpointSlices and Nodes, and create Events.

use anyhow::Result;
use serde_json::{Value, json};
use svclb_node::{NAMESPACE, SECRET};

const RBAC: &str = "rbac.authorization.k8s.io";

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
        json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE}}),
        json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"namespace": NAMESPACE, "name": SECRET},
            "stringData": {"key": key},
        }),
    ];
    [first, grant(Some(NAMESPACE), own), grant(Some(pods_namespace), pods), grant(None, policy)]
        .concat()
}

/// A role and its binding.
fn grant(namespace: Option<&str>, rules: Value) -> [Value; 2] {
    let (kind, metadata) = match namespace {
        Some(namespace) => ("Role", json!({"namespace": namespace, "name": "svclb-node"})),
        None => ("ClusterRole", json!({"name": "svclb-node"})),
    };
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
