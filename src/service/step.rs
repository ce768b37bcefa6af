//! The one function that takes a Service from any state towards what its owner wishes.

use std::net::IpAddr;

use super::claims::{Claims, Verdict};
use super::draw::draw;
use super::obstacle::Obstacle;
use super::state::{Grant, State};
use super::wish::{Place, Wish};

pub struct Step {
    /// What this write stores.
    pub state: State,
    /// The addresses that it has to claim, or wait for, before it gets any further.
    pub sought: Vec<IpAddr>,
    /// Its state once it has been granted those.
    pub end: State,
    /// Why even that is less than the wish. If the Service waits, the first says what for.
    pub obstacles: Vec<Obstacle>,
}

/// The variant of [`State`] that a wish leads to.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    OnTheNodes,
    Pooled,
    Pinned,
}

/// No row leads a Service that has left the nodes back there, but the one for `nodes`.
pub fn goal(state: &State, wish: &Wish) -> Goal {
    let would_move = wish.leaves_out(&state.grant().own);
    match (&wish.place, state) {
        (Place::Nodes, _) => Goal::OnTheNodes,
        (Place::Pool, _) => Goal::Pooled,
        (Place::Named(_), _) => Goal::Pinned,
        (_, State::OnTheNodes(_)) if !wish.must_be_in_the_pool => Goal::OnTheNodes,
        (Place::Unsaid, _) => Goal::Pooled,
        (Place::Suggested(_), State::Pooled(_) | State::Waiting(_)) if would_move => Goal::Pooled,
        (Place::Suggested(_) | Place::Mispinned, _) => Goal::Pinned,
    }
}

/// The Service gets all that it wants at once, and until then keeps what it has.
pub fn step(state: &State, wish: &Wish, claims: &Claims<'_>) -> Step {
    let (write, had, goal) = (claims.write, &state.grant().own, goal(state, wish));
    let (wanted, is_settled) = match goal {
        Goal::OnTheNodes => (Vec::new(), true),
        Goal::Pinned => (wish.named().to_vec(), true),
        Goal::Pooled => draw(state, wish, claims),
    };
    let taken = |address: &IpAddr| claims.taken(*address).map(Obstacle::Taken);
    let mut obstacles = Vec::from_iter(shortfall(goal, wish, had, &wanted, claims));
    obstacles.extend(wanted.iter().filter_map(taken));
    let is_blocked = !obstacles.is_empty();
    obstacles.extend(wish.advertised.iter().filter(|it| !wanted.contains(it)).filter_map(taken));

    let is_usable = |it: &&IpAddr| write.context.allows(**it) && taken(it).is_none();
    let kept = || Vec::from_iter(had.iter().filter(is_usable).copied());
    let as_before = if matches!(state, State::Pinned(_)) { Goal::Pinned } else { Goal::Pooled };
    let enter = |variant: Goal, grant: Grant| match variant {
        Goal::OnTheNodes => State::OnTheNodes(grant),
        _ if grant.own.is_empty() => State::Waiting(reserved(had, &wanted, claims)),
        Goal::Pooled => State::Pooled(grant),
        Goal::Pinned => State::Pinned(grant),
    };
    let (variant, own) = if is_blocked { (as_before, kept()) } else { (goal, wanted.clone()) };
    let advertised = wish.advertised.iter().filter(is_usable).filter(|it| !own.contains(it));
    let (advertised, ports) = (advertised.copied().collect(), write.service.port_set.clone());
    let end = enter(variant, Grant { own, advertised, ports });

    let mut sought = if end.is_waiting() { Vec::new() } else { end.grant().addresses() };
    sought.retain(|address| claims.verdict(*address) != Verdict::Kept);
    let is_clear = |address: &IpAddr| is_settled && claims.verdict(*address) == Verdict::Clear;
    if sought.iter().all(is_clear) {
        return Step { state: end.clone(), sought: Vec::new(), end, obstacles };
    }
    // An address that was only presumed at `read` is good for one try.
    let goes_on =
        |it: &IpAddr| !state.is_waiting() && (claims.had(*it) || write.ledger().tries() == 0);
    let so_far = |own| claims.so_far(own, &end.grant().advertised);
    let state = match goal {
        Goal::OnTheNodes => enter(goal, so_far(Vec::new())),
        _ => enter(as_before, so_far(kept().into_iter().filter(goes_on).collect())),
    };
    Step { state, sought, end, obstacles }
}

/// Why it cannot have what it wants, whoever holds which port.
fn shortfall(
    goal: Goal,
    wish: &Wish,
    had: &[IpAddr],
    wanted: &[IpAddr],
    claims: &Claims<'_>,
) -> Option<Obstacle> {
    let context = &claims.write.context;
    let would_lose = had.iter().any(|it| context.allows(*it) && !wanted.contains(it));
    match (goal, context.pool.map(|name| context.pool_named(name))) {
        (Goal::Pinned, _) if wanted.is_empty() || wish.leaves_out(had) => {
            wish.mistake.clone().map(Obstacle::Mistake)
        }
        (Goal::OnTheNodes | Goal::Pinned, _) => None,
        (Goal::Pooled, _) if !wanted.is_empty() && !(would_lose && claims.write.cannot_list()) => {
            None
        }
        (Goal::Pooled, Some(Err(reason))) => Some(Obstacle::Mistake(reason)),
        (Goal::Pooled, _) if context.pools().is_empty() => Some(Obstacle::NoPool),
        (Goal::Pooled, _) if claims.write.cannot_list() => Some(Obstacle::NoList),
        (Goal::Pooled, _) => Some(Obstacle::FullPool(context.name_of(&context.pools()))),
    }
}

/// What is kept for it while it waits: an address on which only a new port clashes, and one that
/// has left the settings. Taking that port out, or restoring the settings, then gives it back.
fn reserved(had: &[IpAddr], wanted: &[IpAddr], claims: &Claims<'_>) -> Grant {
    let is_reserved = |address: &IpAddr| match wanted.contains(address) {
        true => claims.had(*address) && !claims.has_lost(*address),
        false => !claims.write.settings.grants_address(*address),
    };
    claims.so_far(had.iter().copied().filter(is_reserved).collect(), &[])
}
