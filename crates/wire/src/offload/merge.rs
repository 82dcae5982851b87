//! Software GRO: joins consecutive packets of one TCP or UDP flow into a single packet for the kernel.

use arrayvec::ArrayVec;
use pnet_packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet_packet::ipv6::Ipv6Packet;
use pnet_packet::tcp::{TcpFlags, TcpPacket};
use pnet_packet::udp::UdpPacket;

use super::{
    GSO_TCP4, GSO_TCP6, GSO_UDP, NEEDS_CHECKSUM, TCP_CHECKSUM_OFFSET, TCP_HEADER_LEN, UDP_CHECKSUM_OFFSET,
    VirtioHeader, resize_ip,
};
use crate::checksum::Sum;
use crate::flow::{TCP, UDP, UDP_HEADER_LEN};
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

pub const MAX_MERGED_HEADERS_LEN: usize = IPV6_HEADER_LEN + 60;
const TCP_FLAGS_OFFSET: usize = 13;
const UDP_LEN_OFFSET: usize = 4;

/// A merged packet: `headers`, followed by the payloads of the first `count` packets.
pub struct Merged {
    pub virtio: VirtioHeader,
    pub headers: ArrayVec<u8, MAX_MERGED_HEADERS_LEN>,
    pub count: usize,
}

impl Merged {
    /// Joins as many of the leading packets as the kernel could split again into identical bytes. If the first packet
    /// joins no other, `headers` is empty. Only kernels from 6.2 on take joined UDP.
    pub fn leading<'a>(packets: impl Iterator<Item = &'a [u8]>, joins_udp: bool) -> Self {
        let alone = Self { virtio: VirtioHeader::default(), headers: ArrayVec::new(), count: 1 };
        Self::join(packets, joins_udp).unwrap_or(alone)
    }

    fn join<'a>(mut packets: impl Iterator<Item = &'a [u8]>, joins_udp: bool) -> Option<Self> {
        let first = Segment::parse(packets.next()?).filter(|it| joins_udp || it.protocol == TCP)?;
        let (mut last, mut count, mut len) = (first, 1, first.ip.len() + first.transport.len());
        while last.payload_len() == first.payload_len() && !last.is_pushed() {
            let Some(next) = packets.next().and_then(Segment::parse) else { break };
            let fits = next.payload_len() <= first.payload_len() && len + next.payload_len() <= u16::MAX.into();
            // The kernel does not check a merged packet, so a damaged segment must reach it alone.
            if !fits || !next.follows(last) || !next.is_intact() {
                break;
            }
            (last, count, len) = (next, count + 1, len + next.payload_len());
        }
        if count == 1 || !first.is_intact() {
            return None;
        }
        let mut headers: ArrayVec<_, _> =
            first.ip.iter().chain(&first.transport[..first.transport_header_len]).copied().collect();
        resize_ip(&mut headers, len, 0)?;
        let (transport, transport_len) = (&mut headers[first.ip.len()..], len - first.ip.len());
        let (gso_type, checksum_offset) = if first.protocol == TCP {
            transport[TCP_FLAGS_OFFSET] = last.transport[TCP_FLAGS_OFFSET];
            (if first.is_ipv4() { GSO_TCP4 } else { GSO_TCP6 }, TCP_CHECKSUM_OFFSET)
        } else {
            transport[UDP_LEN_OFFSET..][..2].copy_from_slice(&(transport_len as u16).to_be_bytes());
            (GSO_UDP, UDP_CHECKSUM_OFFSET)
        };
        transport[checksum_offset..][..2].copy_from_slice(&first.pseudo_header(transport_len).partial());
        let virtio = VirtioHeader {
            flags: NEEDS_CHECKSUM,
            gso_type,
            headers_len: headers.len() as u16,
            segment_len: first.payload_len() as u16,
            checksum_start: first.ip.len() as u16,
            checksum_offset: checksum_offset as u16,
        };
        Some(Self { virtio, headers, count })
    }
}

