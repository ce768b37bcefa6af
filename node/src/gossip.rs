//! Which of the other nodes are alive, and what each of them bids. It has no socket and no clock.
//!
//! Every datagram carries the sender's stance until the receiver has said that it has it. So a node
//! that hears another is never behind on what that one holds.

mod envelope;
mod fuzz;
mod link;
mod membership;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use self::envelope::Envelope;
pub use self::envelope::Key;
pub use self::fuzz::fuzz;
use self::link::{Freshness, Link, Stamp, random};
use self::membership::Membership;
use crate::model::stance::Stance;

/// How often to call the nodes that are not alive, have not confirmed our stance, or have had
/// nothing from us since the last round.
const ROUND: Duration = Duration::from_millis(400);
/// A stance counts only while its node is heard directly. SWIM calls a node alive if any other hears
/// it, and in a large cluster it can be seconds before chance has anyone probe a dead one.
const SILENCE: Duration = Duration::from_millis(1400);

pub struct Gossip {
    own_name: String,
    key: Key,
    stance: Stance,
    revision: u64,
    membership: Membership,
    peers: BTreeMap<String, Peer>,
    next_round: Instant,
    outbox: Vec<(IpAddr, Vec<u8>)>,
    has_news: bool,
}

struct Peer {
    address: IpAddr,
    link: Link,
    /// Its last, which outlives it.
    stance: Option<(u64, Stance)>,
    /// The revision of ours that it has.
    confirmed: Option<u64>,
    heard: Option<Instant>,
    told: Option<Instant>,
    is_live: bool,
}

/// A datagram that is not a node's, or that has been here before.
#[derive(Debug, PartialEq)]
pub struct Rejected;

impl Gossip {
    pub fn new(own_name: &str, key: Key, now: Instant) -> Self {
        Self {
            own_name: own_name.into(),
            key,
            stance: Stance::default(),
            // A peer must not take it for a revision from before a restart.
            revision: random(),
            membership: Membership::new(own_name, random(), now),
            peers: BTreeMap::new(),
            next_round: now,
            outbox: Vec::new(),
            has_news: false,
        }
    }

    pub fn set_key(&mut self, key: Key) {
        self.key = key;
    }

    /// The other nodes of the cluster. No one else is listened to.
    pub fn set_peers(&mut self, addresses: BTreeMap<String, IpAddr>) {
        self.peers.retain(|node, _| addresses.contains_key(node));
        for (node, address) in addresses {
            self.peers.entry(node).or_insert_with(|| Peer::new(address)).address = address;
        }
    }

    pub fn set_stance(&mut self, stance: Stance, now: Instant) {
        if stance != self.stance {
            (self.stance, self.revision) = (stance, self.revision.wrapping_add(1));
            for node in self.names(|peer| peer.is_live) {
                self.send(&node, Vec::new(), None, now);
            }
        }
    }

    pub fn live(&self) -> impl Iterator<Item = (&str, &Stance)> {
        let live = self.peers.iter().filter(|(_, peer)| peer.is_live);
        live.filter_map(|(node, peer)| Some((node.as_str(), &peer.stance.as_ref()?.1)))
    }

    pub fn unheard(&self) -> impl Iterator<Item = &str> {
        self.peers.iter().filter(|(_, peer)| !peer.is_live).map(|(node, _)| node.as_str())
    }

    /// The last stance of each node that has ever been heard.
    pub fn stances(&self) -> impl Iterator<Item = &Stance> {
        self.peers.values().filter_map(|peer| Some(&peer.stance.as_ref()?.1))
    }

    /// Whether [`Self::live`] has changed since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub fn take_datagrams(&mut self) -> Vec<(IpAddr, Vec<u8>)> {
        std::mem::take(&mut self.outbox)
    }

    pub fn receive(&mut self, datagram: &[u8], now: Instant) -> Result<(), Rejected> {
        let envelope = Envelope::open(datagram, &self.key).filter(|it| it.to == self.own_name);
        let envelope = envelope.ok_or(Rejected)?;
        let peer = self.peers.get_mut(&envelope.from).ok_or(Rejected)?;
        let freshness = peer.link.judge(envelope.stamp);
        match freshness {
            Freshness::Replayed => return Err(Rejected),
            Freshness::Unproven => {
                self.send(&envelope.from, Vec::new(), Some(envelope.stamp), now);
                return Ok(());
            }
            Freshness::First | Freshness::Fresh => {}
        }
        (peer.heard, peer.confirmed) = (Some(now), envelope.your_revision);
        let is_news = envelope.stance.as_ref().is_some_and(|(it, _)| Some(*it) != peer.revision());
        if is_news {
            (peer.stance, self.has_news) = (envelope.stance, true);
        }
        self.membership.receive(&envelope.membership, envelope.your_generation, now);
        if freshness == Freshness::First {
            self.membership.invite(&envelope.from);
        } else if is_news {
            self.send(&envelope.from, Vec::new(), None, now);
        }
        self.settle(now);
        Ok(())
    }

    pub fn next_step(&self) -> Option<Instant> {
        let round = (!self.peers.is_empty()).then_some(self.next_round);
        round.into_iter().chain(self.membership.next_step()).min()
    }

    pub fn step(&mut self, now: Instant) {
        self.membership.step(now);
        if now >= self.next_round {
            self.next_round = now + ROUND;
            for node in self.names(|peer| !peer.is_live) {
                self.membership.invite(&node);
            }
            let is_owed = |peer: &Peer| {
                peer.confirmed != Some(self.revision) || !is_within(peer.told, ROUND, now)
            };
            for node in self.names(|peer| peer.is_live && is_owed(peer)) {
                self.send(&node, Vec::new(), None, now);
            }
        }
        self.settle(now);
    }

    fn names(&self, is_wanted: impl Fn(&Peer) -> bool) -> Vec<String> {
        self.peers.iter().filter(|(_, peer)| is_wanted(peer)).map(|(it, _)| it.clone()).collect()
    }

    /// Sends what the membership has to say, and notes whom it finds alive.
    fn settle(&mut self, now: Instant) {
        for (node, message) in self.membership.take_messages() {
            self.send(&node, message, None, now);
        }
        for (node, peer) in &mut self.peers {
            let is_live = is_within(peer.heard, SILENCE, now) && self.membership.is_alive(node);
            self.has_news |= is_live != peer.is_live;
            peer.is_live = is_live;
        }
    }

    fn send(&mut self, node: &str, membership: Vec<u8>, unproven: Option<Stamp>, now: Instant) {
        let Some(peer) = self.peers.get_mut(node) else { return };
        // A node that has never answered would not believe the datagram anyway.
        let lacks_stance =
            unproven.is_some() || peer.heard.is_some() && peer.confirmed != Some(self.revision);
        let envelope = Envelope {
            from: self.own_name.clone(),
            to: node.into(),
            stamp: peer.link.stamp(unproven),
            your_generation: self.membership.generation_of(node),
            your_revision: peer.revision(),
            stance: lacks_stance.then(|| (self.revision, self.stance.clone())),
            membership,
        };
        peer.told = Some(now);
        self.outbox.push((peer.address, envelope.seal(&self.key)));
    }
}

impl Peer {
    fn new(address: IpAddr) -> Self {
        let link = Link::new();
        Self {
            address,
            link,
            stance: None,
            confirmed: None,
            heard: None,
            told: None,
            is_live: false,
        }
    }

    fn revision(&self) -> Option<u64> {
        self.stance.as_ref().map(|(revision, _)| *revision)
    }
}

fn is_within(then: Option<Instant>, span: Duration, now: Instant) -> bool {
    then.is_some_and(|then| now < then + span)
}
