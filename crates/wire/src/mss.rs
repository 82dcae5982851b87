//! Lowers the maximum segment size in a TCP SYN (RFC 9293 §3.7.1), so that the connection needs no ICMP to fit its path.

use pnet_packet::tcp::{TcpFlags, TcpPacket};

use crate::checksum;
use crate::flow::{Datagram, TCP};
use crate::ip::{IPV4_HEADER_LEN, IPV6_HEADER_LEN, IpView};

const TCP_HEADER_LEN: usize = 20;
const FLAGS_OFFSET: usize = 13;
const CHECKSUM_OFFSET: usize = 16;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS_OPTION: [u8; 2] = [2, 4];

/// A quick test for a packet whose IP header is whole. It overlooks a SYN behind IPv6 extension headers.
#[inline]
pub fn is_syn(packet: &[u8]) -> bool {
    let ip = IpView(packet);
    let header_len = if ip.is_ipv4() { usize::from(packet[0] & 0xf) * 4 } else { IPV6_HEADER_LEN };
    ip.protocol() == TCP && packet.get(header_len + FLAGS_OFFSET).is_some_and(|flags| flags & TcpFlags::SYN != 0)
}

/// Has a SYN's receiver send IP packets of at most `mtu` bytes. `None` if it leaves the packet as it is.
pub fn clamp(packet: &mut [u8], mtu: usize) -> Option<()> {
    let datagram = Datagram::parse_whole(packet).ok().filter(|it| it.flow.protocol == TCP && it.fragment.is_none())?;
    let ip_header_len = if datagram.flow.source.is_ipv4() { IPV4_HEADER_LEN } else { IPV6_HEADER_LEN };
    let most = u16::try_from(mtu.checked_sub(ip_header_len + TCP_HEADER_LEN)?).ok()?;
    let segment = packet.get_mut(datagram.transport..datagram.end)?;
    let header_len = usize::from(TcpPacket::new(segment)?.get_data_offset()) * 4;
    let header = segment.get_mut(..header_len)?;
    let mut at = TCP_HEADER_LEN;
    while *header.get(at..)?.first_chunk()? != MSS_OPTION {
        at += match header[at] {
            END_OF_OPTIONS => return None,
            NO_OPERATION => 1,
            _ => usize::from(header[at + 1]).max(2),
        };
    }
    let (old, value) =
        (header.to_vec(), header[at + 2..].first_chunk_mut().filter(|it| u16::from_be_bytes(**it) > most)?);
    *value = most.to_be_bytes();
    // The option may lie at an odd offset, so the checksum is updated for the whole header.
    let sum = checksum::updated(*header[CHECKSUM_OFFSET..].first_chunk()?, &old, header);
    header[CHECKSUM_OFFSET..][..2].copy_from_slice(&sum);
    Some(())
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;

    use super::*;
    use crate::checksum::Sum;
    use crate::ip;

    fn syn(address: IpAddr, options: &[u8]) -> Vec<u8> {
        let mut tcp = [&[0; TCP_HEADER_LEN], options].concat();
        tcp.resize(tcp.len().next_multiple_of(4), END_OF_OPTIONS);
        (tcp[12], tcp[FLAGS_OFFSET]) = (tcp.len() as u8 / 4 * 16, TcpFlags::SYN);
        let sum = Sum::of_pseudo_header(address, address, TCP, tcp.len() as u16).with(&tcp).finish();
        tcp[CHECKSUM_OFFSET..][..2].copy_from_slice(&sum);
        [&ip::Header::new(address, address, TCP).emit(tcp.len()).unwrap()[..], &tcp].concat()
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn only_a_larger_size_is_lowered_wherever_it_stands(address: IpAddr, padding in 0..9_usize, size in 1000..1500_u16) {
            let with_size = |size: u16| {
                syn(address, &[&[3, 3, 7][..], &vec![NO_OPERATION; padding], &MSS_OPTION, &size.to_be_bytes()].concat())
            };
            let mut packet = with_size(size);
            prop_assert!(is_syn(&packet));
            clamp(&mut packet, 1300);
            prop_assert_eq!(packet, with_size(size.min(if address.is_ipv4() { 1260 } else { 1240 })));
        }

        #[test]
        fn any_options_keep_their_checksum(address: IpAddr, options in prop::collection::vec(0..6_u8, 0..40), mtu in 0..99_usize) {
            let mut packet = syn(address, &options);
            clamp(&mut packet, mtu);
            let tcp = Datagram::parse(&packet).unwrap().segment(&packet);
            prop_assert!(Sum::of_pseudo_header(address, address, TCP, tcp.len() as u16).with(tcp).is_valid());
        }
    }
}
