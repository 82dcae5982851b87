//! Firewalls on both ways round a ring, in virtual time.
//!
//! ```text
//!      ┌── r2 ──┐
//! r1 ──┤        ├── r3
//!      └── r4 ──┘
//! ```

use std::sync::atomic::Ordering;
use std::time::Duration;

use waybill_config::lab::addresses;
use waybill_testing::packets::{ACK, SYN};
use waybill_wire::flow::{Flow, TCP};
use waybill_wire::fragment;
use waybill_wire::icing::Layout;
use waybill_wire::segment::Segment;
use waybill_wire::tcp::TcpSegment;

use super::network::{Network, udp};
use super::*;

const CLIENT: usize = 0;
const SERVER: usize = 2;
const FIREWALLS: [usize; 2] = [1, 3];
const STEP: Duration = Duration::from_millis(20);

fn ring() -> Network {
    let firewall = "[[function]]\nname = 'fw'\nkind = 'firewall'\nallow = ['udp/53', 'tcp/80']\n";
    Network::new("ring:4", |node, text| match node {
        CLIENT | SERVER => ["r2", "r4"].iter().fold(text, |text, it| {
            text.replace(&format!("name = \"{it}\""), &format!("name = \"{it}\"\nreads = true"))
        }),
        _ => text.replace("prefix = \"0/0\"", "prefix = \"0/0\"\nfunction = 'fw'") + firewall,
    })
}

fn send(network: &mut Network, node: usize, packet: &[u8]) -> Vec<(usize, Vec<u8>)> {
    network.routers[node].feed(PortId::LOCAL, packet);
    network.run()
}

fn judged(network: &Network) -> [u64; 2] {
    FIREWALLS.map(|node| network.routers[node].worker.status().functions[0].packets)
}

/// Each step has a query from a new port, and the answer to the query of 100 ms before. Gives the steps that lost either.
fn converse(network: &mut Network, steps: std::ops::Range<u16>) -> Vec<u16> {
    let flow = |step: u16| Flow { ports: [2000 + step, 53], ..waybill_testing::packets::flow(true) };
    let loses = |step: &u16| {
        network.wait(STEP);
        let query = send(network, CLIENT, &flow(*step).udp_packet(&[0; 1000]).unwrap());
        let answer =
            step.checked_sub(5).map(|it| send(network, SERVER, &flow(it).reversed().udp_packet(b"answer").unwrap()));
        query.len() != 1 || answer.is_some_and(|arrived| arrived.len() != 1)
    };
    steps.filter(loses).collect()
}

/// The firewalls that these steps' packets cross. None may be lost.
fn used(network: &mut Network, steps: std::ops::Range<u16>) -> [bool; 2] {
    let before = judged(network);
    assert_eq!(converse(network, steps), [0u16; 0]);
    [0, 1].map(|at| judged(network)[at] > before[at])
}

#[test]
fn a_drain_and_its_end_lose_no_query_and_no_answer() {
    let mut network = ring();
    let drain =
        |network: &Network, is_on| network.routers[1].worker.router().is_draining.store(is_on, Ordering::Relaxed);
    assert_eq!(used(&mut network, 0..20), [true, false]);
    drain(&network, true);
    assert_eq!([used(&mut network, 20..90), used(&mut network, 90..150)], [[true, true], [false, true]]);
    let cause = network.routers[CLIENT].worker.status().troubled_paths.remove(0).cause;
    assert_eq!(cause.unwrap(), "a site on it is draining");
    drain(&network, false);
    assert_eq!([used(&mut network, 150..240), used(&mut network, 240..300)], [[true, true], [true, false]]);
}

#[test]
fn both_directions_leave_a_path_that_answers_probes_and_drops_one_directions_data() {
    let mut network = ring();
    used(&mut network, 0..20);
    let via_r2 = |packet: &Vec<u8>| {
        let layout = Layout::parse(packet).unwrap();
        layout.path(packet)?.realms().take(2).eq([1, 2].map(|it| secret(it).id())).then(|| layout.path_id(packet))
    };
    let path = network.wire.iter().find_map(via_r2).unwrap();
    network.loses =
        Box::new(move |packet| packet.len() > 900 && Layout::parse(packet).unwrap().path_id(packet) == path);
    let lost = converse(&mut network, 20..130);
    assert!(lost.last().is_some_and(|last| (60..120).contains(last)), "{lost:?}");
    assert_eq!(used(&mut network, 130..200), [false, true]);
    let causes =
        [CLIENT, SERVER].map(|node| network.routers[node].worker.status().troubled_paths.remove(0).cause.unwrap());
    assert_eq!(causes, ["it answers probes, and drops sealed packets", "its far end avoids it"]);
    network.loses = Box::new(|_| false);
    assert_eq!([used(&mut network, 200..350), used(&mut network, 350..400)], [[true, true], [true, false]]);
}

