//! `pools`, and `addressPool`, which is the pool named `default`.

use super::labels;
use super::values::{Error, Field};
use crate::model::names::{is_dns_label, is_dns_name};
use crate::model::pool::{Announce, DEFAULT, Pool, Pools, Range};

const KEYS: &[&str] = &["addresses", "autoAssign", "namespaces", "nodes", "interface", "announce"];
/// Every review reads them all.
const MAX_POOLS: usize = 64;

pub fn parse(field: &Field<'_>) -> Result<Vec<Pool>, Error> {
    let mut pools = Vec::new();
    field.entries(&mut |name, field| {
        if !is_dns_name(name) {
            return Err(
                field.invalid("expected a pool's name of lower-case letters, digits, - and .")
            );
        }
        pools.extend(parse_one(name, field)?);
        match pools.len() {
            ..=MAX_POOLS => Ok(()),
            _ => Err(Error(format!("pools has too many entries: expected at most {MAX_POOLS}"))),
        }
    })?;
    Ok(pools)
}

/// Rancher's form sends a pool that nobody filled in with an empty list of addresses. That is none.
fn parse_one(name: &str, whole: &Field<'_>) -> Result<Option<Pool>, Error> {
    let (mut pool, mut has_addresses) = (Pool::new(name, Vec::new()), whole.is_unset());
    whole.entries(&mut |key, field| {
        has_addresses |= key == "addresses";
        match key {
            _ if field.is_unset() && KEYS.contains(&key) => {}
            "addresses" => pool.ranges = field.list(|item| item.range())?,
            "autoAssign" => pool.auto_assign = field.boolean()?,
            "namespaces" => {
                pool.namespaces =
                    field.list(|item| item.text("the name of a namespace", is_dns_label))?
            }
            "nodes" => pool.nodes = labels::selector(field)?,
            "interface" => pool.interface = Some(field.text(INTERFACE, is_an_interface)?),
            "announce" => pool.announce = field.keyword::<Announce>()?,
            _ => return Err(field.unknown(KEYS)),
        }
        Ok(())
    })?;
    if !has_addresses {
        return Err(whole.invalid("expected addresses, such as [192.0.2.248/30]"));
    }
    Ok(Some(pool).filter(|pool| !pool.ranges.is_empty()))
}

const INTERFACE: &str =
    "the name of an interface, such as eth0.20, of up to 15 letters, digits and -_.";

fn is_an_interface(name: &str) -> bool {
    name.len() <= 15
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

pub fn join(address_pool: Vec<Range>, mut named: Vec<Pool>) -> Result<Pools, Error> {
    let are_named = !named.is_empty();
    if !address_pool.is_empty() {
        if named.iter().any(|pool| pool.name == DEFAULT) {
            return Err(Error(
                "addressPool and pools.default are one pool: expected only one of them".into(),
            ));
        }
        named.push(Pool::new(DEFAULT, address_pool));
    }
    let pools = Pools::new(named, are_named);
    match pools.overlap() {
        None => Ok(pools),
        Some((first, second, address)) => Err(Error(format!(
            "the pools {first} and {second} both have {address}: expected each address in one pool"
        ))),
    }
}
