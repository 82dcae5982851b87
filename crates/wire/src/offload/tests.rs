use std::net::IpAddr;

use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::tcp::{self, TcpFlags, TcpPacket};
use pnet_packet::udp::{self, UdpPacket};
use pnet_packet::{Packet, ipv4};
use proptest::prelude::*;

use super::*;
use crate::ip::IpSummary;

/// A packet as the kernel hands it over: uncut, with only the pseudo-header summed.
fn uncut(ipv6: bool, is_tcp: bool, payload: &[u8], segment_len: u16) -> (VirtioHeader, Vec<u8>) {
    let protocol = if is_tcp { 6 } else { 17 };
    let mut packet = match ipv6 {
        true => [&[0x60, 0, 0, 0, 0, 0, protocol, 64][..], &[0xfd; 16], &[0xfc; 16]].concat(),
        false => vec![0x45, 0, 0, 0, 0xff, 0xfe, 0x40, 0, 64, protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2],
    };
    let start = packet.len();
    packet.extend([0, 80, 1, 2]);
    match is_tcp {
        true => packet.extend([255, 255, 255, 0, 0, 0, 0, 9, 0x60, 0x18, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1]),
        false => packet.extend([0; 4]),
    }
    let headers_len = packet.len() as u16;
    packet.extend(payload);
    let len = packet.len();
    resize_ip(&mut packet, len, 0).unwrap();
    let offset = if is_tcp { 16 } else { 6 };
    let addresses = &packet[if ipv6 { 8 } else { 12 }..start];
    let partial =
        Sum::default().with(addresses).with_number(protocol.into()).with_number((len - start) as u16).partial();
    packet[start + offset..][..2].copy_from_slice(&partial);
    let gso_type = [[GSO_UDP; 2], [GSO_TCP4, GSO_TCP6]][usize::from(is_tcp)][usize::from(ipv6)];
    let (checksum_start, checksum_offset) = (start as u16, offset as u16);
    (
        VirtioHeader { flags: NEEDS_CHECKSUM, gso_type, headers_len, segment_len, checksum_start, checksum_offset },
        packet,
    )
}

fn split(header: VirtioHeader, packet: &[u8]) -> Option<Vec<Vec<u8>>> {
    Some(pieces_of(Splitter::new(header, packet).ok()?, packet))
}

fn pieces_of(mut splitter: Splitter, packet: &[u8]) -> Vec<Vec<u8>> {
    let next = || {
        let mut piece = vec![0; splitter.next_len()?];
        splitter.write_next(packet, &mut piece);
        Some(piece)
    };
    std::iter::from_fn(next).collect()
}

/// The payload, once pnet's own arithmetic has agreed with every length and checksum.
fn checked_payload(piece: &[u8], is_tcp: bool) -> Vec<u8> {
    let summary = IpSummary::parse(piece).unwrap();
    assert_eq!(summary.len, piece.len());
    let transport = &piece[if summary.source.is_ipv4() { 20 } else { 40 }..];
    let (tcp, udp) = (TcpPacket::new(transport), UdpPacket::new(transport).unwrap());
    let expected = match (summary.source, summary.destination, &tcp) {
        (IpAddr::V4(from), IpAddr::V4(to), Some(tcp)) if is_tcp => tcp::ipv4_checksum(tcp, &from, &to),
        (IpAddr::V6(from), IpAddr::V6(to), Some(tcp)) if is_tcp => tcp::ipv6_checksum(tcp, &from, &to),
        (IpAddr::V4(from), IpAddr::V4(to), _) => udp::ipv4_checksum(&udp, &from, &to),
        (IpAddr::V6(from), IpAddr::V6(to), _) => udp::ipv6_checksum(&udp, &from, &to),
        _ => unreachable!(),
    };
    if let Some(ip) = Ipv4Packet::new(piece).filter(|_| summary.source.is_ipv4()) {
        assert_eq!(ip.get_checksum(), ipv4::checksum(&ip));
    }
    if let Some(tcp) = tcp.filter(|_| is_tcp) {
        assert_eq!(tcp.get_checksum(), expected);
        return tcp.payload().to_vec();
    }
    assert_eq!(udp.get_checksum(), if expected == 0 { 0xffff } else { expected });
    assert_eq!(usize::from(udp.get_length()), transport.len());
    udp.payload().to_vec()
}

