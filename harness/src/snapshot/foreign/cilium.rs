//! Cilium's CiliumLoadBalancerIPPools, and its CiliumL2AnnouncementPolicies, which name no pool.

use serde_json::Value;

use super::pool::{ForeignPool, is_set, selector, texts};
use crate::objects::{Foreign, ForeignKind};

/// Cilium matches a selector as if each Service had this label.
const NAMESPACE: &str = "io.kubernetes.service.namespace";

pub fn pools(objects: &[Foreign]) -> Vec<ForeignPool> {
    let of_kind = |kind| objects.iter().filter(move |it| it.kind == kind);
    let announces = |policy: &&Foreign| policy.spec["loadBalancerIPs"] == true;
    let policies = Vec::from_iter(of_kind(ForeignKind::CiliumL2).filter(announces));
    let read = |object: &Foreign| {
        let spec = &object.spec;
        let blocks = ["blocks", "cidrs"].into_iter().filter_map(|it| spec[it].as_array()).flatten();
        let mut pool = ForeignPool::new(&object.name, blocks.map(entry));
        if spec["allowFirstLastIPs"] == "No" || spec["allowFirstLastIPs"] == false {
            pool.trim_cidrs(|_| true);
        }
        if spec["disabled"] == true {
            pool.auto_assign = false;
            pool.omit(
                "that it is disabled. It is given only on request, so pin the addresses in use",
            );
        }
        allocate(&mut pool, &spec["serviceSelector"]);
        let read = ["blocks", "cidrs", "allowFirstLastIPs", "disabled", "serviceSelector"];
        pool.omit_all_but("CiliumLoadBalancerIPPool", object, &read);
        announce(&mut pool, &policies);
        pool
    };
    of_kind(ForeignKind::CiliumPool).map(read).collect()
}

fn entry(block: &Value) -> String {
    match ["cidr", "start", "stop"].map(|field| block[field].as_str()) {
        [Some(only), ..] | [_, Some(only), None] => only.into(),
        [_, Some(start), Some(stop)] => format!("{start}-{stop}"),
        _ => block.to_string(),
    }
}

fn allocate(pool: &mut ForeignPool, service_selector: &Value) {
    let selector = selector(service_selector);
    let mut labels = selector.match_labels.unwrap_or_default();
    let mut requirements = selector.match_expressions.unwrap_or_default();
    let listed = requirements.iter().position(|it| it.key == NAMESPACE && it.operator == "In");
    pool.namespaces = match (labels.remove(NAMESPACE), listed) {
        (Some(only), _) => vec![only],
        (None, Some(place)) => requirements.remove(place).values.unwrap_or_default(),
        (None, None) => Vec::new(),
    };
    if !labels.is_empty() || !requirements.is_empty() {
        pool.omit_service_labels("serviceSelector");
    }
}

fn announce(pool: &mut ForeignPool, policies: &[&Foreign]) {
    if policies.is_empty() {
        return pool.omit(
            "how it is announced, since the input has no CiliumL2AnnouncementPolicy for it. If that is \
             BGP, set announce: none",
        );
    }
    pool.set_nodes(&Vec::from_iter(policies.iter().map(|it| selector(&it.spec["nodeSelector"]))));
    let lists = || policies.iter().map(|it| &it.spec["interfaces"]);
    if lists().all(is_set) {
        // These are regular expressions, and only one that is anchored is sure to mean one name.
        let name =
            |pattern: String| match pattern.strip_prefix('^').and_then(|it| it.strip_suffix('$')) {
                Some(name) => name.replace("\\.", "."),
                None => format!("/{pattern}/"),
            };
        pool.set_interface(lists().flat_map(texts).map(name).collect());
    }
    let read = ["loadBalancerIPs", "nodeSelector", "interfaces"];
    policies.iter().for_each(|it| pool.omit_all_but("CiliumL2AnnouncementPolicy", it, &read));
}
