//! Kubewarden's controller and policy-server: whether they run, and with which policies.
//!
//! A policy's conditions cannot tell, since they stay true after a change until the controller has
//! looked. So this follows what the controller does. It writes all policies of a PolicyServer into
//! one ConfigMap, and starts new pods that are labelled with that ConfigMap's version. Those pull
//! every module before they are Ready. The old pods answer until they have exited, and only then
//! does the controller write the webhooks.

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{ConfigMap, LocalObjectReference, Pod, Toleration};
use serde_json::{Map, Value, json};

use super::nodes::{self, Unusable};
use super::pods;
use super::policies::Policies;
use crate::deploy::{POLICY, SERVICES_POLICY};
use crate::live::session::{Failure, Progress, Refusal, Result, Session, unless_gone};
use crate::live::site::{
    ClusterAdmissionPolicy, PolicyServer, PolicySpec, Resource, default_server,
};
use crate::objects::{Key, Typed};

const CONTROLLER: &str =
    "app.kubernetes.io/part-of=kubewarden,app.kubernetes.io/component=controller";
const SERVER_LABEL: &str = "kubewarden/policy-server";
const VERSION_LABEL: &str = "kubewarden/config-version";

const REGISTRY_ADVICE: &str = "policy-server pulls the module itself. Check --registry, and \
    the values of Kubewarden's Helm chart: policyServer.imagePullSecret for a login, \
    policyServer.sourceAuthorities for a private CA, policyServer.insecureSources for plain HTTP";
const IN_CLUSTER_ADVICE: &str = "policy-server pulls the module from the Service svclb-module \
    beside it. Check the cluster's DNS, and any NetworkPolicy in that namespace";

/// What our own pods take over from Kubewarden's, so that they can run wherever those do.
#[derive(Default)]
pub struct Installation {
    pub namespace: String,
    /// policy-server's.
    pub image: String,
    pub tolerations: Vec<Toleration>,
    pub pull_secrets: Vec<LocalObjectReference>,
}

impl Installation {
    /// The PolicyServer named `own` is no guide, since it must follow an upgrade of Kubewarden.
    pub fn read(session: &mut Session<'_>, own: &str) -> Result<Self> {
        let controllers = session.list::<Deployment>("", CONTROLLER)?;
        let controller = controllers.first().ok_or(Refusal::NoController)?;
        let pod = controller.spec.clone().and_then(|it| it.template.spec).unwrap_or_default();
        let servers = session.list::<PolicyServer>("", "")?;
        let other = servers.iter().filter(|it| it.name() != own);
        let other = other.max_by_key(|it| it.name() == default_server());
        let beside = |image: &String| {
            let (repository, tag) = image.rsplit_once("controller:")?;
            let repository = repository.strip_suffix("kubewarden-").unwrap_or(repository);
            Some(format!("{repository}policy-server:{}", tag.split('@').next()?))
        };
        let image = other.and_then(|it| it.json["spec"]["image"].as_str()).map(String::from);
        let image =
            image.or_else(|| pod.containers.iter().flat_map(|it| &it.image).find_map(beside));
        Ok(Self {
            namespace: controller.key().namespace,
            image: image.ok_or(Refusal::NoImage)?,
            tolerations: pod.tolerations.unwrap_or_default(),
            pull_secrets: pod.image_pull_secrets.unwrap_or_default(),
        })
    }
}

pub fn controller_pods(session: &mut Session<'_>) -> Result<Vec<Typed<Pod>>> {
    session.list("", CONTROLLER)
}

pub fn has_controller(session: &mut Session<'_>) -> Result<bool> {
    Ok(controller_pods(session)?.iter().any(|pod| pods::is_ready(pod)))
}

/// The chart keeps its CRDs when it is uninstalled, so they prove nothing.
pub fn is_missing(session: &mut Session<'_>) -> Result<bool> {
    Ok(controller_pods(session)?.is_empty()
        && session.list::<Deployment>("", CONTROLLER)?.is_empty())
}

/// Uninstalling the chart leaves the policies stored, with no webhook, finalizer or controller.
pub fn is_uninstalled(session: &mut Session<'_>, policies: &Policies) -> Result<bool> {
    Ok(!policies.have_finalizers() && !has_controller(session)?)
}

