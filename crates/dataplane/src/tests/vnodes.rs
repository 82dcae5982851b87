//! Vnodes as policy and as classes of service.

use std::time::Duration;

use waybill_icing::policy::{Class, VnodeRuleId};
use waybill_icing::vnodes::BOOKED;
use waybill_reservations::booking::BookingKey;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason::Policy;
use waybill_wire::drop::DropReason::*;
use waybill_wire::rate::Rate;

use super::*;

const MEGABYTE_A_SECOND: Rate = Rate(8_000_000);

fn allow(config: &mut RouterConfig, vnode: u32, way: VnodeEntry) -> VnodeRuleId {
    policy_of(config)
        .allow(VnodePrefix::of(Vnode(vnode), 32), VnodeEntry { from: ports(&[WEST]), to: ports(&[EAST]), ..way })
}

fn upstream(realms: &[u8], vnode: u32) -> Upstream {
    let index = realms.iter().position(|realm| *realm == 3).unwrap();
    Upstream::of(&realms.iter().map(|realm| hop(*realm, vnode)).collect::<Vec<_>>(), &realms[..index], EXPIRY)
}

#[test]
fn via_looks_at_the_hops_before_and_avoid_at_all() {
    let mut config = config();
    allow(&mut config, 1, VnodeEntry { via: vec![secret(7).id(), secret(8).id()], ..VnodeEntry::default() });
    allow(&mut config, 2, VnodeEntry { avoid: vec![secret(7).id()], ..VnodeEntry::default() });
    let mut bench = Bench::new(config);
    for (path, verdicts) in [
        (&[8, 7, 2, 3, 4][..], [Ok(EAST), Err(Policy)]),
        (&[8, 2, 3, 4, 7], [Err(Policy), Err(Policy)]),
        (&[8, 2, 3, 4], [Err(Policy), Ok(EAST)]),
    ] {
        assert_eq!([1, 2].map(|vnode| bench.verdict(WEST, &upstream(path, vnode).full(b""))), verdicts, "{path:?}");
    }
    // Naming a realm is not coming through it.
    let hops = [8, 7, 2, 3, 4].map(|realm| hop(realm, 1));
    assert_eq!(
        Bench::new(super::config()).verdict(WEST, &Upstream::of(&hops, &[8, 9, 2], EXPIRY).full(b"")),
        Err(BadProvenance)
    );
}

/// Each sender offers so many frames of 1,000 bytes in each of 500 milliseconds. Gives how many of each left.
fn served<const N: usize>(config: RouterConfig, senders: [(Upstream, usize); N]) -> ([usize; N], Bench) {
    served_by(Bench::new(config), senders)
}

fn served_by<const N: usize>(mut bench: Bench, mut senders: [(Upstream, usize); N]) -> ([usize; N], Bench) {
    let mut counts = [0; N];
    bench.worker.go_live();
    let router = std::sync::Arc::clone(bench.worker.router());
    bench.worker.inner().reconfigure(router);
    for _ in 0..500 {
        bench.now = bench.now + Duration::from_millis(1);
        for (number, (upstream, count)) in senders.iter_mut().enumerate() {
            let payload = vec![number as u8; 1000 - ethernet::HEADER_LEN - upstream.sender.header_len(Form::Full)];
            (0..*count).for_each(|_| bench.feed(WEST, &upstream.full(&payload)));
        }
        bench.sent(EAST).iter().for_each(|packet| counts[usize::from(packet[packet.len() - 1])] += 1);
    }
    (counts, bench)
}

fn bottleneck(classes: [(u8, u16); 2]) -> RouterConfig {
    let mut config = config();
    config.ports[1].rate = Some(MEGABYTE_A_SECOND);
    for (vnode, (priority, weight)) in (1..).zip(classes) {
        let rule = allow(&mut config, vnode, VnodeEntry::default());
        policy_of(&mut config)[rule].class = Class { priority, weight };
    }
    config
}

