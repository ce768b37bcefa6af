//! An exhaustive search over the allocator: three Services, two addresses and two ports.
//!
//! From each of some settled clusters, it plays every sequence of so many [actions](World::actions),
//! interleaved in every way with k3s's writes and with a list that lags. It checks the
//! [promises] at each step, and that everything settles.
//!
//! A depth-first search shows the last exactly: there are finitely many states, and none leads back
//! to itself. That is why this is not stateright, whose `eventually` misses a path that ends in a cycle.

mod memory;
mod owner;
mod policy;
mod promises;
mod world;

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use rstest::rstest;

use self::owner::{A, Grant, Lan, Spec, TYPO};
use self::policy::{Fault, Id, NAMES, Object, Policy};
use self::promises::{Check, Judge};
use self::world::{Event, Sight, World};
use crate::settings::Settings;

const POOL: Lan =
    Lan { a: A, b: "192.0.2.241", both: "192.0.2.240,192.0.2.241", grant: Grant::AddressPool };
const DUAL_STACK: Lan = Lan { b: "2001:db8:5::1", both: "192.0.2.240,2001:db8:5::1", ..POOL };
const NO_POOL: Lan = Lan { grant: Grant::AddressCidrs, ..POOL };
const ON_REQUEST: Lan = Lan { grant: Grant::OnRequest, ..POOL };
const FOR_THE_TEAM: Lan = Lan { grant: Grant::ForTheTeam, ..POOL };

#[derive(Clone, Copy)]
struct Bound {
    /// How many actions follow each start.
    actions: usize,
    /// How many writes the list may be behind.
    lag: usize,
}

/// The Services with which a search starts, in the order of their creation.
fn starts(lan: &Lan) -> Vec<Vec<Spec>> {
    let (web, other) = (Spec::on(&[80]), Spec::on(&[81]));
    let dual = Spec { is_dual_stack: lan.b.contains(':'), ..web };
    if lan.has_two_pools() {
        let of_the_team = Spec { is_of_the_team: true, ..other.pinned(lan.b).sharing() };
        return vec![vec![web], vec![web.sharing(), of_the_team]];
    }
    vec![
        vec![dual],
        vec![Spec { addresses: Some("nodes"), advertise: Some(lan.a), ..web }],
        vec![web.pinned(lan.a), other.pinned(lan.a), dual],
        vec![Spec { metal_lb: Some(lan.both), ..dual }, web],
        vec![
            Spec { advertise: Some(lan.a), ..web.pinned(lan.a) },
            Spec { kube_vip: Some(lan.b), ..dual.pinned(lan.b) },
        ],
    ]
}

struct Search {
    lan: Lan,
    lag: usize,
    policy: Policy,
    /// By the hash of a world and the actions that are left. `true` while it is on the path.
    seen: HashMap<u64, bool>,
    /// Each event, and the Service that it stored.
    path: Vec<(Event, Option<Id>)>,
}

impl Search {
    fn new(lan: Lan, data_plane: &str, lag: usize, fault: Fault) -> Self {
        let mut settings = lan.settings();
        settings["dataPlane"] = data_plane.into();
        let policy = Policy::new(Settings::parse(&settings.to_string()).unwrap(), fault);
        Self { lan, lag, policy, seen: HashMap::new(), path: Vec::new() }
    }

    /// Gives the number of states, or the first broken promise and the way to it.
    fn run(lan: Lan, data_plane: &str, bound: Bound, fault: Fault) -> Result<usize, String> {
        let mut search = Self::new(lan, data_plane, bound.lag, fault);
        for specs in starts(&search.lan) {
            search.start_with(&specs, bound.actions)?;
        }
        Ok(search.seen.len())
    }

    fn start_with(&mut self, specs: &[Spec], actions: usize) -> Check {
        let found = self.settled(specs).and_then(|world| self.explore(&world, actions));
        found.map_err(|broken| format!("{broken}\nfrom {specs:?}\n{}", self.way()))
    }

    fn way(&self) -> String {
        let line = |(event, stored): &(Event, Option<Id>)| {
            let stored = stored.map(|id| self.policy.get(id));
            let stored = stored.map(|it| format!(" stores {:?}, lists {:?}", it.ledger, it.status));
            format!("  {event:?}{}\n", stored.unwrap_or_default())
        };
        self.path.iter().map(line).collect()
    }

    fn after(&mut self, world: &World, event: Event) -> Result<World, String> {
        let mut next = world.after(event, self.lag, &mut self.policy);
        let changed =
            next.slots.iter().zip(&world.slots).find(|(new, old)| new.stored != old.stored);
        self.path.push((event, changed.and_then(|(new, _)| new.stored)));
        Judge { lan: &self.lan, policy: &self.policy }.event(world, event, &mut next)?;
        Ok(next)
    }

