//! The fields of a TCP segment that the IDS needs.

use pnet_packet::tcp::TcpPacket;
use waybill_wire::checksum::Sum;
use waybill_wire::flow::{Flow, TCP};

pub struct Segment<'a> {
    flags: u8,
    /// The sequence number of the payload's first byte, which follows that of a SYN.
    pub start: u32,
    pub ack: u32,
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let tcp = TcpPacket::new(bytes).filter(|tcp| tcp.get_data_offset() >= 5)?;
        let (flags, payload) = (tcp.get_flags(), bytes.get(usize::from(tcp.get_data_offset()) * 4..)?);
        let start = tcp.get_sequence().wrapping_add((flags & pnet_packet::tcp::TcpFlags::SYN != 0).into());
        Some(Self { flags, start, ack: tcp.get_acknowledgement(), payload })
    }

    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    pub const fn end(&self) -> u32 {
        self.start.wrapping_add(self.payload.len() as u32)
    }
}

pub fn has_valid_checksum(flow: Flow, bytes: &[u8]) -> bool {
    Sum::of_pseudo_header(flow.source, flow.destination, TCP, bytes.len() as u16).with(bytes).is_valid()
}
