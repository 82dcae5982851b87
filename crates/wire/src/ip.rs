//! IPv4 and IPv6 headers: checking, reading, changing and writing them.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;

use super::checksum::{self, Sum};
use super::icing::PayloadType;
use super::{Malformed, array_at};
use crate::ecn::Ecn;

pub const IPV4_HEADER_LEN: usize = 20;
pub const IPV6_HEADER_LEN: usize = 40;
/// RFC 8200 §5.
pub const IPV6_MIN_MTU: usize = 1280;
const DEFAULT_TTL: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpSummary {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The length that the header states, which padding may follow.
    pub len: usize,
}

impl IpSummary {
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let summary = match packet.first().ok_or(Malformed)? >> 4 {
            4 => {
                let ip = Ipv4Packet::new(packet).ok_or(Malformed)?;
                let len = ip.get_total_length().into();
                if !(IPV4_HEADER_LEN..=len).contains(&(usize::from(ip.get_header_length()) * 4)) {
                    return Err(Malformed);
                }
                Self { source: ip.get_source().into(), destination: ip.get_destination().into(), len }
            }
            6 => {
                let ip = Ipv6Packet::new(packet).ok_or(Malformed)?;
                let len = IPV6_HEADER_LEN + usize::from(ip.get_payload_length());
                if len == IPV6_HEADER_LEN && is_jumbogram(packet) {
                    return Err(Malformed);
                }
                Self { source: ip.get_source().into(), destination: ip.get_destination().into(), len }
            }
            _ => return Err(Malformed),
        };
        if summary.len <= packet.len() { Ok(summary) } else { Err(Malformed) }
    }

    pub const fn payload_type(&self) -> PayloadType {
        if self.source.is_ipv4() { PayloadType::IPV4 } else { PayloadType::IPV6 }
    }
}

/// Whether the packet is too long for its length field, which BIG TCP then leaves at 0.
pub fn is_jumbogram(packet: &[u8]) -> bool {
    const HOP_BY_HOP: u8 = 0;
    const TCP: u8 = 6;
    packet.len() > IPV6_MIN_MTU
        && matches!(*packet, [0x45..=0x4f, _, 0, 0, ..] | [0x60..=0x6f, _, _, _, 0, 0, HOP_BY_HOP | TCP, ..])
}

/// The length of the IP header, if all of it is there.
#[inline]
pub fn header_len(packet: &[u8]) -> Option<usize> {
    let len = match *packet.first()? {
        first @ 0x45..=0x4f => usize::from(first & 0xf) * 4,
        0x60..=0x6f => IPV6_HEADER_LEN,
        _ => return None,
    };
    (len <= packet.len()).then_some(len)
}

/// Validates the header (RFC 1812 §5.2.2), and returns the packet's length without padding.
#[inline]
pub fn checked_len(packet: &[u8]) -> Result<usize, Malformed> {
    let (header_len, ip) = (header_len(packet).ok_or(Malformed)?, IpView(packet));
    let is_intact = match header_len {
        _ if !ip.is_ipv4() => true,
        // With a constant length, the checksum of a header without options compiles to five additions.
        IPV4_HEADER_LEN => Sum::default().with(array_at::<IPV4_HEADER_LEN>(packet, 0)).is_valid(),
        _ => Sum::default().with(&packet[..header_len]).is_valid(),
    };
    Some(ip.stated_len()).filter(|len| is_intact && (header_len..=packet.len()).contains(len)).ok_or(Malformed)
}

/// Whether a router may forward a packet from or to this address (after RFC 1812 §5.3.7).
#[inline]
pub const fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !matches!(address.octets(), [0 | 127 | 224..=239, ..] | [169, 254, ..] | [255, ..]),
        IpAddr::V6(address) => {
            address.to_bits() >> 48 != 0 && !address.is_multicast() && !address.is_unicast_link_local()
        }
    }
}

/// A packet that has passed [`header_len`]. Changes keep IPv4's checksum right.
pub struct IpView<B>(pub B);

impl<B: std::ops::Deref<Target = [u8]>> IpView<B> {
    #[inline]
    pub fn is_ipv4(&self) -> bool {
        self.0[0] >> 4 == 4
    }

    #[inline(always)]
    fn address(&self, in_ipv4: usize, in_ipv6: usize) -> IpAddr {
        if self.is_ipv4() {
            (*array_at::<4>(&self.0, in_ipv4)).into()
        } else {
            (*array_at::<16>(&self.0, in_ipv6)).into()
        }
    }

    #[inline(always)]
    pub fn source(&self) -> IpAddr {
        self.address(12, 8)
    }

    #[inline(always)]
    pub fn destination(&self) -> IpAddr {
        self.address(16, 24)
    }

    /// Applies `of` to the source and the destination. The IP version is tested once for both.
    #[inline(always)]
    pub fn map_addresses<T>(&self, of: impl Fn(IpAddr) -> T) -> [T; 2] {
        if self.is_ipv4() {
            let both = array_at::<8>(&self.0, 12);
            [of((*array_at::<4>(both, 0)).into()), of((*array_at::<4>(both, 4)).into())]
        } else {
            let both = array_at::<32>(&self.0, 8);
            [of((*array_at::<16>(both, 0)).into()), of((*array_at::<16>(both, 16)).into())]
        }
    }

    /// In IPv6, this is the first extension header if there is one.
    #[inline]
    pub fn protocol(&self) -> u8 {
        self.0[if self.is_ipv4() { 9 } else { 6 }]
    }