/// Puts a packet from [`uncut`] inside IPv4 and this header, as the kernel hands over a tunnel's GSO packet.
fn tunnelled((header, inner): (VirtioHeader, Vec<u8>), protocol: u8, tunnel_header: &[u8]) -> (VirtioHeader, Vec<u8>) {
    let outer = [0x45, 0, 0, 0, 0, 9, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 2];
    let (mut packet, added) = ([&outer[..], tunnel_header, &inner].concat(), 20 + tunnel_header.len() as u16);
    let len = packet.len();
    resize_ip(&mut packet, len, 0).unwrap();
    if protocol == 17 && packet[26] != 0 {
        let partial = Sum::default().with(&outer[12..]).with_number(17).with_number(len as u16 - 20).partial();
        packet[26..28].copy_from_slice(&partial);
    }
    (VirtioHeader { checksum_start: header.checksum_start + added, ..header }, packet)
}

#[test]
fn a_tunnels_pieces_are_valid_inside_and_out() {
    let vxlan = |checksum: u8| [&[1, 1, 18, 181, 0, 0, checksum, 0, 8, 0, 0, 0, 0, 0, 1, 0][..], &[0x45; 14]].concat();
    let tunnels = [(17, vxlan(0)), (17, vxlan(1)), (47, vec![0x80, 0, 8, 0, 9, 9, 0, 0]), (4, Vec::new())];
    for ((protocol, tunnel_header), ipv6) in tunnels.iter().flat_map(|it| [(it, false), (it, true)]) {
        let payload: Vec<_> = (0..2500).map(|at| at as u8).collect();
        let (header, packet) = tunnelled(uncut(ipv6, true, &payload, 1000), *protocol, tunnel_header);
        let inner_payload = |piece: &Vec<u8>| {
            let outer = Ipv4Packet::new(piece).unwrap();
            assert_eq!((outer.get_checksum(), outer.get_total_length().into()), (ipv4::checksum(&outer), piece.len()));
            match protocol {
                17 if tunnel_header[6] == 0 => {
                    assert_eq!(piece[24..28], [&(piece.len() as u16 - 20).to_be_bytes()[..], &[0; 2]].concat())
                }
                17 => drop(checked_payload(piece, false)),
                47 => assert_eq!(pnet_packet::util::checksum(&piece[20..], 2).to_be_bytes(), piece[24..26]),
                _ => {}
            }
            checked_payload(&piece[20 + tunnel_header.len()..], true)
        };
        assert_eq!(split(header, &packet).unwrap().iter().flat_map(inner_payload).collect::<Vec<_>>(), payload);
    }
}

