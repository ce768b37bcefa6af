//! The addresses that this node holds or is about to take.
//!
//! Gossip says whether a node's program is alive, but its kernel serves without the program. So
//! before it takes an address, a node asks the LAN who has it, and waits for as long as another node
//! answers. That is why a restart, an upgrade, a starved program or a firewall moves nothing.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::holder::{Bidder, holder};
use super::offer::{Offer, Offers, Place};
use crate::model::host::{Host, LinkId, Mac};
use crate::model::stance::{Bid, Stance, Term, Touch};

/// An address is free once so many questions, so far apart, have had no answer.
const QUESTIONS: u8 = 3;
const QUESTION_GAP: Duration = Duration::from_millis(50);
/// How soon to ask again after another node has answered.
const RETRY: Duration = Duration::from_millis(500);
/// The pauses after each announcement of a new holder, in case one is lost.
const ANNOUNCEMENT_GAPS: [Duration; 4] = [
    Duration::from_millis(200),
    Duration::from_millis(800),
    Duration::from_secs(2),
    Duration::from_secs(2),
];
/// How often a holder asks whether a rival is still there, and for how long that must be silent.
const RIVAL_CHECK: Duration = Duration::from_secs(1);
const RIVAL_SILENCE: Duration = Duration::from_millis(2500);
/// How often a holder asks whether another machine has its address, if it holds only a few.
const PATROL: Duration = Duration::from_secs(10);
/// With more, it asks at this pace on average, so as not to flood the LAN with broadcasts.
const PATROL_PER_ADDRESS: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Claims {
    claims: BTreeMap<IpAddr, Claim>,
    /// The highest that any node has been heard to have.
    highest_term: Term,
    /// Who was last known to hold each address.
    last_holders: BTreeMap<IpAddr, String>,
    /// When each gateway that was asked for last answered.
    gateways: BTreeMap<IpAddr, Option<Instant>>,
}

struct Claim {
    /// `None` until it is first taken.
    term: Option<Term>,
    /// `None` while the node is unplugged.
    link: Option<LinkId>,
    phase: Phase,
    /// When the phase takes its next step.
    due: Instant,
    rival: Option<Rival>,
    /// Whether another live node says that it holds the address too.
    is_contested: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Asking { unanswered: u8 },
    Answering { announced: usize },
}

/// Another machine that answers for an address.
#[derive(Clone, Copy)]
pub struct Rival {
    pub mac: Mac,
    pub is_a_node: bool,
    pub heard: Instant,
}

/// What the others say.
pub struct Peers<'a> {
    pub live: Vec<(&'a str, &'a Stance)>,
    /// How many were alive once, and are not now.
    pub lost: usize,
    /// Whether some may be alive that this process has had no time to hear.
    pub are_awaited: bool,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Ask who has the address.
    Ask(LinkId, IpAddr),
    /// Tell the LAN that it is here.
    Announce(LinkId, IpAddr),
    /// It has become this node's.
    Took { address: IpAddr, from: Option<String> },
}

impl Claims {
    /// Goes on where the last process ended. The kernel has been answering meanwhile.
    pub fn resume(held: BTreeMap<IpAddr, (Term, LinkId)>, now: Instant) -> Self {
        let phase = Phase::Answering { announced: ANNOUNCEMENT_GAPS.len() };
        let claim =
            |(term, link)| Claim { term: Some(term), link: Some(link), phase, ..Claim::new(now) };
        Self {
            highest_term: held.values().map(|(term, _)| *term).max().unwrap_or_default(),
            claims: held.into_iter().map(|(address, it)| (address, claim(it))).collect(),
            ..Self::default()
        }
    }

    /// The addresses for which the kernel should answer.
    pub fn held(&self) -> BTreeMap<IpAddr, (Term, LinkId)> {
        let answering = self.claims.iter().filter(|(_, claim)| claim.is_answering());
        answering.filter_map(|(address, it)| Some((*address, it.term.zip(it.link)?))).collect()
    }

    pub fn rivals(&self) -> impl Iterator<Item = (IpAddr, Rival)> {
        self.claims.iter().filter_map(|(address, claim)| Some((*address, claim.rival?)))
    }

    /// Whether an address is about to be taken.
    pub fn is_taking(&self) -> bool {
        self.claims.values().any(|it| !it.is_answering() && it.link.is_some() && it.rival.is_none())
    }

    pub fn bid(&self, address: IpAddr, offer: &Offer) -> Option<Bid> {
        let term = self.claims.get(&address).and_then(|claim| claim.term);
        (offer.serves > 0 || term.is_some()).then_some(Bid { serves: offer.serves, term })
    }

