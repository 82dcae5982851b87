use waybill_icing::control::message::Reason;

use super::*;
use crate::protocol::message::{Order, Refusal};

/// Two sources, 0 and 4, share the link from 1 to 2.
fn fork() -> Network {
    Network::new(5, &[(0, 1, 1000), (4, 1, 1000), (1, 2, 100), (2, 3, 1000)], 1)
}

fn refused(hop: u8, refusal: Refusal) -> Verdict {
    Verdict::Refused { hop, refusal }
}

#[test]
fn a_reservation_gets_the_least_offer_and_consent_and_ends_by_the_shortest_bound() {
    let (mut network, path) = (fork(), hops(1, &[0, 1, 2, 3]));
    let shorter = Settings { max_term: TERM / 2, ..network.realms[2].agent.book.settings().clone() };
    network.realms[2].agent.book.reconfigure(shorter);
    let for_ever = RateRange { least: Rate::MIN, most: Rate(500 * MEGABIT), until: Expiry(u64::MAX) };
    let Verdict::Granted { granted } = network.ask(&path, Some(for_ever)) else { panic!() };
    let until = Expiry(START.seconds() + 10);
    assert_eq!((granted.offer.narrowest, granted.offer.version.until), (Some(1), until));
    assert!((1..4).all(|at| granted.grants[at - 1] == network.realms[at].speaker.issuer.grant(&path, at, 10, START)));
    network.pass(Duration::from_secs(10));
    assert_eq!(network.policed(&path), [80 * MEGABIT; 4]);
    network.pass(Duration::from_secs(1));
    assert_eq!([network.policed(&path), network.held(&path)], [[0; 4]; 2]);
    network.pass(CLOCK_SLACK);
    assert!(network.realms.iter().all(|realm| realm.store.is_empty() && realm.agent.book.iter().count() == 0));
}

#[test]
fn a_newcomer_gets_part_of_what_is_free_and_then_its_share_as_the_rival_renews() {
    let (mut network, [rival, newcomer]) = (fork(), [hops(1, &[4, 1, 2]), hops(1, &[0, 1, 2, 3])]);
    assert_eq!(network.reserve(&rival, 900).version.rate.0, 80 * MEGABIT);
    let too_much = network.range(Rate(17 * MEGABIT), 20);
    // Of the 18 that are free, 6 are the floor of the router's own tube.
    assert!(network.ask(&newcomer, too_much) == refused(1, Refusal::Narrow { most: Rate(12 * MEGABIT) }));
    assert_eq!(network.held(&newcomer), [0; 4]);
    assert_eq!(network.reserve(&newcomer, 80).version.rate.0, 12 * MEGABIT);
    for _ in 0..4 {
        network.pass(TERM / 3);
        assert_eq!(network.reserve(&rival, 900).version.rate.0, 40 * MEGABIT);
        network.reserve(&newcomer, 80);
    }
    assert_eq!([network.policed(&rival)[1], network.policed(&newcomer)[1]], [40 * MEGABIT; 2]);
    assert!(network.ask(&rival, None) == Verdict::Deleted);
    assert_eq!((network.policed(&rival), network.reserve(&newcomer, 80).version.rate.0), (vec![0; 3], 80 * MEGABIT));
}

#[test]
fn rivals_who_fill_the_link_cannot_wear_a_reservation_down() {
    let (mut network, honest) = (fork(), hops(1, &[0, 1, 2]));
    network.reserve(&honest, 20);
    for number in 0..30 {
        network.ask(&hops(number, &[4, 1, 2]), network.range(Rate::MIN, 900));
        assert_eq!(network.reserve(&honest, 20).version.rate.0, 16 * MEGABIT);
    }
    let (_, capacity, held) = network.realms[1].agent.book.links().find(|link| link.0 == id(2)).unwrap();
    assert_eq!((capacity.0, held.0), (100 * MEGABIT, 92 * MEGABIT));
}

#[test]
fn deleting_and_ordering_again_earns_no_burst() {
    let (mut network, path) = (fork(), hops(1, &[0, 1, 2]));
    for _ in 0..3 {
        network.reserve(&path, 8);
        let bucket = network.realms[1].bookings.find(BookingKey::of(&path)).unwrap();
        assert_eq!((0..200).filter(|_| bucket.take(network.now, 1000)).count(), 1);
        network.ask(&path, None);
        assert!(!bucket.take(network.now, 1000));
    }
}