    #[inline(always)]
    pub fn ttl(&self) -> u8 {
        self.0[if self.is_ipv4() { 8 } else { 7 }]
    }

    #[inline]
    pub fn ecn(&self) -> Ecn {
        Ecn::of(self.traffic_class())
    }

    /// DSCP and ECN.
    #[inline]
    pub fn traffic_class(&self) -> u8 {
        if self.is_ipv4() { self.0[1] } else { self.0[0] << 4 | self.0[1] >> 4 }
    }

    #[inline]
    pub fn stated_len(&self) -> usize {
        let number = |at| usize::from(u16::from_be_bytes(*array_at(&self.0, at)));
        if self.is_ipv4() { number(2) } else { IPV6_HEADER_LEN + number(4) }
    }

    /// Whether routers may not fragment it: it is IPv6, or has DF set.
    pub fn forbids_fragments(&self) -> bool {
        !self.is_ipv4() || self.0[6] & DONT_FRAGMENT != 0
    }

    /// Whether it is IPv6, or an atomic IPv4 datagram: not a fragment, and with DF set (RFC 6864 §4).
    #[inline]
    pub fn is_atomic(&self) -> bool {
        !self.is_ipv4() || *array_at(&self.0, 6) == [DONT_FRAGMENT, 0]
    }
}

impl IpView<&mut [u8]> {
    /// `offset` and the length are even.
    #[inline(always)]
    fn replace<const N: usize>(&mut self, offset: usize, new: [u8; N]) {
        if self.is_ipv4() {
            let sum = checksum::updated(*array_at(self.0, 10), array_at::<N>(self.0, offset), &new);
            self.0[10..12].copy_from_slice(&sum);
        }
        self.0[offset..offset + N].copy_from_slice(&new);
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        if self.is_ipv4() { self.replace(8, [ttl, self.0[9]]) } else { self.0[7] = ttl }
    }

    /// Takes the lower TTL and any congestion mark from the header that it has travelled in (RFC 6040 §4.2).
    #[inline]
    pub fn inherit_from(&mut self, outer: &IpView<&[u8]>) {
        self.set_ttl(self.ttl().min(outer.ttl()));
        if outer.ecn() == Ecn::Ce && self.ecn() != Ecn::NotEct {
            self.set_ecn(Ecn::Ce);
        }
    }

    pub fn set_ecn(&mut self, ecn: Ecn) {
        let shift = if self.is_ipv4() { 0 } else { 4 };
        self.replace(0, [self.0[0], self.0[1] & !(3 << shift) | (ecn as u8) << shift]);
    }

    /// `None` if either is of the other family.
    #[inline]
    pub fn set_addresses(&mut self, source: IpAddr, destination: IpAddr) -> Option<()> {
        match (source, destination, self.is_ipv4()) {
            (IpAddr::V4(source), IpAddr::V4(destination), true) => {
                self.replace(12, (u64::from(source.to_bits()) << 32 | u64::from(destination.to_bits())).to_be_bytes());
            }
            (IpAddr::V6(source), IpAddr::V6(destination), false) => {
                self.replace(8, source.octets());
                self.replace(24, destination.octets());
            }
            _ => return None,
        }
        Some(())
    }

    /// Sets the length field to match the buffer. `None` if the buffer is too long for it.
    pub fn update_len(&mut self) -> Option<()> {
        let len = u16::try_from(self.0.len()).ok()?;
        let (offset, len) = if self.is_ipv4() { (2, len) } else { (4, len - IPV6_HEADER_LEN as u16) };
        self.replace(offset, len.to_be_bytes());
        Some(())
    }
}

/// The header of a packet that Waybill makes. No router may fragment it.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ttl: u8,
    pub traffic_class: u8,
}

impl Header {
    pub const fn new(source: IpAddr, destination: IpAddr, protocol: u8) -> Self {
        Self { source, destination, protocol, ttl: DEFAULT_TTL, traffic_class: 0 }
    }

    pub const fn byte_len(&self) -> usize {
        if self.source.is_ipv4() { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN }
    }

    /// `None` if the addresses are of two families, or the packet would be too long.
    pub fn emit(&self, payload_len: usize) -> Option<ArrayVec<u8, IPV6_HEADER_LEN>> {
        let Self { protocol, ttl, traffic_class: class, .. } = *self;
        let total_len = u16::try_from(self.byte_len() + payload_len).ok()?;
        let mut bytes = ArrayVec::from([0; IPV6_HEADER_LEN]);
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let [high, low] = total_len.to_be_bytes();
                let start = [0x45, class, high, low, 0, 0, DONT_FRAGMENT, 0, ttl, protocol, 0, 0];
                let addresses = [source.octets(), destination.octets()];
                bytes[..12].copy_from_slice(&start);
                bytes[10..12].copy_from_slice(&Sum::default().with(&start).with(addresses.as_flattened()).finish());
                bytes[12..IPV4_HEADER_LEN].copy_from_slice(addresses.as_flattened());
                bytes.truncate(IPV4_HEADER_LEN);
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let [high, low] = (payload_len as u16).to_be_bytes();
                bytes[..8].copy_from_slice(&[0x60 | class >> 4, class << 4, 0, 0, high, low, protocol, ttl]);
                bytes[8..].copy_from_slice([source.octets(), destination.octets()].as_flattened());
            }
            _ => return None,
        }
        Some(bytes)
    }
}
