//! Networks of wardens, with real packets and sealed messages, some of which are lost.

pub mod fuzz;

use std::net::Ipv4Addr;
use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::config::group_policy;
use crate::police::flows::ACK;
use crate::police::ledger::Ledger;
use crate::police::policy::{Action, Field};
use crate::police::rulebook::Circumstances;
use crate::police::seal::{Refusal, Seal};
use crate::wire::icmp::Problem;
use crate::wire::ip;
use crate::wire::police::PROTOCOL;

const CLIENT: &str = "if locally_initiated then allow";
const OPEN: &str = "if source_group == ANY then allow";
const STRANGER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

fn address(guest: usize) -> IpAddr {
    Ipv4Addr::new(10, 80, 0, guest as u8).into()
}

fn rulebook(text: &str) -> Arc<Rulebook> {
    Arc::new(Rulebook::new(group_policy::parse(Path::new("policy"), text).unwrap()))
}

fn udp(source: IpAddr, destination: IpAddr, ports: [u16; 2], len: usize) -> Vec<u8> {
    Flow { source, destination, protocol: UDP, ports }.udp_packet(&vec![0; len - 28]).unwrap()
}

struct World {
    wardens: Vec<Warden>,
    now: UnixTime,
    seal: Seal,
    /// The chance that a message is lost.
    loss: f64,
    random: fastrand::Rng,
    wire: VecDeque<Vec<u8>>,
    /// Data packets that have left their hosts.
    crossed: usize,
    delivered: Vec<(Flow, usize)>,
}

impl World {
    fn new(guests: &[(&str, &str)]) -> Self {
        let mut world = Self {
            wardens: Vec::new(),
            now: UnixTime::from_seconds(1_800_000_000),
            seal: Seal::new(&[7; 32], None),
            loss: 0.0,
            random: fastrand::Rng::with_seed(1),
            wire: VecDeque::new(),
            crossed: 0,
            delivered: Vec::new(),
        };
        world.wardens = guests.iter().enumerate().map(|(at, guest)| world.warden(at, *guest, false)).collect();
        world
    }

    fn warden(&self, at: usize, (group, policy): (&str, &str), is_wary: bool) -> Warden {
        let terms = Terms {
            group: group.into(),
            addresses: vec![address(at)],
            capacity: Rate(8_000_000),
            max_flows: 1000,
            network: Arc::new(["10.80.0.0/16".parse().unwrap()].into_iter().collect()),
            rulebook: rulebook(policy),
        };
        Warden::new(terms, is_wary, self.now)
    }

    fn set_policy(&mut self, at: usize, text: &str) {
        let terms = Terms { rulebook: rulebook(text), ..self.wardens[at].terms.clone() };
        self.wardens[at].amend(terms, self.now);
        self.run_errands(at);
        self.carry();
    }

    fn judge(&mut self, at: usize, way: Way, packet: Vec<u8>) -> Fate {
        let datagram = Datagram::parse(&packet).unwrap();
        let warden = &mut self.wardens[at];
        let pass = Warden::usual_key(way, 0, &datagram, &packet).and_then(|key| warden.find_pass(way, &key));
        let fate = pass.and_then(|pass| warden.honour(way, pass, &packet, self.now));
        let fate = fate.unwrap_or_else(|| warden.judge(way, 0, &datagram, &packet, self.now));
        self.run_errands(at);
        match (fate, way) {
            (Fate::Passes, Way::In) => self.delivered.push((datagram.flow, packet.len())),
            (Fate::Passes, Way::Out) => self.depart(packet),
            _ => {}
        }
        fate
    }

    fn depart(&mut self, packet: Vec<u8>) {
        self.crossed += 1;
        self.wire.push_back(packet);
    }

    fn run_errands(&mut self, at: usize) {
        for errand in std::mem::take(&mut self.wardens[at].errands) {
            match errand {
                Errand::Tell(_, _, _) if self.random.f64() < self.loss => {}
                Errand::Tell(addresses, time, message) => self.wire.extend(self.seal.close(addresses, time, &message)),
                Errand::Release(packet) => self.depart(packet),
                Errand::Retry(way, packet) => drop(self.judge(at, way, packet)),
                Errand::Drop(..) => {}
            }
        }
    }

