//! The one function that takes a Service from any state towards what its owner wishes.

use std::net::IpAddr;

use super::claims::{Claims, Verdict};
use super::draw::{Drawn, draw};
use super::obstacle::Obstacle;
use super::state::{Grant, State};
use super::wish::{Place, Wish};
use crate::model::net::Family;

pub struct Step {
    /// What this write stores.
    pub now: State,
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
    let goal = goal(state, wish);
    let Drawn { addresses: wanted, is_agreed } = match goal {
        Goal::OnTheNodes => Drawn::agreed(Vec::new()),
        Goal::Pinned => Drawn::agreed(wish.named().to_vec()),
        Goal::Pooled => draw(state, wish, claims),
    };
    let way = Way { state, wish, claims, goal, wanted };
    let (end, obstacles) = way.end();
    let mut sought = if end.is_waiting() { Vec::new() } else { end.grant().addresses() };
    sought.retain(|address| claims.verdict(*address) != Verdict::Kept);
    match sought.iter().all(|it| is_agreed && claims.verdict(*it) == Verdict::Grantable) {
        true => Step { now: end.clone(), sought: Vec::new(), end, obstacles },
        false => Step { now: way.meanwhile(&end), sought, end, obstacles },
    }
}

/// From a state to the addresses that the wish wants it to listen on.
struct Way<'w, 'a> {
    state: &'w State,
    wish: &'w Wish,
    claims: &'w Claims<'a>,
    goal: Goal,
    wanted: Vec<IpAddr>,
}

impl Way<'_, '_> {
    /// On what it wants, or if anything stands in the way of that, on what it has.
    fn end(&self) -> (State, Vec<Obstacle>) {
        let taken = |address: &IpAddr| self.claims.taken(*address).map(Obstacle::Taken);
        let mut obstacles = Vec::from_iter(self.shortfall());
        obstacles.extend(self.wanted.iter().filter_map(taken));
        let (variant, own) = match obstacles.is_empty() {
            true => (self.goal, self.wanted.clone()),
            false => (self.as_before(), self.usable(&self.state.grant().own)),
        };
        let only_listed = self.wish.advertised.iter().filter(|it| !self.wanted.contains(it));
        obstacles.extend(only_listed.filter_map(taken));
        let mut advertised = self.usable(&self.wish.advertised);
        advertised.retain(|address| !own.contains(address));
        let ports = self.claims.write.service.port_set.clone();
        (self.enter(variant, Grant { own, advertised, ports }), obstacles)
    }

    /// Until it has been granted all that `end` needs.
    fn meanwhile(&self, end: &State) -> State {
        let Self { state, claims, goal, .. } = self;
        let is_running = !state.is_waiting() && *goal != Goal::OnTheNodes;
        let mut own = if is_running { self.usable(&state.grant().own) } else { Vec::new() };
        // The pods of a pin that was never checked go on for one try, and then wait for the grant.
        own.retain(|address| claims.had(*address) || claims.write.ledger().tries() == 0);
        let variant = if *goal == Goal::OnTheNodes { *goal } else { self.as_before() };
        self.enter(variant, claims.already_granted(own, &end.grant().advertised))
    }

    /// Why it cannot have what it wants, whoever holds which port.
    fn shortfall(&self) -> Option<Obstacle> {
        let (write, had) = (self.claims.write, &self.state.grant().own);
        let (context, mut pools) = (&write.context, write.context.pools());
        let has =
            |addresses: &[IpAddr], family| addresses.iter().any(|it| Family::of(*it) == family);
        if !self.wanted.is_empty() {
            // A move to another pool must not cost it a family that this pool has.
            let is_lost = |it| has(had, it) && context.may_have(it) && !has(&self.wanted, it);
            pools.retain(|pool| Family::ALL.into_iter().any(|it| is_lost(it) && pool.has(it)));
        }
        let is_short = self.wanted.is_empty() || self.wish.leaves_out(had);
        match (self.goal, context.pool.map(|name| context.pool_named(name))) {
            (Goal::Pinned, _) if is_short => self.wish.mistake.clone().map(Obstacle::Mistake),
            (Goal::OnTheNodes | Goal::Pinned, _) => None,
            _ if !pools.is_empty() && write.cannot_list() => Some(Obstacle::NoList),
            _ if !pools.is_empty() => Some(Obstacle::FullPool(context.name_of(&pools))),
            _ if !self.wanted.is_empty() => None,
            (_, Some(Err(reason))) => Some(Obstacle::Mistake(reason)),
            _ => Some(Obstacle::NoPool),
        }
    }

    fn usable(&self, addresses: &[IpAddr]) -> Vec<IpAddr> {
        let is_usable =
            |it: &IpAddr| self.claims.write.context.allows(*it) && self.claims.taken(*it).is_none();
        addresses.iter().copied().filter(is_usable).collect()
    }

    fn as_before(&self) -> Goal {
        if matches!(self.state, State::Pinned(_)) { Goal::Pinned } else { Goal::Pooled }
    }

    fn enter(&self, variant: Goal, grant: Grant) -> State {
        match variant {
            Goal::OnTheNodes => State::OnTheNodes(grant),
            _ if grant.own.is_empty() => State::Waiting(self.reserved()),
            Goal::Pooled => State::Pooled(grant),
            Goal::Pinned => State::Pinned(grant),
        }
    }

    /// What is kept for it while it waits: an address on which only a new port clashes, and one that
    /// has left the settings. Taking that port out, or restoring the settings, then gives it back.
    fn reserved(&self) -> Grant {
        let Self { state, claims, wanted, .. } = self;
        let is_reserved = |address: &IpAddr| match wanted.contains(address) {
            true => claims.had(*address) && !claims.has_lost(*address),
            false => !claims.write.settings.grants_address(*address),
        };
        claims.already_granted(state.grant().own.iter().copied().filter(is_reserved).collect(), &[])
    }
}