    fn settled(&mut self, specs: &[Spec]) -> Result<World, String> {
        let mut world = World::default();
        for (at, spec) in specs.iter().enumerate() {
            world = self.after(&world, Event::Apply(at, *spec, Sight::Reviewed))?;
            while !world.is_quiet() {
                world = self.after(&world, world.reactions()[0])?;
            }
        }
        self.path.clear();
        Ok(world)
    }

    fn explore(&mut self, world: &World, actions: usize) -> Check {
        let key = BuildHasherDefault::<DefaultHasher>::default().hash_one((world, actions));
        match self.seen.get(&key) {
            Some(true) => return Err("it never settles".into()),
            Some(false) => return Ok(()),
            None => self.seen.insert(key, true),
        };
        let mut is_at_rest = true;
        for event in world.reactions() {
            is_at_rest &= !self.follow(world, event, actions)?;
        }
        if is_at_rest {
            Judge { lan: &self.lan, policy: &self.policy }.at_rest(world)?;
        }
        if let Some(left) = actions.checked_sub(1) {
            for event in world.actions(&self.lan, &self.policy) {
                self.follow(world, event, left)?;
            }
        }
        self.seen.insert(key, false);
        Ok(())
    }

    /// Says whether the event changes anything. A denied write and a refused retry do not.
    fn follow(&mut self, world: &World, event: Event, actions: usize) -> Result<bool, String> {
        let next = self.after(world, event)?;
        if next != *world {
            self.explore(&next, actions)?;
        }
        self.path.pop();
        Ok(next != *world)
    }
}

const SMALL: Bound = Bound { actions: 2, lag: 1 };

/// `make search` sets these two variables for a larger bound.
fn bound() -> Bound {
    let number = |key| std::env::var(key).ok().map(|text| text.parse().expect(key));
    let (actions, lag) = (number("SEARCH_ACTIONS"), number("SEARCH_LAG"));
    Bound { actions: actions.unwrap_or(SMALL.actions), lag: lag.unwrap_or(SMALL.lag) }
}

#[rstest]
#[case::a_pool_with_pods(POOL, "proxy")]
#[case::a_pool_without(POOL, "direct")]
#[case::two_families(DUAL_STACK, "proxy")]
#[case::a_pool_on_request(ON_REQUEST, "direct")]
#[case::a_pool_for_a_namespace(FOR_THE_TEAM, "direct")]
#[case::no_pool(NO_POOL, "proxy")]
fn every_interleaving_keeps_the_promises(#[case] lan: Lan, #[case] data_plane: &str) {
    match Search::run(lan, data_plane, bound(), |_| {}) {
        Ok(states) => println!("{states} states of {} Services", NAMES.len()),
        Err(broken) => panic!("{broken}"),
    }
}

/// This Service lets its address go and claims it again, and only a longer lag hides the gap.
#[test]
fn an_older_claim_in_the_list_confirms_no_new_one() {
    let advertiser = Spec { addresses: Some("nodes"), advertise: Some(A), ..Spec::on(&[80]) };
    let found = Search::new(POOL, "direct", 4, |_| {}).start_with(&[advertiser], 2);
    found.unwrap_or_else(|broken| panic!("{broken}"));
}

/// Each has the policy do what release 0.4 did, which had no rules for a pool.
#[rstest]
#[case::a_cluster_ips_annotations_claim(POOL, "waits in vain", |it: &mut Object| {
    it.spec.is_cluster_ip &= it.ledger[0].is_none()
})]
#[case::without_its_pin_it_is_on_the_nodes(NO_POOL, "invariant 10", |it: &mut Object| {
    if it.spec.load_balancer_ip.is_none() {
        it.spec.addresses.get_or_insert("nodes");
    }
})]
#[case::the_mistyped_half_of_a_pin_is_ignored(POOL, "invariant 13", |it: &mut Object| {
    it.spec.metal_lb = it.spec.metal_lb.map(|list| if list.ends_with(TYPO) { A } else { list })
})]
#[case::a_mistyped_pin_wakes_kube_vips(POOL, "invariant 13", |it: &mut Object| {
    if it.spec.load_balancer_ip == Some(TYPO) && it.spec.kube_vip.is_some() {
        it.spec.load_balancer_ip = it.spec.kube_vip
    }
})]
#[case::a_new_pin_lets_the_old_address_go_at_once(POOL, "invariant 13", |it: &mut Object| {
    let is_held = |pin| it.ledger[1].as_ref().is_none_or(|held: &String| held.contains(pin));
    if it.spec.load_balancer_ip.is_some_and(|pin| pin != TYPO && !is_held(pin)) {
        it.ledger[..2].clone_from_slice(&[Some("pending".into()), None])
    }
})]
#[case::a_pools_namespaces_are_not_heeded(FOR_THE_TEAM, "invariant 14", |it: &mut Object| it.spec.is_of_the_team = true)]
fn it_finds_a_fault_that_is_put_back(#[case] lan: Lan, #[case] words: &str, #[case] fault: Fault) {
    let broken = Search::run(lan, "proxy", SMALL, fault).unwrap_err();
    assert!(broken.lines().next().unwrap().contains(words), "{broken}");
}
