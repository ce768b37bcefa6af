//! What a Service's owner asks for, by our annotations or by a pin.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::annotations::{Choice, Context, Own, addresses};
use crate::model::address::{Ingress, entries};
use crate::model::keys::PREFIX;
use crate::model::listening::Listening;
use crate::model::pins::{Pin, PinKind};
use crate::model::quoted::Quoted;
use crate::model::service::Service;

pub struct Wish {
    pub place: Place,
    /// Whether it has `svclb-policy/pool`. MetalLB's annotation chooses a pool too, but moves nothing.
    pub must_be_in_the_pool: bool,
    /// Why a part of what it names cannot be had. Such a wish gives no address up.
    pub mistake: Option<String>,
    /// The addresses in `advertise` that it may have.
    pub advertised: Vec<IpAddr>,
}

/// Each list has only the addresses that the settings let the Service have, and so may be empty.
#[derive(PartialEq)]
pub enum Place {
    Unsaid,
    Nodes,
    Pool,
    /// By `svclb-policy/addresses`, or by a pin of which some part is valid.
    Named(Vec<IpAddr>),
    /// By a pin of which no part is valid. k3s ignores pins, so a Service on the nodes does too.
    Mispinned,
    /// By kube-vip's or Cilium's pin alone. Release 0.3 ignored those, so they move no Service
    /// that the nodes or the pool serve.
    Suggested(Vec<IpAddr>),
}

pub fn wish(service: &Service, context: &Context<'_>) -> Wish {
    let (mut place, mut mistake) = match Own::annotation(&service.annotations) {
        Some(value) => annotated(value, context),
        None => pinned(&service.foreign.pins, context),
    };
    let pool = context.pool.filter(|_| service.annotations.contains_key("pool"));
    if let (Place::Named(named) | Place::Suggested(named), Some(name)) = (&mut place, pool) {
        let is_elsewhere =
            |it: &mut IpAddr| context.settings.pools.of(*it).is_none_or(|it| it.name != name);
        let stray = Vec::from_iter(named.extract_if(.., is_elsewhere));
        let objection =
            |it| format!("{PREFIX}pool is {}, and {it} is not in that pool", Quoted(name));
        mistake = mistake.or(stray.first().map(objection));
    }
    let choose = || Choice::resolve(&service.annotations, context, Listening::Everywhere).0;
    let advertise = service.annotations.contains_key("advertise").then(|| choose().advertise);
    let advertised = advertise.iter().flatten().filter_map(Ingress::address).collect();
    Wish { place, must_be_in_the_pool: pool.is_some(), mistake, advertised }
}

impl Wish {
    pub fn named(&self) -> &[IpAddr] {
        if let Place::Named(named) | Place::Suggested(named) = &self.place { named } else { &[] }
    }

    pub fn leaves_out(&self, addresses: &[IpAddr]) -> bool {
        addresses.iter().any(|address| !self.named().contains(address))
    }
}

fn annotated(value: &str, context: &Context<'_>) -> (Place, Option<String>) {
    let reason = match Own::parse(value.trim_ascii()) {
        Ok(Own::Nodes) => return (Place::Nodes, None),
        Ok(Own::Pool) => return (Place::Pool, None),
        Ok(Own::Named(named)) => addresses::check_all(&named, context).err(),
        Err(reason) => Some(reason),
    };
    let named = allowed(entries(value).filter_map(|entry| entry.parse().ok()), context);
    let mistake = reason.map(|reason| format!("{PREFIX}addresses is {}: {reason}", Quoted(value)));
    (Place::Named(named), mistake)
}

/// The first pin with a valid part counts. What it lacks of those before it is a mistake too.
fn pinned(pins: &[Pin], context: &Context<'_>) -> (Place, Option<String>) {
    let pool = &context.settings.pools;
    let valid_part = |pin: &Pin| {
        let is_its_to_name =
            |it: &IpAddr| pin.kind == PinKind::LoadBalancerIp || pool.contains(*it);
        allowed(pin.addresses().filter(is_its_to_name), context)
    };
    let field = pins.iter().find(|pin| pin.kind == PinKind::LoadBalancerIp);
    let counts = |pin: &&Pin| match (pin.kind, field) {
        (PinKind::LoadBalancerIp, _) => true,
        (PinKind::KubeVipOrCilium, Some(field)) => {
            field.addresses().any(|address| valid_part(pin).contains(&address))
        }
        _ => !pool.is_empty(),
    };
    let mut pins: Vec<&Pin> = pins.iter().filter(counts).collect();
    pins.truncate(pins.iter().take_while(|pin| valid_part(pin).is_empty()).count() + 1);
    let Some(last) = pins.last() else { return (Place::Unsaid, None) };
    let named = valid_part(last);
    let mistake = pins.iter().find_map(|pin| {
        let (_, reason) = unused_entry(pin, &named, context)?;
        Some(format!("{} is {}: {reason}", pin.key, Quoted(&pin.text)))
    });
    let place = match (last.kind, field) {
        (PinKind::KubeVipOrCilium, None) => Place::Suggested(named),
        _ if named.is_empty() => Place::Mispinned,
        _ => Place::Named(named),
    };
    (place, mistake)
}

/// The first entry of a pin that is not among these addresses, and the likely reason.
pub fn unused_entry<'a>(
    pin: &'a Pin,
    used: &[IpAddr],
    context: &Context<'_>,
) -> Option<(&'a str, String)> {
    let is_unused = |entry: &&str| !entry.parse().is_ok_and(|address| used.contains(&address));
    let entry = pin.entries().into_iter().find(is_unused)?;
    let reason = match entry.parse().map(|it| (it, addresses::check(it, context))) {
        Err(_) => format!("found {}, expected an IP address", Quoted(entry)),
        Ok((_, Err(reason))) => reason,
        Ok((address, _)) if !context.settings.pools.contains(address) => {
            format!("{address} is outside the policy's {}", context.the_pools())
        }
        Ok(_) => "another pin goes before this one, or this one has too many addresses".into(),
    };
    Some((entry, reason))
}

/// Each once, and none of a list that is too long.
fn allowed(named: impl Iterator<Item = IpAddr>, context: &Context<'_>) -> Vec<IpAddr> {
    let mut seen = BTreeSet::new();
    let all = Vec::from_iter(named.filter(|address| seen.insert(*address)));
    let fits = addresses::check_size(all.len(), context).is_ok();
    all.into_iter().filter(|address| fits && context.allows(*address)).collect()
}