/// Refuses unless a policy that is written for this PolicyServer can come into force. One that
/// `is_ours` is made or mended by this run.
pub fn ensure_ready(
    session: &mut Session<'_>,
    name: &str,
    is_ours: bool,
    installed: &Policies,
) -> Result<()> {
    if !has_controller(session)? {
        return Err(Refusal::NoController.into());
    }
    let servers = unless_gone(session.list::<PolicyServer>("", ""))?.ok_or(Refusal::NoCrds)?;
    let found: Vec<String> =
        servers.iter().filter(|it| !it.is_leaving()).map(|it| it.name().to_owned()).collect();
    if !is_ours && !found.iter().any(|server| server == name) {
        return Err(Refusal::NoPolicyServer { wanted: name.into(), found }.into());
    }
    let server = Server::read(session, name)?;
    // With our policy there, that may be the cause, and this run the cure.
    if let Some(pod) = server.failing().filter(|_| installed.is_empty() && !is_ours) {
        return Err(Refusal::PolicyServerFails(pods::describe(session, pod)).into());
    }
    server.leftover.map_or(Ok(()), |pod| Err(Refusal::LeftoverPod(pod).into()))
}

/// What to say of a pod of policy-server that will neither run again nor go away.
fn leftover(pod: &Typed<Pod>, is_on_a_dead_node: bool) -> Option<String> {
    let (state, flag) = match is_on_a_dead_node {
        true => ("is on a node that is not Ready", " --force"),
        false if pods::has_finished(pod) && !pod.is_leaving() => ("has finished", ""),
        false => return None,
    };
    let Key { namespace, name } = pod.key();
    Some(format!(
        "policy-server's pod {namespace}/{name} {state}, and Kubewarden activates no policy while \
         it is there: run kubectl -n {namespace} delete pod {name}{flag}"
    ))
}

/// How far the stored policies are from being in force. The worst comes first.
pub enum Standing {
    /// The pod that has them does not start, and the others would not after a restart.
    Failing(Failure),
    /// policy-server is not Ready with them yet.
    Loading(String),
    /// It is, but an old pod is still there, or the webhooks may not be written.
    Settling(String),
    InForce,
}

impl Standing {
    pub fn of(session: &mut Session<'_>, policies: &Policies) -> Result<Self> {
        let PolicySpec { module, policy_server: name, .. } =
            &policies.main().ok_or(Failure::PolicyGone)?.spec;
        let server = Server::read(session, name)?;
        let mut own = policies.iter().filter(|policy| policy.spec.policy_server == *name);
        let pods = || server.current.iter();
        Ok(if !own.all(|policy| server.has(policy)) {
            Self::Loading(format!("PolicyServer {name} has not been given the policy yet"))
        } else if let Some(pod) = server.failing() {
            let account = pods::describe(session, pod);
            let advice =
                policies.in_cluster_digest().map_or(REGISTRY_ADVICE, |_| IN_CLUSTER_ADVICE);
            Self::Failing(Failure::PolicyServer { module: module.clone(), account, advice })
        } else if let Some(cause) = pods().find_map(|pod| pods::unschedulable(pod)) {
            Self::Loading(format!("policy-server's new pod finds no node: {cause}"))
        } else if server.current.is_empty() || !pods().all(|pod| pods::is_ready(pod)) {
            Self::Loading("policy-server is not Ready with the policy yet".into())
        } else if let Some(leftover) = server.leftover {
            Self::Settling(leftover)
        } else if server.has_replaced_pods {
            Self::Settling("policy-server's old pod has not exited yet, which takes 30 s".into())
        } else if !policies.iter().all(is_active) {
            Self::Settling("Kubewarden has not made the policy active yet".into())
        } else {
            Self::InForce
        })
    }
}

/// Whether the controller has written its webhook. After a change, this stays true of the earlier
/// spec until the controller has looked.
fn is_active(policy: &Typed<ClusterAdmissionPolicy>) -> bool {
    let conditions = || policy.json["status"]["conditions"].as_array().into_iter().flatten();
    let holds = |name: &str| conditions().any(|it| it["type"] == name && it["status"] == "True");
    holds("PolicyActive") && holds("PolicyUniquelyReachable")
}

