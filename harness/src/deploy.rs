//! The objects of `deploy/`. The model and `svclb install` both start from these, so neither can
//! differ from what users apply.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use svclb_policy::pools::Pools;

/// The policy that takes the DaemonSets. Where the two differ, its spec counts.
pub const POLICY: &str = "svclb-policy";
/// The policy that takes the Services.
pub const SERVICES_POLICY: &str = "svclb-policy-services";

/// The Service through which the cluster serves the module to itself.
pub const MODULE: &str = "svclb-module";
/// Its port.
pub const MODULE_PORT: u16 = 5000;

/// The label on each object that goes with the policies.
pub const PART_OF: (&str, &str) = ("app.kubernetes.io/part-of", POLICY);
/// The label that names its [`Part`].
pub const COMPONENT: &str = "app.kubernetes.io/component";
/// The API group of roles.
pub const RBAC: &str = "rbac.authorization.k8s.io";

/// What such an object is for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Part {
    Latch,
    /// It installs Kubewarden, which an uninstall leaves.
    Kubewarden,
    /// It serves the module.
    Module,
    /// Our PolicyServer, and its account.
    Server,
    /// `svclb-node` needs it.
    Node,
}

impl Part {
    pub fn labels(self) -> Value {
        json!({PART_OF.0: PART_OF.1, COMPONENT: self})
    }

    pub fn selector(self) -> String {
        let name = json!(self);
        format!("{}={},{COMPONENT}={}", PART_OF.0, PART_OF.1, name.as_str().unwrap_or_default())
    }

    pub fn metadata(self, namespace: Option<&str>, name: &str) -> Value {
        let mut metadata = json!({"name": name, "labels": self.labels()});
        json_patch::merge(&mut metadata, &json!({"namespace": namespace}));
        metadata
    }
}

fn parse(yaml: &str) -> Value {
    serde_saphyr::from_str(yaml).expect("the tests read deploy/")
}

/// The two policies of `policy.yaml`.
pub fn policies() -> Vec<Value> {
    parse(svclb_policy::POLICIES)["items"].as_array().cloned().unwrap_or_default()
}

/// Whether the settings grant any address.
pub fn needs_latch(settings: &Value) -> bool {
    Pools::from_settings(&settings.to_string()).is_ok_and(|pools| pools.iter().next().is_some())
        || settings["addressCidrs"].as_array().is_some_and(|it| !it.is_empty())
}

/// The objects of `latch.yaml`, for a policy with these settings.
pub fn latch(settings: &Value) -> Vec<Value> {
    let exclude = settings["exclude"].as_array().cloned().unwrap_or_default();
    let mut objects = parse(svclb_policy::LATCH)["items"].as_array().cloned().unwrap_or_default();
    let variables = objects.iter_mut().filter_map(|it| it.pointer_mut("/spec/variables"));
    for variable in variables.filter_map(Value::as_array_mut).flatten() {
        if variable["name"] == "exclude" {
            // A list of strings in JSON is one in CEL too.
            variable["expression"] = Value::from(exclude.clone()).to_string().into();
        }
    }
    objects
}

/// The one of `single.yaml`, which takes every write.
pub fn single() -> Value {
    parse(svclb_policy::MANIFEST)
}
