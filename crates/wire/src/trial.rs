//! A trial: the SYN of a connection that nobody is opening. Each hop judges it as it would that SYN, and it is never
//! delivered. `waybill why` sends one.

use std::net::SocketAddr;

use pnet_packet::tcp::{TcpFlags, TcpPacket};

use super::flow::{Datagram, Flow, TCP};
use super::refusal::DETAILS_LEN;
use super::tcp::{self, TcpSegment};

/// The byte that holds the plaintext's type.
pub const HEADER_LEN: usize = 1;

/// Why a path's last hop would not deliver a trial that its functions have passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Other = 0,
    Destination = 1,
    Source = 2,
    Path = 3,
    NoWayBack = 4,
    GatewayDown = 5,
}

impl Obstacle {
    pub fn of(code: u8) -> Self {
        [Self::Destination, Self::Source, Self::Path, Self::NoWayBack, Self::GatewayDown]
            .into_iter()
            .find(|it| *it as u8 == code)
            .unwrap_or(Self::Other)
    }
}

/// `None` if the two are of different families.
pub fn emit([from, to]: [SocketAddr; 2]) -> Option<Vec<u8>> {
    let flow = Flow { source: from.ip(), destination: to.ip(), protocol: TCP, ports: [from.port(), to.port()] };
    let syn = TcpSegment { flow, sequence: 1, acknowledgement: 0, window: 1024 }.emit(TcpFlags::SYN, &[])?;
    Some([&[0; HEADER_LEN][..], &syn].concat())
}

/// Only a bare SYN counts, since functions must not be shown data that the receiver never gets.
pub fn syn_of(plaintext: &[u8]) -> Option<&[u8]> {
    let packet = plaintext.get(HEADER_LEN..)?;
    let datagram = Datagram::parse_whole(packet).ok().filter(|it| it.flow.protocol == TCP && it.fragment.is_none())?;
    let is_bare = datagram.end == packet.len() && datagram.segment(packet).len() == tcp::HEADER_LEN;
    (is_bare && TcpPacket::new(datagram.segment(packet))?.get_flags() == TcpFlags::SYN).then_some(packet)
}

/// As much of the text as fits an error.
pub fn details_of(text: &str) -> [u8; DETAILS_LEN] {
    std::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0))
}

pub fn text_of(details: &[u8; DETAILS_LEN]) -> String {
    String::from_utf8_lossy(details).trim_end_matches(['\0', '\u{fffd}']).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_syn_is_a_trial() {
        let trial = emit(["10.0.0.1:5", "10.0.0.2:80"].map(|it| it.parse().unwrap())).unwrap();
        let segment = TcpSegment::parse(syn_of(&trial).unwrap()).unwrap();
        for (flags, payload) in
            [(TcpFlags::SYN, &b"data"[..]), (TcpFlags::RST, b""), (TcpFlags::SYN | TcpFlags::ACK, b"")]
        {
            assert!(syn_of(&[&[0][..], &segment.emit(flags, payload).unwrap()].concat()).is_none());
        }
        assert!(syn_of(&[&trial[..], b"hidden"].concat()).is_none());
    }
}