#[test]
fn renewals_shrink_to_a_way_in_that_has_been_narrowed() {
    let (mut network, path) = (fork(), hops(1, &[0, 1, 2]));
    network.reserve(&path, 80);
    let mut settings = network.realms[2].agent.book.settings().clone();
    settings.links.insert(id(1), [Rate(10 * MEGABIT); 2]);
    network.realms[2].agent.book.reconfigure(settings);
    assert_eq!(network.reserve(&path, 80).version.rate.0, 9_800_000);
}

#[test]
fn a_neighbours_two_identities_share_its_link() {
    let mut network = Network::new(4, &[(0, 1, 1000), (1, 2, 100), (1, 3, 100)], 1);
    let mut settings = network.realms[1].agent.book.settings().clone();
    settings.links.remove(&id(3));
    settings.aliases.insert(id(3), id(2));
    network.realms[1].agent.book.reconfigure(settings);
    assert_eq!([2, 3].map(|end| network.reserve(&hops(1, &[0, 1, end]), 80).version.rate.0 / MEGABIT), [80, 9]);
}

#[test]
fn a_failure_halfway_is_named_and_leaves_nothing_held() {
    let path = hops(1, &[0, 1, 2, 3]);
    for (cut, silent) in [((1, 2), 2), ((2, 3), 3), ((3, 2), 3), ((2, 1), 2), ((1, 0), 1)] {
        let mut network = fork();
        network.cuts.insert(cut);
        assert!(network.ask(&path, network.range(Rate::MIN, 10)) == refused(silent, Refusal::Silent), "{cut:?}");
        network.step();
        assert_eq!(network.held(&path), [0; 4], "{cut:?}");
        network.cuts.clear();
        assert_eq!(network.reserve(&path, 10).version.rate.0, 10 * MEGABIT);
    }
}

#[test]
fn a_realm_that_restarts_halfway_keeps_its_promises_and_no_more() {
    let (mut network, [old, new]) = (fork(), [1, 2].map(|number| hops(number, &[0, 1, 2, 3])));
    network.reserve(&old, 10);
    network.cuts.insert((2, 1));
    network.order(&new, network.range(Rate::MIN, 10));
    network.step();
    network.restart(1);
    network.cuts.clear();
    let late = network.overheard.iter().rfind(|(from, to, _)| (*from, *to) == (2, 1)).unwrap().2.clone();
    network.handle_message(2, 1, &late).unwrap();
    network.pass(Duration::from_secs(4));
    assert_eq!([network.policed(&old), network.held(&new)], [[10 * MEGABIT; 4], [0; 4]]);
}

#[test]
fn forged_and_replayed_messages_change_nothing() {
    let (mut network, path) = (fork(), hops(1, &[0, 1, 2, 3]));
    network.reserve(&path, 50);
    network.ask(&path, None);
    network.reserve(&path, 10);
    network.pass(Duration::from_secs(6));
    network.restart(1);
    let (key, made, range) =
        (BookingKey::of(&path), network.entry(&path, 1).unwrap().latest, network.range(Rate::MIN, 70));
    for (from, to, note) in std::mem::take(&mut network.overheard) {
        let expected = if matches!(note, ReservationMessage::Order { .. }) { Err(Rejection::Replayed) } else { Ok(()) };
        assert_eq!(network.handle_message(from, to, &note), expected);
    }
    network.handle_message(0, 1, &ReservationMessage::Release { key, made }).unwrap();
    let note = |network: &Network, signer: usize, hops: &HopIds, made| {
        let order = network.realms[signer].speaker.issuer.signer.sign(Order { hops: hops.clone(), made, range });
        ReservationMessage::Order { order: Box::new(order), offer: range.map(RateRange::first_offer) }
    };
    let now = network.now;
    let mut altered = note(&network, 0, &path, now).to_bytes();
    altered[1 + 128 + 2 + 35] ^= 2;
    for (from, note, rejection) in [
        (0, note(&network, 4, &path, now), Rejection::Forged),
        (0, ReservationMessage::from_bytes(&altered).unwrap(), Rejection::Forged),
        (4, note(&network, 0, &path, now), Rejection::Unexpected),
        (0, note(&network, 0, &path, now + 2 * CLOCK_SLACK), Rejection::Stale),
        (0, note(&network, 0, &hops(1, &[0, 1, 2, 1]), now), Rejection::Malformed),
    ] {
        assert_eq!(network.handle_message(from, 1, &note), Err(rejection));
    }
    network.pass(Duration::from_secs(1));
    assert_eq!([network.policed(&path), network.held(&path)], [[10 * MEGABIT; 4]; 2]);
}

