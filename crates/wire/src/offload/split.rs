//! Software GSO: splits a packet from the kernel into pieces that fit a link, and completes their checksums.

use pnet_packet::tcp::{MutableTcpPacket, TcpFlags, TcpPacket};
use pnet_packet::udp::MutableUdpPacket;

use super::tunnel::Tunnel;
use super::{
    GSO_ECN, GSO_NONE, GSO_TCP4, GSO_TCP6, GSO_UDP, NEEDS_CHECKSUM, TCP_CHECKSUM_OFFSET, TCP_HEADER_LEN,
    UDP_CHECKSUM_OFFSET, VirtioHeader, complete_checksum, payload_of, resize_ip, sctp,
};
use crate::Malformed;
use crate::flow::UDP_HEADER_LEN;
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IPV6_MIN_MTU};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Segmentation {
    None,
    Tcp,
    Udp,
    Sctp,
}

/// The progress of splitting one packet. It does not borrow the packet, so the work can span several batches.
#[derive(Clone, Copy, Debug)]
pub struct Splitter {
    segmentation: Segmentation,
    /// Where the checksummed bytes start and where their checksum goes, if it is unfinished.
    checksum: Option<(usize, usize)>,
    tunnel: Option<Tunnel>,
    headers_len: usize,
    /// The most payload in one piece.
    segment_len: usize,
    payload_len: usize,
    count: usize,
    /// The payload that has been written, and in how many pieces.
    done: usize,
    pieces_done: u16,
    next_payload_len: usize,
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
        let checksum_fits = checksum
            .is_none_or(|(_, field)| field + if offset == sctp::CHECKSUM_OFFSET { 4 } else { 2 } <= packet.len());
        if !checksum_fits
            || segment_len == 0
            || headers_len >= packet.len()
            || (segmentation != Segmentation::None && !can_be_split)
        {
            return Err(Malformed);
        }
        let tunnel = if segmentation == Segmentation::None { None } else { Tunnel::find(packet, start)? };
        let payload_len = packet.len() - headers_len;
        let (count, next_payload_len) = (payload_len.div_ceil(segment_len), segment_len.min(payload_len));
        Ok(Self {
            segmentation,
            checksum,
            tunnel,
            headers_len,
            segment_len,
            payload_len,
            count,
            done: 0,
            pieces_done: 0,
            next_payload_len,
        })
    }

    /// For a GSO packet of SCTP, which comes with no virtio header.
    pub fn of_sctp(packet: &[u8]) -> Result<Self, Malformed> {
        let (_, start) = payload_of(packet).filter(|(protocol, _)| *protocol == sctp::PROTOCOL).ok_or(Malformed)?;
        let headers_len = start + sctp::HEADER_LEN;
        let chunks = packet.get(headers_len..).filter(|_| packet.len() <= u16::MAX.into()).ok_or(Malformed)?;
        // The sender's path MTU is not given, but it has room for the longest chunk.
        let longest = sctp::chunks(chunks).map(|(len, _)| len).max().ok_or(Malformed)?;
        let segment_len = longest.max(IPV6_MIN_MTU.saturating_sub(headers_len));
        let next_start =
            |done: &usize| Some(done + sctp::bundle_len(&chunks[*done..], segment_len)).filter(|it| *it < chunks.len());
        Ok(Self {
            segmentation: Segmentation::Sctp,
            checksum: Some((start, start + sctp::CHECKSUM_OFFSET)),
            tunnel: None,
            headers_len,
            segment_len,
            payload_len: chunks.len(),
            count: std::iter::successors(Some(0), next_start).count(),
            done: 0,
            pieces_done: 0,
            next_payload_len: sctp::bundle_len(chunks, segment_len),
        })
    }

    pub const fn count(&self) -> usize {
        self.count
    }

    pub fn is_sctp(&self) -> bool {
        self.checksum.is_some_and(|(start, field)| field - start == sctp::CHECKSUM_OFFSET)
    }

    pub const fn is_unstarted(&self) -> bool {
        self.done == 0
    }

    /// The length of the next piece, if one is left.
    pub fn next_len(&self) -> Option<usize> {
        (self.done < self.payload_len).then(|| self.headers_len + self.next_payload_len)
    }

    /// Writes the next piece of `packet` to `piece`, which is [`Self::next_len`] long.
    pub fn write_next(&mut self, packet: &[u8], piece: &mut [u8]) {
        let (headers, payload) = piece.split_at_mut(self.headers_len);
        headers.copy_from_slice(&packet[..self.headers_len]);
        payload.copy_from_slice(&packet[self.headers_len + self.done..][..payload.len()]);
        let (offset, number) = (self.done, self.pieces_done);
        (self.done, self.pieces_done) = (offset + payload.len(), number.wrapping_add(1));
        let rest = &packet[self.headers_len + self.done..];
        self.next_payload_len = match self.segmentation {
            Segmentation::Sctp => sctp::bundle_len(rest, self.segment_len),
            _ => self.segment_len.min(rest.len()),
        };

        let Some((start, field)) = self.checksum else { return };
        const CHECKED: &str = "the headers were found to be whole";
        if self.segmentation != Segmentation::None {
            resize_ip(piece, piece.len(), number)
                .and_then(|()| self.rewrite_transport(piece, start, offset))
                .expect(CHECKED);
        }
        match self.is_sctp() {
            true => sctp::complete_checksum(&mut piece[start..]),
            false => complete_checksum(&mut piece[start..], field - start, packet.len() - start),
        }
        if let Some(tunnel) = self.tunnel {
            tunnel.rewrite(piece, packet.len(), number).expect(CHECKED);
        }
    }

    fn rewrite_transport(&self, piece: &mut [u8], transport_start: usize, offset: usize) -> Option<()> {
        if self.segmentation == Segmentation::Sctp {
            return Some(());
        }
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
