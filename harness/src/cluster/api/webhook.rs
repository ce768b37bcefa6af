//! Which requests reach the policy. This is read from the ClusterAdmissionPolicies that users
//! install, match conditions included, so the model and the cluster cannot differ.

use std::sync::{Arc, LazyLock};

use anyhow::{Result, anyhow};
use cel::{Context, Env, Program};
use k8s_openapi::api::admissionregistration::v1::{MatchCondition, RuleWithOperations};
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::deploy;

/// The policy's ClusterAdmissionPolicies, as far as the API server sees them.
pub struct Registration {
    webhooks: Vec<Webhook>,
    environment: Arc<Env>,
}

struct Webhook {
    spec: Spec,
    conditions: Vec<Program>,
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
    /// What `kubectl apply -k deploy` makes.
    pub fn deployed() -> &'static Self {
        static DEPLOYED: LazyLock<Registration> =
            LazyLock::new(|| Registration::of(&deploy::policies()));
        &DEPLOYED
    }

    /// `deploy/single.yaml`.
    pub fn single() -> &'static Self {
        static SINGLE: LazyLock<Registration> =
            LazyLock::new(|| Registration::of(&[deploy::single()]));
        &SINGLE
    }

    fn of(policies: &[Value]) -> Self {
        let environment = Arc::new(Env::stdlib());
        let compile = |condition: &MatchCondition| {
            environment.compile(&condition.expression).map_err(|error| anyhow!("{error}"))
        };
        let webhook = |policy: &Value| -> Result<Webhook> {
            let spec = Spec::deserialize(&policy["spec"])?;
            Ok(Webhook {
                conditions: spec.match_conditions.iter().map(compile).collect::<Result<_>>()?,
                spec,
            })
        };
        let webhooks = policies.iter().map(webhook).collect::<Result<_>>();
        Self { webhooks: webhooks.expect("the tests read deploy/"), environment }
    }

    /// Whether the API server would send this AdmissionRequest to the policy. A condition that
    /// cannot be evaluated counts as an outage would.
    pub fn matches(&self, request: &Value) -> bool {
        self.evaluate(request).unwrap_or_else(|_| self.fails_closed())
    }

    /// As [`Self::matches`], but a condition that cannot be evaluated is an error.
    pub fn evaluate(&self, request: &Value) -> Result<bool> {
        self.any_takes(request, |_| true)
    }

    /// Whether an outage of policy-server refuses this request.
    pub fn waits_for_the_policy(&self, request: &Value) -> bool {
        self.any_takes(request, Webhook::fails_closed).unwrap_or(true)
    }

    /// Whether an outage of policy-server refuses any writes.
    pub fn fails_closed(&self) -> bool {
        self.webhooks.iter().any(Webhook::fails_closed)
    }

    /// Whether the policy may look up this kind.
    pub fn grants(&self, kind: &str) -> bool {
        self.webhooks
            .iter()
            .all(|it| it.spec.context_aware_resources.iter().any(|it| it["kind"] == kind))
    }

    fn any_takes(&self, request: &Value, counts: fn(&Webhook) -> bool) -> Result<bool> {
        let is_candidate =
            |it: &&Webhook| counts(it) && it.spec.rules.iter().any(|rule| covers(rule, request));
        let context = context(&self.environment, request)?;
        for webhook in self.webhooks.iter().filter(is_candidate) {
            let holds = |all: bool, condition: &Program| -> Result<bool> {
                Ok(all
                    && condition.execute(&context).map_err(|error| anyhow!("{error}"))?
                        == true.into())
            };
            if webhook.conditions.iter().try_fold(true, holds)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Webhook {
    fn fails_closed(&self) -> bool {
        self.spec.failure_policy == "Fail"
    }
}

/// What an expression sees of a request.
pub fn context(environment: &Arc<Env>, request: &Value) -> Result<Context<'static, 'static>> {
    let fields = request.as_object().into_iter().flatten();
    let header = fields.filter(|(key, _)| !["object", "oldObject"].contains(&key.as_str()));
    let header: Map<_, _> = header.map(|(key, value)| (key.clone(), value.clone())).collect();
    let mut context = Context::with_env(Arc::clone(environment));
    context.add_variable("request", header)?;
    context.add_variable("object", &request["object"])?;
    context.add_variable("oldObject", &request["oldObject"])?;
    Ok(context)
}

pub fn covers(rule: &RuleWithOperations, request: &Value) -> bool {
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
