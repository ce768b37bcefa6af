//! What another load balancer's annotation asks for, and what happens instead.

use crate::annotations::Own;
use crate::model::pins::Pin;
use crate::model::quoted::Quoted;
use crate::service::state::{State, answers};
use crate::service::step::{Goal, goal};
use crate::service::wish::{Place, unused_entry, wish};
use crate::service::write::Write;

const DHCP: &str = "0.0.0.0 asks for DHCP, which the policy does not do: it counts as no pin";

/// Without a pool, the policy stands in for no other load balancer, and says nothing.
pub fn of(write: &Write<'_>, end: &State) -> Vec<String> {
    if write.settings.address_pool.is_empty() {
        return Vec::new();
    }
    let foreign = &write.service.foreign;
    let mut warnings: Vec<String> = foreign.unheeded.iter().map(|key| unheeded(key)).collect();
    warnings.extend(foreign.asks_for_dhcp.then(|| DHCP.into()));
    warnings.extend(foreign.pins.iter().filter_map(|pin| ignored(pin, write, end)));
    warnings
}

fn unheeded(key: &str) -> String {
    let instead = match key.ends_with("/address-pool") {
        true => {
            "there is one addressPool, and the address comes from any part of it. Pin one to choose"
        }
        false => "it is another load balancer's, and the Service is served as if it were not there",
    };
    format!("ignored: annotation {}: {instead}", key.escape_default())
}

/// The part of a pin that does not count.
fn ignored(pin: &Pin, write: &Write<'_>, end: &State) -> Option<String> {
    let wish = wish(write.service, &write.context);
    let is_heeded = goal(end, &wish) == Goal::Pinned;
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
