//! Software GRO: joins consecutive segments of one TCP flow into a single packet for the kernel.

use arrayvec::ArrayVec;
use pnet_packet::ip::IpNextHeaderProtocols::Tcp;
use pnet_packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet_packet::ipv6::Ipv6Packet;
use pnet_packet::tcp::{TcpFlags, TcpPacket};

use super::{GSO_TCP4, GSO_TCP6, NEEDS_CHECKSUM, TCP_CHECKSUM_OFFSET, TCP_HEADER_LEN, VirtioHeader, resize_ip};
use crate::checksum::Sum;
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

pub const MAX_MERGED_HEADERS_LEN: usize = IPV6_HEADER_LEN + 60;
const TCP_FLAGS_OFFSET: usize = 13;

/// A merged packet: `headers`, followed by the payloads of the first `count` packets.
pub struct Merged {
    pub virtio: VirtioHeader,
    pub headers: ArrayVec<u8, MAX_MERGED_HEADERS_LEN>,
    pub count: usize,
}

impl Merged {
    /// Joins as many of the leading packets as the kernel could split again into identical bytes. If the first packet
    /// joins no other, `headers` is empty.
    pub fn leading<'a>(packets: impl Iterator<Item = &'a [u8]>) -> Self {
        Self::join(packets).unwrap_or(Self { virtio: VirtioHeader::default(), headers: ArrayVec::new(), count: 1 })
    }

    fn join<'a>(mut packets: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let first = TcpSegment::parse(packets.next()?)?;
        let (mut last, mut count, mut len) = (first, 1, first.ip.len() + first.tcp.len());
        while last.payload_len() == first.payload_len() && !last.is_pushed() {
            let Some(next) = packets.next().and_then(TcpSegment::parse) else { break };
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
        let mut headers: ArrayVec<_, _> = first.ip.iter().chain(&first.tcp[..first.tcp_header_len]).copied().collect();
        resize_ip(&mut headers, len, 0)?;
        let tcp = &mut headers[first.ip.len()..];
        tcp[TCP_FLAGS_OFFSET] = last.tcp[TCP_FLAGS_OFFSET];
        tcp[TCP_CHECKSUM_OFFSET..][..2].copy_from_slice(&first.pseudo_header(len - first.ip.len()).partial());
        let virtio = VirtioHeader {
            flags: NEEDS_CHECKSUM,
            gso_type: if first.is_ipv4() { GSO_TCP4 } else { GSO_TCP6 },
            headers_len: headers.len() as u16,
            segment_len: first.payload_len() as u16,
            checksum_start: first.ip.len() as u16,
            checksum_offset: TCP_CHECKSUM_OFFSET as u16,
        };
        Some(Self { virtio, headers, count })
    }
}

/// TCP data with no IP options, extension headers, fragments or special flags.
#[derive(Clone, Copy)]
struct TcpSegment<'a> {
    ip: &'a [u8],
    tcp: &'a [u8],
    tcp_header_len: usize,
    sequence: u32,
}

impl<'a> TcpSegment<'a> {
    fn parse(packet: &'a [u8]) -> Option<Self> {
        let (ip_header_len, stated_len, protocol) = match packet.first()? {
            0x45 => {
                let ip = Ipv4Packet::new(packet)?;
                if ip.get_fragment_offset() != 0 || ip.get_flags() & Ipv4Flags::MoreFragments != 0 {
                    return None;
                }
                (IPV4_HEADER_LEN, ip.get_total_length().into(), ip.get_next_level_protocol())
            }
            0x60..0x70 => {
                let ip = Ipv6Packet::new(packet)?;
                (IPV6_HEADER_LEN, IPV6_HEADER_LEN + usize::from(ip.get_payload_length()), ip.get_next_header())
            }
            _ => return None,
        };
        let (ip, tcp) = packet.split_at(ip_header_len);
        let header = TcpPacket::new(tcp).filter(|_| protocol == Tcp && stated_len == packet.len())?;
        let tcp_header_len = usize::from(header.get_data_offset()) * 4;
        let is_plain = header.get_flags() & !TcpFlags::PSH == TcpFlags::ACK;
        (is_plain && (TCP_HEADER_LEN..tcp.len()).contains(&tcp_header_len)).then(|| Self {
            ip,
            tcp,
            tcp_header_len,
            sequence: header.get_sequence(),
        })
    }

    fn is_ipv4(self) -> bool {
        self.ip.len() == IPV4_HEADER_LEN
    }

    fn payload_len(self) -> usize {
        self.tcp.len() - self.tcp_header_len
    }

    fn is_pushed(self) -> bool {
        self.tcp[TCP_FLAGS_OFFSET] & TcpFlags::PSH != 0
    }

    fn pseudo_header(self, tcp_len: usize) -> Sum {
        let addresses = &self.ip[if self.is_ipv4() { 12 } else { 8 }..];
        Sum::default().with(addresses).with_number(Tcp.0.into()).with_number(tcp_len as u16)
    }

    fn is_intact(self) -> bool {
        let ip_is_intact = !self.is_ipv4() || Sum::default().with(self.ip).is_valid();
        ip_is_intact && self.pseudo_header(self.tcp.len()).with(self.tcp).is_valid()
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
        let (tcp, other) = (&self.tcp[..self.tcp_header_len], &before.tcp[..before.tcp_header_len]);
        let same_tcp = tcp[..4] == other[..4]
            && tcp[8..13] == other[8..13]
            && tcp[14..16] == other[14..16]
            && tcp[18..] == other[18..];
        same_ip && same_tcp && self.sequence == before.sequence.wrapping_add(before.payload_len() as u32)
    }
}