    fn carry(&mut self) {
        while let Some(packet) = self.wire.pop_front() {
            let datagram = Datagram::parse(&packet).unwrap();
            let Some(at) = (0..self.wardens.len()).find(|at| address(*at) == datagram.flow.destination) else {
                continue;
            };
            if datagram.flow.protocol == PROTOCOL {
                let message = self.seal.open(&datagram, &packet, self.now).unwrap();
                self.wardens[at].hear((0, datagram.flow.source), message, self.now);
                self.run_errands(at);
            } else {
                self.judge(at, Way::In, packet);
            }
        }
    }

    /// Says whether it arrived at once.
    fn send(&mut self, [from, to]: [usize; 2], ports: [u16; 2]) -> bool {
        let before = self.delivered.len();
        self.judge(from, Way::Out, udp(address(from), address(to), ports, 1000));
        self.carry();
        self.delivered.len() > before
    }

    /// Calls `each` every millisecond. Ticks come as at a worker, and accounts are settled as by a daemon for each guest.
    fn pass(&mut self, millis: u64, mut each: impl FnMut(&mut Self)) {
        for _ in 0..millis {
            self.now = self.now + Duration::from_millis(1);
            for at in 0..self.wardens.len() {
                self.now.millis().is_multiple_of(100).then(|| self.wardens[at].tick(self.now));
                self.wardens[at].release(self.now);
                self.run_errands(at);
            }
            self.now.millis().is_multiple_of(500).then(|| self.settle_accounts());
            self.carry();
            each(self);
        }
    }

    fn settle_accounts(&mut self) {
        let accounts: Vec<_> =
            self.wardens.iter().map(|it| (it.terms.addresses[0].to_string(), it.account())).collect();
        let settle = |at: usize, others: &[_]| {
            Ledger::default().settle(&[(&accounts[at].0, accounts[at].1.clone())], others, self.now)
        };
        let records: Vec<_> = (0..accounts.len()).map(|at| settle(at, &[]).0).collect();
        for at in 0..records.len() {
            let fellows = (0..records.len())
                .filter(|other| *other != at && self.wardens[*other].terms.group == self.wardens[at].terms.group);
            let news = settle(at, &fellows.map(|other| (&records[other], true)).collect::<Vec<_>>()).1.remove(0);
            self.wardens[at].learn(news);
        }
    }

    /// Each pair offers 16 Mbit/s. Gives what each gets in Mbit/s, once that has had time to settle.
    fn rates(&mut self, pairs: &[[usize; 2]]) -> Vec<f64> {
        let flood =
            |world: &mut Self| [pairs, pairs].concat().into_iter().for_each(|pair| _ = world.send(pair, [1, 80]));
        self.pass(5000, flood);
        (self.delivered, self.crossed) = (Vec::new(), 0);
        self.pass(2000, flood);
        let bytes = |[from, to]: [usize; 2]| {
            let own = self
                .delivered
                .iter()
                .filter(|(flow, _)| (flow.source, flow.destination) == (address(from), address(to)));
            own.map(|(_, len)| len).sum::<usize>()
        };
        pairs.iter().map(|pair| bytes(*pair) as f64 * 4e-6).collect()
    }
}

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
    assert!(world.wardens.iter().all(|warden| warden.counts.messages_sent[2] == 0));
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
    assert!(world.wardens.iter().all(Warden::is_idle));
}

#[test]
fn a_new_policy_holds_for_the_next_packet_of_a_live_flow() {
    let mut world = World::new(&[("A", OPEN), ("B", CLIENT)]);
    for _ in 0..3 {
        assert!(world.send([1, 0], [1, 2]));
        world.set_policy(0, "");
        assert!(!world.send([1, 0], [1, 2]) && world.wardens[1].summary().filters_obeyed == 1);
        world.set_policy(0, OPEN);
    }
}

