//! Nodes on a made-up network, under a made-up clock.

use rstest::rstest;

use super::*;
use crate::model::host::Mac;

const TICK: Duration = Duration::from_millis(10);

struct Lan {
    now: Instant,
    nodes: Vec<Gossip>,
    cut_off: Option<usize>,
    /// Each datagram that was delivered, and to whom.
    recorded: Vec<(usize, Vec<u8>)>,
}

fn stance(mark: u8) -> Stance {
    Stance { macs: [Mac([mark; 6])].into(), ..Stance::default() }
}

impl Lan {
    fn of(count: usize) -> Self {
        let mut lan =
            Self { now: Instant::now(), nodes: Vec::new(), cut_off: None, recorded: Vec::new() };
        lan.nodes = (0..count).map(|index| lan.boot(index, count, "key")).collect();
        lan.run(1000);
        lan
    }

    fn boot(&self, index: usize, count: usize, key: &str) -> Gossip {
        let mut node = Gossip::new(&index.to_string(), Key::new(key), self.now);
        let others = (0..count).filter(|other| *other != index);
        node.set_peers(others.map(|it| (it.to_string(), [10, 0, 0, it as u8].into())).collect());
        node
    }

    fn run(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while self.now < end {
            self.now += TICK;
            for from in 0..self.nodes.len() {
                self.nodes[from].step(self.now);
                for (address, datagram) in self.nodes[from].take_datagrams() {
                    let IpAddr::V4(address) = address else { unreachable!() };
                    let to = usize::from(address.octets()[3]);
                    if self.cut_off.is_none_or(|it| it != from && it != to) {
                        self.nodes[to].receive(&datagram, self.now).ok();
                        self.recorded.push((to, datagram));
                    }
                }
            }
        }
    }

    fn heard(&self) -> Vec<usize> {
        self.nodes.iter().map(|node| node.live().count()).collect()
    }

    fn stance_of(&self, node: &str) -> Option<Stance> {
        self.nodes[0].live().find(|(name, _)| *name == node).map(|(_, it)| it.clone())
    }
}

#[rstest]
fn a_node_that_is_cut_off_is_missed_and_comes_back(#[values(2, 3, 8)] count: usize) {
    let mut lan = Lan::of(count);
    for round in 1..4 {
        assert_eq!(lan.heard(), vec![count - 1; count]);
        lan.cut_off = Some(1);
        lan.run(1500);
        assert_eq!((lan.stance_of("1"), lan.heard()[0]), (None, count - 2));
        lan.nodes[1].set_stance(stance(round), lan.now);
        lan.cut_off = None;
        lan.run(3000);
        assert_eq!(lan.stance_of("1"), Some(stance(round)));
    }
}

#[rstest]
fn a_node_that_restarts_is_heard_again(#[values(0, 3000)] away: u64) {
    let mut lan = Lan::of(3);
    for round in 1..4 {
        lan.cut_off = Some(1);
        lan.run(away);
        (lan.nodes[1], lan.cut_off) = (lan.boot(1, 3, "key"), None);
        lan.nodes[1].set_stance(stance(round), lan.now);
        lan.run(2000);
        assert_eq!((lan.heard(), lan.stance_of("1")), (vec![2; 3], Some(stance(round))));
    }
}

#[test]
fn a_node_with_another_key_is_not_heard() {
    let mut lan = Lan::of(3);
    lan.nodes[1] = lan.boot(1, 3, "another");
    lan.run(3000);
    assert_eq!(lan.heard(), [1, 0, 1]);
}

#[rstest]
fn replays_do_not_bring_a_dead_node_back(#[values(false, true)] receiver_restarts: bool) {
    let mut lan = Lan::of(3);
    lan.nodes[1] = lan.boot(1, 3, "key");
    lan.run(2000);
    let recorded = lan.recorded.clone();
    lan.cut_off = Some(1);
    if receiver_restarts {
        lan.nodes[0] = lan.boot(0, 3, "key");
    }
    lan.run(3000);
    lan.nodes[0].take_news();
    for (_, datagram) in &recorded {
        lan.nodes[0].receive(datagram, lan.now).ok();
        assert!(!lan.nodes[0].take_news());
    }
    assert_eq!(Vec::from_iter(lan.nodes[0].unheard()), ["1"]);
}

#[test]
fn a_datagram_that_was_changed_or_cut_is_rejected() {
    let mut lan = Lan::of(2);
    lan.nodes[1].take_datagrams();
    lan.nodes[1].set_stance(stance(7), lan.now);
    let (_, datagram) = lan.nodes[1].take_datagrams().remove(0);
    for index in 0..datagram.len() {
        let mut changed = datagram.clone();
        changed[index] ^= 1;
        assert_eq!(lan.nodes[0].receive(&changed, lan.now), Err(Rejected));
        assert_eq!(lan.nodes[0].receive(&datagram[..index], lan.now), Err(Rejected));
    }
    assert_eq!(lan.nodes[0].receive(&datagram, lan.now), Ok(()));
    assert_eq!(lan.stance_of("1"), Some(stance(7)));
    assert_eq!(lan.nodes[0].receive(&datagram, lan.now), Err(Rejected));
}
