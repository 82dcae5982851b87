//! Key agreement, parking, and the caches' bounds.

use std::time::Duration;

use waybill_wire::drop::DropReason::*;
use waybill_wire::icing::Layout;

use super::*;
use crate::elements::icing::lookup::MAX_PARKED_BEHIND;
use crate::shared::slow_path::MAX_PARKED_PATHS;

#[test]
fn public_key_work_is_earned_step_by_step() {
    let mut bench = Bench::new(config());
    let mut offer = |packet: Vec<u8>| (bench.verdict(WEST, &packet), bench.worker.status().key_agreements);
    assert_eq!(offer(Upstream::changed(|hops| hops[INDEX].key = hop(9, 0).key).full(b"")), (Err(BadConsent), 0));
    // Consent buys the keys of the earlier hops, and only their proofs buy the rest.
    assert_eq!(
        offer(Upstream::of(&PATH.map(|realm| hop(realm, 0)), &[1, 9], EXPIRY).full(b"")),
        (Err(BadProvenance), 2)
    );
    assert_eq!(offer(Upstream::usual().full(b"")), (Ok(EAST), 5));
    assert_eq!(offer(Upstream::on(&[5, 2, 3, 4, 1], 2).full(b"")), (Ok(EAST), 5));
}

#[test]
fn packets_behind_a_new_path_wait_and_keep_their_order() {
    let (mut bench, mut upstream) = (Bench::new(config()), Upstream::usual());
    bench.feed(WEST, &upstream.full(b""));
    (1..1500).for_each(|_| bench.feed(WEST, &upstream.short(b"")));
    let counters: Vec<_> =
        bench.sent(EAST).iter().map(|packet| Layout::parse(packet).unwrap().counter(packet)).collect();
    assert_eq!(counters, (NOW.0..NOW.0 + 1500).collect::<Vec<_>>());
}

/// Offers packets while the slow path's answers go unread, and gives how many were parked and how many refused.
fn park(refusal: DropReason, packets: impl Iterator<Item = Vec<u8>>) -> (u64, u64) {
    let mut bench = Bench::new(config());
    bench.worker.run_until_idle(NOW);
    for packet in packets {
        bench.feed(WEST, &packet);
    }
    bench.worker.inner().drain_ports();
    let status = bench.worker.status();
    assert_eq!(bench.sent(EAST).len() as u64, status.parked);
    (status.parked, status.dropped[refusal.name()])
}

#[test]
fn parked_packets_are_bounded() {
    let mut upstream = Upstream::usual();
    let share = 1 + MAX_PARKED_BEHIND * 135 / 256;
    assert_eq!(park(SlowPathFull, (0..share + 7).map(|_| upstream.full(b""))), (share as u64, 7));
}

#[test]
fn one_vnode_of_one_port_parks_only_its_share_of_paths() {
    let hops = [2, 3, 4].map(|realm| hop(realm, 0));
    let keys = hops.iter().map(|hop| Rc::new(ExpandedKey::new(&secret(2).provenance_key(hop.realm).unwrap())));
    let stamps = vec![keys.collect()];
    let on_own_path = |number: usize| {
        let sender = Sender::mint(&hops, |_| Expiry(EXPIRY.0 + number as u64), stamps.clone(), 0);
        Upstream(sender.into()).full(b"")
    };
    let share = MAX_PARKED_PATHS * 135 / 256;
    assert_eq!(park(TableFull, (0..share + 3).map(on_own_path)), (share as u64, 3));
}

#[test]
fn a_cached_path_does_not_wait_for_a_parked_one() {
    let (mut bench, mut upstream) = Bench::warm();
    bench.feed(WEST, &Upstream::on(&[8, 2, 3, 4], 2).full(b"new"));
    bench.feed(WEST, &upstream.short(b"old"));
    assert_eq!(bench.sent(EAST).iter().map(|packet| &packet[packet.len() - 3..]).collect::<Vec<_>>(), [b"old", b"new"]);
}

#[test]
fn new_paths_get_through_though_they_evict_each_others_keys() {
    let mut config = config();
    config.pipeline.realm_cache = std::num::NonZeroUsize::new(6).unwrap();
    let mut bench = Bench::new(config);
    (10..30).for_each(|realm| bench.feed(WEST, &Upstream::on(&[realm, 2, 3, 4, realm + 100], 2).full(b"")));
    // A number of steps would not do as a bound, since they do not wait for the slow path. Its work does.
    while bench.worker.inner().step(NOW) > 0 || bench.worker.inner().has_parked() {
        assert!(bench.worker.status().key_agreements <= 20 * 7, "the paths are going round in circles");
    }
    assert_eq!((bench.sent(EAST).len(), bench.worker.status().cached_realms), (20, 6));
}

fn small_cache(paths: usize) -> (Bench, Vec<Upstream>) {
    let mut config = config();
    config.pipeline.path_cache = paths;
    (Bench::new(config), (0..4).map(|vnode| Upstream::changed(|hops| hops[0] = hop(1, vnode))).collect())
}

