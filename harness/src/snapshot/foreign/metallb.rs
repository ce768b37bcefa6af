//! MetalLB's IPAddressPools, and the advertisements that apply to each.

use std::collections::BTreeSet;

use serde_json::Value;

use super::pool::{ForeignPool, is_set, selectors, texts};
use crate::objects::network_policy::selects;
use crate::objects::{Foreign, ForeignKind, Labels};

pub fn pools(objects: &[Foreign], namespaces: &[(String, Labels)]) -> Vec<ForeignPool> {
    let all = Vec::from_iter(objects.iter().filter(|it| it.kind == ForeignKind::MetalLbPool));
    let read = |object: &&Foreign| {
        let mut pool = ForeignPool::new(&object.name, texts(&object.spec["addresses"]));
        let allocation = &object.spec["serviceAllocation"];
        pool.auto_assign = object.spec["autoAssign"] != false;
        allocate(&mut pool, allocation, namespaces);
        if all.len() > 1 && allocation["priority"].as_i64().is_some_and(|it| it != 0) {
            pool.omit(
                "its priority. A Service draws from the pools that list its namespace, and then from \
                 the others by name",
            );
        }
        // No pool of ours hands out what avoidBuggyIPs avoids.
        let read = ["addresses", "autoAssign", "avoidBuggyIPs", "serviceAllocation"];
        pool.omit_all_but("IPAddressPool", object, &read);
        announce(&mut pool, object, objects);
        pool
    };
    all.iter().map(read).collect()
}

fn allocate(pool: &mut ForeignPool, allocation: &Value, namespaces: &[(String, Labels)]) {
    let mut names = BTreeSet::from_iter(texts(&allocation["namespaces"]));
    let selectors = selectors(&allocation["namespaceSelectors"]);
    let is_selected = |(name, labels): &&(String, Labels)| {
        let mut labels = labels.clone();
        labels.insert("kubernetes.io/metadata.name".into(), name.clone());
        selectors.iter().any(|it| selects(Some(it), &labels))
    };
    names.extend(namespaces.iter().filter(is_selected).map(|(name, _)| name.clone()));
    match (selectors.is_empty(), names.is_empty()) {
        (true, _) => {}
        (false, false) => pool.omit(
            "its namespaceSelectors. The settings list the namespaces that those select in the input, \
             so add any other yourself",
        ),
        (false, true) => {
            pool.auto_assign = false;
            pool.omit(
                "its namespaceSelectors, which select no Namespace of the input. It is given only on \
                 request until you list its namespaces",
            );
        }
    }
    pool.namespaces = names.into_iter().collect();
    if is_set(&allocation["serviceSelectors"]) {
        pool.omit_service_labels("serviceSelectors");
    }
}

fn announce(pool: &mut ForeignPool, object: &Foreign, objects: &[Foreign]) {
    let of_kind = |kind| objects.iter().filter(move |it| it.kind == kind);
    let applies = |advertisement: &&Foreign| {
        let names = Vec::from_iter(texts(&advertisement.spec["ipAddressPools"]));
        let selectors = selectors(&advertisement.spec["ipAddressPoolSelectors"]);
        (names.is_empty() && selectors.is_empty())
            || names.contains(&object.name)
            || selectors.iter().any(|it| selects(Some(it), &object.labels))
    };
    let on_the_lan = Vec::from_iter(of_kind(ForeignKind::MetalLbL2).filter(applies));
    if let Some(Foreign { name, .. }) = of_kind(ForeignKind::MetalLbBgp).find(applies) {
        pool.is_left_to_them = true;
        return pool.omit(format!(
            "BGP (BGPAdvertisement {name}). It gets announce: none, so keep MetalLB's speakers"
        ));
    }
    if on_the_lan.is_empty() {
        pool.is_left_to_them =
            of_kind(ForeignKind::MetalLbL2).chain(of_kind(ForeignKind::MetalLbBgp)).count() > 0;
        return pool.omit(match pool.is_left_to_them {
            true => "whatever announces it, since no advertisement does. It gets announce: none",
            false => "any limit to nodes or interfaces, since the input has no L2Advertisement",
        });
    }
    // Each advertisement adds to the others, and one without a limit lifts theirs.
    let limits = |field| on_the_lan.iter().map(move |it| &it.spec[field]);
    if limits("nodeSelectors").all(is_set) {
        pool.set_nodes(&Vec::from_iter(limits("nodeSelectors").flat_map(selectors)));
    }
    if limits("interfaces").all(is_set) {
        pool.set_interface(limits("interfaces").flat_map(texts).collect());
    }
    let read = ["ipAddressPools", "ipAddressPoolSelectors", "nodeSelectors", "interfaces"];
    on_the_lan.iter().for_each(|it| pool.omit_all_but("L2Advertisement", it, &read));
}
