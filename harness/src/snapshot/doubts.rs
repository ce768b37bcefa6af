//! What keeps a plan from giving a whole verdict.
//!
//! These travel among the assumptions, and so reach the JSON output too. Their first words mark them.

use k8s_openapi::api::apps::v1::DaemonSet;

use super::{Snapshot, owner_of};
use crate::objects::{Distribution, Key, Node, Typed, pod_spec};
use crate::text::some_of;

/// Every path rests on a part which the nodes say is not there.
pub const NO_VERDICT: &str = "There is no verdict: ";
/// The input may hold more Services than could be seen.
pub const NOT_SEEN: &str = "Not seen: ";

impl Snapshot {
    pub(super) fn doubts(&self) -> Vec<String> {
        let no_kube_proxy = self.nodes.iter().find(|node| node.has_flag("disable-kube-proxy"));
        let no_kube_proxy = no_kube_proxy.map(|Node { name, .. }| {
            format!(
                "{NO_VERDICT}{name} was started with --disable-kube-proxy, and whatever replaces \
                 kube-proxy is not modelled. This is what would happen with kube-proxy."
            )
        });
        let charts = (!self.charts.is_empty()).then(|| {
            format!(
                "{NOT_SEEN}the Services of {}. A chart may make a LoadBalancer Service by default. \
                 To be sure, render it: helm template CHART --values FILE | svclb plan -",
                some_of(&self.charts, 5)
            )
        });
        [no_kube_proxy, charts].into_iter().flatten().collect()
    }

    pub(crate) fn why_servicelb_is_off(&self) -> Option<String> {
        let disables = |node: &&Node| {
            let lists = node.args.windows(2).filter(|pair| pair[0] == "--disable");
            lists.flat_map(|pair| pair[1].split(',')).any(|part| part.trim() == "servicelb")
        };
        if let Some(node) = self.nodes.iter().find(disables) {
            return Some(format!("{} was started with --disable servicelb", node.name));
        }
        // Flags may also come from the environment, and ServiceLB's work then shows that it runs.
        if self.shows_servicelb() {
            return None;
        }
        match self.nodes.iter().find(|node| node.args.first().is_some_and(|it| it == "server")) {
            Some(Node { name, distribution: Some(Distribution::Rke2), .. }) => {
                Some(format!("RKE2 on {name} was started without --enable-servicelb"))
            }
            None => self
                .sign_of_another_balancer()
                .map(|sign| format!("the input has {sign}, and no sign of ServiceLB")),
            _ => None,
        }
    }

    pub(super) fn shows_servicelb(&self) -> bool {
        self.daemon_sets.iter().any(|it| owner_of(it).is_some())
            || self.pods.iter().any(|pod| pod.service().is_some())
            || self.nodes.iter().any(|node| node.has_flag("enable-servicelb"))
    }

    /// kube-vip often serves only the API server's address, so it counts only with `svc_enable`.
    fn sign_of_another_balancer(&self) -> Option<String> {
        let pools =
            self.foreign.exist().then(|| format!("the pools of {}", self.foreign.balancer()));
        let is_a_balancer = |chart: &&String| {
            let name = chart.split(' ').nth(1).unwrap_or_default();
            ["metallb", "kube-vip-cloud-provider"].iter().any(|it| name.contains(it))
        };
        let announces = |daemon_set: &&Typed<DaemonSet>| {
            pod_spec(daemon_set).containers.iter().any(|container| {
                let mut env = container.env.iter().flatten();
                container.image.as_ref().is_some_and(|image| image.contains("metallb/speaker"))
                    || env.any(|it| it.name == "svc_enable" && it.value.as_deref() == Some("true"))
            })
        };
        let announcer = self.daemon_sets.iter().find(announces);
        pools
            .or_else(|| self.charts.iter().find(is_a_balancer).cloned())
            .or_else(|| announcer.map(|it| format!("the DaemonSet {}", Key::of(&it.metadata))))
    }
}
