//! An IP packet's addresses, protocol and ports, found past options and extension headers.

use std::net::IpAddr;

use super::checksum::{self, Sum};
use super::ip::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpSummary};
use super::reader::Reader;
use super::{Malformed, array_at};

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const UDP_HEADER_LEN: usize = 8;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// Source and destination. They are zero for protocols other than TCP and UDP, and in later fragments.
    pub ports: [u16; 2],
}

impl Flow {
    #[must_use]
    pub const fn reversed(&self) -> Self {
        Self { source: self.destination, destination: self.source, ports: [self.ports[1], self.ports[0]], ..*self }
    }

    /// A whole UDP packet of this flow, or `None` if its addresses are of two families or it is too long.
    pub fn udp_packet(&self, payload: &[u8]) -> Option<Vec<u8>> {
        let len = u16::try_from(UDP_HEADER_LEN + payload.len()).ok()?;
        let mut udp = [[self.ports[0], self.ports[1], len, 0].map(u16::to_be_bytes).as_flattened(), payload].concat();
        let sum = Sum::of_pseudo_header(self.source, self.destination, UDP, len).with(&udp).finish();
        udp[6..8].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
        Some([&ip::Header::new(self.source, self.destination, UDP).emit(udp.len())?[..], &udp].concat())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    pub offset: usize,
    /// The offset in the packet at which the fragment's data starts.
    pub start: usize,
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub flow: Flow,
    /// The offset of the transport header or, in a later fragment, of the fragment's data.
    pub transport: usize,
    /// The packet's stated length, or the buffer's length if that is less.
    pub end: usize,
    pub fragment: Option<Fragment>,
}

impl Datagram {
    /// The packet may be cut short after its ports, as captures and ICMP quotes are.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let (mut datagram, stated_len) = match packet.first().ok_or(Malformed)? >> 4 {
            4 => ipv4(packet.first_chunk().ok_or(Malformed)?)?,
            6 => ipv6(packet.first_chunk().ok_or(Malformed)?),
            _ => return Err(Malformed),
        };
        // Packets of more than 64 kB, which the kernel makes for its own use, state no length.
        datagram.end = stated_len.map_or(packet.len(), |len| len.min(packet.len()));
        let packet = &packet[..datagram.end];
        if datagram.flow.source.is_ipv6() {
            datagram.skip_extension_headers(packet)?;
        }
        let mut transport = Reader(packet.get(datagram.transport..).ok_or(Malformed)?);
        if datagram.has_ports() {
            datagram.flow.ports = [transport.array()?, transport.array()?].map(u16::from_be_bytes);
        }
        Ok(datagram)
    }

    /// Like [`Self::parse`], but rejects a truncated packet. Bytes after the stated length are ignored.
    pub fn parse_whole(packet: &[u8]) -> Result<Self, Malformed> {
        Self::parse(&packet[..IpSummary::parse(packet)?.len])
    }

    fn skip_extension_headers(&mut self, packet: &[u8]) -> Result<(), Malformed> {
        for _ in 0..=MAX_EXTENSION_HEADERS {
            let kind = self.flow.protocol;
            if self.is_later_fragment()
                || !matches!(kind, HOP_BY_HOP | ROUTING | FRAGMENT | AUTHENTICATION | DESTINATION_OPTIONS)
            {
                return Ok(());
            }
            let [next, len, high, low, id @ ..] =
                Reader(packet.get(self.transport..).ok_or(Malformed)?).array::<8>()?;
            self.flow.protocol = next;
            self.transport += match kind {
                FRAGMENT => 8,
                AUTHENTICATION => 4 * (usize::from(len) + 2),
                _ => 8 * (usize::from(len) + 1),
            };
            let offset_and_flags = u16::from_be_bytes([high, low]);
            if kind == FRAGMENT && offset_and_flags & !0b110 != 0 {
                let (id, offset) = (u32::from_be_bytes(id), (offset_and_flags & !7).into());
                self.fragment = Some(Fragment { id, offset, start: self.transport, is_last: low & 1 == 0 });
            }
        }
        Err(Malformed)
    }

    pub fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset > 0)
    }

    pub fn has_ports(&self) -> bool {
        matches!(self.flow.protocol, TCP | UDP) && !self.is_later_fragment()
    }

    /// From the transport header on.
    pub fn segment<'a>(&self, packet: &'a [u8]) -> &'a [u8] {
        &packet[self.transport..self.end]
    }

    /// What follows the UDP header, if this is a whole UDP datagram.
    pub fn udp_payload<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        self.segment(packet).get(UDP_HEADER_LEN..).filter(|_| self.flow.protocol == UDP && self.fragment.is_none())
    }

    /// Changes the ports, where the packet has them, and keeps its checksum right.
    pub fn set_ports(&mut self, packet: &mut [u8], ports: [u16; 2]) -> Result<(), Malformed> {
        let old = std::mem::replace(&mut self.flow.ports, ports);
        if old == ports || !self.has_ports() {
            return Ok(());
        }
        let (segment, is_udp) = (&mut packet[self.transport..self.end], self.flow.protocol == UDP);
        let field =
            segment.get_mut(if is_udp { 6.. } else { 16.. }).and_then(<[u8]>::first_chunk_mut).ok_or(Malformed)?;
        let [old, new] = [old, ports].map(|ports| ports.map(u16::to_be_bytes));
        // In UDP, zero means that there is no checksum (RFC 768).
        if !is_udp || *field != [0; 2] {
            let sum = checksum::updated(*field, old.as_flattened(), new.as_flattened());
            *field = if is_udp && sum == [0; 2] { [0xff; 2] } else { sum };
        }
        segment[..4].copy_from_slice(new.as_flattened());
        Ok(())
    }
}