/// Waits until only pods with the stored policies answer.
pub fn await_in_force(session: &mut Session<'_>) -> Result<()> {
    session.wait(|session| {
        let policies = Policies::read(session)?;
        Ok(match Standing::of(session, &policies)? {
            Standing::Failing(failure) => return Err(failure.into()),
            Standing::Loading(missing) | Standing::Settling(missing) => Progress::Waiting(missing),
            Standing::InForce => Progress::Done(()),
        })
    })
}

/// Removes the policies, and waits until policy-server no longer needs their module to start.
pub fn remove_policies(session: &mut Session<'_>) -> Result<()> {
    let policies = Policies::read(session)?;
    Policies::default().apply(session)?;
    if policies.is_empty() || is_uninstalled(session, &policies)? {
        return Ok(());
    }
    session.wait(|session| {
        let configs = session.list::<ConfigMap>("", SERVER_LABEL)?;
        let mut all = configs.iter().flat_map(|config| entries(config));
        let remains = all.any(|entry| is_of(&entry, POLICY) || is_of(&entry, SERVICES_POLICY));
        Ok(Progress::missing(remains.then(|| "policy-server is still set to load it".into())))
    })
}

/// The policies in a ConfigMap, without their keys: those differ from one release to the next.
fn entries(config: &ConfigMap) -> Vec<Value> {
    // Despite its name, the file is JSON.
    let text = config.data.as_ref().and_then(|data| data.get("policies.yml"));
    let all: Option<Map<_, _>> = text.and_then(|text| serde_json::from_str(text).ok());
    all.into_iter().flat_map(Map::into_values).collect()
}

/// A policy in a namespace may have the same name, and so may a group, which has no module.
fn is_of(entry: &Value, policy: &str) -> bool {
    entry["namespacedName"] == json!({"Namespace": "", "Name": policy})
        && entry["module"].is_string()
}

/// One PolicyServer at one moment.
#[derive(Default)]
struct Server {
    entries: Vec<Value>,
    /// The pods that run the ConfigMap as it is now.
    current: Vec<Typed<Pod>>,
    /// Whether there are others, which are on their way out.
    has_replaced_pods: bool,
    leftover: Option<String>,
}

impl Server {
    fn read(session: &mut Session<'_>, name: &str) -> Result<Self> {
        let selector = format!("{SERVER_LABEL}={name}");
        let configs = session.list::<ConfigMap>("", &selector)?;
        let config = configs.iter().find(|it| it.name() == format!("policy-server-{name}"));
        let Some(config) = config else { return Ok(Self::default()) };
        let mut server = Self { entries: entries(config), ..Self::default() };
        let version = config.metadata.resource_version.as_deref();
        let unusable = nodes::unusable(session)?;
        for pod in session.list::<Pod>(&config.key().namespace, &selector)? {
            let is_on_a_dead_node = unusable.get(pods::node(&pod)) == Some(&Unusable::NotReady);
            if let Some(leftover) = leftover(&pod, is_on_a_dead_node) {
                server.leftover = Some(leftover);
            } else if pod.label(VERSION_LABEL) == version && !pod.is_leaving() {
                server.current.push(pod);
            } else {
                server.has_replaced_pods = true;
            }
        }
        Ok(server)
    }

    fn failing(&self) -> Option<&Typed<Pod>> {
        self.current.iter().find(|pod| pods::trouble(pod).is_some())
    }

    /// To Kubewarden, no settings and empty ones are the same.
    fn has(&self, policy: &ClusterAdmissionPolicy) -> bool {
        let settings = |it: &Value| it.as_object().cloned().unwrap_or_default();
        self.entries.iter().filter(|entry| is_of(entry, policy.name())).any(|entry| {
            entry["module"] == policy.spec.module
                && (entry["policyMode"] == "monitor") == policy.spec.only_monitors()
                && settings(&entry["settings"]) == settings(&policy.spec.settings)
        })
    }
}
