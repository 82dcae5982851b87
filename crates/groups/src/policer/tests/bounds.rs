//! A guest's queues and tables, each flooded past its figure in docs/reference/limits.md.

use waybill_wire::codec::Codec as _;
use waybill_wire::police::MAX_NAME_LEN;

use super::*;
use crate::counters::Measure;
use crate::guest_usage::GuestUsage;
use crate::policy::{Count, LimitLevel};

const MEASURE: Measure = Measure::new(Count::InFlows, Duration::from_secs(60));

impl World {
    /// How many of so many copies of a packet have this fate at the first guest.
    fn fates(&mut self, direction: Direction, packet: &[u8], copies: usize, disposition: Disposition) -> usize {
        (0..copies).filter(|_| self.police(0, direction, packet.into()) == disposition).count()
    }
}

#[test]
fn packets_that_wait_for_a_source_message() {
    let mut world = World::new(&[("A", OPEN)]);
    let waiting =
        |peer| world.fates(Direction::In, &udp(address(peer), address(0), [1, 2], 100), 100, Disposition::Waits);
    assert_eq!([1, 2, 3, 4, 5].map(waiting), [32, 32, 32, 32, 0]);
}

#[test]
fn packets_that_wait_for_rates() {
    let waiting = |rate: &str, len: usize| {
        let policy = format!("if source_group == A then rate-limit absolute {rate} vm-level");
        let mut world = World::new(&[&[("A", OPEN)][..], &[("B", &policy[..]); 5]].concat());
        (1..=5).for_each(|peer| _ = world.send([0, peer], [1, 80]));
        [1, 2, 3, 4, 5].map(|peer| {
            world.fates(Direction::Out, &udp(address(0), address(peer), [1, 80], len), 2000, Disposition::Waits)
        })
    };
    assert_eq!(waiting("1Mbps", 1024), [24; 5]);
    assert_eq!(waiting("400Mbps", 4096), [256; 5]);
    assert_eq!(waiting("1Mbps", 28), [878, 878, 878, 878, 4096 - 4 * 878]);
}

#[test]
fn filters_for_one_peer() {
    let even_ports: String = (0..=50).map(|at| format!("if dst_port == {} then allow\n", 2 * at)).collect();
    let mut world = World::new(&[("A", OPEN), ("B", &even_ports)]);
    assert!((0..50).all(|at| !world.send([0, 1], [1, 2 * at + 1])));
    let mut is_stopped = |at: &u16| {
        world.police(0, Direction::Out, udp(address(0), address(1), [1, 2 * at + 1], 100)) != Disposition::Passes
    };
    assert!((0..50).filter(&mut is_stopped).eq(50 - 32..50));
}

#[test]
fn icmp_errors_of_one_peer() {
    let (mut world, quote) = (World::new(&[("A", ""), ("B", OPEN)]), &udp(address(0), address(1), [1, 9], 100));
    world.send([0, 1], [1, 9]);
    let error =
        icmp::Error { source: STRANGER, destination: address(0), problem: Problem::NoRoute, quote }.emit().unwrap();
    for _ in 0..2 {
        assert_eq!(world.fates(Direction::In, &error, 500, Disposition::Dropped(DropReason::OverBudget)), 500 - 100);
        world.now = world.now + Duration::from_secs(1);
    }
}

fn long_name(number: u64) -> Group {
    format!("{number:0MAX_NAME_LEN$}").into()
}

/// The counts of so many groups, each as large as its number.
fn statistics(groups: u64, now: UnixTime) -> Statistics {
    let mut statistics = Statistics::default();
    (1..=groups).for_each(|number| statistics.count(&[MEASURE], &long_name(number), Count::InFlows, number, now));
    statistics
}

#[test]
fn statistics_of_one_guest() {
    let now = World::new(&[]).now;
    let statistics = statistics(20_000, now);
    let read = |number| statistics.read(&long_name(number), MEASURE, LimitLevel::Vm, now);
    assert_eq!(([16_384, 16_385].map(read), statistics.own.iter().count()), ([16_384, u64::MAX], 16_384));
}

#[test]
fn counts_and_claims_that_a_host_shares() {
    let (now, claim) = (World::new(&[]).now, Claim { entry: 0, demand: Rate::MAX, usage: Rate::MAX });
    let account = GuestUsage { counters: statistics(6000, now).own, claims: vec![claim; 3000] };
    let (usage, _) = UsageByGuest::default().aggregate(&[(&long_name(0), account)], &[], now);
    assert!(usage.counted.iter().map(|it| it.counter.amount).eq((1001..=6000).rev()));
    // It must fit one value of the store.
    assert!(usage.claims.len() == 2000 && usage.to_bytes().len() < 1 << 20);
}
