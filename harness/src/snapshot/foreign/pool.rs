//! One pool, and the steps of reading it that the load balancers have in common.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};
use serde_json::Value;

use crate::objects::{Foreign, Labels, Range};
use crate::text::some_of;

#[derive(Default)]
pub struct ForeignPool {
    pub name: String,
    pub addresses: Vec<String>,
    pub auto_assign: bool,
    /// Empty for all.
    pub namespaces: Vec<String>,
    pub nodes: Labels,
    pub interface: Option<String>,
    /// Whether it needs `announce: none`.
    pub is_left_to_them: bool,
    /// What it has that the fields above cannot say.
    pub(super) dropped: Vec<String>,
}

impl ForeignPool {
    pub(super) fn new(name: &str, entries: impl IntoIterator<Item = String>) -> Self {
        let mut pool = Self { name: name.into(), auto_assign: true, ..Self::default() };
        for entry in entries.into_iter().map(|entry| entry.replace(' ', "")) {
            match Range::parse(&entry) {
                Some(range) if !range.ends().0.is_unspecified() => pool.addresses.push(entry),
                _ => pool.omit(format!("{entry:?}, which is no range of addresses")),
            }
        }
        if pool.addresses.is_empty() {
            pool.omit("all of it, since none of its addresses could be read");
        }
        pool
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range> {
        self.addresses.iter().filter_map(|entry| Range::parse(entry))
    }

    pub(super) fn omit(&mut self, what: impl Into<String>) {
        self.dropped.push(what.into());
    }

    /// Names each field of an object that is set, and is not among those that were read.
    pub(super) fn omit_all_but(&mut self, kind: &str, object: &Foreign, read: &[&str]) {
        for (field, value) in object.spec.as_object().into_iter().flatten() {
            if !read.contains(&field.as_str()) && is_set(value) {
                self.omit(format!("{field} in {kind} {}", object.name));
            }
        }
    }

    /// Labels that are left out must not open a pool to everybody.
    pub(super) fn omit_service_labels(&mut self, field: &str) {
        self.auto_assign = false;
        self.omit(format!(
            "its {field}, since no setting picks Services by their labels. It is given only on \
             request, so pin those Services' addresses, or name the pool on them"
        ));
    }

    /// Takes the first and the last address out of each CIDR that has more than two.
    pub(super) fn trim_cidrs(&mut self, applies: fn(&IpNet) -> bool) {
        for entry in &mut self.addresses {
            let cidr = entry.parse::<IpNet>().ok().filter(applies);
            if let Some(cidr) = cidr.filter(|it| it.max_prefix_len() - it.prefix_len() > 1) {
                *entry = format!("{}-{}", flip(cidr.network()), flip(cidr.broadcast()));
            }
        }
    }

    /// A node may answer if it matches any of the selectors. An empty one matches all.
    pub(super) fn set_nodes(&mut self, selectors: &[LabelSelector]) {
        let all = Vec::from_iter(BTreeSet::from_iter(selectors.iter().map(as_labels)));
        match &all[..] {
            _ if all.is_empty() || all.contains(&Some(Labels::new())) => {}
            [Some(labels)] => self.nodes.clone_from(labels),
            _ => self.omit(
                "its choice of nodes, which is more than one set of labels, so every node may answer. \
                 Give those nodes one label, and put that in the pool's nodes",
            ),
        }
    }

    /// `names` is empty for any interface.
    pub(super) fn set_interface(&mut self, names: BTreeSet<String>) {
        let is_plain = |name: &&String| {
            name.chars().all(|it| it.is_ascii_alphanumeric() || "-_.".contains(it))
        };
        match names.first().filter(is_plain) {
            Some(only) if names.len() == 1 => self.interface = Some(only.clone()),
            _ if names.is_empty() => {}
            _ => self.omit(format!(
                "its interfaces {}, since a pool names only one. Each node answers on the interface \
                 that is on the address's network",
                some_of(names, 8)
            )),
        }
    }
}

/// The neighbour of an end of a CIDR, inside that CIDR.
fn flip(end: IpAddr) -> IpAddr {
    match end {
        IpAddr::V4(end) => IpAddr::V4((end.to_bits() ^ 1).into()),
        IpAddr::V6(end) => IpAddr::V6((end.to_bits() ^ 1).into()),
    }
}

/// `None` for a selector that is more than one value for each key.
fn as_labels(selector: &LabelSelector) -> Option<Labels> {
    let mut labels = selector.match_labels.clone().unwrap_or_default();
    for requirement in selector.match_expressions.iter().flatten() {
        let ("In", Some([value])) = (&*requirement.operator, requirement.values.as_deref()) else {
            return None;
        };
        labels.insert(requirement.key.clone(), value.clone());
    }
    Some(labels)
}

pub(super) fn is_set(value: &Value) -> bool {
    match value {
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => fields.values().any(is_set),
        _ => !value.is_null() && *value != false,
    }
}

pub(super) fn texts(list: &Value) -> impl Iterator<Item = String> {
    let items = list.as_array().into_iter().flatten();
    items.map(|item| item.as_str().map_or_else(|| item.to_string(), String::from))
}

/// One that cannot be read matches nothing, so that it opens no pool.
pub(super) fn selector(value: &Value) -> LabelSelector {
    let read = serde_json::from_value::<Option<LabelSelector>>(value.clone());
    let impossible = LabelSelectorRequirement { operator: "In".into(), ..Default::default() };
    let nothing = LabelSelector { match_expressions: Some(vec![impossible]), match_labels: None };
    read.map_or(nothing, Option::unwrap_or_default)
}

pub(super) fn selectors(list: &Value) -> Vec<LabelSelector> {
    list.as_array().into_iter().flatten().map(selector).collect()
}