fn segment(is_ipv6: bool) -> TcpSegment {
    let [source, destination] = [CLIENT, SERVER].map(|node| addresses(node)[usize::from(is_ipv6)]);
    TcpSegment {
        flow: Flow { source, destination, protocol: TCP, ports: [40_000, 80] },
        sequence: 0x0102_0304,
        acknowledgement: 0x0506_0708,
        window: 9,
    }
}

#[test]
fn a_connection_that_is_cut_is_reset_at_both_ends_and_no_link_shows_which() {
    for segment in [false, true].map(segment) {
        let mut network = ring();
        [SYN, ACK]
            .iter()
            .for_each(|flags| assert_eq!(send(&mut network, CLIENT, &segment.emit(*flags, b"").unwrap()).len(), 1));
        network.edit(1, |text| text.replace("tcp/80", "tcp/81"));
        let resets = [(CLIENT, segment.reset_for_sender().unwrap()), (SERVER, segment.reset_for_receiver().unwrap())];
        assert_eq!(send(&mut network, CLIENT, &segment.emit(ACK, b"data").unwrap()), resets);
        assert!(!network.wire.iter().any(|packet| packet.windows(8).any(|it| it == [1, 2, 3, 4, 5, 6, 7, 8])));
        let drops = network.routers[1].worker.status().functions.remove(0).drops.remove(0);
        assert_eq!((&drops.rule[..], drops.from.as_deref(), drops.packets), ("no rule allows it", Some("r1"), 1));
    }
}

#[test]
fn a_server_that_speaks_first_has_the_client_asked() {
    let (mut network, request) = (ring(), segment(false));
    let reply = TcpSegment { flow: request.flow.reversed(), ..request };
    let data = reply.emit(ACK, b"data").unwrap();
    assert_eq!(send(&mut network, SERVER, &data), [(CLIENT, reply.keepalive().unwrap())]);
    assert_eq!(send(&mut network, CLIENT, &request.emit(ACK, b"").unwrap()).len(), 1);
    assert_eq!(send(&mut network, SERVER, &data), [(CLIENT, data)]);
}

#[test]
fn fragments_in_any_order_are_judged_as_one_datagram() {
    let mut network = ring();
    for (port, passes) in [(53, true), (54, false)] {
        let flow = Flow { ports: [2000, port], ..waybill_testing::packets::flow(true) };
        let mut fragments = fragment::split(&flow.udp_packet(&[7; 2000]).unwrap(), 600);
        fragments.reverse();
        let arrived: Vec<_> = fragments.iter().map(|it| send(&mut network, CLIENT, it).len()).collect();
        assert_eq!(arrived, [0, 0, 0, if passes { 4 } else { 0 }]);
    }
    assert_eq!(network.routers[1].dropped(DropReason::FunctionDrop), 4);
}

#[test]
fn segments_are_judged_whole_once_for_each_id_and_in_bounded_room() {
    let (mut firewall, mut sender) = (ring().routers.remove(1), Upstream::on(&[1, 2, 3], 1));
    let mut offer = |firewall: &mut Bench, id, packet: &[u8], pieces: usize| {
        for segment in Segment::split(id, packet, 10).collect::<Vec<_>>().iter().rev().take(pieces) {
            firewall.feed(
                WEST,
                &sender.carry(Form::Full, PayloadType::SEGMENT, &[&segment.header()[..], segment.bytes].concat()),
            );
        }
        firewall.sent(EAST).len()
    };
    let passed = [(1, 53), (2, 54), (1, 53), (3, 53)].map(|(id, port)| offer(&mut firewall, id, &udp(1, 3, port), 6));
    assert_eq!((passed, firewall.dropped(DropReason::BadSegment)), ([6, 0, 0, 6], 6));
    assert!((10..1000).all(|id| offer(&mut firewall, id, &udp(1, 3, 53), 1) == 0));
    assert_eq!(
        (firewall.dropped(DropReason::LostSegment), offer(&mut firewall, 1000, &udp(1, 3, 53), 6)),
        (990 - 512, 6)
    );
    firewall.now = firewall.now + Duration::from_secs(1);
    firewall.sent(EAST);
    assert_eq!(firewall.dropped(DropReason::LostSegment), 990);
}
