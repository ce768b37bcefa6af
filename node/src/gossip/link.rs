//! Tells a fresh datagram from a replayed one, without a clock: a Raspberry Pi boots without one.
//!
//! Each process has a random session, and counts its datagrams. A peer's new session is believed
//! only once it echoes a random challenge, which is then never used again.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stamp {
    session: u64,
    count: u64,
    challenge: u64,
    echo: u64,
}

/// The exchange with one peer.
pub struct Link {
    own_session: u64,
    sent: u64,
    challenge: u64,
    /// The last that was fresh.
    latest: Option<Stamp>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Fresh,
    /// Fresh, and the first of a new session.
    First,
    /// From a session that is new or long over. Only its answer to a challenge can tell.
    Unproven,
    Replayed,
}

impl Link {
    pub fn new() -> Self {
        Self { own_session: random(), sent: 0, challenge: random(), latest: None }
    }

    pub fn judge(&mut self, stamp: Stamp) -> Freshness {
        let freshness = match self.latest.filter(|latest| latest.session == stamp.session) {
            Some(latest) if stamp.count > latest.count => Freshness::Fresh,
            Some(_) => return Freshness::Replayed,
            None if stamp.echo == self.challenge => {
                self.challenge = random();
                Freshness::First
            }
            None => return Freshness::Unproven,
        };
        self.latest = Some(stamp);
        freshness
    }

    /// For the next datagram. It echoes the challenge of `unproven`, or else the peer's last.
    pub fn stamp(&mut self, unproven: Option<Stamp>) -> Stamp {
        self.sent += 1;
        let echo = unproven.or(self.latest).map_or(0, |stamp| stamp.challenge);
        Stamp { session: self.own_session, count: self.sent, challenge: self.challenge, echo }
    }
}

pub fn random() -> u64 {
    let bytes = ring::rand::generate(&ring::rand::SystemRandom::new());
    u64::from_ne_bytes(bytes.expect("the kernel has random numbers").expose())
}
