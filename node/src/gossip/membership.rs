//! Who is alive, by [foca](https://docs.rs/foca), an implementation of SWIM.

use std::num::NonZero;
use std::time::{Duration, Instant};

use foca::{Config, Foca, NoCustomBroadcast, Notification, PostcardCodec, Timer};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};

/// A dead node is noticed in under a second. That can be so eager because a mistake costs nothing:
/// no address is taken while its holder's kernel still answers for it.
const PROBE_PERIOD: Duration = Duration::from_millis(200);
const PROBE_TIMEOUT: Duration = Duration::from_millis(100);
const SUSPICION: Duration = Duration::from_millis(400);

/// In SWIM death is final, so a node comes back as its next generation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Member {
    node: String,
    generation: u64,
}

impl foca::Identity for Member {
    type Addr = String;

    fn renew(&self) -> Option<Self> {
        Some(Self { node: self.node.clone(), generation: self.generation.checked_add(1)? })
    }

    fn addr(&self) -> String {
        self.node.clone()
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.generation > other.generation
    }
}

/// foca's errors are about one message or one late timer, and it recovers from each by itself.
pub struct Membership {
    foca: Foca<Member, PostcardCodec, SmallRng, NoCustomBroadcast>,
    effects: Effects,
}

struct Effects {
    now: Instant,
    messages: Vec<(String, Vec<u8>)>,
    timers: Vec<(Instant, Timer<Member>)>,
}

impl foca::Runtime<Member> for Effects {
    fn notify(&mut self, _: Notification<'_, Member>) {}

    fn send_to(&mut self, to: Member, data: &[u8]) {
        self.messages.push((to.node, data.to_vec()));
    }

    fn submit_after(&mut self, timer: Timer<Member>, after: Duration) {
        self.timers.push((self.now + after, timer));
    }
}

impl Membership {
    pub fn new(node: &str, seed: u64, now: Instant) -> Self {
        let config = Config {
            probe_period: PROBE_PERIOD,
            probe_rtt: PROBE_TIMEOUT,
            suspect_to_down_after: SUSPICION,
            remove_down_after: Some(Duration::from_secs(60)),
            notify_down_members: true,
            periodic_gossip: Some(foca::PeriodicParams {
                frequency: PROBE_PERIOD,
                num_members: const { NonZero::new(3).unwrap() },
            }),
            ..Config::simple()
        };
        let own = Member { node: node.into(), generation: 0 };
        Self {
            foca: Foca::new(own, config, SmallRng::seed_from_u64(seed), PostcardCodec),
            effects: Effects { now, messages: Vec::new(), timers: Vec::new() },
        }
    }

    pub fn is_alive(&self, node: &str) -> bool {
        self.foca.iter_members().any(|member| member.id().node == node)
    }

    pub fn generation_of(&self, node: &str) -> u64 {
        let mut known = self.foca.iter_membership_state().map(|member| member.id());
        known.find(|member| member.node == node).map_or(0, |member| member.generation)
    }

    pub fn invite(&mut self, node: &str) {
        self.foca.announce(Member { node: node.into(), generation: 0 }, &mut self.effects).ok();
    }

    /// `own_generation` is what the sender knows this node as, which may be from before a restart.
    pub fn receive(&mut self, message: &[u8], own_generation: u64, now: Instant) {
        self.effects.now = now;
        let own = self.foca.identity();
        if own_generation > own.generation {
            let next = Member { generation: own_generation.saturating_add(1), ..own.clone() };
            self.foca.change_identity(next, &mut self.effects).ok();
        }
        if !message.is_empty() {
            self.foca.handle_data(message, &mut self.effects).ok();
        }
    }

    pub fn next_step(&self) -> Option<Instant> {
        self.effects.timers.iter().map(|(due, _)| *due).min()
    }

    pub fn step(&mut self, now: Instant) {
        self.effects.now = now;
        let mut due = Vec::from_iter(self.effects.timers.extract_if(.., |(due, _)| *due <= now));
        due.sort();
        for (_, timer) in due {
            self.foca.handle_timer(timer, &mut self.effects).ok();
        }
    }

    /// Each with the node that it is for.
    pub fn take_messages(&mut self) -> Vec<(String, Vec<u8>)> {
        std::mem::take(&mut self.effects.messages)
    }
}
