//! Reviews a Service: gives it its addresses, checks its annotations, labels it, and rewrites its
//! status. Four functions decide the addresses:
//!
//! - [`stored::read`] gives the [`State`](state::State) of a stored Service.
//! - [`wish::wish`] gives what its owner asks for.
//! - [`step::step`] takes the state towards the wish, as far as the [claims] of all Services allow.
//! - [`state::answers`] says where a Service in some state answers.
//!
//! ```text
//!  start, with a pool                              start, with no pool
//!          │           asks for nodes, from any state      │
//!         New ─────────────────────────────────────▶ OnTheNodes
//!          │                                               │ names an address, or has
//!          └───────────────────▶ Waiting ◀─────────────────┘ svclb-policy/pool
//!           is granted     ┌─────┘ ▲ ▲ └─────┐     is granted
//!           what it drew   ▼       │ │       ▼     what it names
//!                       Pooled ────┘ └──── Pinned        up: a new port clashes, or it may
//!                          ▲                 ▲           no longer have any of its addresses
//!                          └─────────────────┘
//!            is granted all that a new wish needs, and keeps its addresses until then
//! ```
//!
//! A Service skips `Waiting` if it has been granted the address already. An owner's [edit] of a
//! running Service is denied if `step` would end short of the wish, as far as the other Services tell.
//! One that is stored unchecked, in an outage, meets the same `step` at the next write.

mod call_back;
mod claims;
mod draw;
mod edit;
mod marks;
mod neighbours;
mod obstacle;
mod review;
#[cfg(test)]
mod search;
mod state;
mod status;
mod step;
mod stored;
mod warnings;
mod wish;
mod write;

use serde_json::Value;

use self::claims::Claims;
use self::neighbours::Neighbours;
use self::step::{Goal, Step};
use self::write::{Write, Writer};
use crate::admission::json::{Json, Malformed};
use crate::admission::lookup::{self, Host};
use crate::admission::{Request, Response};
use crate::model::address::joined;
use crate::model::listening::Placement;
use crate::model::names::{DISTRIBUTIONS, Distribution};
use crate::model::service::Service;
use crate::settings::Settings;

pub fn review(request: &Request<'_>, host: &dyn Host) -> Response {
    let servicelb = DISTRIBUTIONS.into_iter().find(|it| it.user == request.username());
    match (request.sub_resource(), servicelb) {
        ("", _) => try_review(request, None, host),
        ("status", Some(_)) => try_review(request, servicelb, host),
        _ => Ok(Response::untouched()),
    }
    .unwrap_or_else(Response::skipped)
}

/// For a stored Service's DaemonSet: a step that asks no other Service, and so grants nothing.
pub fn placement(service: &Service, settings: &Settings) -> Placement {
    let neighbours = Neighbours::given(None, None, settings);
    let write = Write::new(service, Some(service), Writer::Owner, &neighbours);
    let (wish, goal) = (&write.wish, step::goal(&write.state, &write.wish));
    let Step { now: state, obstacles, .. } = step::step(&write.state, wish, &Claims::new(&write));
    let mut awaited =
        [if goal == Goal::Pinned { wish.named() } else { &[] }, &wish.advertised].concat();
    awaited.retain(|it| service.ledger.held.is_some() && !state.grant().addresses().contains(it));
    let awaits_a_draw = goal == Goal::Pooled && !obstacles.is_empty() && !state.is_waiting();
    let awaited = if awaits_a_draw { "pool".into() } else { joined(&awaited) };
    Placement { listening: state::answers(&state), awaited }
}

/// The error says why a Service that looks like ours is left alone.
fn try_review(
    request: &Request<'_>,
    servicelb: Option<Distribution>,
    host: &dyn Host,
) -> Result<Response, String> {
    let Some((object, mut service)) = open(request)? else { return Ok(Response::untouched()) };
    let old = request.old_service();
    if service.is_leaving {
        let is_guarded = servicelb.is_some() && old.is_some_and(|old| old.labels.status.is_some());
        return Ok(if is_guarded { marks::freeze(object, request) } else { Response::untouched() });
    }
    let settings = Settings::parse(request.settings).map_err(|error| error.to_string())?;
    let (namespace, name) = service.identity.key();
    if !service.is_for_servicelb || settings.excludes(namespace, name) {
        return Ok(marks::let_go(object, old.filter(|_| service.is_for_servicelb), &settings));
    }

    let adds_the_finalizer =
        service.has_finalizer && old.as_ref().is_some_and(|it| !it.has_finalizer);
    let writer = match servicelb {
        None => Writer::Owner,
        Some(k3s) if adds_the_finalizer => Writer::Finalizer(k3s),
        Some(k3s) => Writer::Status(k3s),
    };
    let asks = servicelb.is_none() && relies_on_lookups(&service, &settings);
    let cluster_family = asks.then(|| lookup::cluster_family(host));
    service.complete_families(old.as_ref(), cluster_family.flatten());
    let neighbours = Neighbours::new(host, &settings);
    Ok(match review::review(&Write::new(&service, old.as_ref(), writer, &neighbours)) {
        Err(denial) => Response::denied(denial),
        Ok(mut outcome) => Response::edited(object, |object| {
            marks::set(object, &service, &outcome, &settings);
            let lookups_fail = cluster_family == Some(None);
            outcome.warnings.extend(lookups_fail.then(|| warnings::NO_LOOKUPS.to_owned().into()));
            outcome.warnings
        }),
    })
}

/// Whether the DaemonSet's review needs what only a lookup tells it. Its warnings reach k3s alone.
fn relies_on_lookups(service: &Service, settings: &Settings) -> bool {
    !service.annotations.is_empty()
        || !settings.pools.is_empty()
        || service.written_addresses().into_iter().any(|it| settings.grants_address(it))
}

/// `None` unless the Service is ServiceLB's, or was.
fn open(request: &Request<'_>) -> Result<Option<(Value, Service)>, String> {
    let Ok(object) = request.object() else { return Ok(None) };
    let (metadata, spec) = (&object["metadata"], &object["spec"]);
    let is_for_servicelb = spec["type"] == "LoadBalancer" && !spec.has("loadBalancerClass");
    let is_or_was_ours = is_for_servicelb || marks::has_labels(&object);
    if !is_or_was_ours {
        return Ok(None);
    }
    if metadata.is_null() {
        return Err("the Service has no metadata".into());
    }
    // Not serde's error, which would repeat a part of the request.
    let malformed = Malformed { field: "the request", expected: "a Service" };
    let mut service = request.service().ok_or(malformed)?;
    service.identity.namespace = request.namespace(&object);
    service.identity.name = request.name(&object);
    Ok(Some((object, service)))
}
