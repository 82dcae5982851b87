//! Reservations on a part of their path.

use waybill_icing::vnodes::GRANTED;

use super::*;

/// Only the hops in `segment` reserve.
fn on_segment(path: &[usize], segment: std::ops::Range<usize>) -> HopIds {
    let hop = |(at, (realm, vnode))| (realm, if segment.contains(&at) { vnode } else { GRANTED.first() });
    hops(1, path).into_iter().enumerate().map(hop).collect()
}

#[test]
fn realms_outside_the_segment_consent_and_hold_nothing() {
    let mut network = Network::new(5, &[(0, 1, 1), (1, 2, 100), (2, 3, 50), (3, 4, 1)], 1);
    for node in [0, 3, 4] {
        let settings = Settings { links: BTreeMap::new(), ..network.realms[node].agent.book.settings().clone() };
        network.realms[node].agent.book.reconfigure(settings);
    }
    let path = on_segment(&[0, 1, 2, 3, 4], 1..3);
    let Verdict::Granted { granted } = network.ask(&path, network.range(Rate::MIN, 900)) else { panic!() };
    assert_eq!((granted.offer.narrowest, granted.grants.len()), (Some(2), 4));
    network.restart(1);
    assert_eq!(network.policed(&path), [0, 40, 40, 0, 0].map(|it| it * MEGABIT));
    assert!(network.ask(&path, None) == Verdict::Deleted);
    assert_eq!(network.policed(&path), [0; 5]);
}

#[test]
fn segments_that_start_at_a_realm_are_one_tube_however_many_sources_they_have() {
    let links = [(0, 1, 100), (1, 2, 100)].into_iter().chain((3..12).map(|source| (source, 0, 100)));
    let (mut network, whole) = (Network::new(12, &Vec::from_iter(links), 1), hops(1, &[0, 1, 2]));
    for _ in 0..9 {
        for source in 3..12 {
            network.ask(&on_segment(&[source, 0, 1, 2], 2..4), network.range(Rate::MIN, 900));
        }
        network.reserve(&whole, 80);
        network.pass(TERM / 4);
    }
    assert_eq!(network.policed(&whole), [40 * MEGABIT; 3]);
}