#[test]
fn orders_are_held_to_a_rate_the_policy_and_the_room_that_there_is() {
    let mut network = fork();
    network.realms[4].agent.set_rate_limit(1000);
    (0..30).for_each(|number| _ = network.order(&hops(number, &[4, 1, 2]), network.range(Rate::MIN, 1)));
    network.step();
    let verdicts = std::mem::take(&mut network.realms[4].agent.verdicts);
    assert_eq!(verdicts.iter().filter(|(.., verdict)| *verdict == refused(1, Refusal::TooOften)).count(), 20);

    // The neighbour that holds ten of thirteen places gets no more, and another does.
    let settings = Settings { max_entries: 13, ..network.realms[1].agent.book.settings().clone() };
    network.realms[1].agent.book.reconfigure(settings.clone());
    assert!(network.ask(&hops(99, &[4, 1, 2]), network.range(Rate::MIN, 1)) == refused(1, Refusal::NoRoom));
    let path = hops(1, &[0, 1, 2, 3]);
    for most in [40, 30, 20, 10] {
        network.reserve(&path, most);
    }
    assert!(network.ask(&path, network.range(Rate::MIN, 5)) == refused(0, Refusal::NoRoom));

    let valley = [(1, 0, Relationship::Provider), (1, 4, Relationship::Provider)];
    network.realms[1].speaker = lone_speaker(1, &valley);
    let by_policy = refused(1, Refusal::Consent { reason: Reason::Policy });
    assert!(network.ask(&hops(1, &[0, 1, 4]), network.range(Rate::MIN, 1)) == by_policy);
    network.realms[1].agent.book.reconfigure(Settings { links: BTreeMap::new(), ..settings });
    assert!(network.ask(&hops(2, &[0, 1]), network.range(Rate::MIN, 1)) == refused(1, Refusal::NoCapacity));
    assert_eq!(network.policed(&path)[1], 0);
}

/// Stores of this version must stay readable.
#[test]
fn a_stored_page_has_these_bytes() {
    let mut network = fork();
    let [from, source, to, key] = [id(0).0.to_vec(), vec![7; 32], id(2).0.to_vec(), vec![9; 16]];
    let numbers = |numbers: &[u64]| numbers.iter().flat_map(|it| it.to_be_bytes()).collect::<Vec<_>>();
    let version = numbers(&[9 * MEGABIT, 5 * MEGABIT, START.seconds() + 9]);
    let page =
        [&[1][..], &from, &[0, 1], &key, &source, &to, &to, &numbers(&[START.0]), &[0, 1], &version, &[0]].concat();
    let Realm { agent, bookings, .. } = &mut network.realms[1];
    agent.book.load(&page).unwrap();
    assert_eq!(bookings.find(BookingKey { digest: [9; 16] }).unwrap().rate().0, 5 * MEGABIT);
    assert_eq!(agent.book.save((id(0), 9)), Some(page));
}

#[test]
fn a_source_and_a_page_have_only_so_many_places() {
    let settings = Settings { max_entries: 131_072, ..fork().realms[1].agent.book.settings().clone() };
    let mut book = ReservationTable::new(settings, Arc::default());
    // The first byte of a key is its page.
    let opened = |source: usize| {
        let entry = Reservation::new(id(source), id(3), id(2), START);
        let key = |number: u128| BookingKey { digest: ((source as u128) << 32 | number).to_be_bytes() };
        (0..1100).filter(|number| book.open(EntryKey { from: id(0), key: key(*number) }, entry.clone()).is_ok()).count()
    };
    assert_eq!([10, 11, 12, 13, 14].map(opened), [1024, 1024, 1024, 1024, 0]);
}
