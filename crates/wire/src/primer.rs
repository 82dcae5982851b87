//! A primer: the headers of a packet that takes another path. It lets this path's firewalls learn the packet's
//! connection before the route moves here, and is never delivered.

use super::flow::{Datagram, Flow, TCP, UDP_HEADER_LEN};
use super::{ip, tcp};

/// The byte that holds the plaintext's type.
pub const HEADER_LEN: usize = 1;
pub const MAX_LEN: usize = HEADER_LEN + ip::IPV6_HEADER_LEN + tcp::HEADER_LEN;

pub fn emit(datagram: &Datagram, packet: &[u8]) -> Option<Vec<u8>> {
    let Flow { source, destination, protocol, .. } = datagram.flow;
    let transport = datagram.segment(packet).get(..if protocol == TCP { tcp::HEADER_LEN } else { UDP_HEADER_LEN })?;
    let header = ip::Header::new(source, destination, protocol).emit(transport.len())?;
    (!datagram.is_later_fragment()).then(|| [&[0; HEADER_LEN][..], &header, transport].concat())
}
