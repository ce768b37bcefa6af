//! Which Services could do without pods. The policy itself is asked, so the rule is in one place.

use serde_json::json;
use svclb_policy::keys;

use super::types::ServicePlan;
use super::worlds::Worlds;
use crate::cluster::ADMIN;
use crate::objects::Service;
use crate::text::{Page, Tone, megabytes, some_of};

/// Why a Service that asks for `direct` gets `proxy`. It completes "A proxy is needed".
pub fn why_not(worlds: &Worlds<'_>, service: &Service) -> Option<String> {
    let labels = &worlds.after.store().services[&service.key()].json["metadata"]["labels"];
    let reason = match labels[keys::PROXY_REASON].as_str()? {
        "on-the-nodes" => "on the nodes' own addresses",
        "ip-mode" => "for TLS, HTTP ports, PROXY headers or ipMode: Proxy",
        "advertise" => "to advertise another address",
        "source-ranges" => "for source ranges that kube-proxy does not enforce",
        "udp-timeout" => "for a UDP timeout",
        other => other,
    };
    Some(reason.to_owned())
}

/// Names the Services that the setting `dataPlane: direct` would free of their pods.
pub fn offer(worlds: &Worlds<'_>, services: &[ServicePlan], page: &mut Page) {
    let mut settings = json!({});
    json_patch::merge(&mut settings, worlds.policy.settings());
    json_patch::merge(&mut settings, &json!({"dataPlane": "direct"}));
    let Ok(policy) = worlds.policy.with_settings(settings) else { return };
    let (cluster, store) = (&worlds.after, worlds.after.store());
    let would_be_direct = |service: &&ServicePlan| {
        let stored = &store.services[&service.service].json;
        let admitted = cluster.review(&policy, ADMIN, stored.clone(), Some(stored)).result;
        admitted.is_ok_and(|it| it["metadata"]["labels"][keys::DATA_PLANE] == "direct")
    };
    let with_pods =
        services.iter().filter(|it| !it.after.addresses.is_empty() && !it.after.images.is_empty());
    let freed = Vec::from_iter(with_pods.filter(would_be_direct));
    if !freed.is_empty() {
        let names = some_of(freed.iter().map(|it| &it.service), 4);
        let memory = megabytes(freed.iter().map(|it| it.after.idle_memory_bytes).sum());
        page.section("To save memory");
        page.line(
            Tone::Plain,
            format_args!(
                "  With the setting dataPlane: direct, {names} would need no pods. That frees about \
                 {memory} on each node."
            ),
        );
    }
}
