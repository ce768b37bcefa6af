//! The settings that match MetalLB's pools, and the steps of the move.

use serde_json::json;

use super::worlds::Worlds;
use crate::objects::{MetalLbPool, Pool, Range};
use crate::text::{Page, Tone, some_of};

/// `docs/metallb.md` has the reasons for this order.
const STEPS: [&str; 5] = [
    "svclb install --before-servicelb --registry REGISTRY --settings settings.yaml",
    "svclb network --output-dir nodes, and install its files, first on a node with backends of Local Services.",
    "Scale MetalLB's controller to 0, so that it empties no status, and then uninstall MetalLB.",
    "Turn ServiceLB on: take servicelb out of k3s's --disable, and restart k3s.",
    "svclb verify",
];

pub fn advise(worlds: &Worlds<'_>, page: &mut Page) {
    let pools = worlds.snapshot.metallb_pools();
    if pools.is_empty() {
        return;
    }
    page.section("To move from MetalLB");
    let mut say = |text: &str| page.line(Tone::Plain, format_args!("  {text}"));
    let unread =
        Vec::from_iter(pools.iter().filter(|it| it.addresses.is_empty()).map(|it| &it.name));
    if !unread.is_empty() {
        say(&format!("No address of the pool {} could be read: add its own.", some_of(unread, 8)));
    }
    let selecting = Vec::from_iter(pools.iter().filter(|it| it.has_selectors).map(|it| &it.name));
    if !selecting.is_empty() {
        say(&format!(
            "The pool {} chooses its Services by labels, which the policy cannot do. It is given only \
             on request: name it on those Services, or list their namespaces.",
            some_of(selecting, 8)
        ));
    }
    let pools = Vec::from_iter(pools.iter().filter(|pool| !pool.addresses.is_empty()));
    let set = Pool::all(worlds.policy.settings());
    if !pools.iter().all(|pool| is_set(pool, &set)) {
        say(
            "These settings match its pools. Save them as settings.yaml, and plan again with --settings.",
        );
        settings(&pools).iter().for_each(|line| say(&format!("  {line}")));
    }
    say("When no Service loses traffic, take these steps. docs/metallb.md explains each.");
    (1..).zip(STEPS).for_each(|(number, step)| say(&format!("{number}. {step}")));
}

/// Labels that are left out must not open a pool to everybody.
fn is_automatic(pool: &MetalLbPool) -> bool {
    pool.auto_assign && !pool.has_selectors
}

/// Whether the settings have its addresses, and give them to no more Services than it does.
fn is_set(wanted: &MetalLbPool, set: &[Pool]) -> bool {
    let is_as_strict = |pool: &&Pool| {
        (is_automatic(wanted)
            || !pool.auto_assign
            || wanted.has_selectors && !pool.namespaces.is_empty())
            && (wanted.namespaces.is_empty() || wanted.has_selectors || !pool.namespaces.is_empty())
    };
    let ranges = wanted.addresses.iter().filter_map(|entry| Range::parse(entry));
    let mut ends = ranges.flat_map(|range| <[_; 2]>::from(range.ends()));
    ends.all(|address| set.iter().filter(is_as_strict).any(|pool| pool.has(address)))
}

/// As lines of YAML. The pools keep their names, since Services may name them.
fn settings(pools: &[&MetalLbPool]) -> Vec<String> {
    let list = |entries: &[String]| json!(entries).to_string().replace(',', ", ");
    let mut lines = vec!["dataPlane: direct".to_owned()];
    match pools {
        [only] if is_automatic(only) && only.namespaces.is_empty() => {
            lines.push(format!("addressPool: {}", list(&only.addresses)));
        }
        _ => {
            lines.push("pools:".into());
            for pool in pools {
                lines.push(format!("  {}:", json!(pool.name)));
                lines.push(format!("    addresses: {}", list(&pool.addresses)));
                lines.extend((!is_automatic(pool)).then(|| "    autoAssign: false".into()));
                let is_limited = !pool.namespaces.is_empty() && !pool.has_selectors;
                lines.extend(
                    is_limited.then(|| format!("    namespaces: {}", list(&pool.namespaces))),
                );
            }
        }
    }
    lines
}
