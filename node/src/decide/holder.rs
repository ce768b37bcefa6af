//! Which node should answer for an address. Every node works this out from the same bids.

use std::net::IpAddr;

use crate::model::stance::{Bid, Touch};

/// A live node's bid for one address.
#[derive(Clone, Copy, Debug)]
pub struct Bidder<'a> {
    pub node: &'a str,
    pub touch: Touch,
    pub bid: Bid,
}

/// The node that serves most of the address's Services. Among equals a holder keeps it, so nothing
/// moves back to a node that returns, and a hash spreads the addresses that nobody holds.
///
/// A node that has long lost the API gives way only if another has long had it. If all have lost
/// it, their rules are equally old.
pub fn holder<'a>(address: IpAddr, bidders: &[Bidder<'a>]) -> Option<&'a str> {
    let has_steady = bidders.iter().any(|it| it.touch == Touch::Steady && it.bid.serves > 0);
    bidders
        .iter()
        .filter(|it| it.bid.serves > 0 || it.bid.term.is_some())
        .filter(|it| !(has_steady && it.touch == Touch::Lost))
        .max_by_key(|it| (it.bid.serves, it.bid.term, lot(address, it.node), it.node))
        .map(|it| it.node)
}

/// Rendezvous hashing. Nodes of different releases must draw the same lots, so this never changes.
fn lot(address: IpAddr, node: &str) -> [u8; 8] {
    let digest =
        ring::digest::digest(&ring::digest::SHA256, format!("{node} {address}").as_bytes());
    std::array::from_fn(|index| digest.as_ref()[index])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use rstest::rstest;

    use super::*;
    use crate::model::stance::Touch::{Changing, Lost, Steady};

    const NODES: [&str; 5] = ["a", "b", "c", "d", "e"];

    /// What each of [`NODES`] serves, its term, and its touch.
    type Row = (u16, Option<u64>, Touch);

    fn bidders(rows: &[Row]) -> Vec<Bidder<'static>> {
        let bidder =
            |(&(serves, term, touch), node)| Bidder { node, touch, bid: Bid { serves, term } };
        rows.iter().zip(NODES).map(bidder).collect()
    }

    fn addresses() -> impl Iterator<Item = IpAddr> {
        (0..=255).map(|last| IpAddr::from([192, 0, 2, last]))
    }

    #[rstest]
    #[case::nobody_bids(&[], None)]
    #[case::nobody_can_serve(&[(0, None, Steady), (0, None, Steady)], None)]
    #[case::only_one_has_a_backend(&[(0, None, Steady), (1, None, Steady)], Some("b"))]
    #[case::a_holder_keeps_it(&[(1, None, Steady), (1, Some(1), Steady)], Some("b"))]
    #[case::it_follows_the_backend(&[(1, None, Steady), (0, Some(9), Steady)], Some("a"))]
    #[case::it_stays_while_none_has_one(&[(0, None, Steady), (0, Some(1), Steady)], Some("b"))]
    #[case::shared_goes_where_more_is_served(&[(2, None, Steady), (1, Some(1), Steady)], Some("a"))]
    #[case::after_a_partition(&[(1, Some(1), Steady), (1, Some(2), Steady)], Some("b"))]
    #[case::taken_while_cut_off(&[(1, Some(0), Steady), (1, Some(1), Steady)], Some("b"))]
    #[case::k3s_restarts(&[(1, None, Steady), (1, Some(1), Changing)], Some("b"))]
    #[case::the_api_is_away(&[(1, None, Lost), (1, Some(1), Lost)], Some("b"))]
    #[case::the_api_is_just_back(&[(1, None, Changing), (1, Some(1), Lost)], Some("b"))]
    #[case::k3s_stays_down_on_the_holder(&[(1, None, Steady), (1, Some(1), Lost)], Some("a"))]
    #[case::but_it_has_the_only_backend(&[(0, None, Steady), (1, Some(1), Lost)], Some("b"))]
    fn it_chooses(#[case] rows: &[Row], #[case] expected: Option<&str>) {
        // For every address, so that no case passes by the luck of the hash.
        addresses().for_each(|address| assert_eq!(holder(address, &bidders(rows)), expected));
    }

    #[test]
    fn new_addresses_are_spread_over_the_nodes() {
        let bidders = bidders(&[(1, None, Steady); 4]);
        for node in &NODES[..4] {
            let share = addresses().filter(|it| holder(*it, &bidders) == Some(node)).count();
            assert!((40..=90).contains(&share), "{node} has {share} of 256");
        }
    }

    fn rows() -> impl Strategy<Value = Vec<Row>> {
        let touch = prop_oneof![Just(Steady), Just(Changing), Just(Lost)];
        prop::collection::vec((0..3u16, prop::option::of(0..3u64), touch), 0..=NODES.len())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), ..Default::default() })]

        #[test]
        fn the_nodes_agree_on_one_that_serves_and_it_then_stays(rows in rows(), address: IpAddr) {
            let mut bidders = bidders(&rows);
            let chosen = holder(address, &bidders);
            for _ in 0..bidders.len() {
                bidders.rotate_left(1);
                prop_assert_eq!(holder(address, &bidders), chosen, "the order matters");
            }
            let serves = |node| bidders.iter().any(|it| Some(it.node) == node && it.bid.serves > 0);
            prop_assert_eq!(serves(chosen), bidders.iter().any(|it| it.bid.serves > 0));

            // The others let go, and it takes the address. Then its twin joins.
            let Some(winner) = bidders.iter().copied().find(|it| Some(it.node) == chosen) else {
                return Ok(());
            };
            bidders.iter_mut().for_each(|it| it.bid.term = (it.node == winner.node).then_some(0));
            prop_assert_eq!(holder(address, &bidders), chosen, "it moves again");
            bidders.push(Bidder { node: "twin", bid: Bid { term: None, ..winner.bid }, ..winner });
            prop_assert_eq!(holder(address, &bidders), chosen, "a newcomer takes it");
        }
    }
}
