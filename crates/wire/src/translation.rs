//! Changes the addresses and ports of an IP packet, as a NAT does (RFC 3022 §4), and keeps its checksums right.
//!
//! An ICMP echo's identifier counts as the port of the host that asks.

use std::net::IpAddr;

use super::checksum::{self, Sum};
use super::flow::{Datagram, Flow, ICMP, ICMPV6, TCP, UDP};
use super::icmp;
use super::ip::IpView;

const ECHO_ID_OFFSET: usize = 4;

/// Which of the flow's two ports an ICMP echo's identifier is.
fn echo_side(datagram: &Datagram, packet: &[u8]) -> Option<usize> {
    let [kind, ..] = *datagram.segment(packet).first_chunk::<{ icmp::HEADER_LEN }>()?;
    match (datagram.flow.protocol, kind) {
        _ if datagram.is_later_fragment() => None,
        (ICMP, 8) | (ICMPV6, 128) => Some(0),
        (ICMP, 0) | (ICMPV6, 129) => Some(1),
        _ => None,
    }
}

fn parse_plain(packet: &[u8]) -> Option<Datagram> {
    let mut datagram = Datagram::parse(packet).ok()?;
    if let Some(side) = echo_side(&datagram, packet) {
        datagram.flow.ports[side] = u16::from_be_bytes(*datagram.segment(packet)[ECHO_ID_OFFSET..].first_chunk()?);
    }
    Some(datagram)
}

/// A packet with the flow that it belongs to. An ICMP error belongs to the reverse of the flow that it quotes.
pub fn parse(packet: &[u8]) -> Option<Datagram> {
    let datagram = parse_plain(packet)?;
    let Some(quote) = icmp::quote_of(&datagram, packet) else { return Some(datagram) };
    let flow = parse_plain(quote)?.flow.reversed();
    (flow.destination == datagram.flow.destination).then_some(Datagram { flow, ..datagram })
}

/// Whether [`rewrite`] can give this flow another source port.
pub const fn has_source_port(flow: &Flow) -> bool {
    matches!(flow.protocol, TCP | UDP) || matches!(flow.protocol, ICMP | ICMPV6) && flow.ports[1] == 0
}

/// Makes a packet belong to another flow of the same protocol and family.
pub fn rewrite(packet: &mut [u8], new: Flow) -> Option<()> {
    let datagram = parse_plain(packet)?;
    let Some(quote) = icmp::quote_of(&datagram, packet) else { return rewrite_plain(packet, &datagram, new) };
    let (quoted, start) = (parse_plain(quote)?, datagram.transport + icmp::HEADER_LEN);
    rewrite_plain(&mut packet[start..datagram.end], &quoted, new.reversed())?;
    // A router on the way keeps its own address.
    let source = if datagram.flow.source == quoted.flow.destination { new.source } else { datagram.flow.source };
    IpView(&mut *packet).set_addresses(source, new.destination)?;
    let message = &mut packet[datagram.transport..datagram.end];
    message[2..4].fill(0);
    let pseudo_header =
        source.is_ipv6().then(|| Sum::of_pseudo_header(source, new.destination, ICMPV6, message.len() as u16));
    let sum = pseudo_header.unwrap_or_default().with(message).finish();
    message[2..4].copy_from_slice(&sum);
    Some(())
}

/// The packet may be a quote, which can end before its checksum.
fn rewrite_plain(packet: &mut [u8], datagram: &Datagram, new: Flow) -> Option<()> {
    let (old, echo_side) = (datagram.flow, echo_side(datagram, packet));
    IpView(&mut *packet).set_addresses(new.source, new.destination)?;
    let (segment, is_udp) = (&mut packet[datagram.transport..datagram.end], old.protocol == UDP);
    let checksum_offset = match old.protocol {
        _ if datagram.is_later_fragment() => return Some(()),
        TCP => 16,
        UDP => 6,
        ICMP | ICMPV6 => 2,
        _ => return Some(()),
    };
    let ports = new.ports.map(u16::to_be_bytes);
    match echo_side {
        Some(side) => segment[ECHO_ID_OFFSET..][..2].copy_from_slice(&ports[side]),
        None if datagram.has_ports() => segment[..4].copy_from_slice(ports.as_flattened()),
        None => {}
    }
    let covered = |Flow { source, destination, ports, .. }: Flow| {
        let sum = |addresses: [IpAddr; 2]| Sum::of_pseudo_header(addresses[0], addresses[1], 0, 0);
        let addresses = if old.protocol == ICMP { Sum::default() } else { sum([source, destination]) };
        let [one, other] = if echo_side.is_some() || datagram.has_ports() { ports } else { [0; 2] };
        addresses.with_number(one).with_number(other).partial()
    };
    let field = segment.get_mut(checksum_offset..).and_then(<[u8]>::first_chunk_mut);
    // In UDP, zero means that there is no checksum (RFC 768).
    if let Some(field) = field.filter(|field| !is_udp || **field != [0; 2]) {
        let sum = checksum::updated(*field, &covered(old), &covered(new));
        *field = if is_udp && sum == [0; 2] { [0xff; 2] } else { sum };
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::icmp::{Error, Problem};

    fn flows() -> impl Strategy<Value = [Flow; 2]> {
        (any::<bool>(), any::<[([u32; 2], [u16; 2]); 2]>()).prop_map(|(is_ipv4, flows)| {
            let address = |number: u32| match is_ipv4 {
                true => IpAddr::from((10 << 24 | number >> 8).to_be_bytes()),
                false => IpAddr::from((0xfd << 120 | u128::from(number)).to_be_bytes()),
            };
            flows.map(|([from, to], ports)| Flow {
                source: address(from),
                destination: address(to),
                protocol: UDP,
                ports,
            })
        })
    }

    proptest! {
        #[test]
        fn a_rewritten_packet_is_as_if_written_for_the_new_flow([old, new] in flows(), payload: Vec<u8>) {
            let [mut packet, expected] = [old, new].map(|flow| flow.udp_packet(&payload).unwrap());
            let error = |quote: &[u8]| Error::in_reply_to(quote, Problem::Prohibited).unwrap().emit().unwrap();
            let mut about_it = error(&packet);
            prop_assert_eq!(parse(&about_it).map(|it| it.flow), Some(old.reversed()));
            rewrite(&mut about_it, new.reversed()).unwrap();
            prop_assert_eq!(about_it, error(&expected));
            rewrite(&mut packet, new).unwrap();
            prop_assert_eq!(packet, expected);
        }

        #[test]
        fn no_packet_causes_a_panic([old, new] in flows(), protocol in prop::sample::select(&[1, 6, 17, 44, 58][..]),
            kind in prop::sample::select(&[0, 1, 3, 8, 128, 0x45][..]), rest in prop::collection::vec(prop_oneof![Just(0x45), Just(0x60), any::<u8>()], 0..80)) {
            let header = crate::ip::Header::new(old.source, old.destination, protocol).emit(1 + rest.len()).unwrap();
            let mut packet = [&header[..], &[kind], &rest].concat();
            if let Some(datagram) = parse(&packet) && rewrite(&mut packet, Flow { protocol: datagram.flow.protocol, ..new }).is_some() {
                prop_assert_eq!(IpView(&packet[..]).destination(), new.destination);
            }
        }
    }
}
