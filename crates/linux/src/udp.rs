//! UDP overlay ports. Each datagram is one ICING packet, and they come and go in batches.
//!
//! The pipeline sees them as Ethernet frames, with a synthetic source MAC that identifies the datagram's sender.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use anyhow::anyhow;
use arc_swap::ArcSwapOption;
use arrayvec::ArrayVec;
use libc::{SOL_SOCKET, c_int};
use nix::sys::socket::{SockaddrLike, SockaddrStorage};
use pnet_packet::ethernet::EtherType;
use tracing::info;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::{BATCH, link};

use super::frames::{Packet, Pool};
use super::sys::{self, Plain};
use super::{Packets, Port, PortEnds, Sent};
use crate::backend::{Attachment, Backend, MTU_RANGE, Medium, OpenRequest, Opened, Overlay, Peer, PeerAddress};
use crate::busy_retry;
use crate::netlink::Link;

const RECEIVE_BUFFER: c_int = 4 << 20;
/// The source MAC of frames from the known peer.
const PEER_MAC: Mac = Mac([2, 0, 0, 0, 0, 0]);
/// The first byte of the source MAC of a hello from an unknown sender. The last byte indexes `unknown_senders`.
const UNKNOWN_SENDER: u8 = 6;
/// The EtherType given to all other datagrams from unknown senders, so that they are dropped as `other_protocol`.
const REJECTED: EtherType = EtherType(0);

/// One control message, with an `in_pktinfo` or an `in6_pktinfo`.
#[derive(Clone, Copy)]
#[repr(C)]
struct PacketInfo {
    header: libc::cmsghdr,
    data: [u8; 24],
}

// SAFETY: it holds only integers.
unsafe impl Plain for PacketInfo {}

impl PacketInfo {
    fn of(local: IpAddr) -> Self {
        let mut info = Self::zeroed();
        let (level, kind, len) = match local {
            IpAddr::V4(local) => {
                info.data[4..8].copy_from_slice(&local.octets());
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<libc::in_pktinfo>())
            }
            IpAddr::V6(local) => {
                info.data[..16].copy_from_slice(&local.octets());
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<libc::in6_pktinfo>())
            }
        };
        let header = &mut info.header;
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) = (level, kind, (size_of_val(header) + len) as _);
        info
    }

    fn local(&self) -> Option<IpAddr> {
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => self.data[4..].first_chunk::<4>().copied().map(IpAddr::from),
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => self.data.first_chunk::<16>().copied().map(IpAddr::from),
            _ => None,
        }
    }
}

/// The peer's first address that a socket on `listen` can reach, in that socket's family.
pub fn resolve(peer: &str, listen: Option<SocketAddr>) -> io::Result<SocketAddr> {
    let reachable = |address: SocketAddr| match (listen.map(|listen| listen.ip()), address.ip()) {
        (Some(IpAddr::V6(Ipv6Addr::UNSPECIFIED)), IpAddr::V4(ip)) => Some((ip.to_ipv6_mapped(), address.port()).into()),
        (local, ip) => local.is_none_or(|local| local.is_ipv4() == ip.is_ipv4()).then_some(address),
    };
    peer.to_socket_addrs()?
        .find_map(reachable)
        .ok_or_else(|| io::Error::other("it has no address in the family of `listen`"))
}

/// Opens an end for each worker. All send, and the first receives. With no `peer`, it is learned from hellos.
pub fn open(listen: Option<SocketAddr>, peer: Option<SocketAddr>, workers: usize) -> io::Result<(PortEnds, Peer)> {
    let any: IpAddr =
        if peer.is_some_and(|it| it.is_ipv4()) { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let bound = listen.unwrap_or((any, 0).into());
    let socket =
        UdpSocket::from(sys::socket(if bound.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }, libc::SOCK_DGRAM)?);
    if bound.is_ipv6() {
        sys::set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY, &0)?;
    }
    sys::set_receive_buffer(&socket, RECEIVE_BUFFER)?;
    if peer.is_none() {
        let (level, name) = if bound.is_ipv4() {
            (libc::IPPROTO_IP, libc::IP_PKTINFO)
        } else {
            (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)
        };
        sys::set_option(&socket, level, name, &1)?;
    }
    let bind = || nix::sys::socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(bound));
    busy_retry::while_in_use(|| Ok(bind()?))?;
    let (learns_peer, peer) = (peer.is_none(), Peer::new(ArcSwapOption::from_pointee(peer.map(PeerAddress::from))));
    let end = |worker| -> io::Result<Box<dyn Port + Send>> {
        let (socket, peer, receives) = (socket.try_clone()?, Arc::clone(&peer), worker == 0);
        Ok(Box::new(UdpPort {
            socket,
            peer,
            learns_peer,
            receives,
            unknown_senders: ArrayVec::new(),
            hasher: RandomState::new(),
            missed: 0,
        }))
    };
    Ok(((0..workers).map(end).collect::<io::Result<_>>()?, peer))
}

