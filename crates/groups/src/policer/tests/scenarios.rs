//! What happens to given flows under given policies.

use super::*;

#[track_caller]
fn assert_near(actual: f64, expected: f64) {
    assert!((actual / expected - 1.0).abs() < 0.07, "{actual} is not near {expected}");
}

#[test]
fn an_allowed_flow_waits_for_nothing_and_only_its_answers_come_back() {
    let mut world = World::new(&[("A", "if source_group == B and dst_port == 80 then allow"), ("B", CLIENT)]);
    assert!(!world.send([0, 1], [80, 5000]));
    assert!(world.send([1, 0], [5000, 80]) && world.send([0, 1], [80, 5000]));
    assert!(!world.send([0, 1], [80, 5001]) && !world.send([1, 0], [5000, 81]));
    assert!(world.policers.iter().all(|policer| policer.counts.messages_sent[2] == 0));
}

#[test]
fn a_scan_or_a_flood_is_stopped_at_its_source_for_as_long_as_it_lasts() {
    let mut world =
        World::new(&[("A", "if source_group == B and dst_port == 80 then allow"), ("B", CLIENT), ("C", CLIENT)]);
    (1..5000).for_each(|port| _ = [1, 2].map(|from| world.send([from, 0], [port, port])));
    // One below port 80, that one, one above, and one of C's.
    assert_eq!((world.crossed, world.delivered.len()), (4, 1));
    world.loss = 0.3;
    world.pass(20_000, |world| _ = world.send([2, 0], [1, 1]));
    assert_eq!(world.crossed, 4);
    world.pass(70_000, |_| {});
    assert!(world.policers.iter().all(GuestPolicer::is_idle));
}

#[test]
fn a_new_policy_holds_for_the_next_packet_of_a_live_flow() {
    let mut world = World::new(&[("A", OPEN), ("B", CLIENT)]);
    for _ in 0..3 {
        assert!(world.send([1, 0], [1, 2]));
        world.set_policy(0, "");
        assert!(!world.send([1, 0], [1, 2]) && world.policers[1].summary().filters_obeyed == 1);
        world.set_policy(0, OPEN);
    }
}

#[test]
fn a_guest_that_changes_its_group_keeps_no_right_of_the_old_one() {
    let mut world = World::new(&[("A", "if source_group == B or dst_port == 9 then allow"), ("B", CLIENT)]);
    assert!(world.send([1, 0], [1, 2]));
    (world.policers[1], world.loss) = (world.policer(1, ("C", CLIENT), true), 1.0);
    world.pass(7000, |world| assert!(!world.send([1, 0], [1, 2])));
    world.loss = 0.0;
    world.pass(1500, |world| assert!(!world.send([1, 0], [1, 2])));
    assert!(world.send([1, 0], [1, 9]));
}

#[test]
fn a_guest_that_has_moved_still_gets_its_answers_and_a_successor_does_not() {
    let mut world = World::new(&[("A", OPEN), ("B", CLIENT)]);
    assert!(world.send([1, 0], [1, 2]) && world.send([0, 1], [2, 1]));
    world.policers[1] = world.policer(1, ("B", CLIENT), false);
    assert!(world.send([0, 1], [2, 1]));
    world.policers[1] = world.policer(1, ("C", CLIENT), false);
    assert!(!world.send([0, 1], [2, 1]));
    world.pass(100, |_| {});
    assert!(world.send([1, 0], [3, 4]) && !world.send([0, 1], [2, 1]));
}

#[test]
fn a_flood_of_flows_takes_half_the_table_and_ends_no_other_flow() {
    let mut world = World::new(&[("A", &format!("{CLIENT}\nif dst_port == 80 then allow")), ("B", OPEN), ("C", OPEN)]);
    world.policers[2].config.max_flows = 100_000;
    assert!(world.send([0, 1], [7, 8]));
    assert_eq!((0..5000).filter(|port| world.send([2, 0], [*port, 80])).count(), 500);
    let outsiders = (0..5000).filter(|port| {
        world.police(0, Direction::In, udp(STRANGER, address(0), [*port, 80], 100)) == Disposition::Passes
    });
    assert_eq!(outsiders.count(), 250);
    assert!(world.send([1, 0], [8, 7]) && world.send([1, 0], [9, 80]));
    assert_eq!(world.police(0, Direction::Out, udp(address(0), STRANGER, [1, 1], 100)), Disposition::Passes);
}

