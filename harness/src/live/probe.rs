//! Whether these very settings are in force. The module answers a dry run with what it runs under.

use std::sync::Arc;

use anyhow::{Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};

use super::pods;
use super::policies::Installed;
use super::session::{Progress, Session, holds, key_of, text};
use super::site::{ApiError, Kind, Write};
use crate::host::{NoAccess, Policy};

const NAME: &str = "svclb-policy-probe";
const POLICY_SERVERS: &str = "kubewarden/policy-server";
const REGISTRY_HINT: &str = "policy-server pulls the module itself: on its PolicyServer, set \
    imagePullSecret for a login, sourceAuthorities for a private CA, or insecureSources for plain HTTP";

/// What the module says of itself.
#[derive(Deserialize)]
pub struct Answer {
    pub version: String,
    /// A fingerprint.
    pub settings: String,
    pub lookups: bool,
}

impl Answer {
    fn in_object(object: &Value) -> Option<Self> {
        serde_json::from_str(text(&object["metadata"]["annotations"][NAME])).ok()
    }

    /// What this policy would say.
    pub fn of(policy: &Policy) -> Option<Self> {
        let [_, (_, service)] = questions("default");
        let request = json!({"kind": {"kind": "Service"}, "operation": "CREATE", "name": NAME, "dryRun": true, "object": service});
        Self::in_object(&policy.review(&request, Arc::new(NoAccess)).patched(service).ok()?)
    }
}

/// One object for each of the two policies.
fn questions(namespace: &str) -> [(Kind, Value); 2] {
    let labels = json!({"svccontroller.k3s.cattle.io/svcname": NAME});
    let daemon_set = json!({
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {"name": NAME, "namespace": namespace, "labels": labels},
        "spec": {
            "selector": {"matchLabels": labels},
            "template": {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "none", "image": "none"}]}},
        },
    });
    let service = json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"name": NAME, "namespace": namespace},
        "spec": {"type": "LoadBalancer", "allocateLoadBalancerNodePorts": false, "ports": [{"port": 9}]},
    });
    [(Kind::DaemonSet, daemon_set), (Kind::Service, service)]
}

/// `None` where no policy answers, or a release that does not know the question.
pub fn ask(session: &mut Session<'_>, namespace: &str) -> Result<Vec<Option<Answer>>, ApiError> {
    let ask = |(kind, object): (Kind, Value)| {
        let answered = session.site.write(kind, &key_of(&object), Write::DryRun(&object));
        answered.map(|object| Answer::in_object(&object))
    };
    questions(namespace).into_iter().map(ask).collect()
}

/// Waits until `accepts` takes each answer, and gives whether lookups work.
pub fn await_answers(
    session: &mut Session<'_>,
    namespace: &str,
    accepts: &dyn Fn(Option<&Answer>) -> bool,
) -> Result<bool> {
    let waited = session.wait(|session| {
        let installed = Installed::now(session)?;
        check_policy_server(session, text(&installed.spec()["module"]))?;
        if !installed
            .0
            .iter()
            .all(|it| holds(it, "PolicyActive") && holds(it, "PolicyUniquelyReachable"))
        {
            return Ok(Progress::Waiting("Kubewarden has not made the policy active".into()));
        }
        Ok(match ask(session, namespace) {
            Ok(answers) if answers.iter().all(|it| accepts(it.as_ref())) => {
                Progress::Done(answers.iter().flatten().all(|it| it.lookups))
            }
            Ok(_) => Progress::Waiting(
                "policy-server still answers with another release or other settings".into(),
            ),
            Err(ApiError::Unavailable(_) | ApiError::Unreachable(_)) => {
                Progress::Waiting("policy-server does not answer".into())
            }
            Err(error) => {
                return Err(
                    anyhow::Error::new(error).context("cannot ask the policy with a dry run")
                );
            }
        })
    });
    waited.map_err(|error| match error.downcast_ref::<ApiError>() {
        Some(_) => error,
        None => anyhow::anyhow!("{error:#}\n{REGISTRY_HINT}"),
    })
}

/// A module that cannot be pulled keeps policy-server's new pod from starting.
fn check_policy_server(session: &mut Session<'_>, module: &str) -> Result<()> {
    let module = module.trim_start_matches("registry://");
    let servers = session.list(Kind::Pod, "", POLICY_SERVERS).unwrap_or_default();
    for pod in servers.iter().filter(|pod| pods::trouble(pod).is_some()) {
        let account = pods::describe(session, pod);
        if account.contains(module) {
            bail!("policy-server cannot load {module}: {account}");
        }
    }
    Ok(())
}
