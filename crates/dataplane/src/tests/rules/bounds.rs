//! RBF's queues and tables, and those of its functions, each flooded past its figure in docs/reference/limits.md.

use std::net::Ipv4Addr;

use waybill_functions::Verdict;
use waybill_rbf::gateway_rules::GatewayRules;
use waybill_rbf::routes::{NextHop, Place, Routes, Via};
use waybill_rbf::rule_sender::{RuleRole, RuleSender, SuppliedRule};
use waybill_testing::packets::{ACK, SYN, tcp_packet};
use waybill_wire::drop::DropReason::*;
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::icmp::{Error, Problem};

use super::admission::{checks, forgery, numbered, showing};
use super::called::Called;
use super::*;

fn unknown_sender(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(11 << 24 | number).into()
}

fn from_stranger(number: u32) -> Flow {
    Flow { source: unknown_sender(number), ..flow(CLIENT, HOST, 80) }
}

#[test]
fn packets_that_wait_for_a_mac_address() {
    let mut net = Plan::new(Underlay::Ip).start();
    let behind = |node, via| Place::behind(vec![NextHop { port: net.port([EDGE, node]), via }], None);
    let routes = [
        (address(CLIENT).into(), behind(CLIENT, Via::PortNeighbor)),
        ("11.0.0.0/8".parse().unwrap(), behind(CORE, Via::Link)),
    ];
    net.routers[EDGE].worker.router().tables.set_routes(Routes::new(routes, vec![address(EDGE)]));
    for neighbors in 1..=6 {
        let rule = signed(&format!("sendto {}", unknown_sender(neighbors)), &[], &terms(HOST));
        let packet = crafted(flow(CLIENT, HOST, 7), &rule, |_| {});
        (0..200).for_each(|_| net.feed([CLIENT, EDGE], &packet));
        net.routers[EDGE].worker.run_until_idle(NOW);
        assert_eq!(net.routers[EDGE].dropped(NoNeighbor), u64::from(200 * neighbors - 512.min(128 * neighbors)));
    }
    let edge = &mut net.routers[EDGE];
    assert_eq!(edge.worker.router().tables.take_neighbor_requests().unwrap().try_iter().count(), 6);
    for (millis, waiting) in [(2999, 512), (1, 0)] {
        edge.now = edge.now + Duration::from_millis(millis);
        edge.step();
        assert_eq!(edge.dropped(NoNeighbor), 1200 - waiting);
    }
}

#[test]
fn packets_parked_for_a_signature() {
    let (mut net, packet) = (Plan::new(Underlay::Ip).start(), showing(&numbered(0)));
    net.routers[EDGE].step();
    (0..600).for_each(|_| net.feed([CLIENT, EDGE], &packet));
    net.feed([PEER, EDGE], &crafted(flow(PEER, HOST, 7), &open_rule(HOST), |_| {}));
    let (to_core, edge) = (net.port([EDGE, CORE]), &mut net.routers[EDGE]);
    edge.worker.inner().drain_ports();
    let share = 2048 / 4;
    assert_eq!((edge.dropped(SlowPathFull), edge.sent(to_core).len() as u64), (600 - share, share + 1));
}

#[test]
fn known_forgeries() {
    let (mut net, forgeries) =
        (Plan::new(Underlay::Ip).start(), Vec::from_iter((0..4200).map(|it| showing(&forgery(it)))));
    let mut checks_after = |packets: &[Vec<u8>]| {
        for some in packets.chunks(400) {
            some.iter().for_each(|packet| net.feed([CLIENT, EDGE], packet));
            net.routers[EDGE].worker.run_until_idle(NOW);
        }
        checks(&net, EDGE)
    };
    let [first, with_the_last_again, with_all_again] =
        [&forgeries[..], &forgeries[4199..], &forgeries].map(&mut checks_after);
    assert!(first >= 4200 && with_the_last_again == first && with_all_again >= first + (4200 - 4096));
}

