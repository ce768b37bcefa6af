//! The settings that carry another load balancer's pools over, and the steps of the move.

use serde_json::{Map, Value, json};
use svclb_policy::pools::Announce;

use super::types::ServicePlan;
use super::worlds::Worlds;
use crate::host::Policy;
use crate::objects::{Pool, Service};
use crate::snapshot::{ForeignPool, Snapshot};
use crate::text::{Page, Tone, some_of};

const DNS: u16 = 53;

/// The policy under those settings, and lines that give them.
pub fn suggestion(snapshot: &Snapshot, policy: &Policy) -> Option<(Policy, Vec<String>)> {
    let foreign = snapshot.foreign();
    snapshot.why_servicelb_is_off().filter(|_| !foreign.pools.is_empty())?;
    let (settings, lines) = settings(snapshot);
    let heading = format!(
        "These settings come from the pools of {}. Save them as settings.yaml:",
        foreign.balancer()
    );
    let lines = [heading].into_iter().chain(lines.iter().map(|line| format!("    {line}")));
    Some((policy.with_settings(settings).ok()?, lines.collect()))
}

pub fn advise(worlds: &Worlds<'_>, services: &[ServicePlan], page: &mut Page) {
    let foreign = worlds.snapshot.foreign();
    if foreign.pools.is_empty() {
        return;
    }
    let balancer = foreign.balancer();
    page.section(format_args!("To move from {balancer}"));
    let mut say = |text: &str| page.line(Tone::Plain, format_args!("  {text}"));
    let lacking = Vec::from_iter(foreign.pools.iter().filter(|pool| !is_set(worlds, pool)));
    if !lacking.is_empty() {
        let (settings, lines) = settings(worlds.snapshot);
        say(&format!(
            "The settings lack addresses or limits of its pool {}. These settings come from its pools:",
            some_of(lacking.iter().map(|pool| &pool.name), 8)
        ));
        lines.iter().for_each(|line| say(&format!("  {line}")));
        if let Err(refusal) = worlds.policy.with_settings(settings) {
            say(&format!("Mend them first: {refusal}"));
        }
    }
    pins(worlds, services).iter().for_each(|line| say(line));
    say("When no Service loses traffic, take these steps. docs/metallb.md explains each.");
    let is_theirs = |pool: &&ForeignPool| pool.is_left_to_them;
    let theirs = foreign.pools.iter().filter(is_theirs).count();
    let steps = steps(&balancer, theirs > 0, theirs < foreign.pools.len());
    (1..).zip(steps).for_each(|(number, step)| say(&format!("{number}. {step}")));
}

/// `docs/metallb.md` has the reasons for this order.
fn steps(balancer: &str, goes_on_announcing: bool, nodes_announce: bool) -> Vec<String> {
    let rest = match goes_on_announcing {
        true => "Keep its pools, and the part that announces them.",
        false => "Then uninstall it.",
    };
    let ssh = if nodes_announce { " --ssh" } else { "" };
    vec![
        format!("svclb install --before-servicelb --settings settings.yaml{ssh}"),
        format!("Stop the part of {balancer} that gives out addresses, so that it empties no status. {rest}"),
        "Turn ServiceLB on: take servicelb out of k3s's --disable, or give RKE2 --enable-servicelb.".into(),
        "svclb verify".into(),
    ]
}

/// An address that is not pinned lasts only as long as its Service does.
fn pins(worlds: &Worlds<'_>, services: &[ServicePlan]) -> Option<String> {
    let is_drawn = |plan: &&ServicePlan| {
        let service = &worlds.after.store().services[&plan.service];
        !service.assigned().is_empty() && service.pins().is_empty()
    };
    let mut drawn = Vec::from_iter(services.iter().filter(is_drawn));
    drawn.sort_by_cached_key(|plan| {
        worlds.after.store().services[&plan.service].ports().all(|(it, _)| it.port != DNS)
    });
    let name = |plan: &&ServicePlan| match plan.before.addresses.is_empty() {
        true => format!("{} (the input does not show its address)", plan.service),
        false => format!("{} ({})", plan.service, some_of(&plan.before.addresses, 2)),
    };
    (!drawn.is_empty()).then(|| {
        format!(
            "Pin what clients know by its address, such as DNS, with spec.loadBalancerIP. These may \
             get another address when they are created again: {}.",
            some_of(drawn.iter().map(name), 4)
        )
    })
}

/// Whether the settings have its addresses, and are as strict with them as it is.
fn is_set(worlds: &Worlds<'_>, wanted: &ForeignPool) -> bool {
    let set = Pool::all(worlds.policy.settings());
    let is_as_strict = |address| {
        let (pool, served) = (set.iter().find(|it| it.has(address))?, worlds.pools.of(address)?);
        let is_wanted = |namespace: &String| wanted.namespaces.contains(namespace);
        let is_limited = !pool.namespaces.is_empty() && pool.namespaces.iter().all(is_wanted);
        Some(
            (wanted.auto_assign || !pool.auto_assign)
                && (wanted.namespaces.is_empty() || is_limited)
                && wanted.nodes.clone().into_iter().all(|label| served.nodes.contains(&label))
                && (wanted.interface.is_none() || wanted.interface == served.interface)
                && (!wanted.is_left_to_them || served.announce != Announce::Lan),
        )
    };
    let mut ends = wanted.ranges().flat_map(|range| <[_; 2]>::from(range.ends()));
    ends.all(|address| is_as_strict(address) == Some(true))
}

/// As JSON, and as lines of YAML. The pools keep their names, since Services may name them.
fn settings(snapshot: &Snapshot) -> (Value, Vec<String>) {
    let (mut settings, mut lines) =
        (json!({"dataPlane": "direct"}), vec!["dataPlane: direct".into()]);
    let names_a_pool = |service: &Service| {
        service.metadata.annotations.iter().flatten().any(|(key, _)| key.ends_with("/address-pool"))
    };
    match &snapshot.foreign().pools[..] {
        [only] if fields(only).len() == 1 && !snapshot.services().iter().any(names_a_pool) => {
            settings["addressPool"] = json!(only.addresses);
            lines.push(format!("addressPool: {}", in_a_line(&settings["addressPool"])));
        }
        pools => {
            lines.push("pools:".into());
            for pool in pools {
                lines.push(format!("  {}:", json!(pool.name)));
                let line =
                    |(key, value): &(String, Value)| format!("    {key}: {}", in_a_line(value));
                lines.extend(fields(pool).iter().map(line));
                settings["pools"][&pool.name] = Map::from_iter(fields(pool)).into();
            }
        }
    }
    (settings, lines)
}

/// Those that differ from their defaults.
fn fields(pool: &ForeignPool) -> Vec<(String, Value)> {
    let all = [
        ("addresses", true, json!(pool.addresses)),
        ("autoAssign", !pool.auto_assign, json!(false)),
        ("namespaces", !pool.namespaces.is_empty(), json!(pool.namespaces)),
        ("nodes", !pool.nodes.is_empty(), json!(pool.nodes)),
        ("interface", pool.interface.is_some(), json!(pool.interface)),
        ("announce", pool.is_left_to_them, json!("none")),
    ];
    let set = all.into_iter().filter(|(_, is_set, _)| *is_set);
    set.map(|(key, _, value)| (key.into(), value)).collect()
}

/// JSON, with the spaces that a reader expects.
fn in_a_line(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(in_a_line)).join(", "))
        }
        Value::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| format!("{}: {value}", json!(key)));
            format!("{{{}}}", Vec::from_iter(fields).join(", "))
        }
        _ => value.to_string(),
    }
}
