//! AF_PACKET ports. They receive through a ring shared with the kernel, and send with `sendmmsg`.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::anyhow;
use arrayvec::ArrayVec;
use libc::{SOL_PACKET, c_int, sock_filter};
use tracing::info;
use waybill_wire::pattern::Pattern;
use waybill_wire::{BATCH, ethernet};

use super::frames::{Packet, Pool};
use super::netlink::InterfaceIndex;
use super::sys::{self, Mapping, Plain};
use super::{Packets, Port, PortEnds, Sent, socket_filter};
use crate::backend::{Attachment, Backend, OpenRequest, Opened, privileges_mend};
use crate::background_drop::BackgroundDrop;
use crate::netlink::Link;

/// The slots of a port's rings, shared among its workers.
const RING_SLOTS: usize = 2048;
const MIN_RING_SLOTS: usize = 512;
/// The kernel's header before each frame in the ring, with its padding.
const SLOT_OVERHEAD: usize = 96;
const BLOCK_LEN: usize = 128 * 1024;
const SEND_BUFFER: c_int = 1 << 20;
const RECEIVE_BUFFER: c_int = 4 << 20;

/// Opens an end for each worker. The kernel gives each packet to the worker that owns its path or flow.
pub fn open(interface: InterfaceIndex, patterns: &[Pattern], mtu: usize, workers: usize) -> io::Result<PortEnds> {
    let mut group = None;
    let mut ends = PortEnds::new();
    for worker in 0..workers {
        // Older kernels refuse fanout on a link that is down. Then worker 0 receives, and hands packets over.
        if worker > 0 && group.is_none() {
            ends.push(sending_end(interface)?);
            continue;
        }
        let socket = PacketSocket::new()?;
        set_program(&socket.0, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &socket_filter::receive_filter(patterns))?;
        // Kernels before 4.20 lack this, and there the filter alone keeps our own frames out.
        let _ = sys::set_option(&socket.0, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1);
        let ring = Ring::new(&socket.0, mtu, (RING_SLOTS / workers).max(MIN_RING_SLOTS))?;
        // A socket bound to our EtherType alone would be given tagged frames with the tag wiped.
        socket.bind(interface, libc::ETH_P_ALL as u16)?;
        if workers > 1 {
            group = match join_fanout(&socket.0, group) {
                Err(error) if worker == 0 && error.raw_os_error() == Some(libc::EINVAL) => None,
                joined => Some(joined?),
            };
        }
        ends.push(Box::new(PacketPort { ring: Some(ring), socket: BackgroundDrop::new(socket) }));
    }
    Ok(ends)
}

/// A worker's end that only sends.
pub(crate) fn sending_end(interface: InterfaceIndex) -> io::Result<Box<dyn Port + Send>> {
    Ok(Box::new(PacketPort { ring: None, socket: BackgroundDrop::new(PacketSocket::sender(interface)?) }))
}

fn set_program(socket: &OwnedFd, level: c_int, name: c_int, program: &[sock_filter]) -> io::Result<()> {
    sys::set_option(
        socket,
        level,
        name,
        &libc::sock_fprog { len: program.len() as u16, filter: program.as_ptr().cast_mut() },
    )
}

/// Joins a fanout group, or creates one, and returns its ID.
fn join_fanout(socket: &OwnedFd, group: Option<u16>) -> io::Result<u16> {
    let mode = libc::PACKET_FANOUT_CBPF | if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
    sys::set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, &(mode << 16 | u32::from(group.unwrap_or(0))))?;
    if group.is_none() {
        set_program(socket, SOL_PACKET, libc::PACKET_FANOUT_DATA, &socket_filter::FANOUT)?;
    }
    Ok(sys::get_option::<c_int>(socket, SOL_PACKET, libc::PACKET_FANOUT)? as u16)
}

pub struct PacketSocket(pub(super) OwnedFd);

