//! Sealing between gateways that are configured as a lab's are, in virtual time.

use std::collections::HashSet;
use std::time::Duration;

use waybill_wire::handshake::{Attempt, Body, Handshake};
use waybill_wire::icing::Layout;
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed::{self, KeyId};

use super::network::{Network, ipv4, ipv6, udp};
use super::*;

const FIREWALL: &str = "[[function]]\nname = \"fw\"\nkind = \"firewall\"\nallow = [\"udp/53\"]\n";

/// `line:4`, with a firewall on the second router. The first names it as a reader, or does not.
fn with_firewall(is_named: bool) -> Network {
    Network::new("line:4", |node, text| match node {
        0 if is_named => text.replace("name = \"r2\"", "name = \"r2\"\nreads = true"),
        1 => text.replace("prefix = \"0/0\"", "prefix = \"0/0\"\nfunction = \"fw\"") + FIREWALL,
        _ => text,
    })
}

fn payloads(network: &Network, payload_type: PayloadType) -> impl Iterator<Item = &[u8]> {
    let parsed = network.wire.iter().map(|packet| (Layout::parse(packet).unwrap(), packet));
    parsed.filter(move |(layout, it)| layout.payload_type(it) == payload_type).map(|(layout, it)| layout.payload(it))
}

fn keys_used(network: &Network) -> usize {
    payloads(network, PayloadType::SEALED).map(KeyId::of).collect::<HashSet<_>>().len()
}

fn sealing_problem(network: &Network) -> Option<String> {
    network.routers[0].worker.status().troubled_paths.into_iter().find_map(|path| path.sealing)
}

#[test]
fn first_packets_arrive_in_order_and_no_link_shows_them() {
    let mut network = Network::new("line:4", |_, text| text.replace("mtu = 1500", "mtu = 900"));
    let packets = [ipv4(1, 4, 200), ipv6(1, 4, 1280), ipv4(1, 4, 772)];
    packets.iter().for_each(|packet| network.routers[0].feed(PortId::LOCAL, packet));
    assert_eq!(network.run(), packets.clone().map(|packet| (3, packet)));
    let shows = |part: &[u8]| network.wire.iter().any(|it| it.windows(part.len()).any(|window| window == part));
    assert!(!packets.iter().any(|packet| shows(&packet[100..108])) && !shows(&packets[0][12..20]));
    assert_eq!(payloads(&network, PayloadType::SEALED).map(<[u8]>::len).max(), Some(772 + 32));
    assert_eq!(network.routers.iter().map(|it| it.worker.status().traffic_keys).collect::<Vec<_>>(), [0, 0, 0, 1]);
}

#[test]
fn a_first_packet_leaves_after_one_round_trip() {
    let mut network = Network::new("line:2", |_, text| text);
    let [near, far] = &mut network.routers[..] else { unreachable!() };
    near.feed(PortId::LOCAL, &ipv4(1, 2, 100));
    near.sent(WEST).iter().for_each(|request| far.feed(WEST, request));
    far.sent(WEST).iter().for_each(|offer| near.feed(WEST, offer));
    near.sent(WEST).iter().for_each(|packet| far.feed(WEST, packet));
    assert_eq!(far.sent(PortId::LOCAL), [ipv4(1, 2, 100)]);
}

#[test]
fn keys_change_every_two_minutes_with_no_loss_and_are_wiped_when_idle() {
    let (mut network, packet) = (with_firewall(true), udp(1, 4, 53));
    for _ in 0..61 {
        network.wait(Duration::from_secs(10));
        assert_eq!(network.send(&packet), [(3, packet.clone())]);
    }
    assert_eq!(keys_used(&network), 6);
    assert!(network.routers.iter().all(|router| router.worker.status().total_dropped() == 0));
    (0..40).for_each(|_| network.wait(Duration::from_secs(10)));
    assert!(network.routers.iter().all(|router| router.worker.status().traffic_keys == 0));
    assert_eq!(network.send(&packet), [(3, packet)]);
}