    /// Lets go of what is another node's now, and starts to ask for what is this node's.
    pub fn review(&mut self, own: (&str, Touch), offers: &Offers, peers: &Peers<'_>, now: Instant) {
        self.claims.retain(|address, _| offers.contains_key(address));
        self.last_holders.retain(|address, _| offers.contains_key(address));
        for (&address, offer) in offers {
            let mut bidders = Vec::from_iter(peers.live.iter().filter_map(|&(node, stance)| {
                Some(Bidder { node, touch: stance.touch, bid: *stance.bids.get(&address)? })
            }));
            let other = bidders.iter().filter_map(|it| Some((it.bid.term?, it.node))).max();
            if let Some((term, node)) = other {
                self.highest_term = self.highest_term.max(term);
                self.last_holders.insert(address, node.to_owned());
            }
            let (node, touch) = own;
            bidders.extend(self.bid(address, offer).map(|bid| Bidder { node, touch, bid }));
            let is_for_a_lan = matches!(offer.place, Place::Lan(_) | Place::Unplugged);
            let may_claim = !peers.are_awaited || self.claims.contains_key(&address);
            if is_for_a_lan && may_claim && holder(address, &bidders) == Some(node) {
                let claim = self.claims.entry(address).or_insert_with(|| Claim::new(now));
                claim.follow(offer.place, other.is_some(), now);
            } else {
                self.claims.remove(&address);
            }
        }
    }

    /// Whether an answer for this address is of any interest.
    pub fn listens_for(&self, address: IpAddr) -> bool {
        self.claims.contains_key(&address) || self.gateways.contains_key(&address)
    }

    /// Another machine has said that it has an address.
    pub fn hear(&mut self, address: IpAddr, rival: Rival, offers: &Offers) {
        if let Some(heard) = self.gateways.get_mut(&address) {
            *heard = Some(rival.heard);
        }
        let Some((claim, offer)) = self.claims.get_mut(&address).zip(offers.get(&address)) else {
            return;
        };
        // Release 0.4's keepalived holds an address even on a node that cannot serve it.
        let serves_it = rival.is_a_node || rival.mac.is_vrrp() && !offer.needs_pods;
        match claim.phase {
            Phase::Asking { .. } if serves_it => {
                (claim.phase, claim.due) = (Phase::Asking { unanswered: 0 }, rival.heard + RETRY);
            }
            // Clients may have learnt its MAC address. Between nodes, the gossip settles that.
            Phase::Answering { .. } if claim.rival.is_none() && !rival.is_a_node => {
                claim.announce_anew(rival.heard);
            }
            Phase::Answering { .. } => claim.due = claim.due.min(rival.heard + RIVAL_CHECK),
            Phase::Asking { .. } => {}
        }
        claim.rival = Some(rival);
    }

    /// Announces an address again, after the kernel had lost it.
    pub fn repeat(&mut self, address: IpAddr, now: Instant) {
        self.claims.get_mut(&address).into_iter().for_each(|claim| claim.announce_anew(now));
    }

    pub fn next_step(&self) -> Option<Instant> {
        self.claims.values().filter(|claim| claim.link.is_some()).map(|claim| claim.due).min()
    }

    /// Takes the steps that are due.
    pub fn step(&mut self, host: &Host, peers: &Peers<'_>, now: Instant) -> Vec<Action> {
        let patrol = PATROL.max(PATROL_PER_ADDRESS * self.claims.len() as u32);
        let next_term = self.highest_term.saturating_add(1);
        let mut actions = Vec::new();
        for (&address, claim) in self.claims.iter_mut().filter(|(_, claim)| claim.due <= now) {
            let Some(link) = claim.link else { continue };
            let gateway = host.gateway_on(link);
            match claim.phase {
                Phase::Asking { unanswered } if unanswered < QUESTIONS => {
                    claim.phase = Phase::Asking { unanswered: unanswered + 1 };
                    claim.due = now + QUESTION_GAP;
                    actions.push(Action::Ask(link, address));
                    if let Some(gateway) = gateway {
                        self.gateways.entry(gateway).or_default();
                        let question = Action::Ask(link, gateway);
                        actions.extend((!actions.contains(&question)).then_some(question));
                    }
                }
                Phase::Asking { .. } => {
                    // A node that is cut off finds every address free. It takes them with the
                    // lowest term, and so gives them back when the partition heals.
                    let is_connected = match gateway.and_then(|it| self.gateways.get(&it)) {
                        Some(heard) => heard.is_some_and(|heard| now < heard + RETRY),
                        None => peers.live.len() + 1 >= peers.lost,
                    };
                    let from = self.last_holders.remove(&address);
                    if claim.term.is_none() || from.is_some() {
                        claim.term = Some(if is_connected { next_term } else { 0 });
                        self.highest_term = next_term;
                        // To the rest of the world, nothing has moved.
                        if is_connected || !peers.live.is_empty() || from.is_none() {
                            actions.push(Action::Took { address, from });
                        }
                    }
                    claim.rival.take_if(|rival| rival.is_a_node || now >= rival.heard + RETRY);
                    (claim.phase, claim.due) = (Phase::Answering { announced: 0 }, now);
                }
                Phase::Answering { announced } => {
                    claim.rival.take_if(|rival| now > rival.heard + RIVAL_SILENCE);
                    let gap = ANNOUNCEMENT_GAPS.get(announced).copied();
                    // keepalived answers every question too, so it has to be outshouted.
                    let is_vrrp = claim.rival.is_some_and(|rival| rival.mac.is_vrrp());
                    if gap.is_some() || is_vrrp {
                        actions.push(Action::Announce(link, address));
                    }
                    actions.push(Action::Ask(link, address));
                    let pause = match claim.rival {
                        Some(_) if is_vrrp => RETRY,
                        Some(_) => RIVAL_CHECK,
                        None => patrol,
                    };
                    claim.phase = Phase::Answering { announced: announced.saturating_add(1) };
                    claim.due = now + gap.unwrap_or(pause).min(pause);
                }
            }
        }
        actions
    }
}

