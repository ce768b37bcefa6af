//! Which writes the latch refuses. Like the webhooks, it is read from the objects that users install.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context as _, Result, anyhow};
use cel::{Context, Env, Program};
use k8s_openapi::api::admissionregistration::v1::{
    RuleWithOperations, ValidatingAdmissionPolicySpec,
};
use serde::Deserialize;
use serde_json::Value;

use super::webhook::{context, covers};

/// ValidatingAdmissionPolicies, as the API server runs them.
#[derive(Clone, Default)]
pub struct Latch(Vec<Arc<Check>>);

struct Check {
    spec: Value,
    environment: Arc<Env>,
    rules: Vec<RuleWithOperations>,
    conditions: Vec<Program>,
    variables: Vec<(String, Program)>,
    /// Each with its message.
    validations: Vec<(String, Program)>,
}

impl Latch {
    /// The policies among `objects` that a binding among them names. Compiling is slow, so those
    /// that have not changed are kept.
    pub fn changed_to(&self, objects: &[Value]) -> Result<Self> {
        let is_bound = |policy: &&Value| {
            policy["kind"] == "ValidatingAdmissionPolicy"
                && objects.iter().any(|it| it["spec"]["policyName"] == policy["metadata"]["name"])
        };
        let check = |policy: &Value| match self.0.iter().find(|it| it.spec == policy["spec"]) {
            Some(kept) => Ok(Arc::clone(kept)),
            None => Check::of(&policy["spec"]).map(Arc::new),
        };
        objects.iter().filter(is_bound).map(check).collect::<Result<_>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Why it refuses this request. An expression that fails is a refusal.
    pub fn objection(&self, request: &Value) -> Option<String> {
        let objection = |check: &Arc<Check>| check.objection(request).transpose();
        Some(self.0.iter().find_map(objection)?.unwrap_or_else(|error| error.to_string()))
    }
}

impl Check {
    fn of(json: &Value) -> Result<Self> {
        let (spec, environment) =
            (ValidatingAdmissionPolicySpec::deserialize(json)?, Env::stdlib());
        let compile = |text: &str| environment.compile(text).map_err(|error| anyhow!("{error}"));
        let conditions = spec.match_conditions.iter().flatten().map(|it| compile(&it.expression));
        let variables = spec.variables.iter().flatten();
        let variables = variables.map(|it| Ok((it.name.clone(), compile(&it.expression)?)));
        let validations = spec.validations.iter().flatten();
        let validations = validations
            .map(|it| Ok((it.message.clone().unwrap_or_default(), compile(&it.expression)?)));
        Ok(Self {
            spec: json.clone(),
            rules: Vec::deserialize(&json["matchConstraints"]["resourceRules"])?,
            conditions: conditions.collect::<Result<_>>()?,
            variables: variables.collect::<Result<_>>()?,
            validations: validations.collect::<Result<_>>()?,
            environment: Arc::new(environment),
        })
    }

    fn objection(&self, request: &Value) -> Result<Option<String>> {
        if !self.rules.iter().any(|rule| covers(rule, request)) {
            return Ok(None);
        }
        let run = |program: &Program, context: &Context<'_, '_>| {
            program.execute(context).map_err(|error| anyhow!("{error}"))
        };
        let mut context = context(&self.environment, request)?;
        for condition in &self.conditions {
            if run(condition, &context)? != true.into() {
                return Ok(None);
            }
        }
        let mut variables = HashMap::new();
        for (name, program) in &self.variables {
            variables.insert(name.clone(), run(program, &context).with_context(|| name.clone())?);
            context.add_variable_from_value("variables", variables.clone());
        }
        for (message, program) in &self.validations {
            if run(program, &context)? != true.into() {
                return Ok(Some(message.clone()));
            }
        }
        Ok(None)
    }
}