#[test]
fn what_no_host_vouches_for_is_never_delivered() {
    let mut world = World::new(&[("A", OPEN), ("B", OPEN)]);
    assert!(world.send([1, 0], [1, 2]));
    for port in 2..1000 {
        world.police(0, Direction::In, udp(address(1), address(0), [port, 2], 100));
    }
    world.pass(1200, |_| {});
    assert_eq!((world.delivered.len(), world.policers[0].summary().waiting), (1, 0));
}

#[test]
fn only_errors_about_real_flows_pass() {
    let mut world = World::new(&[("A", ""), ("B", OPEN)]);
    let [sent, unsent] = [1, 2].map(|port| udp(address(0), address(1), [port, 9], 100));
    world.police(0, Direction::Out, sent.clone());
    world.carry();
    let error = |source, quote: &[u8]| {
        icmp::Error { source, destination: address(0), problem: Problem::NoRoute, quote }.emit().unwrap()
    };
    for (quote, disposition) in [(&sent, Disposition::Passes), (&unsent, Disposition::Dropped(DropReason::Blocked))] {
        assert_eq!(world.police(1, Direction::Out, error(address(1), quote)), disposition);
        assert_eq!(world.police(0, Direction::In, error(STRANGER, quote)), disposition);
    }
}

#[test]
fn statistics_stop_a_scanner_and_end_with_their_period() {
    let mut world = World::new(&[
        ("A", "if rej_flows >= 10 minute then block\nif dst_port == 80 then allow"),
        ("B", OPEN),
        ("C", OPEN),
    ]);
    assert!(world.send([1, 0], [1, 80]));
    (100..200).for_each(|port| _ = world.send([1, 0], [1, port]));
    assert_eq!(world.crossed, 12);
    assert!(!world.send([1, 0], [1, 80]) && world.send([2, 0], [1, 80]));
    world.pass(60_100, |world| _ = world.send([1, 0], [1, 80]));
    assert!(world.send([1, 0], [1, 80]));
}

#[test]
fn a_group_level_quota_counts_all_the_groups_guests() {
    for (level, expected) in [("vm-level", 2e6), ("group-level", 1e6)] {
        let policy = format!("if in_bytes < 1MB day {level} then allow");
        let mut world = World::new(&[("A", &policy), ("A", &policy), ("B", OPEN)]);
        world.pass(25_000, |world| {
            _ = world.now.millis().is_multiple_of(20).then(|| [0, 1].map(|to| world.send([2, to], [1, 1])))
        });
        assert_near(world.delivered.len() as f64 * 1000.0, expected);
    }
}

#[test]
fn absolute_limits_hold_for_all_sources_together_and_at_the_sources() {
    for (level, loss, expected) in [
        ("vm-level", 0.0, [2.0, 2.0, 4.0]),
        ("group-level", 0.0, [1.0, 1.0, 2.0]),
        ("group-level", 0.3, [1.0, 1.0, 2.0]),
    ] {
        let policy = format!("if source_group == B then rate-limit absolute 4Mbps {level}");
        let mut world = World::new(&[("A", &policy), ("A", &policy), ("B", OPEN), ("B", OPEN)]);
        world.loss = loss;
        world
            .rates(&[[2, 0], [3, 0], [3, 1]])
            .into_iter()
            .zip(expected)
            .for_each(|(rate, expected)| assert_near(rate, expected));
        assert_near(world.crossed as f64 * 4e-3, expected.iter().sum());
    }
}