#[test]
fn sctp_is_cut_between_chunks_and_gets_its_own_checksum() {
    let ip = [0x45, 0, 0, 0, 0, 0, 0, 0, 64, 132, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
    // RFC 3720 B.4 gives the CRC of 32 zero bytes.
    let header = VirtioHeader { flags: NEEDS_CHECKSUM, checksum_start: 20, checksum_offset: 8, ..Default::default() };
    assert_eq!(split(header, &[&ip[..], &[0; 32]].concat()).unwrap()[0][28..32], [0xaa, 0x36, 0x91, 0x8a]);

    let chunk = |kind: u8, len: u16| {
        [&[kind, 0][..], &len.to_be_bytes(), &vec![7; usize::from(len.next_multiple_of(4)) - 4]].concat()
    };
    let chunks = [chunk(3, 16), chunk(0, 1001), chunk(0, 1400), chunk(0, 100), chunk(0, 100), chunk(3, 16)].concat();
    let packet = [&ip[..], &[1; 12], &chunks].concat();
    let splitter = Splitter::of_sctp(&packet).unwrap();
    let pieces = pieces_of(splitter, &packet);
    let lens: Vec<_> = pieces.iter().map(|piece| IpSummary::parse(piece).unwrap().len - 32).collect();
    assert_eq!((splitter.count(), lens), (4, vec![1020, 1400, 200, 16]));
    assert_eq!(pieces.iter().flat_map(|piece| piece[32..].to_vec()).collect::<Vec<_>>(), chunks);
}

proptest! {
    #![proptest_config(waybill_testing::seeded(2000))]

    #[test]
    fn no_damage_to_a_tunnel_or_to_sctp_causes_a_panic(
        protocol in prop::sample::select(&[4, 17, 47, 132][..]),
        tunnel_header in prop::collection::vec(prop_oneof![Just(0), Just(0x80), any::<u8>()], 0..12),
        damage in prop::collection::vec((0..90_usize, prop_oneof![0..8_u8, 0x45..0x47_u8, any::<u8>()]), 0..3),
        ipv6: bool,
    ) {
        let (header, mut packet) = tunnelled(uncut(ipv6, true, &[0; 40], 9), protocol, &tunnel_header);
        damage.into_iter().filter(|(at, _)| *at < 84).for_each(|(at, byte)| packet[at] = byte);
        for splitter in [Splitter::new(header, &packet), Splitter::of_sctp(&packet)].into_iter().flatten() {
            prop_assert_eq!(pieces_of(splitter, &packet).len(), splitter.count());
        }
    }
}

fn merged_count(pieces: &[Vec<u8>]) -> usize {
    Merged::leading(pieces.iter().map(Vec::as_slice), true).count
}

#[test]
fn merging_stops_before_a_gap_or_any_changed_bit() {
    for ipv6 in [false, true] {
        let (header, packet) = uncut(ipv6, true, &[7; 50], 10);
        let pieces = split(header, &packet).unwrap();
        assert_eq!(merged_count(&pieces), 5);
        assert_eq!(merged_count(&[&pieces[..2], &pieces[3..]].concat()), 2);
        for (damaged, expected) in [(0, 1), (3, 3)] {
            for bit in 0..pieces[damaged].len() * 8 {
                let mut pieces = pieces.clone();
                pieces[damaged][bit / 8] ^= 1 << (bit % 8);
                assert_eq!(merged_count(&pieces), expected, "bit {bit} of piece {damaged}");
            }
        }
    }
}

proptest! {
    #![proptest_config(waybill_testing::seeded(256))]

    #[test]
    fn pieces_are_valid_packets_that_add_up(
        ipv6: bool,
        is_tcp: bool,
        payload in prop::collection::vec(any::<u8>(), 1..6000),
        segment_len in 1..1500u16,
    ) {
        let (header, packet) = uncut(ipv6, is_tcp, &payload, segment_len);
        let pieces = split(header, &packet).unwrap();
        prop_assert_eq!(pieces.len(), payload.len().div_ceil(segment_len.into()));
        prop_assert_eq!(pieces.iter().flat_map(|piece| checked_payload(piece, is_tcp)).collect::<Vec<_>>(), payload);
        if is_tcp {
            let flags = |piece: &Vec<u8>| piece[usize::from(header.checksum_start) + 13];
            let pushed = pieces.iter().position(|piece| flags(piece) & TcpFlags::PSH != 0);
            prop_assert_eq!(pushed, Some(pieces.len() - 1));
        }
    }

    #[test]
    fn merging_undoes_splitting(ipv6: bool, payload in prop::collection::vec(any::<u8>(), 1500..6000), len in 1..1500u16) {
        let (header, packet) = uncut(ipv6, true, &payload, len);
        let pieces = split(header, &packet).unwrap();
        let merged = Merged::leading(pieces.iter().map(Vec::as_slice), true);
        prop_assert_eq!((merged.count, merged.virtio), (pieces.len(), header));
        prop_assert_eq!([&merged.headers[..], &payload].concat(), packet);
    }

    #[test]
    fn merged_datagrams_split_into_the_same_ones(
        ipv6: bool,
        payload in prop::collection::vec(any::<u8>(), 1500..6000),
        len in 1..1500u16,
    ) {
        let (header, packet) = uncut(ipv6, false, &payload, len);
        let pieces = split(header, &packet).unwrap();
        let merge = |joins_udp| Merged::leading(pieces.iter().map(Vec::as_slice), joins_udp);
        let merged = merge(true);
        prop_assert_eq!((merged.count, merge(false).count), (pieces.len(), 1));
        prop_assert_eq!(split(merged.virtio, &[&merged.headers[..], &payload].concat()), Some(pieces));
    }

    #[test]
    fn no_header_or_packet_causes_a_panic(
        ipv6: bool,
        is_tcp: bool,
        (gso_type, start, offset, segment_len) in (0..6u8, 0..70u16, prop_oneof![Just(6), Just(16), 0..70u16], 0..40u16),
        damage in prop::collection::vec((0..64usize, any::<u8>()), 0..3),
        len in 0..120usize,
    ) {
        let (header, mut packet) = uncut(ipv6, is_tcp, &[1; 60], segment_len);
        damage.into_iter().for_each(|(at, byte)| packet[at] = byte);
        packet.truncate(len);
        for header in [header, VirtioHeader { gso_type, checksum_start: start, checksum_offset: offset, ..header }] {
            let pieces = split(header, &packet).unwrap_or_default();
            prop_assert!(pieces.iter().all(|piece| piece.len() <= packet.len()));
            prop_assert!(merged_count(&pieces) <= pieces.len().max(1));
        }
    }
}
