//! What another load balancer's annotation asks for, and what happens instead.

use crate::annotations::Own;
use crate::model::pins::Pin;
use crate::model::quoted::Quoted;
use crate::service::state::{State, answers};
use crate::service::step::{Goal, goal};
use crate::service::wish::{Place, unused_entry};
use crate::service::write::Write;

const OTHERS: &str =
    "it is another load balancer's, and the Service is served as if it were not there";
const DHCP: &str = "0.0.0.0 asks for DHCP, which the policy does not do: it counts as no pin";

/// Without a pool, the policy stands in for no other load balancer, and says nothing.
pub fn of(write: &Write<'_>, end: &State) -> Vec<String> {
    if write.settings.pools.is_empty() {
        return Vec::new();
    }
    let foreign = &write.service.foreign;
    let pool =
        foreign.pool.iter().filter_map(|(key, name)| Some((*key, of_its_pool(name, write, end)?)));
    let unheeded = foreign.unheeded.iter().map(|key| (&**key, OTHERS)).chain(pool);
    let say =
        |(key, why): (&str, _)| format!("ignored: annotation {}: {why}", key.escape_default());
    let mut warnings = Vec::from_iter(unheeded.map(say));
    warnings.extend(foreign.asks_for_dhcp.then(|| DHCP.into()));
    warnings.extend(foreign.pins.iter().filter_map(|pin| ignored(pin, write, end)));
    warnings
}

/// Why MetalLB's `address-pool` does not count, if it does not.
fn of_its_pool(name: &str, write: &Write<'_>, end: &State) -> Option<&'static str> {
    let pools = &write.settings.pools;
    let is_there =
        end.grant().own.iter().any(|it| pools.of(*it).is_some_and(|pool| pool.name == name));
    match end {
        _ if !pools.are_named => Some(
            "there is one addressPool, and the address comes from any part of it. Pin one to choose",
        ),
        _ if is_there || end.is_waiting() => None,
        State::Pinned(_) => Some("the pin goes before it"),
        _ => Some("it moves no Service that has an address. To move it, set svclb-policy/pool"),
    }
}

/// The part of a pin that does not count.
fn ignored(pin: &Pin, write: &Write<'_>, end: &State) -> Option<String> {
    let wish = &write.wish;
    let is_heeded = goal(end, wish) == Goal::Pinned;
    let used = if is_heeded { wish.named().to_vec() } else { answers(end).addresses().to_vec() };
    let (entry, reason) = unused_entry(pin, &used, &write.context)?;
    let reason = match &wish.place {
        _ if Own::annotation(&write.service.annotations).is_some() => {
            "svclb-policy/addresses goes before it"
        }
        Place::Suggested(_) if !is_heeded && wish.mistake.is_none() => {
            "this annotation moves no Service that has an address. To move it, set spec.loadBalancerIP"
        }
        _ => &reason,
    };
    Some(format!("ignored: {} in {}: {reason}", Quoted(entry), pin.key))
}