#[test]
fn rules_that_peers_cause() {
    let for_all = |index| {
        let addresses = ["11.0.0.0/8".parse().unwrap()].into_iter().collect();
        signed("drop", &[], &RuleTerms { id: RuleId { index, ..terms(HOST).id }, addresses, ..terms(HOST) })
    };
    let (standing, answering) = (for_all(0), for_all(RuleId::ANSWERS));
    for (rule, is_for_replies) in [(&standing, false), (&answering, false), (&standing, true)] {
        let mut gateway_rules = GatewayRules::default();
        for peer in (0..=16_384).map(unknown_sender) {
            if is_for_replies {
                gateway_rules.set_reply_rule(peer, Arc::clone(rule))
            } else {
                gateway_rules.learn(peer, rule, NOW)
            }
        }
        assert_eq!([0, 1].map(|number| gateway_rules.has_rule_for(unknown_sender(number), NOW)), [false, true]);
    }
}

#[test]
fn icmp_errors_that_a_port_causes_and_that_it_brings() {
    let dying = crafted(flow(CLIENT, HOST, 7), &open_rule(HOST), |it| it.outer.ttl = 1);
    let error = Error { source: address(CORE), destination: address(CLIENT), problem: Problem::NoRoute, quote: &dying };
    for (from, packet, over_budget) in [(CLIENT, &dying, 0), (CORE, &error.emit().unwrap(), 450)] {
        let mut net = Plan::new(Underlay::Ip).start();
        let errors_after = |millis| {
            net.advance(Duration::from_millis(millis));
            (0..300).for_each(|_| net.feed([from, EDGE], packet));
            net.run();
            net.crossed.len()
        };
        assert_eq!(([0, 50].map(errors_after), net.routers[EDGE].dropped(OverBudget)), ([100, 50], over_budget));
    }
}

#[test]
fn prefixes_that_a_gateway_is_given_rules_for() {
    let given = |numbers: std::ops::Range<u32>| {
        let role = RuleRole::Source(numbers.map(|number| unknown_sender(number).into()).collect());
        SuppliedRule { rule: open_rule(HOST), role, presets: Vec::new() }
    };
    let book = RuleSender::new(&[given(0..4095)]);
    assert_eq!([0..4096, 0..4097].map(|numbers| book.gateway_rules.has_room_for(&given(numbers))), [true, false]);
}

#[test]
fn a_gateways_flows() {
    let mut book =
        RuleSender::new(&[SuppliedRule { rule: open_rule(HOST), role: RuleRole::Destination, presets: Vec::new() }]);
    let (routes, datagram) = (Routes::default(), Datagram::parse(&from_stranger(0).udp_packet(b"").unwrap()).unwrap());
    let label = |number| {
        let datagram = Datagram { flow: from_stranger(number), ..datagram };
        book.envelope_for(&datagram, &routes, NOW).unwrap().unwrap().0.label
    };
    let labels: std::collections::HashSet<_> = (0..70_000).map(label).collect();
    assert_eq!(labels.into_iter().filter_map(|label| book.flow(label)).count(), 65_536);
}

#[test]
fn fragmented_datagrams() {
    let (mut fragments, whole) = (Fragments::default(), flow(CLIENT, HOST, 7).udp_packet(&[0; 8]).unwrap());
    let mut is_known = |id: u16, flags_and_offset: [u8; 2]| {
        let packet = [&whole[..4], &id.to_be_bytes(), &flags_and_offset, &whole[8..]].concat();
        fragments.flow_of(&Datagram::parse(&packet).unwrap()).is_some()
    };
    assert!((0..=4096).all(|id| is_known(id, [0x20, 0])));
    assert_eq!([0, 1].map(|id| is_known(id, [0, 2])), [false, true]);
}

#[test]
fn a_firewalls_young_and_established_connections() {
    const FIN: u8 = 1;
    let (mut firewall, mut packet) =
        (Called::new("firewall", "allow = ['tcp/80']"), tcp_packet(from_stranger(0), 0, 0, b""));
    let mut passes = |number: u32, flags| {
        packet[13..16].copy_from_slice(&number.to_be_bytes()[1..]);
        packet[33] = flags;
        firewall.process(address(CLIENT), &packet) == Verdict::Pass
    };
    assert!(passes(0, SYN) && passes(0, ACK) && (1..=65_537).all(|number| passes(number, SYN)));
    // Only a known connection may have a segment without ACK. One with it would restore the connection.
    assert_eq!([0, 1].map(|number| passes(number, 0)), [true, false]);
    assert!((2..=65_537).all(|number| passes(number, ACK)));
    // A worker would pass plain data of the evicted connection for a second more.
    assert_eq!([0, 2].map(|number| passes(number, FIN)), [false, true]);
}