#[test]
fn a_full_cache_evicts_the_path_that_has_been_quiet_longest() {
    let (mut bench, mut upstreams) = small_cache(2);
    for path in [0, 1, 0, 2] {
        bench.now = bench.now + Duration::from_secs(1);
        bench.offer(WEST, &upstreams[path].full(b"")).unwrap();
    }
    assert_eq!(
        [0, 1, 2].map(|path| bench.verdict(WEST, &upstreams[path].short(b""))),
        [Ok(EAST), Err(UnknownPath), Ok(EAST)]
    );
    assert_eq!(bench.worker.status().cached_paths, 2);
}

#[test]
fn paths_leave_the_cache_a_while_after_their_expiry_and_live_ones_stay() {
    let mut bench = Bench::new(config());
    let path = |number, expiry| Upstream::of(&[hop(2, number), hop(3, 0), hop(4, 0)], &[2], Expiry(expiry));
    let (mut lasting, mut recent) = (path(0, bench.now.seconds() + 9000), Vec::new());
    bench.offer(WEST, &lasting.full(b"")).unwrap();
    for number in 1..=1000 {
        bench.now = bench.now + Duration::from_secs(1);
        recent.push(path(number, bench.now.seconds() + 10));
        bench.offer(WEST, &recent[number as usize - 1].full(b"")).unwrap();
        assert!(bench.worker.status().cached_paths < 100);
    }
    assert_eq!(bench.verdict(WEST, &lasting.short(b"")), Ok(EAST));
    let verdicts = [0, 950, 995].map(|at| bench.verdict(WEST, &recent[at].short(b"")));
    assert_eq!(verdicts, [Err(UnknownPath), Err(Expired), Ok(EAST)]);
}

#[test]
fn eviction_within_a_batch_does_not_harm_the_packets_already_in_it() {
    let (mut bench, mut upstreams) = small_cache(1);
    bench.offer(WEST, &upstreams[0].full(b"")).unwrap();
    (0..200).for_each(|number| bench.feed(WEST, &upstreams[number % 4].full(b"")));
    assert_eq!(bench.sent(EAST).len(), 200);
}

#[test]
fn a_path_that_was_evicted_cannot_be_replayed() {
    let (mut bench, mut upstreams) = small_cache(1);
    let packets: Vec<_> = (0..200).map(|number| upstreams[number % 4].full(b"")).collect();
    packets[..100].iter().for_each(|packet| bench.feed(WEST, packet));
    assert_eq!(bench.sent(EAST).len(), 100);
    assert!(packets[..100].iter().all(|packet| bench.verdict(WEST, packet) == Err(Replay)));
    packets[100..].iter().chain(&packets).for_each(|packet| bench.feed(WEST, packet));
    assert_eq!((bench.sent(EAST).len(), bench.worker.status().tracked_paths), (100, 4));
}

#[test]
fn a_vnode_that_has_used_up_its_share_of_the_table_waits_for_expiry_and_holds_up_no_other() {
    let mut config = config();
    config.pipeline.replay_table = 256;
    let mut bench = Bench::new(config);
    let new_path = |number, vnode, expiry| {
        Upstream::of(&[hop(2, number), hop(3, vnode), hop(4, 0)], &[2], Expiry(EXPIRY.0 + expiry)).full(b"")
    };
    let verdicts: Vec<_> = (0..137).map(|number| bench.verdict(WEST, &new_path(number, 0, 0))).collect();
    assert_eq!(verdicts, [&[Ok(EAST); 135][..], &[Err(TableFull); 2]].concat());
    assert_eq!(bench.verdict(WEST, &new_path(0, 1, 0)), Ok(EAST));
    assert_eq!(bench.verdict(EAST, &Upstream::on(&[4, 3, 2], 1).full(b"")), Ok(WEST));
    bench.now = UnixTime::from_seconds(EXPIRY.0 + 1);
    assert_eq!(bench.verdict(WEST, &new_path(999, 0, 60)), Ok(EAST));
}

#[test]
fn forgeries_use_up_patience_for_unknown_vnodes_and_not_for_one_in_use() {
    let (mut bench, _) = Bench::warm();
    bench.worker.go_live();
    for (vnode, verdict) in [(0, Ok(EAST)), (7, Err(TableFull))] {
        let mut forger =
            Upstream::changed(|hops| hops[INDEX] = KeyedHop { vnode: Vnode(vnode), ..hop(3, 1) }).full(b"");
        forger[4] ^= u8::from(vnode == 0);
        (0..4000).for_each(|_| bench.feed(WEST, &forger));
        let renewal = Upstream::changed(|hops| (hops[0], hops[INDEX]) = (hop(1, 5), hop(3, vnode))).full(b"");
        bench.sent(EAST);
        assert_eq!(bench.verdict(WEST, &renewal), verdict);
    }
    let from_the_east = Upstream::of(&[4, 3, 2].map(|realm| hop(realm, 7)), &[4], EXPIRY).full(b"");
    assert_eq!(bench.verdict(EAST, &from_the_east), Ok(WEST));
}