#[test]
fn a_guest_that_changes_its_group_keeps_no_right_of_the_old_one() {
    let mut world = World::new(&[("A", "if source_group == B or dst_port == 9 then allow"), ("B", CLIENT)]);
    assert!(world.send([1, 0], [1, 2]));
    (world.wardens[1], world.loss) = (world.warden(1, ("C", CLIENT), true), 1.0);
    world.pass(7000, |world| assert!(!world.send([1, 0], [1, 2])));
    world.loss = 0.0;
    world.pass(1500, |world| assert!(!world.send([1, 0], [1, 2])));
    assert!(world.send([1, 0], [1, 9]));
}

#[test]
fn a_guest_that_has_moved_still_gets_its_answers_and_a_successor_does_not() {
    let mut world = World::new(&[("A", OPEN), ("B", CLIENT)]);
    assert!(world.send([1, 0], [1, 2]) && world.send([0, 1], [2, 1]));
    world.wardens[1] = world.warden(1, ("B", CLIENT), false);
    assert!(world.send([0, 1], [2, 1]));
    world.wardens[1] = world.warden(1, ("C", CLIENT), false);
    assert!(!world.send([0, 1], [2, 1]));
    world.pass(100, |_| {});
    assert!(world.send([1, 0], [3, 4]) && !world.send([0, 1], [2, 1]));
}

#[test]
fn a_flood_of_flows_takes_half_the_table_and_ends_no_other_flow() {
    let mut world = World::new(&[("A", &format!("{CLIENT}\nif dst_port == 80 then allow")), ("B", OPEN), ("C", OPEN)]);
    world.wardens[2].terms.max_flows = 100_000;
    assert!(world.send([0, 1], [7, 8]));
    assert_eq!((0..5000).filter(|port| world.send([2, 0], [*port, 80])).count(), 500);
    let outsiders =
        (0..5000).filter(|port| world.judge(0, Way::In, udp(STRANGER, address(0), [*port, 80], 100)) == Fate::Passes);
    assert_eq!(outsiders.count(), 250);
    assert!(world.send([1, 0], [8, 7]) && world.send([1, 0], [9, 80]));
    assert_eq!(world.judge(0, Way::Out, udp(address(0), STRANGER, [1, 1], 100)), Fate::Passes);
}

#[test]
fn what_no_host_vouches_for_is_never_delivered() {
    let mut world = World::new(&[("A", OPEN), ("B", OPEN)]);
    assert!(world.send([1, 0], [1, 2]));
    for port in 2..1000 {
        world.judge(0, Way::In, udp(address(1), address(0), [port, 2], 100));
    }
    world.pass(1200, |_| {});
    assert_eq!((world.delivered.len(), world.wardens[0].summary().waiting), (1, 0));
}