impl Claim {
    fn new(now: Instant) -> Self {
        let phase = Phase::Asking { unanswered: 0 };
        Self { term: None, link: None, phase, due: now, rival: None, is_contested: false }
    }

    fn is_answering(&self) -> bool {
        matches!(self.phase, Phase::Answering { .. })
    }

    fn follow(&mut self, place: Place, is_contested: bool, now: Instant) {
        let link = if let Place::Lan(link) = place { Some(link) } else { None };
        if link != self.link {
            // Another node may have taken the address while this one was unplugged.
            *self = Self { term: self.term, link, ..Self::new(now) };
        }
        if is_contested != self.is_contested {
            self.is_contested = is_contested;
            match self.phase {
                // Clients may have learnt the other node's MAC address.
                Phase::Answering { .. } => self.announce_anew(now),
                // The old holder has let go, so there is no need to sit out the pause.
                Phase::Asking { .. } => self.due = self.due.min(now + QUESTION_GAP),
            }
        }
    }

    fn announce_anew(&mut self, now: Instant) {
        if self.is_answering() {
            (self.phase, self.due) = (Phase::Answering { announced: 0 }, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    const ORDINARY: Mac = Mac([2, 0, 0, 0, 0, 1]);
    const VRRP: Mac = Mac([0, 0, 0x5e, 0, 1, 240]);

    /// A lone node wants an address for a minute, and `mac` answers each of its questions.
    #[rstest]
    #[case::a_node_is_waited_for(ORDINARY, true, true, 0..=0)]
    #[case::so_is_keepalived(VRRP, false, false, 0..=0)]
    #[case::unless_it_may_lack_the_backend(VRRP, false, true, 100..=130)]
    #[case::a_stranger_is_not_and_no_war_follows(ORDINARY, false, false, 1..=8)]
    fn another_machine_has_the_address(
        #[case] mac: Mac,
        #[case] is_a_node: bool,
        #[case] needs_pods: bool,
        #[case] expected_announcements: std::ops::RangeInclusive<usize>,
    ) {
        let address = IpAddr::from([192, 0, 2, 241]);
        let (services, forwards) = (Vec::new(), Vec::new());
        let offer = Offer {
            place: Place::Lan(2),
            services,
            serves: 1,
            obstacle: None,
            needs_pods,
            forwards,
        };
        let offers = Offers::from([(address, offer)]);
        let peers = Peers { live: Vec::new(), lost: 0, are_awaited: false };
        let (mut claims, start, mut announcements) = (Claims::default(), Instant::now(), 0);
        for now in (0..6000).map(|tick| start + Duration::from_millis(10 * tick)) {
            claims.review(("own", Touch::Steady), &offers, &peers, now);
            for action in claims.step(&Host::default(), &peers, now) {
                match action {
                    Action::Ask(..) => {
                        claims.hear(address, Rival { mac, is_a_node, heard: now }, &offers)
                    }
                    Action::Announce(..) => announcements += 1,
                    Action::Took { .. } => {}
                }
            }
        }
        assert!(expected_announcements.contains(&announcements), "{announcements}");
        assert_eq!(claims.held().is_empty(), announcements == 0);
        assert_eq!(Vec::from_iter(claims.rivals().map(|(_, rival)| rival.mac)), [mac]);
    }
}