#[test]
fn a_caches_answers() {
    let (mut cache, asking) = (Called::new("cache", "id_bytes = 2"), flow(CLIENT, HOST, 53));
    let question = |number: u32| [&b"id"[..], &number.to_be_bytes()].concat();
    for (number, len) in (0..=8192).map(|number| (number, 2)).chain([(9000, 2049)]) {
        let answer = [&b"id"[..], &vec![0; len - 2]].concat();
        assert!(!cache.takes(asking, &question(number)) && !cache.takes(asking.reversed(), &answer));
    }
    assert_eq!([1, 0, 9000].map(|number| cache.takes(asking, &question(number))), [true, false, false]);
}

#[test]
fn a_caches_open_requests_and_return_rules() {
    let asking = |number: u16| Flow { ports: [40_000 + number, 53], ..flow(CLIENT, HOST, 53) };
    let (mut cache, question) = (Called::new("cache", "id_bytes = 0"), u16::to_be_bytes);
    assert!((0..=8192).all(|number| !cache.takes(asking(number), &question(number))));
    let mut answer = |number| cache.process(address(HOST), &asking(number).reversed().udp_packet(b"answer").unwrap());
    assert_eq!([1, 0].map(&mut answer), [Verdict::Pass; 2]);
    cache.rules.return_rule = None;
    let is_answered = |(flow, number)| cache.takes(asking(flow), &question(number));
    assert_eq!([(1, 1), (1, 0), (0, 1)].map(is_answered), [true, false, false]);
}

#[test]
fn multicasts_members_and_groups() {
    let mut relay = Called::new("multicast", "rule = 'own.signed'\nroot = true");
    let mut joins = |ports| relay.takes(Flow { ports, ..flow(CLIENT, HOST, 0) }, b"join");
    assert_eq!((1..1000).filter(|member| joins([*member, 1])).count(), 256);
    assert_eq!((2..1000).filter(|group| joins([1, *group])).count(), 256 - 1);
}

#[test]
fn a_stores_megabytes() {
    let mut store = Called::new("store", "until = 'awake'\nmegabytes = 1");
    let held = (0..3000).filter(|_| store.takes(flow(CLIENT, HOST, 7), &[0; 800])).count();
    // Each has its headers and its rule too.
    assert!(((1 << 20) / 1500..(1 << 20) / 800).contains(&held), "{held}");
}

#[test]
fn a_routers_attributes() {
    let mut attributes = waybill_rbf::attributes::RouterAttributes::default();
    let mut is_set = |number: &u64| attributes.set(&format!("a{number}"), 1.into()).is_ok();
    assert_eq!(((0..300).filter(&mut is_set).count(), is_set(&0)), (256, true));
}

#[test]
fn peers_that_are_told_of_a_new_return_rule() {
    let everyone = RuleTerms { addresses: ["11.0.0.0/8".parse().unwrap()].into_iter().collect(), ..terms(HOST) };
    let rule = signed("sendto 11.0.0.0", &[], &everyone);
    let (mut book, routes) = (
        RuleSender::new(&[SuppliedRule { rule, role: RuleRole::Destination, presets: Vec::new() }]),
        Routes::default(),
    );
    for destination in (0..1100).map(unknown_sender) {
        let packet = Flow { destination, ..flow(CLIENT, HOST, 80) }.udp_packet(b"").unwrap();
        assert!(book.envelope_for(&Datagram::parse(&packet).unwrap(), &routes, NOW).unwrap().is_ok());
    }
    assert_eq!(book.announcements(&open_rule(CLIENT), &routes, NOW).len(), 1024);
}
