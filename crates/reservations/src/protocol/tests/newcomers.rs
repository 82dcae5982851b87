//! What a new reservation gets, while rivals keep making reservations of their own.

use super::*;
use crate::protocol::message::Refusal;

/// The link from 1 to 2 is contested. Realm 0 is the newcomer, and the rivals are behind 3.
const RIVALS: std::ops::Range<usize> = 4..10;

/// `entry` is the realm that the newcomer's own link leads to.
fn network(entry: usize) -> Network {
    let links = [(0, entry, 1000), (3, 1, 1000), (1, 2, 100)].into_iter().chain(RIVALS.map(|it| (it, 3, 1000)));
    Network::new(RIVALS.end, &Vec::from_iter(links), 1)
}

/// The rivals delete all that they have, and then order one after the other. Each early order sees few demands, and so
/// has a large share.
fn refill(network: &mut Network, round: u32) {
    for rival in RIVALS {
        network.ask(&hops(round, &[rival, 3, 1, 2]), None);
    }
    for rival in RIVALS {
        network.ask(&hops(round + 1, &[rival, 3, 1, 2]), network.range(Rate::MIN, 900));
    }
}

#[test]
fn the_first_order_from_another_neighbour_gets_its_tubes_floor() {
    let mut network = network(1);
    (0..3).for_each(|round| refill(&mut network, round));
    // The three tubes divide the 18% that is neither shared out nor kept for control messages.
    assert_eq!(network.reserve(&hops(1, &[0, 1, 2]), 80).version.rate.0, 6 * MEGABIT);
}

#[test]
fn a_newcomer_in_the_rivals_tube_is_served_before_their_later_orders() {
    let (mut network, path) = (network(3), hops(1, &[0, 3, 1, 2]));
    refill(&mut network, 0);
    let verdict = network.ask(&path, network.range(Rate::MIN, 900));
    assert!(verdict == Verdict::Refused { hop: 2, refusal: Refusal::Narrow { most: Rate(0) } });
    for round in 1..10 {
        refill(&mut network, round);
        // Seven sources count for a whole link each.
        let rate = network.reserve(&path, 900).version.rate.0;
        assert!(rate >= if round == 1 { 10 * MEGABIT } else { 80 * MEGABIT / 7 }, "{rate} in round {round}");
    }
}

#[test]
fn a_claim_ends_with_its_term_or_a_deletion_and_needs_a_share_that_would_do() {
    let (mut network, path) = (network(3), hops(1, &[0, 3, 1, 2]));
    let has_claim = |network: &Network| network.entry(&path, 2).unwrap().claim.0.is_some();
    refill(&mut network, 0);
    network.ask(&path, network.range(Rate(50 * MEGABIT), 900));
    assert!(!has_claim(&network));
    network.ask(&path, network.range(Rate::MIN, 900));
    assert!(has_claim(&network));
    network.ask(&path, None);
    assert!(!has_claim(&network));
    network.ask(&path, network.range(Rate::MIN, 900));
    network.pass(TERM + Duration::from_secs(1));
    assert!(!has_claim(&network));
    assert_eq!(network.reserve(&hops(9, &[4, 3, 1, 2]), 900).version.rate.0, 80 * MEGABIT);
}