#[test]
fn weights_are_for_entries_however_many_sources_each_has() {
    let policy = "if source_group == B then rate-limit relative 1 group-level\nif source_group == C then rate-limit relative 1 group-level";
    let guests: Vec<_> = [("A", policy), ("A", policy), ("C", OPEN)].into_iter().chain([("B", OPEN); 10]).collect();
    let rates = World::new(&guests).rates(&(2..13).map(|from| [from, 0]).collect::<Vec<_>>());
    [rates[0], rates[1..].iter().sum()].into_iter().for_each(|rate| assert_near(rate, 4.0));
    assert_near(World::new(&guests).rates(&[[2, 0]])[0], 8.0);
    // B has one guest to itself, and so gives way at the other.
    let rates = World::new(&guests).rates(&[[2, 0], [3, 0], [3, 1]]);
    assert!(rates[0] > 6.8 && rates[0] + rates[1] > 7.5 && rates[2] > 7.5, "{rates:?}");
}

#[test]
fn only_a_finished_handshake_is_kept_and_no_caller_can_pass_for_called() {
    let mut world = World::new(&[("A", OPEN)]);
    let exchange = |world: &mut World, port, packets: &[(Direction, u8)]| {
        let disposition = |&(direction, flags): &(Direction, u8)| match direction {
            Direction::In => world.police(0, direction, tcp(STRANGER, address(0), [port, 80], flags)),
            Direction::Out => world.police(0, direction, tcp(address(0), STRANGER, [80, port], flags)),
        };
        packets.iter().map(disposition).last()
    };
    let handshake = [(Direction::In, SYN), (Direction::Out, SYN | ACK), (Direction::In, ACK)];
    exchange(&mut world, 1, &handshake[..2]);
    [2, 3, 4].into_iter().for_each(|port| _ = exchange(&mut world, port, &handshake));
    [3, 4].into_iter().for_each(|port| _ = exchange(&mut world, port, &[(Direction::In, RST)]));
    world.pass(300, |world| _ = exchange(world, 4, &[(Direction::Out, ACK)]));
    world.pass(40_000, |_| {});
    let ports: Vec<_> = world.policers[0].details(9, world.now).0.iter().map(|flow| flow.peer_port).collect();
    assert!(ports == [2, 4] || ports == [4, 2], "{ports:?}");

    world.set_policy(0, CLIENT);
    assert_eq!(exchange(&mut world, 5, &[(Direction::Out, ACK), (Direction::In, ACK)]), Some(Disposition::Passes));
    world.now = world.now + Duration::from_secs(600);
    let blocked = Some(Disposition::Dropped(DropReason::Blocked));
    assert_eq!(exchange(&mut world, 3, &[(Direction::Out, ACK), (Direction::In, ACK)]), blocked);
    assert_eq!(
        exchange(&mut world, 6, &[(Direction::Out, SYN), (Direction::In, SYN | ACK), (Direction::In, RST)]),
        Some(Disposition::Passes)
    );
    assert_eq!(exchange(&mut world, 6, &[(Direction::In, SYN)]), blocked);
}

#[test]
fn a_connection_that_both_hosts_have_forgotten_goes_on_once_its_client_sends() {
    let guests = [("A", "if source_group == B and dst_port == 80 then allow"), ("B", CLIENT)];
    let arrives = |world: &mut World, from: usize, flags| {
        let (before, ports) = (world.delivered.len(), if from == 0 { [80, 5000] } else { [5000, 80] });
        world.police(from, Direction::Out, tcp(address(from), address(1 - from), ports, flags));
        world.carry();
        world.delivered.len() > before
    };
    for pause in [0, 1000, 9000] {
        let mut world = World::new(&guests);
        world.pass(pause, |world| assert!(!arrives(world, 0, ACK)));
        assert!(arrives(&mut world, 1, ACK) && arrives(&mut world, 0, ACK), "after {pause} ms");
    }
    // While the client's host remembers, the server's cannot make the connection its own.
    let mut world = World::new(&guests);
    assert!(arrives(&mut world, 1, SYN) && arrives(&mut world, 0, SYN | ACK) && arrives(&mut world, 1, ACK));
    world.policers[0] = world.policer(0, ("A", CLIENT), false);
    assert!(arrives(&mut world, 0, ACK) && !arrives(&mut world, 1, ACK));
}

