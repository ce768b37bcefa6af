//! Which requests reach the policy. This is read from the ClusterAdmissionPolicy that users
//! install, match condition included, so the model and the cluster cannot differ.

use std::sync::{Arc, LazyLock};

use anyhow::{Result, anyhow};
use cel::{Context, Env, Program};
use k8s_openapi::api::admissionregistration::v1::{MatchCondition, RuleWithOperations};
use serde::Deserialize;
use serde_json::Value;

/// A ClusterAdmissionPolicy, as far as the API server sees it.
pub struct Registration {
    spec: Spec,
    environment: Arc<Env>,
    conditions: Vec<Program>,
}

#[derive(Deserialize)]
struct Manifest {
    spec: Spec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Spec {
    rules: Vec<RuleWithOperations>,
    match_conditions: Vec<MatchCondition>,
    failure_policy: String,
    context_aware_resources: Vec<Value>,
}

impl Registration {
    /// The one in `deploy/policy.yaml`.
    pub fn deployed() -> &'static Self {
        static DEPLOYED: LazyLock<Registration> = LazyLock::new(|| {
            Registration::parse(svclb_policy::MANIFEST).expect("the tests read deploy/policy.yaml")
        });
        &DEPLOYED
    }

    fn parse(yaml: &str) -> Result<Self> {
        let Manifest { spec } = serde_saphyr::from_str(yaml)?;
        let environment = Arc::new(Env::stdlib());
        let compile = |condition: &MatchCondition| {
            environment.compile(&condition.expression).map_err(|error| anyhow!("{error}"))
        };
        let conditions = spec.match_conditions.iter().map(compile).collect::<Result<_>>()?;
        Ok(Self { spec, environment, conditions })
    }

    /// Whether the API server would send this AdmissionRequest to the policy. A condition that
    /// cannot be evaluated counts as an outage would.
    pub fn matches(&self, request: &Value) -> bool {
        self.evaluate(request).unwrap_or_else(|_| self.fails_closed())
    }

    /// As [`Self::matches`], but a condition that cannot be evaluated is an error.
    pub fn evaluate(&self, request: &Value) -> Result<bool> {
        if !self.spec.rules.iter().any(|rule| covers(rule, request)) {
            return Ok(false);
        }
        let is_object = |key: &str| key == "object" || key == "oldObject";
        let header: serde_json::Map<_, _> = request
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| !is_object(key))
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        let mut context = Context::with_env(Arc::clone(&self.environment));
        context.add_variable("request", header)?;
        context.add_variable("object", &request["object"])?;
        context.add_variable("oldObject", &request["oldObject"])?;
        for condition in &self.conditions {
            if condition.execute(&context).map_err(|error| anyhow!("{error}"))? != true.into() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether an outage of policy-server refuses writes.
    pub fn fails_closed(&self) -> bool {
        self.spec.failure_policy == "Fail"
    }

    /// Whether the policy may look up this kind.
    pub fn grants(&self, kind: &str) -> bool {
        self.spec.context_aware_resources.iter().any(|resource| resource["kind"] == kind)
    }
}

fn covers(rule: &RuleWithOperations, request: &Value) -> bool {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let has = |list: &Option<Vec<String>>, wanted: String| {
        list.iter().flatten().any(|item| *item == wanted)
    };
    let resource = &request["resource"];
    let sub_resource =
        request["subResource"].as_str().map(|name| format!("/{name}")).unwrap_or_default();
    has(&rule.api_groups, text(&resource["group"]))
        && has(&rule.api_versions, text(&resource["version"]))
        && has(&rule.resources, text(&resource["resource"]) + &sub_resource)
        && has(&rule.operations, text(&request["operation"]))
}
