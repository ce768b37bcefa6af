//! What a pod's status says, and the pod that svclb makes for its own ends.

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use serde_json::{Value, json};

use crate::live::session::Session;
use crate::live::site::Resource;
use crate::objects::Typed;

/// Waiting for one of these passes by itself.
const STARTING: [&str; 2] = ["ContainerCreating", "PodInitializing"];
/// The kubelet has tried again by the time that it reports the first of these.
pub const CANNOT_PULL: [&str; 3] = ["ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull"];
/// On a fresh cluster, a pod's first attempts may come before DNS is up.
const MOST_RESTARTS: i32 = 3;

/// The spec of a pod that only needs its images, so that other policies let it through.
pub fn harmless<'a>(images: impl IntoIterator<Item = &'a str>) -> Value {
    let context = json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
    // The pause image has no such program, which does as well.
    let container = |(index, image)| json!({"name": format!("image{index}"), "image": image, "imagePullPolicy": "IfNotPresent", "command": ["true"], "securityContext": context});
    json!({
        "automountServiceAccountToken": false,
        "securityContext": {"runAsNonRoot": true, "runAsUser": 65534, "seccompProfile": {"type": "RuntimeDefault"}},
        "containers": images.into_iter().enumerate().map(container).collect::<Value>(),
    })
}

/// Its node or, while it is Pending, the one that its DaemonSet made it for.
pub fn node(pod: &Typed<Pod>) -> &str {
    const MEANT: &str = "/spec/affinity/nodeAffinity/requiredDuringSchedulingIgnoredDuringExecution\
        /nodeSelectorTerms/0/matchFields/0/values/0";
    ["/spec/nodeName", MEANT].iter().find_map(|it| pod.json.pointer(it)?.as_str()).unwrap_or("")
}

fn conditions(pod: &Pod) -> impl Iterator<Item = &PodCondition> {
    pod.status.iter().flat_map(|status| status.conditions.iter().flatten())
}

pub fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten())
}

pub fn is_ready(pod: &Pod) -> bool {
    !pod.is_leaving() && conditions(pod).any(|it| it.type_ == "Ready" && it.status == "True")
}

/// Whether it is Completed or Evicted, and so will never run again.
pub fn has_finished(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
    matches!(phase, Some("Succeeded" | "Failed"))
}

/// Why the scheduler finds no place for it.
pub fn unschedulable(pod: &Pod) -> Option<&str> {
    let condition = conditions(pod).find(|it| it.reason.as_deref() == Some("Unschedulable"))?;
    Some(condition.message.as_deref().unwrap_or_default())
}

/// A container that has gone wrong, and how. A pod that is being deleted has none.
pub fn trouble(pod: &Pod) -> Option<(&str, String)> {
    if is_ready(pod) || pod.is_leaving() {
        return None;
    }
    containers(pod).find_map(|status| {
        let state = status.state.as_ref()?;
        let how = match (&state.waiting, &state.terminated) {
            (Some(waiting), _) => {
                let reason = waiting.reason.as_deref().filter(|it| !STARTING.contains(it))?;
                format!("{reason} {}", waiting.message.as_deref().unwrap_or_default())
            }
            (_, ended) => format!("exited with status {}", ended.as_ref()?.exit_code),
        };
        Some((status.name.as_str(), how.trim_end().to_owned()))
    })
}

/// Whether it cannot get its image or keeps failing, so that waiting is unlikely to help.
pub fn has_given_up(pod: &Pod) -> bool {
    let keeps_failing = containers(pod).any(|it| it.restart_count >= MOST_RESTARTS);
    let lacks_its_image = |how: &str| CANNOT_PULL.iter().any(|reason| how.starts_with(reason));
    !has_finished(pod)
        && trouble(pod).is_some_and(|(_, how)| keeps_failing || lacks_its_image(&how))
}

/// Its state, and the last log lines of the container that has gone wrong.
pub fn describe(session: &mut Session<'_>, pod: &Typed<Pod>) -> String {
    let (key, node) = (pod.key(), node(pod));
    let Some((container, how)) = trouble(pod) else {
        let why = unschedulable(pod).unwrap_or("it is starting");
        return format!("pod {key} on {node} is not Ready: {why}");
    };
    let log = session.site.log(&key, container).unwrap_or_default();
    let lines: String = log.lines().map(|line| format!("\n    {line}")).collect();
    let log = if lines.is_empty() { "It has logged nothing." } else { "Its log ends:" };
    format!("pod {key} on {node}, container {container}: {how}\n  {log}{lines}")
}
