//! The little that a gateway needs to know of an IP packet.

use std::net::IpAddr;

use pnet_packet::ipv4::Ipv4Packet;
use pnet_packet::ipv6::Ipv6Packet;

use super::Malformed;
use super::icing::PayloadType;

pub const IPV4_HEADER_LEN: usize = 20;
pub const IPV6_HEADER_LEN: usize = 40;
/// The least MTU on which IPv6 runs.
pub const IPV6_MIN_MTU: usize = 1280;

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
