//! The fields of a TCP segment that a reset or a keepalive is made from.

use pnet_packet::tcp::{TcpFlags, TcpPacket};

use super::checksum::Sum;
use super::flow::{Datagram, Flow, TCP};
use super::ip;

pub const HEADER_LEN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpSegment {
    pub flow: Flow,
    pub sequence: u32,
    pub acknowledgement: u32,
    pub window: u16,
}

impl TcpSegment {
    /// Takes an IP packet.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let datagram = Datagram::parse(packet).ok().filter(|it| it.flow.protocol == TCP && it.has_ports())?;
        let tcp = TcpPacket::new(datagram.segment(packet))?;
        let (sequence, acknowledgement) = (tcp.get_sequence(), tcp.get_acknowledgement());
        Some(Self { flow: datagram.flow, sequence, acknowledgement, window: tcp.get_window() })
    }

    /// A reset that this segment's sender accepts (RFC 9293 §3.10.7.1).
    pub fn reset_for_sender(&self) -> Option<Vec<u8>> {
        Self { flow: self.flow.reversed(), sequence: self.acknowledgement, acknowledgement: 0, window: 0 }
            .emit(TcpFlags::RST, &[])
    }

    /// A reset that its receiver accepts in its place.
    pub fn reset_for_receiver(&self) -> Option<Vec<u8>> {
        self.emit(TcpFlags::RST | TcpFlags::ACK, &[])
    }

    /// An empty segment just before this one, which its receiver must answer (RFC 9293 §3.8.4).
    pub fn keepalive(&self) -> Option<Vec<u8>> {
        Self { sequence: self.sequence.wrapping_sub(1), ..*self }.emit(TcpFlags::ACK, &[])
    }

    /// A whole IP packet, or `None` if its addresses are of two families or it is too long.
    pub fn emit(&self, flags: u8, payload: &[u8]) -> Option<Vec<u8>> {
        let Flow { source, destination, ports, .. } = self.flow;
        let (ports, numbers) =
            (ports.map(u16::to_be_bytes), [self.sequence, self.acknowledgement].map(u32::to_be_bytes));
        let mut tcp = [
            ports.as_flattened(),
            numbers.as_flattened(),
            &[0x50, flags],
            &self.window.to_be_bytes(),
            &[0; 4],
            payload,
        ]
        .concat();
        let sum = Sum::of_pseudo_header(source, destination, TCP, tcp.len().try_into().ok()?).with(&tcp).finish();
        tcp[16..18].copy_from_slice(&sum);
        Some([&ip::Header::new(source, destination, TCP).emit(tcp.len())?[..], &tcp].concat())
    }
}
