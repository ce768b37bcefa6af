//! `addresses` and `advertise`: where a Service listens, and what its status says.

use std::net::IpAddr;

use super::context::Context;
use crate::model::address::{Ingress, entries, unfit};
use crate::model::net::Family;
use crate::model::quoted::Quoted;
use crate::model::service::Annotations;

const MAX_ENTRIES: usize = 16;
/// Each is an entry in the pod spec, which must stay well below etcd's limit for one object.
const MAX_ADDRESSES_TIMES_PORTS: usize = 4096;

/// The value of `addresses`.
pub enum Own {
    Nodes,
    Pool,
    Named(Vec<IpAddr>),
}

impl Own {
    /// `192.0.2.111, 2001:db8::5`, `pool` or `nodes`.
    pub fn parse(value: &str) -> Result<Self, String> {
        let expected = "pool, nodes, or IP addresses such as 192.0.2.111, 2001:db8::5";
        match value {
            "pool" => Ok(Self::Pool),
            "nodes" => Ok(Self::Nodes),
            _ => list(value, expected, |entry| entry.address().is_some())
                .map(|entries| Self::Named(entries.iter().filter_map(Ingress::address).collect())),
        }
    }

    /// The text of `addresses`. Under a misspelt key such as `adresses`, it is empty.
    pub fn annotation(annotations: &Annotations) -> Option<&str> {
        let is_misspelt = |key: &String| {
            let key = key.to_ascii_lowercase();
            key.starts_with("addr") || key.starts_with("adr")
        };
        let value = annotations.get("addresses").map(String::as_str);
        value.or(annotations.keys().any(is_misspelt).then_some(""))
    }
}

/// `git.example.com, 203.0.113.7`
pub fn advertise(value: &str) -> Result<Vec<Ingress>, String> {
    let expected = "lower-case host names and IP addresses, such as git.example.com, 203.0.113.7";
    list(value, expected, |_| true)
}

fn list(value: &str, expected: &str, fits: fn(&Ingress) -> bool) -> Result<Vec<Ingress>, String> {
    let mut all = Vec::new();
    for text in entries(value) {
        let entry = Ingress::parse(text).filter(fits);
        let entry = entry.ok_or_else(|| format!("found {}, expected {expected}", Quoted(text)))?;
        if !all.contains(&entry) {
            all.push(entry);
        }
        if all.len() > MAX_ENTRIES {
            return Err(format!("expected at most {MAX_ENTRIES} entries"));
        }
    }
    if all.is_empty() { Err(format!("expected {expected}")) } else { Ok(all) }
}

/// Leaves out the addresses that this Service may not have. The error names the first of them.
pub fn keep_allowed(entries: &mut Vec<Ingress>, context: &Context<'_>) -> Result<(), String> {
    let mut verdict = Ok(());
    entries.retain(|entry| {
        let checked = entry.address().map_or(Ok(()), |address| check(address, context));
        let keep = checked.is_ok();
        if verdict.is_ok() {
            verdict = checked;
        }
        keep
    });
    verdict
}

pub fn check_all(named: &[IpAddr], context: &Context<'_>) -> Result<(), String> {
    check_size(named.len(), context)?;
    named.iter().try_for_each(|address| check(*address, context))
}

pub fn check(address: IpAddr, context: &Context<'_>) -> Result<(), String> {
    let family = Family::of(address);
    if let Some(what) = unfit(address) {
        Err(format!("{address} is {what}, which no Service may have"))
    } else if !context.settings.grants_address(address) {
        Err(format!("{address} is outside the policy's addressCidrs and {}", context.the_pools()))
    } else if !context.may_have(family) {
        Err(format!("{address} is {}, which is not among the Service's ipFamilies", family.name()))
    } else {
        context.check_namespace(address)
    }
}

pub fn check_size(addresses: usize, context: &Context<'_>) -> Result<(), String> {
    match addresses * context.ports.len() {
        _ if addresses > MAX_ENTRIES => Err(format!("expected at most {MAX_ENTRIES} entries")),
        ..=MAX_ADDRESSES_TIMES_PORTS => Ok(()),
        // One for each family, as the pool gives, is never too many.
        _ if addresses <= Family::ALL.len() => Ok(()),
        found => Err(format!(
            "addresses times ports are {found}: expected at most {MAX_ADDRESSES_TIMES_PORTS}"
        )),
    }
}