/// TCP or UDP data with a checksum, and no IP options, extension headers, fragments or special flags.
#[derive(Clone, Copy)]
struct Segment<'a> {
    ip: &'a [u8],
    transport: &'a [u8],
    transport_header_len: usize,
    protocol: u8,
}

impl<'a> Segment<'a> {
    fn parse(packet: &'a [u8]) -> Option<Self> {
        let (ip_header_len, stated_len, protocol) = match packet.first()? {
            0x45 => {
                let ip = Ipv4Packet::new(packet)?;
                if ip.get_fragment_offset() != 0 || ip.get_flags() & Ipv4Flags::MoreFragments != 0 {
                    return None;
                }
                (IPV4_HEADER_LEN, ip.get_total_length().into(), ip.get_next_level_protocol().0)
            }
            0x60..0x70 => {
                let ip = Ipv6Packet::new(packet)?;
                (IPV6_HEADER_LEN, IPV6_HEADER_LEN + usize::from(ip.get_payload_length()), ip.get_next_header().0)
            }
            _ => return None,
        };
        let (ip, transport) = packet.split_at(ip_header_len);
        let transport_header_len = match protocol {
            TCP => {
                let header = TcpPacket::new(transport).filter(|it| it.get_flags() & !TcpFlags::PSH == TcpFlags::ACK)?;
                Some(usize::from(header.get_data_offset()) * 4).filter(|len| *len >= TCP_HEADER_LEN)?
            }
            UDP => {
                let is_plain =
                    |it: &UdpPacket<'_>| usize::from(it.get_length()) == transport.len() && it.get_checksum() != 0;
                UdpPacket::new(transport).filter(is_plain).map(|_| UDP_HEADER_LEN)?
            }
            _ => return None,
        };
        (stated_len == packet.len() && transport_header_len < transport.len()).then_some(Self {
            ip,
            transport,
            transport_header_len,
            protocol,
        })
    }

    fn is_ipv4(self) -> bool {
        self.ip.len() == IPV4_HEADER_LEN
    }

    fn payload_len(self) -> usize {
        self.transport.len() - self.transport_header_len
    }

    fn is_pushed(self) -> bool {
        self.protocol == TCP && self.transport[TCP_FLAGS_OFFSET] & TcpFlags::PSH != 0
    }

    fn pseudo_header(self, transport_len: usize) -> Sum {
        let addresses = &self.ip[if self.is_ipv4() { 12 } else { 8 }..];
        Sum::default().with(addresses).with_number(self.protocol.into()).with_number(transport_len as u16)
    }

    fn is_intact(self) -> bool {
        let ip_is_intact = !self.is_ipv4() || Sum::default().with(self.ip).is_valid();
        ip_is_intact && self.pseudo_header(self.transport.len()).with(self.transport).is_valid()
    }

    /// Whether this segment continues `before`: the headers differ only in lengths, checksums, PSH, and the next IP ID
    /// and sequence number.
    fn follows(self, before: Self) -> bool {
        let (ip, other) = (self.ip, before.ip);
        let id = |ip: &[u8]| u16::from_be_bytes([ip[4], ip[5]]);
        let same_ip = match (self.is_ipv4(), before.is_ipv4()) {
            (true, true) => {
                let same_fields = ip[..2] == other[..2] && ip[6..10] == other[6..10] && ip[12..] == other[12..];
                same_fields && id(ip) == id(other).wrapping_add(1)
            }
            (false, false) => ip[..4] == other[..4] && ip[6..] == other[6..],
            _ => false,
        };
        let (transport, other) =
            (&self.transport[..self.transport_header_len], &before.transport[..before.transport_header_len]);
        if !same_ip || transport[..4] != other[..4] {
            return false;
        }
        let sequence = |transport: &[u8]| u32::from_be_bytes([transport[4], transport[5], transport[6], transport[7]]);
        self.protocol == UDP
            || transport[8..13] == other[8..13]
                && transport[14..16] == other[14..16]
                && transport[18..] == other[18..]
                && sequence(transport) == sequence(other).wrapping_add(before.payload_len() as u32)
    }
}
