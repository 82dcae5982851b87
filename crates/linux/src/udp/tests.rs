//! Real sockets, on loopback.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use waybill_wire::ecn::Ecn;
use waybill_wire::ethernet;

use super::*;
use crate::frames::Arena;

/// A packet's port if it has one, its ECN field, and its bytes.
type Arrival = (Option<usize>, Ecn, Vec<u8>);

fn realm(port: usize) -> [RealmId; 1] {
    [RealmId(*blake3::hash(&port.to_be_bytes()).as_bytes())]
}

fn open(sockets: &mut Sockets, listen: &str, port: usize, workers: usize) -> (PortEnds, Arc<Peer>) {
    sockets.open(HostPort::parse(listen).as_ref(), PortId::from_index(port), &realm(port), workers).unwrap()
}

fn receive(end: &mut dyn Port, pool: &mut Pool) -> Vec<Arrival> {
    let mut packets = Packets::new();
    end.receive(pool, &mut packets);
    let mut arrival = |frame: Packet| {
        let port = (ethernet::ether_type(&frame) == Some(ethernet::ICING)).then(|| frame.ingress().index());
        let arrival = (port, frame.ecn(), frame[ethernet::HEADER_LEN..].to_vec());
        pool.release(frame);
        arrival
    };
    packets.into_iter().map(&mut arrival).collect()
}

fn receive_until(ends: &mut PortEnds, pool: &mut Pool, is_done: impl Fn(&[Arrival]) -> bool) -> Vec<Arrival> {
    let (mut arrivals, start) = (Vec::new(), Instant::now());
    while !is_done(&arrivals) {
        assert!(start.elapsed() < Duration::from_secs(60), "only {} came", arrivals.len());
        ends.iter_mut().for_each(|end| arrivals.extend(receive(&mut **end, pool)));
    }
    arrivals
}

fn host(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 0).to_bits() + number as u32)
}

#[test]
fn one_socket_tells_a_thousand_peers_apart_while_a_strangers_flood_overflows_only_its_own_buffer() {
    let (mut sockets, mut pool) = (Sockets::default(), Pool::new(&Arena::new(1500, 256).unwrap()));
    let mut ports: Vec<_> = (1..=1000).map(|port| open(&mut sockets, "127.0.0.1:0", port, 2)).collect();
    let hub = ports[0].1.socket.local;
    assert!(ports.iter().all(|(_, peer)| peer.socket.local == hub));
    let stranger = UdpSocket::bind((host(0), 0)).unwrap();
    // Each peer has an address of its own, so all can use the number that the stranger holds.
    let address = |port| SocketAddr::from((host(port), stranger.local_addr().unwrap().port()));
    (1..).zip(&ports).for_each(|(port, (_, peer))| assert!(peer.set_configured(vec![address(port)])));
    let ends = &mut ports[0].0;
    receive(&mut *ends[0], &mut pool);
    for some in Vec::from_iter(1..=1000_usize).chunks(100) {
        (0..2000).for_each(|_| _ = stranger.send_to(&[1; 1400], hub).unwrap());
        some.iter().for_each(|port| _ = UdpSocket::bind(address(*port)).unwrap().send_to(&[0, 0, *port as u8], hub));
        let mut arrivals = receive_until(ends, &mut pool, |all| all.iter().filter(|it| it.0.is_some()).count() == 100);
        arrivals.retain(|(port, ..)| port.is_some());
        arrivals.sort_by_key(|(port, ..)| *port);
        assert!(arrivals.into_iter().eq(some.iter().map(|port| (Some(*port), Ecn::NotEct, vec![0, 0, *port as u8]))));
    }
    assert!(ends[0].take_missed() > 0 && ends[1].take_missed() == 0);
}

#[test]
fn another_program_cannot_share_the_port_and_two_links_to_one_neighbour_do_not() {
    let mut sockets = Sockets::default();
    let mut dial = |port, neighbor| sockets.open(None, PortId::from_index(port), &realm(neighbor), 1).unwrap();
    let ports = [dial(1, 1), dial(2, 2), dial(3, 1)];
    let [first, second, third] = ports.each_ref().map(|(_, peer)| peer.socket.local);
    assert!(first == second && first != third);
    assert_eq!(SharedSocket::bind(first, 1).err().map(|error| error.kind()), Some(io::ErrorKind::AddrInUse));
}

proptest! {
    #![proptest_config(waybill_testing::seeded(24))]

    #[test]
    fn datagrams_of_any_lengths_arrive_whole_in_order_and_with_their_marks(
        runs in prop::collection::vec((prop_oneof![Just(1452), 2..1452_usize], 0..4_u8, 1..70_usize), 1..4),
        listen in prop::sample::select(&["127.0.0.1:0", "[::]:0"][..]),
        takes_ecn: bool,
    ) {
        let mut pool = Pool::new(&Arena::new(1500, 512).unwrap());
        let [(mut near, to_far), (mut far, to_near)] = [1, 2].map(|port| open(&mut Sockets::default(), listen, port, 1));
        let address = |peer: &Peer| SocketAddr::from((Ipv4Addr::LOCALHOST, peer.local_port()));
        to_far.adopt(PeerAddress { address: address(&to_near), local: Some(Ipv4Addr::LOCALHOST.into()) }, takes_ecn);
        to_near.set_configured(vec![address(&to_far)]);
        receive(&mut *far[0], &mut pool);
        let (mut queue, mut expected) = (VecDeque::new(), Vec::new());
        for (len, ecn, _) in runs.into_iter().flat_map(|run| std::iter::repeat_n(run, run.2)) {
            let bytes = vec![queue.len() as u8 % 128; len];
            let mut frame = pool.copy_of(&[&[0; ethernet::HEADER_LEN], &bytes[..]].concat()).unwrap();
            frame.set_ecn(Ecn::of(ecn));
            queue.push_back(frame);
            expected.push((Some(2), if takes_ecn { Ecn::of(ecn) } else { Ecn::NotEct }, bytes));
        }
        prop_assert_eq!(near[0].transmit(&mut pool, &mut queue), Sent { accepted: expected.len(), refused: 0 });
        prop_assert!(receive_until(&mut far, &mut pool, |all| all.len() >= expected.len()) == expected);
    }

    #[test]
    fn a_link_frame_keeps_its_addresses(address: SocketAddr, local: Option<std::net::IpAddr>) {
        let mut pool = Pool::new(&Arena::new(1500, 32).unwrap());
        let mut ends = PeerAddress { address: address::canonical(address), local: local.map(|it| it.to_canonical()) };
        if let SocketAddr::V6(address) = &mut ends.address {
            address.set_flowinfo(0);
        }
        let mut frame = pool.copy_of(b"hello").unwrap();
        ends.attach(&mut frame).unwrap();
        prop_assert_eq!((PeerAddress::attached_to(&mut frame), &frame[..]), (Some(ends), &b"hello"[..]));
        pool.release(frame);
    }
}
