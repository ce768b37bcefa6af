//! Two Services on one address, where their owners may not expect what follows.

use crate::model::names::TrafficPolicy::Local;
use crate::service::claims::{Claims, Right};
use crate::service::state::State;

pub fn of(claims: &Claims<'_>, end: &State) -> impl Iterator<Item = String> {
    let own = claims.write.service;
    let sharers = || {
        let all = end.grant().own.iter().flat_map(|address| claims.on(*address));
        all.filter(|claim| claim.right > Right::Named && claim.service.is_ours())
    };
    let is_a_stranger = |key| own.foreign.sharing_key.is_none() || own.foreign.sharing_key != key;
    let mut drawn = sharers().filter(|it| it.service.ledger.assigned().contains(&it.address));
    let drawn = drawn.find(|it| {
        own.written_addresses().contains(&it.address)
            && is_a_stranger(it.service.foreign.sharing_key.clone())
    });
    let mut local =
        sharers().filter(|it| [own, it.service].map(|it| it.external_traffic_policy) == [Local; 2]);
    let local = local.find(|it| it.service.selector != own.selector);
    let drawn = drawn.map(|it| {
        format!(
            "the pool has given {} to Service {}, and the two now share it. To keep an address for \
             pins, put it in a pool with autoAssign: false",
            it.address, it.service.identity
        )
    });
    let local = local.map(|it| {
        format!(
            "Service {} is Local on {} too, with other backends. One node answers for an address, so \
             one of the two is down unless both have a backend there",
            it.service.identity, it.address
        )
    });
    drawn.into_iter().chain(local)
}