#[test]
fn the_old_key_stays_in_use_until_every_reader_has_the_new_one() {
    let (mut network, packet) = (with_firewall(true), udp(1, 4, 53));
    network.send(&packet);
    network.wait(Duration::from_secs(100));
    network.send(&packet);
    network.loses = Box::new(|packet| {
        let payload = Layout::parse(packet).unwrap().payload(packet);
        matches!(Handshake::parse(payload), Ok(Handshake { hop: 3, body: Body::Delivery { .. } }))
    });
    network.wait(Duration::from_secs(21));
    assert_eq!((network.arrivals(&packet, 300), keys_used(&network)), (vec![true; 300], 1));
    network.loses = Box::new(|_| false);
    assert_eq!((network.arrivals(&packet, 10), keys_used(&network)), (vec![true; 10], 2));
}

#[test]
fn a_named_firewall_reads_and_an_unnamed_one_is_reported() {
    let mut network = with_firewall(true);
    assert_eq!((network.send(&udp(1, 4, 53)).len(), network.send(&udp(1, 4, 54)).len()), (1, 0));
    assert_eq!(network.routers[1].dropped(DropReason::FunctionDrop), 1);
    assert_eq!(network.routers[2].worker.status().traffic_keys, 0);

    let mut network = with_firewall(false);
    let [(0, error)] = &network.send(&udp(1, 4, 53))[..] else { panic!("no ICMP error") };
    assert_eq!((&error[20..22], network.routers[1].dropped(DropReason::NoKey)), (&[3, 13][..], 1));
    let problem = sealing_problem(&network).unwrap();
    assert!(problem.starts_with("\"r2\" must inspect") && problem.contains("reads = true"), "{problem}");
    network.wait(Duration::from_secs(1));
    assert!(network.send(&udp(1, 4, 53)).iter().all(|(node, _)| *node == 0));
    assert_eq!(network.routers[1].worker.status().traffic_keys, 0);
}

#[test]
fn a_packet_outlasts_the_restart_of_any_hop_after_a_pause() {
    for node in 0..4 {
        let (mut network, packet) = (with_firewall(true), udp(1, 4, 53));
        network.send(&packet);
        network.wait(Duration::from_secs(5));
        network.restart(node);
        assert_eq!(network.send(&packet), [(3, packet.clone())], "router {node}");
    }
}

#[test]
fn a_reader_that_never_answers_gets_nothing_in_clear() {
    let (mut network, packet) = (Network::new("line:3", |_, text| text), ipv4(1, 3, 100));
    network.black_hole = Some(2);
    assert_eq!(network.arrivals(&packet, 20), [false; 20]);
    assert!(sealing_problem(&network).unwrap().starts_with("\"r3\" does not answer the handshake"));
    assert_eq!(payloads(&network, PayloadType::IPV4).count(), 0);
    network.routers[0].now = network.routers[0].now + Duration::from_secs(3);
    assert_eq!((network.run().len(), network.routers[0].dropped(DropReason::NoKey)), (20, 20));
    network.black_hole = None;
    network.routers[0].now = network.routers[0].now + Duration::from_secs(1);
    assert_eq!((network.send(&packet), sealing_problem(&network)), (vec![(2, packet)], None));
}

#[test]
fn a_backup_has_its_key_before_it_is_needed_also_after_its_reader_restarts() {
    let (mut network, packet) = (Network::new("ring:6", |_, text| text), ipv4(1, 3, 100));
    network.arrivals(&packet, 3);
    assert_eq!(network.routers[2].worker.status().traffic_keys, 2);
    network.wait(Duration::from_secs(3));
    network.restart(2);
    network.arrivals(&packet, 20);
    assert_eq!(network.routers[2].worker.status().traffic_keys, 2);
}