#[test]
fn only_errors_about_real_flows_pass() {
    let mut world = World::new(&[("A", ""), ("B", OPEN)]);
    let [sent, unsent] = [1, 2].map(|port| udp(address(0), address(1), [port, 9], 100));
    world.judge(0, Way::Out, sent.clone());
    world.carry();
    let error = |source, quote: &[u8]| {
        icmp::Error { source, destination: address(0), problem: Problem::NoRoute, quote }.emit().unwrap()
    };
    for (quote, fate) in [(&sent, Fate::Passes), (&unsent, Fate::Dropped(DropReason::Blocked))] {
        assert_eq!(world.judge(1, Way::Out, error(address(1), quote)), fate);
        assert_eq!(world.judge(0, Way::In, error(STRANGER, quote)), fate);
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

/// With a sum that is of no matter here.
fn tcp(source: IpAddr, destination: IpAddr, ports: [u16; 2], flags: u8) -> Vec<u8> {
    let segment = [ports.map(u16::to_be_bytes).as_flattened(), &[0; 9], &[flags], &[0; 6]].concat();
    [&ip::Header::new(source, destination, TCP).emit(segment.len()).unwrap()[..], &segment].concat()
}

#[test]
fn only_a_finished_handshake_is_kept_and_no_caller_can_pass_for_called() {
    let mut world = World::new(&[("A", OPEN)]);
    let exchange = |world: &mut World, port, packets: &[(Way, u8)]| {
        let fate = |&(way, flags): &(Way, u8)| match way {
            Way::In => world.judge(0, way, tcp(STRANGER, address(0), [port, 80], flags)),
            Way::Out => world.judge(0, way, tcp(address(0), STRANGER, [80, port], flags)),
        };
        packets.iter().map(fate).last()
    };
    let handshake = [(Way::In, SYN), (Way::Out, SYN | ACK), (Way::In, ACK)];
    exchange(&mut world, 1, &handshake[..2]);
    [2, 3, 4].into_iter().for_each(|port| _ = exchange(&mut world, port, &handshake));
    [3, 4].into_iter().for_each(|port| _ = exchange(&mut world, port, &[(Way::In, RST)]));
    world.pass(300, |world| _ = exchange(world, 4, &[(Way::Out, ACK)]));
    world.pass(40_000, |_| {});
    let ports: Vec<_> = world.wardens[0].details(9, world.now).0.iter().map(|flow| flow.peer_port).collect();
    assert!(ports == [2, 4] || ports == [4, 2], "{ports:?}");

    world.set_policy(0, CLIENT);
    assert_eq!(exchange(&mut world, 5, &[(Way::Out, ACK), (Way::In, ACK)]), Some(Fate::Passes));
    world.now = world.now + Duration::from_secs(600);
    let blocked = Some(Fate::Dropped(DropReason::Blocked));
    assert_eq!(exchange(&mut world, 3, &[(Way::Out, ACK), (Way::In, ACK)]), blocked);
    assert_eq!(exchange(&mut world, 6, &[(Way::Out, SYN), (Way::In, SYN | ACK), (Way::In, RST)]), Some(Fate::Passes));
    assert_eq!(exchange(&mut world, 6, &[(Way::In, SYN)]), blocked);
}

#[test]
fn a_connection_that_both_hosts_have_forgotten_goes_on_once_its_client_sends() {
    let guests = [("A", "if source_group == B and dst_port == 80 then allow"), ("B", CLIENT)];
    let arrives = |world: &mut World, from: usize, flags| {
        let (before, ports) = (world.delivered.len(), if from == 0 { [80, 5000] } else { [5000, 80] });
        world.judge(from, Way::Out, tcp(address(from), address(1 - from), ports, flags));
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
    world.wardens[0] = world.warden(0, ("A", CLIENT), false);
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
        (0..4).for_each(|_| _ = world.judge(0, Way::In, udp(STRANGER, address(0), [1, 80], 1000)));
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
    world.wardens[1] = world.warden(1, ("B", CLIENT), true);
    assert!(!world.send([1, 0], [1, 2]));
    for network in ["10.80.0.0/16", "10.81.0.0/16", "10.80.0.0/16"] {
        world.pass(1000, |_| {});
        for warden in &mut world.wardens {
            warden.amend(
                Terms { network: Arc::new([network.parse().unwrap()].into_iter().collect()), ..warden.terms.clone() },
                world.now,
            );
        }
        assert!(world.send([1, 0], [1, 2]) && world.send([0, 1], [2, 1]) && world.wardens[0].summary().flows == 1);
    }
}

#[test]
fn a_message_opens_only_unchanged_fresh_and_under_its_key() {
    let (now, message) = (UnixTime::from_seconds(1000), Message::Source { group: "A".into(), holds: 0, opening: None });
    let (seal, packet) = (
        Seal::new(&[2; 32], Some(&[1; 32])),
        Seal::new(&[1; 32], None).close((address(1), address(2)), now, &message).unwrap(),
    );
    let open = |seal: &Seal, packet: &[u8], now| seal.open(&Datagram::parse(packet).unwrap(), packet, now);
    assert_eq!(open(&seal, &packet, now), Ok((now, message)));
    assert_eq!(open(&seal, &packet, now + Duration::from_secs(31)), Err(Refusal::Stale));
    assert_eq!(open(&Seal::new(&[2; 32], None), &packet, now), Err(Refusal::Forged));
    for at in 12..packet.len() {
        let mut changed = packet.clone();
        changed[at] ^= 1;
        assert_eq!(open(&seal, &changed, now), Err(Refusal::Forged));
    }
}

fn policies() -> impl Strategy<Value = String> {
    let test = prop_oneof![
        "source_group (==|!=) [ABC]",
        "(src|dst)_port (==|!=|<|>) [0-3]",
        "\\(source_group == [AB] or (source_group == C|dst_port == 1)\\)",
        "(not )?locally_initiated",
    ];
    let entry = (prop::collection::vec(test, 1..3), "allow|allow|block|rate-limit absolute 1Mbps");
    let line = |(tests, action): (Vec<String>, String)| format!("if {} then {action}\n", tests.join(" and "));
    prop::collection::vec(entry.prop_map(line), 0..5).prop_map(|lines| lines.concat())
}

proptest! {
    #![proptest_config(crate::seeded(150))]

    #[test]
    fn a_decision_is_the_first_match_for_all_of_its_scope(text in policies(), group in "[ABCD]", point in (0..4u16, 0..4u16, 0..2u16)) {
        let (book, policy) = (rulebook(&text), group_policy::parse(Path::new("policy"), &text).unwrap());
        let around = Circumstances { group: &group, source: STRANGER, destination: STRANGER, now: UnixTime(0), statistic: &|_, _| 0 };
        let (own, all) = ([17, point.0, point.1, point.2], (0..50).map(|at| [17, at % 5, at / 5 % 5, at / 25]));
        let decision = book.decide(own, false, &around);
        prop_assert!(decision.scope.contains(own));
        for point in all.filter(|point| decision.scope.contains(*point)) {
            let read = |field| match field {
                Field::SourceGroup => policy.group_number(&group),
                Field::SourcePort => point[1].into(),
                Field::DestinationPort => point[2].into(),
                _ => point[3].into(),
            };
            prop_assert_eq!(policy.first_match(&read), decision.entry.map(|entry| entry.0.into()));
        }
    }

    #[test]
    fn with_messages_lost_and_policies_changing_nothing_forbidden_is_delivered(texts in prop::collection::vec(policies(), 6), seed: u64) {
        let (groups, mut begun) = (["A", "B", "C"], Vec::new());
        let mut world = World::new(&[0, 1, 2].map(|at| (groups[at], &texts[at][..])));
        (world.loss, world.random) = (0.3, fastrand::Rng::with_seed(seed));
        let is_allowed = |world: &World, flow: &Flow, answers: bool| {
            let [from, to] = [flow.source, flow.destination].map(|own| (0..3).find(|at| address(*at) == own).unwrap());
            let point = [17, flow.ports[0], flow.ports[1], answers.into()];
            world.wardens[to].decide((0, flow.source), &groups[from].into(), (point, false), world.now).action != Action::Block
        };
        for step in 0..150 {
            let (from, ports) = (world.random.usize(..3), [(); 2].map(|()| world.random.u16(..4)));
            let to = (from + world.random.usize(1..3)) % 3;
            if step % 40 == 39 {
                world.set_policy(from, &texts[3 + from]);
                world.delivered.clear();
            }
            begun.push(Flow { source: address(to), destination: address(from), protocol: UDP, ports: [ports[1], ports[0]] });
            world.send([from, to], ports);
            world.pass(7, |_| {});
            for (flow, _) in std::mem::take(&mut world.delivered) {
                prop_assert!(is_allowed(&world, &flow, false) || (begun.contains(&flow) && is_allowed(&world, &flow, true)), "{flow:?}");
            }
        }
        // And once none is lost, what is allowed gets through.
        world.loss = 0.0;
        let flow = Flow { source: address(0), destination: address(1), protocol: UDP, ports: [9, 1] };
        world.pass(1200, |world| _ = world.now.millis().is_multiple_of(50).then(|| world.send([0, 1], flow.ports)));
        prop_assert_eq!(world.delivered.iter().any(|(other, _)| *other == flow), is_allowed(&world, &flow, false));
    }

    #[test]
    fn what_reads_as_a_message_is_written_the_same(kind in 1..4u8, rest in prop::collection::vec(prop_oneof![0..2u8, 0..2u8, any::<u8>()], 0..24)) {
        let bytes = [&[1, 0, 0, 0, 0, 0, 0, 0, 9, kind][..], &rest].concat();
        for len in 0..=bytes.len() {
            if let Ok((time, message)) = Message::from_body(&bytes[..len]) {
                prop_assert_eq!(message.body(time), &bytes[..len]);
            }
        }
    }
}