fn ipv4(header: &[u8; IPV4_HEADER_LEN]) -> Result<(Datagram, Option<usize>), Malformed> {
    let number = |at| u16::from_be_bytes(*array_at(header, at));
    let transport = Some(usize::from(header[0] & 0xf) * 4).filter(|len| *len >= IPV4_HEADER_LEN).ok_or(Malformed)?;
    let [source, destination] = [12, 16].map(|at| IpAddr::from(*array_at::<4>(header, at)));
    let fragment = Fragment {
        id: number(4).into(),
        offset: usize::from(number(6) & 0x1fff) * 8,
        start: transport,
        is_last: number(6) & 0x2000 == 0,
    };
    let (flow, fragment) = (
        Flow { source, destination, protocol: header[9], ports: [0; 2] },
        (number(6) & 0x3fff != 0).then_some(fragment),
    );
    Ok((Datagram { flow, transport, end: 0, fragment }, Some(number(2).into()).filter(|len| *len > 0)))
}

fn ipv6(header: &[u8; IPV6_HEADER_LEN]) -> (Datagram, Option<usize>) {
    let [source, destination] = [8, 24].map(|at| IpAddr::from(*array_at::<16>(header, at)));
    let (flow, len) =
        (Flow { source, destination, protocol: header[6], ports: [0; 2] }, u16::from_be_bytes(*array_at(header, 4)));
    let datagram = Datagram { flow, transport: IPV6_HEADER_LEN, end: 0, fragment: None };
    (datagram, (len > 0).then(|| IPV6_HEADER_LEN + usize::from(len)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn flow(source: &str, destination: &str) -> Flow {
        Flow {
            source: source.parse().unwrap(),
            destination: destination.parse().unwrap(),
            protocol: UDP,
            ports: [7, 9],
        }
    }

    #[test]
    fn ports_are_found_behind_a_bounded_chain_and_never_in_a_later_fragment() {
        let flow = flow("fd00::1", "fd00::2");
        let with = |first: u8, headers: &[u8]| {
            let mut packet = flow.udp_packet(b"").unwrap();
            packet.splice(40..40, headers.iter().copied());
            (packet[5], packet[6]) = ((8 + headers.len()) as u8, first);
            Datagram::parse(&packet).map(|datagram| datagram.flow.ports)
        };
        let chain =
            |count: usize| [[60, 0, 0, 0, 0, 0, 0, 0].repeat(count - 1), vec![UDP, 0, 0, 0, 0, 0, 0, 0]].concat();
        assert_eq!(with(HOP_BY_HOP, &chain(16)), Ok([7, 9]));
        assert_eq!(with(HOP_BY_HOP, &chain(17)), Err(Malformed));
        assert_eq!(with(FRAGMENT, &[UDP, 0, 0, 1, 0, 0, 0, 5]), Ok([7, 9]));
        assert_eq!(with(FRAGMENT, &[UDP, 0, 0, 8, 0, 0, 0, 5]), Ok([0, 0]));
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(512))]

        #[test]
        fn changed_ports_give_the_packet_that_had_them_from_the_start(ports: [u16; 2], payload: Vec<u8>, is_ipv4: bool) {
            let flow = if is_ipv4 { flow("10.0.0.1", "10.0.0.2") } else { flow("fd00::1", "fd00::2") };
            let mut packet = flow.udp_packet(&payload).unwrap();
            Datagram::parse(&packet).unwrap().set_ports(&mut packet, ports).unwrap();
            prop_assert_eq!(Some(packet), Flow { ports, ..flow }.udp_packet(&payload));
        }

        #[test]
        fn any_bytes_are_parsed_or_refused(first in 0x40u8..0x70, rest in prop::collection::vec(prop_oneof![0u8..2, Just(6), Just(44), any::<u8>()], 0..120)) {
            let mut packet = [&[first][..], &rest].concat();
            if let Ok(mut datagram) = Datagram::parse(&packet) {
                prop_assert!(datagram.transport <= datagram.end && datagram.end <= packet.len());
                let _ = datagram.set_ports(&mut packet, [1, 2]);
            }
        }
    }
}