#[test]
fn a_count_of_flows_admits_so_many_and_ends_none() {
    for action in ["allow", "rate-limit absolute 1Mbps"] {
        let mut world = World::new(&[("A", &format!("if in_flows < 3 hour then {action}")), ("B", OPEN)]);
        for _ in 0..3 {
            let arrived = [1, 2, 3, 4, 5].map(|port| world.send([1, 0], [port, 80]));
            assert_eq!(arrived, [true, true, true, false, false], "{action}");
            world.pass(300, |_| {});
        }
    }
}

#[test]
fn one_group_leaves_a_quarter_of_the_table_however_many_addresses_it_has() {
    let mut world = World::new(&[[("A", OPEN), ("C", OPEN)].as_slice(), &[("B", OPEN); 8]].concat());
    (2..10).for_each(|from| (0..500).for_each(|port| _ = world.send([from, 0], [port, 80])));
    assert!(world.delivered.len() == 750 && world.send([1, 0], [1, 80]));
}

#[test]
fn neither_idle_sources_nor_a_flood_from_outside_take_a_guests_share() {
    let mut world = World::new(
        &[[("A", "if dst_port == 80 then rate-limit absolute 4Mbps")].as_slice(), &[("B", OPEN); 20]].concat(),
    );
    let offer = |world: &mut World| {
        (0..4).for_each(|_| _ = world.police(0, Direction::In, udp(STRANGER, address(0), [1, 80], 1000)));
        world.send([1, 0], [1, 80]);
        world.now.millis().is_multiple_of(3000).then(|| (2..21).for_each(|from| _ = world.send([from, 0], [1, 80])));
    };
    world.pass(4000, offer);
    world.delivered.clear();
    world.pass(3000, offer);
    assert_near(world.delivered.iter().filter(|(flow, _)| flow.source == address(1)).count() as f64 * 8e-3 / 3.0, 1.95);
}

#[test]
fn a_wary_guest_waits_for_one_answer_and_flows_follow_the_network() {
    let mut world = World::new(&[("A", OPEN), ("B", CLIENT)]);
    world.policers[1] = world.policer(1, ("B", CLIENT), true);
    assert!(!world.send([1, 0], [1, 2]));
    for network in ["10.80.0.0/16", "10.81.0.0/16", "10.80.0.0/16"] {
        world.pass(1000, |_| {});
        for policer in &mut world.policers {
            policer.reconfigure(
                PolicerConfig {
                    network: Arc::new([network.parse().unwrap()].into_iter().collect()),
                    ..policer.config.clone()
                },
                world.now,
            );
        }
        assert!(world.send([1, 0], [1, 2]) && world.send([0, 1], [2, 1]) && world.policers[0].summary().flows == 1);
    }
}

#[test]
fn a_message_opens_only_unchanged_fresh_and_under_its_key() {
    let (now, message) = (UnixTime::from_seconds(1000), Message::Source { group: "A".into(), holds: 0, opening: None });
    let (keys, packet) = (
        MessageKeys::new(&[2; 32], Some(&[1; 32])),
        MessageKeys::new(&[1; 32], None).authenticate(address(1), address(2), now, &message).unwrap(),
    );
    let open = |keys: &MessageKeys, packet: &[u8], now| keys.open(&Datagram::parse(packet).unwrap(), packet, now);
    assert_eq!(open(&keys, &packet, now), Ok((now, message)));
    assert_eq!(open(&keys, &packet, now + Duration::from_secs(31)), Err(Refusal::Stale));
    assert_eq!(open(&MessageKeys::new(&[2; 32], None), &packet, now), Err(Refusal::Forged));
    for at in 12..packet.len() {
        let mut changed = packet.clone();
        changed[at] ^= 1;
        assert_eq!(open(&keys, &changed, now), Err(Refusal::Forged));
    }
}
