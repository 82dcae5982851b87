//! Patterns that say which IP packets a port takes from the kernel.
//!
//! The socket filter, the XDP program and the nftables chain are all made from these patterns.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use ipnet::IpNet;
use pnet_packet::ethernet::{EtherType, EtherTypes};

use super::flow::{ICMP, ICMPV6};
use super::ip::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpView};
use super::{ethernet, icmp, rbf};

const IPV4_PROTOCOL: usize = 9;
const IPV6_PROTOCOL: usize = 6;

/// Matches if the 32-bit word at `offset` from the IP header equals `value` under `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition {
    pub offset: usize,
    pub mask: u32,
    pub value: u32,
}

impl Condition {
    const fn byte(offset: usize, value: u8) -> Self {
        let shift = 24 - 8 * (offset % 4);
        Self { offset: offset / 4 * 4, mask: 0xff << shift, value: (value as u32) << shift }
    }

    fn matches(&self, packet: &[u8]) -> bool {
        let word = packet.get(self.offset..).and_then(<[u8]>::first_chunk);
        word.is_some_and(|word| u32::from_be_bytes(*word) & self.mask == self.value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receiver {
    Waybill,
    Kernel,
}

/// The first pattern that a packet matches decides its owner. A packet that matches none is the kernel's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    pub ether_type: EtherType,
    pub conditions: Vec<Condition>,
    pub owner: Receiver,
}

impl Pattern {
    /// The shortest Ethernet frame that can match.
    pub fn frame_len(&self) -> usize {
        ethernet::HEADER_LEN + self.conditions.iter().map(|condition| condition.offset + 4).max().unwrap_or(0)
    }
}

pub fn owner(patterns: &[Pattern], ether_type: EtherType, packet: &[u8]) -> Receiver {
    let matches =
        |it: &&Pattern| it.ether_type == ether_type && it.conditions.iter().all(|condition| condition.matches(packet));
    patterns.iter().find(matches).map_or(Receiver::Kernel, |pattern| pattern.owner)
}

/// Whether the packet matches [`rbf_traffic`], and its IP version agrees with `ether_type`.
#[inline]
pub fn is_rbf_traffic(ether_type: EtherType, packet: &[u8]) -> bool {
    static PATTERNS: LazyLock<Vec<Pattern>> = LazyLock::new(rbf_traffic);
    ip::header_len(packet).is_some()
        && ether_type == ethernet::ether_type_of_ip(packet)
        && (IpView(packet).protocol() == rbf::PROTOCOL || owner(&PATTERNS, ether_type, packet) == Receiver::Waybill)
}

/// RBF packets, and the ICMP errors that quote one.
pub fn rbf_traffic() -> Vec<Pattern> {
    let pattern = |ether_type, conditions: &[Condition]| Pattern {
        ether_type,
        conditions: conditions.into(),
        owner: Receiver::Waybill,
    };
    let is_whole_without_options = [Condition::byte(0, 0x45), Condition { offset: 4, mask: 0x3fff, value: 0 }];
    let ipv4_errors = icmp::IPV4_ERRORS.map(|kind| {
        let quotes_rbf = Condition::byte(IPV4_HEADER_LEN + icmp::HEADER_LEN + IPV4_PROTOCOL, rbf::PROTOCOL);
        let conditions = [Condition::byte(IPV4_PROTOCOL, ICMP), Condition::byte(IPV4_HEADER_LEN, kind), quotes_rbf];
        pattern(EtherTypes::Ipv4, &[&conditions[..], &is_whole_without_options].concat())
    });
    let ipv6_errors = icmp::IPV6_ERRORS.map(|kind| {
        let quotes_rbf = Condition::byte(IPV6_HEADER_LEN + icmp::HEADER_LEN + IPV6_PROTOCOL, rbf::PROTOCOL);
        pattern(
            EtherTypes::Ipv6,
            &[Condition::byte(IPV6_PROTOCOL, ICMPV6), Condition::byte(IPV6_HEADER_LEN, kind), quotes_rbf],
        )
    });
    let packets = [(EtherTypes::Ipv4, IPV4_PROTOCOL), (EtherTypes::Ipv6, IPV6_PROTOCOL)]
        .map(|(ether_type, at)| pattern(ether_type, &[Condition::byte(at, rbf::PROTOCOL)]));
    packets.into_iter().chain(ipv4_errors).chain(ipv6_errors).collect()
}

/// All IP packets, except neighbour discovery, the link's own control protocols, and those that are sent to `exempt`.
pub fn all_traffic(exempt: &[IpNet]) -> Vec<Pattern> {
    const NEIGHBOR_SOLICITATION: u8 = 135;
    const NEIGHBOR_ADVERTISEMENT: u8 = 136;
    const IGMP: u8 = 2;
    const OSPF: u8 = 89;
    const VRRP: u8 = 112;
    let multicast = IpNet::new_assert(Ipv4Addr::new(224, 0, 0, 0).into(), 24);
    let multicast6 = IpNet::new_assert(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0).into(), 16);
    let link_local = IpNet::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0).into(), 10);
    // MLD follows a hop-by-hop header, in which the next header comes first.
    let mld = [Condition::byte(IPV6_PROTOCOL, 0), Condition::byte(IPV6_HEADER_LEN, ICMPV6)].into();
    let control = [IGMP, OSPF, VRRP].map(|protocol| (multicast, vec![Condition::byte(IPV4_PROTOCOL, protocol)]));
    let control6 =
        [(multicast6, ICMPV6), (multicast6, OSPF), (multicast6, VRRP), (link_local, ICMPV6), (link_local, OSPF)]
            .map(|(prefix, protocol)| (prefix, vec![Condition::byte(IPV6_PROTOCOL, protocol)]));
    let on_link = control.into_iter().chain(control6).chain([(multicast6, mld)]).map(|(prefix, conditions)| {
        let mut pattern = exempt_destination(&prefix);
        pattern.conditions.extend(conditions);
        pattern
    });
    let discovery = [NEIGHBOR_SOLICITATION, NEIGHBOR_ADVERTISEMENT].map(|kind| Pattern {
        ether_type: EtherTypes::Ipv6,
        conditions: vec![
            Condition::byte(IPV6_PROTOCOL, ICMPV6),
            Condition::byte(7, 255),
            Condition::byte(IPV6_HEADER_LEN, kind),
        ],
        owner: Receiver::Kernel,
    });
    rbf_traffic()
        .into_iter()
        .chain(discovery)
        .chain(on_link)
        .chain(exempt.iter().map(exempt_destination))
        .chain(everything())
        .collect()
}

fn everything() -> [Pattern; 2] {
    [EtherTypes::Ipv4, EtherTypes::Ipv6].map(|ether_type| Pattern {
        ether_type,
        conditions: Vec::new(),
        owner: Receiver::Waybill,
    })
}

/// A pattern that leaves packets for this prefix to the kernel.
fn exempt_destination(prefix: &IpNet) -> Pattern {
    let (ether_type, offset, [mask, value]) = match prefix {
        IpNet::V4(it) => (EtherTypes::Ipv4, 16, [it.netmask(), it.network()].map(|it| u128::from(it.to_bits()) << 96)),
        IpNet::V6(it) => (EtherTypes::Ipv6, 24, [it.netmask(), it.network()].map(Ipv6Addr::to_bits)),
    };
    let word = |bits: u128, at: usize| (bits >> (96 - 32 * at)) as u32;
    let conditions =
        (0..4).map(|at| Condition { offset: offset + 4 * at, mask: word(mask, at), value: word(value, at) });
    Pattern {
        ether_type,
        conditions: conditions.filter(|condition| condition.mask != 0).collect(),
        owner: Receiver::Kernel,
    }
}
