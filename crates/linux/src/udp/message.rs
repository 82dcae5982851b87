//! The `msghdr` of `sendmmsg` and `recvmmsg`, with its address and its control messages.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP, c_int};
use waybill_wire::ecn::Ecn;

use super::address::{PeerAddress, canonical};
use crate::sys::Plain;

const CONTROL_HEADER_LEN: usize = size_of::<libc::cmsghdr>();
/// Room for a local address, a traffic class and a segment length.
const CONTROL_LEN: usize = 128;

/// What a datagram, or a run of datagrams with the same ends and length, has besides its bytes.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub ends: PeerAddress,
    pub ecn: Ecn,
    /// For a run, the length of each datagram but the last, which may be shorter.
    pub segment_len: Option<u16>,
}

/// An envelope as the kernel reads and writes it.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct RawEnvelope {
    control: [u8; CONTROL_LEN],
    control_len: usize,
    /// It may hold a `sockaddr_in`, whose address is at the offset of `sin6_flowinfo`.
    address: libc::sockaddr_in6,
}

// SAFETY: it holds only integers.
unsafe impl Plain for RawEnvelope {}

impl RawEnvelope {
    pub fn for_receiving() -> Self {
        Self { control_len: CONTROL_LEN, ..Self::zeroed() }
    }

    pub fn of(Envelope { ends, ecn, segment_len }: Envelope) -> Self {
        let mut raw = Self::zeroed();
        raw.address.sin6_port = ends.address.port().to_be();
        let class_option = match ends.address {
            SocketAddr::V4(to) => {
                raw.address.sin6_family = libc::AF_INET as _;
                raw.address.sin6_flowinfo = u32::from_ne_bytes(to.ip().octets());
                (IPPROTO_IP, libc::IP_TOS)
            }
            SocketAddr::V6(to) => {
                raw.address.sin6_family = libc::AF_INET6 as _;
                (raw.address.sin6_addr.s6_addr, raw.address.sin6_scope_id) = (to.ip().octets(), to.scope_id());
                (IPPROTO_IPV6, libc::IPV6_TCLASS)
            }
        };
        // Each is an `in_pktinfo` or an `in6_pktinfo` that names no interface.
        match ends.local {
            Some(IpAddr::V4(ip)) => {
                raw.push((IPPROTO_IP, libc::IP_PKTINFO), [[0; 4], ip.octets(), [0; 4]].as_flattened())
            }
            Some(IpAddr::V6(ip)) => {
                let info = [ip.octets(), [0; 16]];
                raw.push((IPPROTO_IPV6, libc::IPV6_PKTINFO), &info.as_flattened()[..size_of::<libc::in6_pktinfo>()]);
            }
            None => {}
        }
        if ecn != Ecn::NotEct {
            raw.push(class_option, &(ecn as c_int).to_ne_bytes());
        }
        segment_len.into_iter().for_each(|len| raw.push((SOL_UDP, libc::UDP_SEGMENT), &len.to_ne_bytes()));
        raw
    }

    pub fn set_ttl(&mut self, ttl: u8) {
        self.push((IPPROTO_IP, libc::IP_TTL), &c_int::from(ttl).to_ne_bytes());
    }

    fn push(&mut self, (level, kind): (c_int, c_int), data: &[u8]) {
        let (len, out) = (CONTROL_HEADER_LEN + data.len(), &mut self.control[self.control_len..]);
        let (len_field, rest) = out.split_at_mut(size_of::<usize>());
        len_field.copy_from_slice(&len.to_ne_bytes());
        rest[..8].copy_from_slice([level, kind].map(c_int::to_ne_bytes).as_flattened());
        rest[8..][..data.len()].copy_from_slice(data);
        self.control_len += len.next_multiple_of(size_of::<usize>());
    }

    /// Reads what the kernel has written, given the header that it returned.
    pub fn read(&self, header: &libc::msghdr) -> Envelope {
        let (raw, port) = (&self.address, u16::from_be(self.address.sin6_port));
        let address = match c_int::from(raw.sin6_family) {
            libc::AF_INET => (raw.sin6_flowinfo.to_ne_bytes(), port).into(),
            _ => canonical(SocketAddrV6::new(raw.sin6_addr.s6_addr.into(), port, 0, raw.sin6_scope_id).into()),
        };
        let mut envelope = Envelope { ends: address.into(), ecn: Ecn::NotEct, segment_len: None };
        let mut rest = &self.control[..CONTROL_LEN.min(header.msg_controllen as _)];
        let number = |bytes: &[u8]| bytes.first_chunk().map_or(0, |it| c_int::from_ne_bytes(*it));
        while let Some((len, fields)) = rest.split_first_chunk().map(|(len, it)| (usize::from_ne_bytes(*len), it))
            && let Some(data) = rest.get(CONTROL_HEADER_LEN..len)
        {
            match (number(fields), number(&fields[4..]), data) {
                (IPPROTO_IP, libc::IP_PKTINFO, &[_, _, _, _, a, b, c, d, ..]) => {
                    envelope.ends.local = Some([a, b, c, d].into());
                }
                (IPPROTO_IPV6, libc::IPV6_PKTINFO, _) => {
                    envelope.ends.local = data.first_chunk::<16>().map(|ip| IpAddr::from(*ip).to_canonical());
                }
                (IPPROTO_IP, libc::IP_TOS, &[class, ..]) => envelope.ecn = Ecn::of(class),
                (IPPROTO_IPV6, libc::IPV6_TCLASS, _) => envelope.ecn = Ecn::of(number(data) as u8),
                (SOL_UDP, libc::UDP_GRO, _) => envelope.segment_len = u16::try_from(number(data)).ok(),
                _ => {}
            }
            rest = rest.get(len.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
        }
        envelope
    }

    /// A header that points to this, and to `count` buffers from `buffers` on.
    pub fn header(&mut self, buffers: *mut libc::iovec, count: usize) -> libc::mmsghdr {
        let mut message = libc::mmsghdr::zeroed();
        let header = &mut message.msg_hdr;
        (header.msg_name, header.msg_namelen) = ((&raw mut self.address).cast(), size_of_val(&self.address) as _);
        (header.msg_iov, header.msg_iovlen) = (buffers, count as _);
        (header.msg_control, header.msg_controllen) = (self.control.as_mut_ptr().cast(), self.control_len as _);
        message
    }
}
