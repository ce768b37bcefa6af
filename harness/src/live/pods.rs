//! What a pod's status says.

use serde_json::Value;

use super::session::{Session, holds, items, key_of, text};

/// Waiting for one of these passes by itself.
const STARTING: [&str; 2] = ["ContainerCreating", "PodInitializing"];

/// Its node or, while it is Pending, the one that its DaemonSet made it for.
pub fn node(pod: &Value) -> &str {
    let required =
        &pod["spec"]["affinity"]["nodeAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"];
    let meant = &required["nodeSelectorTerms"][0]["matchFields"][0]["values"][0];
    pod["spec"]["nodeName"].as_str().unwrap_or(text(meant))
}

pub fn is_leaving(pod: &Value) -> bool {
    !pod["metadata"]["deletionTimestamp"].is_null()
}

pub fn is_ready(pod: &Value) -> bool {
    holds(pod, "Ready") && !is_leaving(pod)
}

/// Why the scheduler finds no place for it.
pub fn unschedulable(pod: &Value) -> Option<&str> {
    let conditions = items(&pod["status"]["conditions"]);
    conditions.iter().find(|it| it["reason"] == "Unschedulable").map(|it| text(&it["message"]))
}

/// The first container that has gone wrong, and how.
pub fn trouble(pod: &Value) -> Option<(&str, String)> {
    if holds(pod, "Ready") {
        return None;
    }
    items(&pod["status"]["containerStatuses"]).iter().find_map(|status| {
        let (waiting, ended) = (&status["state"]["waiting"], &status["state"]["terminated"]);
        let how = match waiting["reason"].as_str() {
            Some(reason) if !STARTING.contains(&reason) => {
                format!("{reason} {}", text(&waiting["message"]))
            }
            _ if ended.is_object() => format!("exited with status {}", ended["exitCode"]),
            _ => return None,
        };
        Some((text(&status["name"]), how.trim_end().to_owned()))
    })
}

/// Its state, and the last log lines of the container that has gone wrong.
pub fn describe(session: &mut Session<'_>, pod: &Value) -> String {
    let (key, node) = (key_of(pod), node(pod));
    let Some((container, how)) = trouble(pod) else {
        return format!(
            "pod {key} on {node} is not Ready: {}",
            unschedulable(pod).unwrap_or("it is starting")
        );
    };
    let log = session.site.log(&key, container).unwrap_or_default();
    let lines: String = log.lines().map(|line| format!("\n    {line}")).collect();
    let log = if lines.is_empty() {
        "It has logged nothing.".into()
    } else {
        format!("Its log ends:{lines}")
    };
    format!("pod {key} on {node}, container {container}: {how}\n  {log}")
}