struct UdpPort {
    socket: UdpSocket,
    peer: Peer,
    learns_peer: bool,
    receives: bool,
    /// The senders, other than the peer, of the hellos in the last batch.
    unknown_senders: ArrayVec<PeerAddress, BATCH>,
    hasher: RandomState,
    missed: u32,
}

impl UdpPort {
    fn unknown_sender(&self, mac: Mac) -> Option<PeerAddress> {
        self.unknown_senders.get(usize::from(mac.0[5])).copied().filter(|_| mac.0[0] == UNKNOWN_SENDER)
    }

    fn link_header(
        &mut self,
        source: Option<PeerAddress>,
        peer: Option<PeerAddress>,
        packet: &[u8],
    ) -> ethernet::Header {
        let (mac, kind) = match source {
            Some(_) if source == peer => (PEER_MAC, ethernet::ICING),
            Some(source) if self.learns_peer && link::is_link_frame(packet) => {
                self.unknown_senders.push(source);
                (Mac([UNKNOWN_SENDER, 0, 0, 0, 0, self.unknown_senders.len() as u8 - 1]), ethernet::ICING)
            }
            _ => (PEER_MAC, REJECTED),
        };
        ethernet::header(Mac::BROADCAST, mac, kind)
    }

    /// Sends the payloads of up to a batch of frames, and returns how many were sent. An error is the first frame's.
    fn send<'a>(&self, to: PeerAddress, frames: impl Iterator<Item = &'a Packet>) -> io::Result<usize> {
        let (mut info, to) = (to.local.map(PacketInfo::of), SockaddrStorage::from(to.address));
        let payload = |frame: &'a Packet| io::IoSlice::new(&frame[ethernet::HEADER_LEN..]);
        let slices: ArrayVec<_, BATCH> = frames.take(BATCH).map(payload).collect();
        let info = info.as_mut().map(std::ptr::from_mut);
        let message = |slice| {
            let bytes = std::ptr::from_ref::<io::IoSlice<'_>>(slice).cast_mut().cast();
            message((to.as_ptr().cast_mut().cast(), to.len()), bytes, info)
        };
        let mut messages: ArrayVec<_, BATCH> = slices.iter().map(message).collect();
        // SAFETY: an `IoSlice` has the layout of an `iovec`. The kernel only reads the slices and the addresses, which outlive the call.
        let sent = unsafe { libc::sendmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr(), messages.len() as _, 0) };
        Ok(sys::check(sent)? as usize)
    }
}

fn message(address: (*mut libc::c_void, u32), bytes: *mut libc::iovec, info: Option<*mut PacketInfo>) -> libc::mmsghdr {
    let mut message = libc::mmsghdr::zeroed();
    let header = &mut message.msg_hdr;
    ((header.msg_name, header.msg_namelen), header.msg_iov, header.msg_iovlen) = (address, bytes, 1);
    if let Some(info) = info {
        (header.msg_control, header.msg_controllen) = (info.cast(), size_of::<PacketInfo>() as _);
    }
    message
}

/// `raw` may hold a `sockaddr_in`, whose address is at the offset of `sin6_flowinfo`.
fn address_of(raw: &libc::sockaddr_in6) -> Option<SocketAddr> {
    let port = u16::from_be(raw.sin6_port);
    match c_int::from(raw.sin6_family) {
        libc::AF_INET => Some((raw.sin6_flowinfo.to_ne_bytes(), port).into()),
        libc::AF_INET6 => {
            Some(std::net::SocketAddrV6::new(raw.sin6_addr.s6_addr.into(), port, 0, raw.sin6_scope_id).into())
        }
        _ => None,
    }
}