#[track_caller]
fn assert_near<const N: usize>(counts: [usize; N], expected: [usize; N]) {
    assert!(counts.iter().zip(expected).all(|(count, expected)| count.abs_diff(expected) <= 12), "{counts:?}");
}

#[test]
fn a_flood_on_one_vnode_leaves_another_its_share() {
    for (classes, expected) in [
        ([(0, 1), (0, 1)], [255, 255]),
        ([(0, 1), (0, 4)], [102, 408]),
        ([(0, 1000), (0, 1000)], [255, 255]),
        ([(0, 9), (1, 1)], [10, 500]),
    ] {
        let (counts, bench) = served(bottleneck(classes), [(upstream(&PATH, 1), 10), (upstream(&PATH, 2), 1)]);
        assert_near(counts, expected);
        let accounts: Vec<_> = bench.worker.status().vnodes.iter().map(|it| (it.vnode, it.packets, it.bytes)).collect();
        assert_eq!(accounts, [0, 1].map(|at| (Some(at as u32 + 1), counts[at] as u64, counts[at] as u64 * 986)));
    }
}

#[test]
fn within_a_vnode_each_realm_upstream_gets_one_share_however_many_paths_it_has() {
    let paths = [&[1, 2, 3, 4][..], &[7, 8, 2, 3, 4], &[9, 8, 2, 3, 4], &[9, 8, 2, 3, 4, 5]];
    let (counts, _) = served(bottleneck([(0, 1); 2]), paths.map(|path| (upstream(path, 1), 3)));
    assert_near(counts, [255, 128, 64, 64]);
}

#[test]
fn a_relayed_path_outlasts_a_reload_that_takes_its_rule_away() {
    let inside = |mut config: RouterConfig| {
        (config.realm.inside, config.ports[1].rate) = (ports(&[WEST]), Some(Rate::MAX));
        config
    };
    let (mut bench, hops) = (Bench::new(inside(bottleneck([(0, 1); 2]))), PATH.map(|realm| hop(realm, 2)));
    let mut stamped = Upstream::of(&hops, &PATH[..=INDEX], EXPIRY);
    bench.worker.go_live();
    assert_eq!(bench.verdict(WEST, &stamped.full(b"")), Ok(EAST));
    bench.reload(inside(config()));
    assert_eq!(bench.verdict(WEST, &stamped.short(b"")), Ok(EAST));
}

#[test]
fn a_vnode_is_held_to_its_rate() {
    let mut config = config();
    let rule = allow(&mut config, 1, VnodeEntry::default());
    policy_of(&mut config)[rule].limit = Some(Bucket::new(MEGABYTE_A_SECOND, Duration::from_millis(2)));
    let (counts, bench) = served(config, [(upstream(&PATH, 1), 3), (upstream(&PATH, 2), 3)]);
    assert_near(counts, [507, 1500]);
    assert_eq!(bench.worker.status().dropped, [(RateLimit.name().into(), 1500 - counts[0] as u64)].into());
}

#[test]
fn a_reservation_goes_first_up_to_its_rate_on_its_own_path_and_lends_the_rest() {
    let (booked, other_path) = (BOOKED.first().0, [7, 2, 3, 4]);
    for (offers, expected) in [([10, 3, 3], [236, 0, 274]), ([10, 0, 3], [510, 0, 0])] {
        let mut config = bottleneck([(7, 1), (0, 1)]);
        allow(&mut config, booked, VnodeEntry::default());
        let (bench, owner) = (Bench::new(config), upstream(&PATH, booked));
        // With its burst and its credit, this is about 274 packets.
        bench.worker.router().bookings.set(BookingKey::of_path(owner.sender.path()), Rate(3_540_000));
        let senders = [(upstream(&PATH, 1), offers[0]), (upstream(&other_path, booked), offers[2]), (owner, offers[1])];
        let (counts, bench) = served_by(bench, senders);
        assert_near(counts, expected);
        let status = bench.worker.status();
        assert_eq!(status.reserved_packets + status.excess_packets, 500 * (offers[1] + offers[2]) as u64);
        assert_near([status.reserved_packets as usize], [expected[2]]);
    }
}