impl PacketSocket {
    pub(super) fn new() -> io::Result<Self> {
        let socket = sys::socket(libc::AF_PACKET, libc::SOCK_RAW)?;
        sys::set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUF, &SEND_BUFFER)?;
        Ok(Self(socket))
    }

    /// A socket that sends on the interface and receives nothing.
    pub fn sender(interface: InterfaceIndex) -> io::Result<Self> {
        let socket = Self::new()?;
        socket.bind(interface, 0)?;
        Ok(socket)
    }

    /// A socket that takes every frame that comes in, and has a virtio header before each.
    pub(super) fn with_offloads(interface: InterfaceIndex) -> io::Result<Self> {
        let socket = Self::new()?;
        sys::set_option(&socket.0, SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        sys::set_option(&socket.0, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        sys::set_receive_buffer(&socket.0, RECEIVE_BUFFER)?;
        socket.bind(interface, libc::ETH_P_ALL as u16)?;
        Ok(socket)
    }

    /// Hands frames straight to the driver, as a packet generator should. Captures then miss them.
    pub fn bypass_qdisc(&self) -> io::Result<()> {
        sys::set_option(&self.0, SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)
    }

    pub(super) fn bind(&self, interface: InterfaceIndex, protocol: u16) -> io::Result<()> {
        let (sll_family, sll_protocol, sll_ifindex) = (libc::AF_PACKET as u16, protocol.to_be(), interface.0 as c_int);
        sys::bind(&self.0, &libc::sockaddr_ll { sll_family, sll_protocol, sll_ifindex, ..Plain::zeroed() })
    }

    /// Sends up to a batch of frames, each given in `PARTS` pieces, and returns how many were sent.
    /// An error is that of the first frame.
    pub fn send<const PARTS: usize>(&self, frames: &[[IoSlice<'_>; PARTS]]) -> io::Result<usize> {
        let message = |parts: &[IoSlice<'_>; PARTS]| {
            let mut message = libc::mmsghdr::zeroed();
            message.msg_hdr.msg_iov = parts.as_ptr().cast_mut().cast();
            message.msg_hdr.msg_iovlen = PARTS as _;
            message
        };
        let mut messages: ArrayVec<_, BATCH> = frames.iter().take(BATCH).map(message).collect();
        // SAFETY: an `IoSlice` has the layout of an `iovec`. The kernel only reads the slices, which outlive the call.
        let sent = unsafe { libc::sendmmsg(self.0.as_raw_fd(), messages.as_mut_ptr(), messages.len() as _, 0) };
        Ok(sys::check(sent)? as usize)
    }

    pub(super) fn take_kernel_drops(&self) -> u64 {
        take_kernel_drops(&self.0)
    }

    /// The kernel reports a link that went down as an error, until it is read.
    pub(super) fn discard_error(&self) {
        let _ = sys::get_option::<c_int>(&self.0, libc::SOL_SOCKET, libc::SO_ERROR);
    }
}

pub(super) fn take_kernel_drops(socket: &impl AsFd) -> u64 {
    sys::get_option::<libc::tpacket_stats>(socket, SOL_PACKET, libc::PACKET_STATISTICS)
        .map_or(0, |stats| stats.tp_drops.into())
}

/// A `TPACKET_V2` ring. Version 3 would hold a lone packet back until its block times out.
struct Ring {
    mapping: Mapping,
    slot_len: usize,
    slots: usize,
    next: usize,
}

impl Ring {
    fn new(socket: &OwnedFd, mtu: usize, slots: usize) -> io::Result<Self> {
        let slot_len = (SLOT_OVERHEAD + ethernet::HEADER_LEN + mtu).next_power_of_two().min(BLOCK_LEN);
        let blocks = (slots * slot_len).div_ceil(BLOCK_LEN);
        let slots = blocks * BLOCK_LEN / slot_len;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_LEN as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: slot_len as u32,
            tp_frame_nr: slots as u32,
        };
        sys::set_option(socket, SOL_PACKET, libc::PACKET_VERSION, &(libc::tpacket_versions::TPACKET_V2 as c_int))?;
        sys::set_option(socket, SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        Ok(Self { mapping: Mapping::shared(socket, 0, blocks * BLOCK_LEN)?, slot_len, slots, next: 0 })
    }

    /// Copies out the next frame. One too long for its slot is cut, and so is dropped as a super-frame.
    fn take(&mut self, pool: &mut Pool) -> Option<Packet> {
        // SAFETY: the slot is inside the mapping and starts with an aligned `tpacket2_hdr`, whose
        // first word is the status. Between the two accesses to it the kernel leaves the slot alone.
        let packet = unsafe {
            let slot = self.mapping.start().add(self.next * self.slot_len);
            let status = AtomicU32::from_ptr(slot.cast().as_ptr());
            if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
                return None;
            }
            let header = slot.cast::<libc::tpacket2_hdr>().read();
            let slot = std::slice::from_raw_parts(slot.as_ptr(), self.slot_len);
            let frame = slot.get(header.tp_mac.into()..).unwrap_or_default();
            let packet = pool.copy_of(&frame[..frame.len().min(header.tp_snaplen as usize).min(pool.max_len())])?;
            status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
            packet
        };
        self.next = if self.next + 1 == self.slots { 0 } else { self.next + 1 };
        Some(packet)
    }
}

struct PacketPort {
    // The ring is unmapped first, so that the socket holds the last reference.
    ring: Option<Ring>,
    socket: BackgroundDrop<PacketSocket>,
}

impl Port for PacketPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        let room = packets.remaining_capacity();
        packets.extend(std::iter::from_fn(|| self.ring.as_mut()?.take(pool)).take(room));
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let mut sent = Sent::default();
        while !queue.is_empty() {
            let frames = queue.iter().take(BATCH).map(|packet| [IoSlice::new(packet)]);
            let outcome = self.socket.send(&frames.collect::<ArrayVec<_, BATCH>>());
            if sent.record_batch(outcome, pool, queue).is_break() {
                break;
            }
        }
        sent
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.ring.iter().map(|_| self.socket.0.as_fd()).collect()
    }

    fn take_missed(&mut self) -> u64 {
        self.socket.take_kernel_drops()
    }

    fn clear_error(&mut self) {
        self.socket.discard_error();
    }
}

pub const BACKEND: Backend = Backend {
    name: "packet",
    attachment: Attachment::Interface,
    xdp: None,
    open: |port| port.existing_link().and_then(|link| open_port(port, link, "as configured")),
};

/// `why` says, for the log, why this back end was chosen.
pub(crate) fn open_port(port: &OpenRequest<'_>, link: Link, why: &str) -> anyhow::Result<Opened> {
    let label = port.label();
    let ends = open(link.index, port.patterns, port.frame_mtu, port.workers).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!("{label}: opening it needs CAP_NET_RAW; {}", privileges_mend()),
        _ => anyhow!("{label}: cannot open it with AF_PACKET: {error}"),
    })?;
    info!(port = port.name, "{label}: AF_PACKET, {why}");
    Ok(Opened { ring_mtu: Some(port.frame_mtu), ..Opened::new(ends, BACKEND.name, link) })
}