impl Port for UdpPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        let room = if self.receives { packets.remaining_capacity() } else { return };
        let mut frames: Packets = std::iter::from_fn(|| pool.allocate(pool.max_len())).take(room).collect();
        let mut sources = [(libc::sockaddr_in6::zeroed(), PacketInfo::zeroed()); BATCH];
        let mut slices: ArrayVec<_, BATCH> =
            frames.iter_mut().map(|it| io::IoSliceMut::new(&mut it[ethernet::HEADER_LEN..])).collect();
        let message = |(slice, (source, info)): (&mut io::IoSliceMut<'_>, &mut (libc::sockaddr_in6, PacketInfo))| {
            let address = (std::ptr::from_mut(source).cast(), size_of_val(source) as _);
            message(address, std::ptr::from_mut(slice).cast(), Some(info))
        };
        let mut messages: ArrayVec<_, BATCH> = slices.iter_mut().zip(&mut sources).map(message).collect();
        // SAFETY: an `IoSliceMut` has the layout of an `iovec`. The kernel writes only within the slices and the
        // addresses, whose lengths it is given, and which outlive the call.
        let count = unsafe {
            libc::recvmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr(), messages.len() as _, 0, std::ptr::null_mut())
        };
        drop(slices);
        frames.drain(count.max(0) as usize..).for_each(|unused| pool.release(unused));
        let peer = self.peer.load().as_deref().copied();
        self.unknown_senders.clear();
        for ((mut frame, message), (source, info)) in frames.into_iter().zip(&messages).zip(&sources) {
            frame.truncate(ethernet::HEADER_LEN + message.msg_len as usize);
            let source = address_of(source).map(|address| PeerAddress { address, local: info.local() });
            let header = self.link_header(source, peer, &frame[ethernet::HEADER_LEN..]);
            frame[..header.len()].copy_from_slice(&header);
            packets.push(frame);
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let (mut sent, peer) = (Sent::default(), self.peer.load().as_deref().copied());
        while let Some(first) = queue.front() {
            let is_hello = link::is_link_frame(&first[ethernet::HEADER_LEN..]);
            let reply_to = first.first_chunk().filter(|_| is_hello).and_then(|mac| self.unknown_sender(Mac(*mac)));
            let outcome = match (reply_to, peer) {
                (Some(sender), _) => self.send(sender, queue.iter().take(1)),
                (None, Some(peer)) => self.send(peer, queue.iter()),
                (None, None) => Err(io::ErrorKind::NotConnected.into()),
            };
            if sent.record_batch(outcome, pool, queue).is_break() {
                break;
            }
        }
        sent
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.receives.then(|| self.socket.as_fd()).into_iter().collect()
    }

    fn unknown_sender(&self, source: Mac) -> Option<u64> {
        self.unknown_sender(source).map(|sender| self.hasher.hash_one(sender))
    }

    fn set_peer(&mut self, source: Mac) -> Option<SocketAddr> {
        let sender = self.unknown_sender(source)?;
        self.peer.store(Some(Arc::new(sender)));
        Some((sender.address.ip().to_canonical(), sender.address.port()).into())
    }

    fn take_missed(&mut self) -> u64 {
        const SO_MEMINFO: c_int = 55;
        let memory =
            self.receives.then(|| sys::get_option::<[u32; 9]>(&self.socket, SOL_SOCKET, SO_MEMINFO).ok()).flatten();
        memory.map_or(0, |[.., drops]| drops.wrapping_sub(std::mem::replace(&mut self.missed, drops)).into())
    }
}

pub const BACKEND: Backend = Backend { name: "udp", attachment: Attachment::Address, uses_xdp: false, open: open_port };

fn open_port(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let label = port.label();
    let Medium::Overlay(overlay) = port.medium else { return Err(anyhow!("{label}: a UDP port needs an address")) };
    let address = peer_address(&label, overlay)?;
    let (ends, peer) = open(overlay.listen, address, port.workers).map_err(|error| {
        anyhow!("{label}: cannot listen there: {error}; give `listen` an address of this host, and a free port")
    })?;
    let state = address.map_or_else(|| "waiting to hear from its neighbour".into(), |it| format!("its peer is {it}"));
    info!(port = port.name, "{label}: {state}");
    let link =
        Link { name: "UDP".into(), mtu: *MTU_RANGE.end(), is_enabled: true, has_carrier: true, ..Link::default() };
    Ok(Opened { peer: Some(peer), ..Opened::new(ends, BACKEND.name, link) })
}

/// Resolves the configured peer, if there is one.
pub fn peer_address(label: &str, Overlay { listen, peer }: &Overlay) -> anyhow::Result<Option<SocketAddr>> {
    let find = |peer: &String| {
        resolve(peer, *listen).map_err(|error| anyhow!("{label}: cannot find {peer}: {error}; check `peer`"))
    };
    peer.as_ref().map(find).transpose()
}
