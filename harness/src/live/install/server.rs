//! Our own PolicyServer. On a shared one, another policy's bad module would keep ours from starting.

use serde_json::json;

use super::module;
use crate::deploy::{POLICY, Part, RBAC};
use crate::live::session::Result;
use crate::live::site::Kind;
use crate::live::state::Fixtures;
use crate::live::state::kubewarden::Installation;

/// Also of its account and its role.
pub const NAME: &str = POLICY;

pub fn fixtures(kubewarden: &Installation) -> Result<Fixtures> {
    let Installation { namespace, image, tolerations, pull_secrets } = kubewarden;
    let (metadata, rbac) = (Part::Server.metadata(None, NAME), format!("{RBAC}/v1"));
    let account = json!({
        "apiVersion": "v1",
        "kind": "ServiceAccount",
        "metadata": Part::Server.metadata(Some(namespace), NAME),
        "imagePullSecrets": pull_secrets,
    });
    let lookups = json!({"apiGroups": [""], "resources": ["services", "pods"], "verbs": ["get", "list", "watch"]});
    let role = json!({"apiVersion": rbac, "kind": "ClusterRole", "metadata": metadata, "rules": [lookups]});
    let binding = json!({
        "apiVersion": rbac,
        "kind": "ClusterRoleBinding",
        "metadata": metadata,
        "roleRef": {"apiGroup": RBAC, "kind": "ClusterRole", "name": NAME},
        "subjects": [{"kind": "ServiceAccount", "namespace": namespace, "name": NAME}],
    });
    let server = json!({
        "apiVersion": Kind::PolicyServer.resource().0,
        "kind": "PolicyServer",
        "metadata": metadata,
        "spec": {
            "image": image,
            "replicas": 1,
            "serviceAccountName": NAME,
            // Plain HTTP is safe here, since the policies name the module by its digest.
            "insecureSources": [module::host(namespace)],
            "requests": {"cpu": "10m", "memory": "128Mi"},
            "priorityClassName": "system-cluster-critical",
            "tolerations": tolerations,
            // No signature is checked. Without this, each start would wait for Sigstore's servers.
            "env": [{"name": "KUBEWARDEN_SIGSTORE_TRUST_CONFIG_PATH", "value": "/none"}],
        },
    });
    Fixtures::new([account, role, binding, server])
}
