//! ARP (RFC 826) and neighbour discovery (RFC 4861) between the router and its guests.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pnet_packet::ethernet::EtherTypes;

use super::array_at;
use super::checksum::Sum;
use super::ethernet::{self, Mac};
use super::flow::ICMPV6;
use super::ip::{self, IPV6_HEADER_LEN, IpView};

/// An ARP header for Ethernet and IPv4, up to the low byte of the operation.
const ARP_START: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];
const ARP_LEN: usize = 28;
const ARP_REQUEST: u8 = 1;
const ARP_REPLY: u8 = 2;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const DISCOVERY_LEN: usize = 24;
/// The router, solicited and override flags (RFC 4861 §4.4).
const ADVERTISEMENT_FLAGS: u8 = 0xe0;
const OWN_LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborMessage {
    Question { asker: IpAddr, target: IpAddr },
    Answer,
}

impl NeighborMessage {
    /// `None` if the frame is anything else.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (kind, packet) = (ethernet::ether_type(frame)?, &frame[ethernet::HEADER_LEN..]);
        match (kind, packet) {
            (EtherTypes::Arp, _) => {
                let arp = packet.first_chunk::<ARP_LEN>().filter(|arp| arp.starts_with(&ARP_START))?;
                let [asker, target] = [14, 24].map(|at| IpAddr::from(*array_at::<4>(arp, at)));
                Some(if arp[7] == ARP_REQUEST { Self::Question { asker, target } } else { Self::Answer })
            }
            (EtherTypes::Ipv6, [0x60..=0x6f, _, _, _, _, _, ICMPV6, 255, ..]) => {
                let message = packet.get(IPV6_HEADER_LEN..)?.first_chunk::<DISCOVERY_LEN>()?;
                let (asker, target) = (IpView(packet).source(), IpAddr::from(*array_at::<16>(message, 8)));
                match message[0] {
                    SOLICITATION => Some(Self::Question { asker, target }),
                    ADVERTISEMENT => Some(Self::Answer),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}

/// An ARP reply or neighbour advertisement saying that `target` has the MAC address `own`.
pub fn answer(asker: IpAddr, asker_mac: Mac, target: IpAddr, own: Mac) -> Option<Vec<u8>> {
    match (asker, target) {
        (IpAddr::V4(asker), IpAddr::V4(target)) => {
            Some(arp(ARP_REPLY, LinkAddresses { mac: own, ip: target }, LinkAddresses { mac: asker_mac, ip: asker }))
        }
        (IpAddr::V6(asker), IpAddr::V6(target)) => discovery(
            ADVERTISEMENT,
            target,
            LinkAddresses { mac: own, ip: target },
            LinkAddresses { mac: asker_mac, ip: asker },
        ),
        _ => None,
    }
}

/// An ARP request or neighbour solicitation for `target`. The ARP request has the sender address 0.0.0.0, so that the
/// target needs no route to answer it.
pub fn solicitation(target: IpAddr, own: Mac) -> Option<Vec<u8>> {
    match target {
        IpAddr::V4(target) => {
            let from = LinkAddresses { mac: own, ip: Ipv4Addr::UNSPECIFIED };
            Some(arp(ARP_REQUEST, from, LinkAddresses { mac: Mac::BROADCAST, ip: target }))
        }
        IpAddr::V6(target) => {
            let [.., a, b, c] = target.octets();
            let solicited_node = Ipv6Addr::from([0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, a, b, c]);
            let to = LinkAddresses { mac: Mac([0x33, 0x33, 0xff, a, b, c]), ip: solicited_node };
            discovery(SOLICITATION, target, LinkAddresses { mac: own, ip: OWN_LINK_LOCAL }, to)
        }
    }
}

/// One end of a frame.
struct LinkAddresses<A> {
    mac: Mac,
    ip: A,
}

fn arp(operation: u8, from: LinkAddresses<Ipv4Addr>, to: LinkAddresses<Ipv4Addr>) -> Vec<u8> {
    let header = ethernet::header(to.mac, from.mac, EtherTypes::Arp);
    let target_mac = if operation == ARP_REPLY { to.mac.0 } else { [0; 6] };
    [&header[..], &ARP_START, &[operation], &from.mac.0, &from.ip.octets(), &target_mac, &to.ip.octets()].concat()
}

fn discovery(
    kind: u8,
    target: Ipv6Addr,
    from: LinkAddresses<Ipv6Addr>,
    to: LinkAddresses<Ipv6Addr>,
) -> Option<Vec<u8>> {
    // Option 1 is the source's link-layer address, and option 2 the target's (RFC 4861 §4.6.1).
    let (flags, option) = if kind == SOLICITATION { (0, 1) } else { (ADVERTISEMENT_FLAGS, 2) };
    let [source, destination] = [from.ip, to.ip].map(IpAddr::V6);
    let mut message = [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets(), &[option, 1], &from.mac.0].concat();
    let sum = Sum::of_pseudo_header(source, destination, ICMPV6, message.len() as u16).with(&message).finish();
    message[2..4].copy_from_slice(&sum);
    let header = ip::Header { ttl: 255, ..ip::Header::new(source, destination, ICMPV6) }.emit(message.len())?;
    Some([&ethernet::header(to.mac, from.mac, EtherTypes::Ipv6)[..], &header, &message].concat())
}