#[test]
fn only_a_route_that_says_so_goes_in_clear() {
    let edit = |_, text: String| text.replace("path = [\"r2\"]", "path = [\"r2\"]\nseal = false");
    let mut network = Network::new("line:3", edit);
    assert_eq!((network.send(&ipv4(1, 2, 100)).len(), network.send(&ipv4(1, 3, 100)).len()), (1, 1));
    assert_eq!(payloads(&network, PayloadType::IPV4).collect::<Vec<_>>(), [ipv4(1, 2, 100)]);
    assert_eq!(network.routers[0].worker.status().unsealed, ["10.77.0.2/32", "fd77::2/128"]);
}

#[test]
fn first_packets_wait_up_to_a_bound() {
    let mut network = Network::new("line:2", |_, text| text);
    (0..600).for_each(|_| network.routers[0].feed(PortId::LOCAL, &ipv4(1, 2, 100)));
    assert_eq!((network.run().len(), network.routers[0].dropped(DropReason::SlowPathFull)), (512, 88));
}

fn request(session: u64) -> Vec<u8> {
    Handshake { hop: INDEX as u8, body: Body::Request { attempt: Attempt { session, generation: 0, number: 1 } } }
        .to_bytes()
}

#[test]
fn a_flood_of_handshakes_is_limited_amplifies_nothing_and_needs_consent() {
    let (mut bench, mut upstream) = Bench::warm();
    bench.worker.go_live();
    let requests: Vec<_> =
        (0..1000).map(|it| upstream.carry(Form::Short, PayloadType::HANDSHAKE, &request(it))).collect();
    requests.iter().for_each(|request| bench.feed(WEST, request));
    let offers = bench.sent(WEST);
    assert!((20..25).contains(&offers.len()) && offers.iter().all(|offer| offer.len() <= requests[0].len()));
    assert_eq!(bench.dropped(DropReason::RateLimit) as usize, 1000 - offers.len());
    let mut forged = upstream.carry(Form::Short, PayloadType::HANDSHAKE, &request(0));
    *forged.last_mut().unwrap() ^= 1;
    assert_eq!((bench.verdict(WEST, &forged), bench.complaints.len()), (Err(DropReason::BadConsent), 0));
}

#[test]
fn a_flood_of_handshakes_on_many_paths_leaves_another_vnode_its_turn() {
    let mut bench = Bench::new(config());
    bench.worker.go_live();
    let on = |vnode, number| Upstream::changed(|hops| (hops[0], hops[INDEX]) = (hop(1, number), hop(3, vnode)));
    bench.offer(WEST, &on(1, 0).full(b"")).unwrap();
    for number in 1..=40 {
        let (mut flooder, requests) = (on(1, number), (0..20).map(|it| request(u64::from(number) * 20 + it)));
        requests.for_each(|it| bench.feed(WEST, &flooder.carry(Form::Full, PayloadType::HANDSHAKE, &it)));
    }
    let mut honest = on(2, 0);
    bench.feed(WEST, &honest.carry(Form::Full, PayloadType::HANDSHAKE, &request(0)));
    bench.worker.inner().drain_ports();
    assert!(bench.worker.status().parked <= 256);
    let id = honest.sender.digest().id();
    let is_its_offer = |error: &Vec<u8>| {
        let layout = Layout::parse(error).unwrap();
        layout.path_id(error) == id
            && matches!(ErrorPayload::parse(layout.payload(error)), Some(ErrorPayload::Offer { .. }))
    };
    assert!(bench.sent(WEST).iter().any(is_its_offer));
}

#[test]
fn a_hop_that_does_not_read_forwards_sealed_packets_untouched() {
    let ((mut bench, mut upstream), payload) = (Bench::warm(), [9; sealed::OVERHEAD + 40]);
    let [(EAST, sent)] = &bench.offer(WEST, &upstream.carry(Form::Short, PayloadType::SEALED, &payload)).unwrap()[..]
    else {
        panic!("it was not forwarded");
    };
    assert!(sent.ends_with(&payload) && bench.worker.status().elements["open"].packets == 0);
}
