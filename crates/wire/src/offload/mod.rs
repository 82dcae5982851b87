//! Segmentation and checksum offloads: the work that the kernel leaves to a device.
//!
//! With them, one system call moves up to 64 kB of one flow between the kernel and the gateway.

mod merge;
mod sctp;
mod split;
#[cfg(test)]
mod tests;
mod tunnel;

use pnet_packet::ipv4::MutableIpv4Packet;
use pnet_packet::ipv6::MutableIpv6Packet;

pub use self::merge::{MAX_MERGED_HEADERS_LEN, Merged};
pub use self::split::Splitter;
use super::checksum::Sum;
use super::ip::IPV6_HEADER_LEN;

pub const VIRTIO_HEADER_LEN: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;

const GSO_NONE: u8 = 0;
const GSO_TCP4: u8 = 1;
const GSO_TCP6: u8 = 4;
const GSO_UDP: u8 = 5;
/// Added to a TCP kind when the packet has CWR set.
const GSO_ECN: u8 = 0x80;

const TCP_HEADER_LEN: usize = 20;
const TCP_CHECKSUM_OFFSET: usize = 16;
const UDP_CHECKSUM_OFFSET: usize = 6;

/// `struct virtio_net_hdr`, which TUN and packet sockets put before each packet, in the machine's byte order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VirtioHeader {
    flags: u8,
    gso_type: u8,
    headers_len: u16,
    segment_len: u16,
    checksum_start: u16,
    checksum_offset: u16,
}

impl VirtioHeader {
    /// Reads the header of a packet whose first `link_header_len` bytes the caller then removes.
    pub fn parse(bytes: &[u8; VIRTIO_HEADER_LEN], link_header_len: u16) -> Self {
        let number = |at: usize| u16::from_ne_bytes([bytes[at], bytes[at + 1]]);
        Self {
            flags: bytes[0],
            gso_type: bytes[1],
            headers_len: number(2).saturating_sub(link_header_len),
            segment_len: number(4),
            checksum_start: number(6).saturating_sub(link_header_len),
            checksum_offset: number(8),
        }
    }

    /// Writes the header for a packet before which the caller puts `link_header_len` bytes.
    pub fn emit(&self, link_header_len: u16) -> [u8; VIRTIO_HEADER_LEN] {
        let mut bytes = [self.flags, self.gso_type, 0, 0, 0, 0, 0, 0, 0, 0];
        if self.flags & NEEDS_CHECKSUM != 0 {
            let (headers_len, start) = (self.headers_len + link_header_len, self.checksum_start + link_header_len);
            let numbers = [headers_len, self.segment_len, start, self.checksum_offset];
            bytes[2..].copy_from_slice(numbers.map(u16::to_ne_bytes).as_flattened());
        }
        bytes
    }
}

/// The protocol and the offset of an IP packet's payload, after any IPv6 options and routing header.
fn payload_of(packet: &[u8]) -> Option<(u8, usize)> {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const DESTINATION_OPTIONS: u8 = 60;
    match packet.first()? {
        byte @ 0x45..=0x4f => Some((*packet.get(9)?, usize::from(byte & 0xf) * 4)),
        0x60..=0x6f => {
            let (mut protocol, mut offset) = (*packet.get(6)?, IPV6_HEADER_LEN);
            while matches!(protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
                (protocol, offset) = (*packet.get(offset)?, offset + 8 * (1 + usize::from(*packet.get(offset + 1)?)));
            }
            Some((protocol, offset))
        }
        _ => None,
    }
}

/// Completes the Internet checksum at `field` of `bytes`, which holds the sum of a pseudo-header for `whole_len` bytes.
fn complete_checksum(bytes: &mut [u8], field: usize, whole_len: usize) {
    let resized = Sum::default().with_number(!(whole_len as u16)).with_number(bytes.len() as u16);
    let checksum = if whole_len == bytes.len() { Sum::default() } else { resized }.with(bytes).finish();
    // In UDP, zero means no checksum, so it is sent as all ones (RFC 768).
    let checksum = if field == UDP_CHECKSUM_OFFSET && checksum == [0; 2] { [0xff; 2] } else { checksum };
    bytes[field..field + 2].copy_from_slice(&checksum);
}

/// Sets an IP header's length to `packet_len`, and adds `id_step` to IPv4's identification.
fn resize_ip(headers: &mut [u8], packet_len: usize, id_step: u16) -> Option<()> {
    if headers.first()? >> 4 == 6 {
        MutableIpv6Packet::new(headers)?.set_payload_length((packet_len - IPV6_HEADER_LEN) as u16);
        return Some(());
    }
    let mut ip = MutableIpv4Packet::new(headers)?;
    ip.set_total_length(packet_len as u16);
    ip.set_identification(ip.get_identification().wrapping_add(id_step));
    ip.set_checksum(0);
    let header_len = usize::from(ip.get_header_length()) * 4;
    let checksum = Sum::default().with(headers.get(..header_len)?).finish();
    headers[10..12].copy_from_slice(&checksum);
    Some(())
}
