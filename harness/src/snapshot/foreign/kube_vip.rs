//! The ConfigMap of kube-vip's cloud provider. Its keys end in a namespace, or in `global`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::pool::ForeignPool;
use crate::objects::{Foreign, ForeignKind};

const GLOBAL: &str = "global";

pub fn pools(objects: &[Foreign]) -> Vec<ForeignPool> {
    objects.iter().filter(|it| it.kind == ForeignKind::KubeVip).flat_map(of_config_map).collect()
}

fn of_config_map(object: &Foreign) -> Vec<ForeignPool> {
    let data = || object.spec.as_object().into_iter().flatten();
    let with = |prefix| data().filter_map(move |(key, it)| Some((key.strip_prefix(prefix)?, it)));
    // Where a namespace has both, its CIDRs count.
    let scopes: BTreeMap<&str, &Value> = with("range-").chain(with("cidr-")).collect();
    let mut pools: Vec<ForeignPool> = Vec::new();
    for (scope, list) in &scopes {
        let entries = list.as_str().unwrap_or_default().split(',').map(String::from);
        let mut pool = ForeignPool::new(scope, entries);
        if [Value::from(true), Value::from("true")].contains(&object.spec["skip-end-ips-in-cidr"]) {
            pool.trim_cidrs(|cidr| cidr.addr().is_ipv4());
        }
        let interface = |scope: &str| object.spec[format!("interface-{scope}")].as_str();
        let interface = interface(scope).or(interface(GLOBAL)).map(String::from);
        pool.set_interface(BTreeSet::from_iter(interface));
        pool.namespaces.extend((*scope != GLOBAL).then(|| (*scope).into()));
        // Several namespaces may have the same addresses, and our pools must not overlap.
        match pools.iter_mut().find(|other| other.addresses == pool.addresses) {
            Some(other) if other.namespaces.is_empty() || *scope == GLOBAL => {
                other.namespaces.clear()
            }
            Some(other) => other.namespaces.append(&mut pool.namespaces),
            None => pools.push(pool),
        }
    }
    let has_global = scopes.contains_key(GLOBAL);
    for pool in pools.iter_mut().filter(|pool| has_global && !pool.namespaces.is_empty()) {
        pool.omit("that its namespace has no other. Once it is full, the global pool is next");
    }
    let is_read = |key: &&str| match key.split_once('-') {
        Some(("cidr" | "range", _)) => true,
        Some(("interface", scope)) => scope == GLOBAL || scopes.contains_key(scope),
        _ => *key == "skip-end-ips-in-cidr",
    };
    let read = Vec::from_iter(data().map(|(key, _)| key.as_str()).filter(is_read));
    pools.iter_mut().take(1).for_each(|pool| pool.omit_all_but("ConfigMap", object, &read));
    pools
}
