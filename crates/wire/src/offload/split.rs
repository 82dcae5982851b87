//! Software GSO: splits a packet from the kernel into pieces that fit a link, and completes their checksums.

use pnet_packet::tcp::{MutableTcpPacket, TcpFlags, TcpPacket};
use pnet_packet::udp::MutableUdpPacket;

use super::{
    GSO_ECN, GSO_NONE, GSO_TCP4, GSO_TCP6, GSO_UDP, NEEDS_CHECKSUM, TCP_CHECKSUM_OFFSET, TCP_HEADER_LEN,
    UDP_CHECKSUM_OFFSET, VirtioHeader, resize_ip,
};
use crate::Malformed;
use crate::checksum::Sum;
use crate::flow::UDP_HEADER_LEN;
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Segmentation {
    None,
    Tcp,
    Udp,
}

/// The progress of splitting one packet. It does not borrow the packet, so the work can span several batches.
#[derive(Clone, Copy, Debug)]
pub struct Splitter {
    segmentation: Segmentation,
    /// Where the checksummed bytes start and where their checksum goes, if it is unfinished.
    checksum: Option<(usize, usize)>,
    headers_len: usize,
    segment_len: usize,
    payload_len: usize,
    done: usize,
}

impl Splitter {
    pub fn new(header: VirtioHeader, packet: &[u8]) -> Result<Self, Malformed> {
        let start = usize::from(header.checksum_start);
        let offset = usize::from(header.checksum_offset);
        let checksum = (header.flags & NEEDS_CHECKSUM != 0).then_some((start, start + offset));
        let transport = packet.get(start..).unwrap_or_default();
        let (segmentation, transport_header_len) = match (header.gso_type & !GSO_ECN, offset) {
            (GSO_NONE, _) => (Segmentation::None, 0),
            (GSO_TCP4 | GSO_TCP6, TCP_CHECKSUM_OFFSET) => {
                let len = usize::from(TcpPacket::new(transport).ok_or(Malformed)?.get_data_offset()) * 4;
                (Segmentation::Tcp, Some(len).filter(|&len| len >= TCP_HEADER_LEN).ok_or(Malformed)?)
            }
            (GSO_UDP, UDP_CHECKSUM_OFFSET) => (Segmentation::Udp, UDP_HEADER_LEN),
            _ => return Err(Malformed),
        };
        let (headers_len, segment_len) = match segmentation {
            Segmentation::None => (0, packet.len()),
            _ => (start + transport_header_len, header.segment_len.into()),
        };
        let ip_header_len = match packet.first().ok_or(Malformed)? {
            byte if byte >> 4 == 6 => IPV6_HEADER_LEN,
            byte => IPV4_HEADER_LEN.max(usize::from(byte & 0xf) * 4),
        };
        let can_be_split = checksum.is_some() && start >= ip_header_len && transport.len() <= u16::MAX.into();
        let checksum_fits = checksum.is_none_or(|(_, field)| field + 2 <= packet.len());
        if !checksum_fits
            || segment_len == 0
            || headers_len >= packet.len()
            || (segmentation != Segmentation::None && !can_be_split)
        {
            return Err(Malformed);
        }
        Ok(Self { segmentation, checksum, headers_len, segment_len, payload_len: packet.len() - headers_len, done: 0 })
    }

    pub const fn count(&self) -> usize {
        self.payload_len.div_ceil(self.segment_len)
    }

    pub const fn is_unstarted(&self) -> bool {
        self.done == 0
    }

    /// The length of the next piece, if one is left.
    pub fn next_len(&self) -> Option<usize> {
        (self.done < self.payload_len).then(|| self.headers_len + self.segment_len.min(self.payload_len - self.done))
    }

    /// Writes the next piece of `packet` to `piece`, which is [`Self::next_len`] long.
    pub fn write_next(&mut self, packet: &[u8], piece: &mut [u8]) {
        let (headers, payload) = piece.split_at_mut(self.headers_len);
        headers.copy_from_slice(&packet[..self.headers_len]);
        payload.copy_from_slice(&packet[self.headers_len + self.done..][..payload.len()]);
        let offset = self.done;
        self.done += payload.len();

        let Some((start, field)) = self.checksum else { return };
        let mut sum = Sum::default();
        if self.segmentation != Segmentation::None {
            self.rewrite_headers(piece, start, offset).expect("`new` checked that the headers are whole");
            // The field holds the pseudo-header's sum with the original length. Replace that with the piece's length.
            sum = sum.with_number(!((packet.len() - start) as u16)).with_number((piece.len() - start) as u16);
        }
        let checksum = sum.with(&piece[start..]).finish();
        // In UDP, zero means no checksum, so it is sent as all ones (RFC 768).
        let is_udp = field - start == UDP_CHECKSUM_OFFSET;
        let checksum = if is_udp && checksum == [0; 2] { [0xff; 2] } else { checksum };
        piece[field..field + 2].copy_from_slice(&checksum);
    }

    fn rewrite_headers(&self, piece: &mut [u8], transport_start: usize, offset: usize) -> Option<()> {
        resize_ip(piece, piece.len(), (offset / self.segment_len) as u16)?;
        let transport = &mut piece[transport_start..];
        if self.segmentation == Segmentation::Udp {
            let len = transport.len() as u16;
            MutableUdpPacket::new(transport)?.set_length(len);
            return Some(());
        }
        let mut tcp = MutableTcpPacket::new(transport)?;
        let only_first = if offset > 0 { TcpFlags::CWR } else { 0 };
        let only_last = if self.done < self.payload_len { TcpFlags::FIN | TcpFlags::PSH } else { 0 };
        tcp.set_sequence(tcp.get_sequence().wrapping_add(offset as u32));
        tcp.set_flags(tcp.get_flags() & !(only_first | only_last));
        Some(())
    }
}
