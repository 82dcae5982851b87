//! AF_XDP ports: one socket for each receive queue, and a program that sends our frames to them.

mod program;
mod ring;
mod socket;

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::{fmt, io};

use anyhow::anyhow;
use tracing::info;
use waybill_wire::ethernet;
use waybill_wire::pattern::Pattern;

use self::program::{Program, ProgramLink};
use self::socket::XdpSocket;
use super::frames::{Arena, Packet, Pool, XDP_HEADROOM};
use super::netlink::Link;
use super::packet_socket::PacketSocket;
use super::{Packets, Port, PortEnds, Sent, sys};
use crate::backend::{Attachment, Backend, OpenRequest, Opened, privileges_mend};
use crate::busy_retry;
use crate::packet_socket;

/// The receive slots of a port, shared among its queues.
const RECEIVE_SLOTS: u32 = 2048;
const MIN_RECEIVE_SLOTS: u32 = 256;
const TRANSMIT_SLOTS: u32 = 512;
/// A UMEM's frames are no longer than a page.
pub const MAX_MTU: usize = 4096 - XDP_HEADROOM - ethernet::HEADER_LEN;

/// Why a port cannot have AF_XDP.
#[derive(Debug)]
pub enum Unavailable {
    NoPrivilege,
    MemlockLimit,
    MtuTooLarge,
    OtherProgram(u32),
    QueueBusy(u32),
    Failed(&'static str, io::Error),
}

impl fmt::Display for Unavailable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPrivilege => {
                write!(formatter, "it needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW outside any user namespace")
            }
            Self::MemlockLimit => write!(formatter, "its buffers exceed `ulimit -l`, and CAP_IPC_LOCK is missing"),
            Self::MtuTooLarge => write!(formatter, "its MTU is too large for XDP"),
            Self::OtherProgram(id) => {
                write!(formatter, "XDP program {id} is already attached (see `bpftool prog show id {id}`)")
            }
            Self::QueueBusy(queue) => write!(formatter, "another AF_XDP socket holds queue {queue}"),
            Self::Failed(step, error) => write!(formatter, "{step} failed: {error}"),
        }
    }
}

impl Unavailable {
    fn during(step: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Self::NoPrivilege,
            Some(libc::ERANGE) => Self::MtuTooLarge,
            _ => Self::Failed(step, error),
        }
    }
}

/// How many frames a port on this interface may hold at once.
pub fn frames_needed(link: &Link, workers: usize) -> usize {
    let queues = receive_queues(link);
    (queues * receive_slots(queues) + queues.min(workers as u32) * TRANSMIT_SLOTS) as usize
}

fn receive_slots(queues: u32) -> u32 {
    (RECEIVE_SLOTS / queues.next_power_of_two()).max(MIN_RECEIVE_SLOTS)
}

/// The receive queues in use, as `ethtool -l` shows them. A driver that does not say has one.
fn receive_queues(link: &Link) -> u32 {
    const GET_CHANNELS: u32 = 0x3c;
    // `struct ethtool_channels`: the command, four maxima, then the receive, transmit, other and combined counts.
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = sys::interface_request(&link.name);
    request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
    if let Ok(socket) = sys::socket(libc::AF_INET, libc::SOCK_DGRAM) {
        // SAFETY: for this command the kernel writes those nine words, or nothing if it fails.
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    }
    (channels[5] + channels[8]).max(1)
}

/// Opens an end for each worker. Also returns a description of the XDP mode, for the log.
/// `reserve` takes the number of frames that the port may hold, and returns an arena for the link's MTU.
pub fn open(
    link: &Link,
    patterns: &[Pattern],
    reserve: impl FnOnce(usize) -> io::Result<Arc<Arena>>,
    workers: usize,
) -> Result<(PortEnds, String), Unavailable> {
    let queues = receive_queues(link);
    let program = Program::load(queues, patterns).map_err(Unavailable::during("loading its program"))?;
    if link.mtu > MAX_MTU {
        return Err(Unavailable::MtuTooLarge);
    }
    if let Some(id) = link.xdp_program {
        return Err(Unavailable::OtherProgram(id));
    }
    let mut sockets: Vec<Vec<XdpSocket>> = std::iter::repeat_with(Vec::new).take(workers).collect();
    let arena = reserve(frames_needed(link, workers)).map_err(Unavailable::during("mapping memory for packets"))?;
    for queue in 0..queues {
        let socket = XdpSocket::bind(link.index, queue, &arena, receive_slots(queues), TRANSMIT_SLOTS)?;
        program.register_socket(queue, socket.as_fd()).map_err(Unavailable::during("registering a socket"))?;
        sockets[queue as usize % workers].push(socket);
    }
    let attachment = Arc::new(program.attach(link.index).map_err(Unavailable::during("attaching its program"))?);
    let mode = format!(
        "{} XDP, {}, {queues} queue{}",
        if attachment.is_native { "native" } else { "generic" },
        if sockets[0][0].is_zero_copy() { "zero-copy" } else { "copy mode" },
        if queues == 1 { "" } else { "s" },
    );
    let end = |sockets: Vec<XdpSocket>| -> Result<Box<dyn Port + Send>, Unavailable> {
        // A queue takes only one socket, so with more workers than queues the rest send by AF_PACKET.
        if sockets.is_empty() {
            return Ok(Box::new(
                PacketSocket::sender(link.index).map_err(Unavailable::during("opening a socket to send by"))?,
            ));
        }
        Ok(Box::new(XdpPort { _attachment: Arc::clone(&attachment), sockets }))
    };
    Ok((sockets.into_iter().map(end).collect::<Result<_, _>>()?, mode))
}

struct XdpPort {
    _attachment: Arc<ProgramLink>,
    /// The queues that this worker serves. It sends on the first.
    sockets: Vec<XdpSocket>,
}

impl Port for XdpPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        // Each queue has its share of the batch, so that a busy one cannot starve the rest.
        let share = (packets.remaining_capacity() / self.sockets.len()).max(1);
        self.sockets.iter_mut().for_each(|socket| socket.receive(pool, packets, share));
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        self.sockets[0].transmit(pool, queue)
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.sockets.iter().map(AsFd::as_fd).collect()
    }

    fn has_unfinished_work(&self) -> bool {
        self.sockets.iter().any(XdpSocket::has_unfinished_work)
    }

    fn take_missed(&mut self) -> u64 {
        self.sockets.iter_mut().map(XdpSocket::take_missed).sum()
    }
}

pub const BACKEND: Backend = Backend { name: "xdp", open: open_or_fail, ..AUTO };

/// AF_XDP if it is available, and otherwise AF_PACKET.
pub const AUTO: Backend =
    Backend { name: "auto", attachment: Attachment::Interface, uses_xdp: true, open: open_or_fall_back };

fn open_or_fail(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let link = wait_for_detach(port)?;
    open_port(port, &link, "as configured").map_err(|unavailable| {
        let hint = match unavailable {
            Unavailable::NoPrivilege | Unavailable::MemlockLimit => privileges_mend(),
            _ => "use backend = \"auto\" or \"packet\"".into(),
        };
        anyhow!("{}: AF_XDP is not available: {unavailable}; {hint}", port.label())
    })
}

fn open_or_fall_back(port: &mut OpenRequest<'_>) -> anyhow::Result<Opened> {
    let link = wait_for_detach(port)?;
    open_port(port, &link, "the default where permitted").or_else(|unavailable| {
        packet_socket::open_port(port, link, &format!("since AF_XDP is not available: {unavailable}"))
    })
}

/// Returns the link, after waiting briefly for the kernel to detach the XDP program of a daemon that just ended.
fn wait_for_detach(port: &mut OpenRequest<'_>) -> anyhow::Result<Link> {
    busy_retry::retry_while(|| port.existing_link(), |link| link.as_ref().is_ok_and(|link| link.xdp_program.is_some()))
}

fn open_port(port: &mut OpenRequest<'_>, link: &Link, why: &str) -> Result<Opened, Unavailable> {
    let mut frames = None;
    let reserve = |count| Ok(Arc::clone(&frames.insert((port.reserve)(link.mtu, count)?).arena));
    let (ends, mode) = open(link, port.patterns, reserve, port.workers)?;
    info!(port = port.name, "{}: AF_XDP ({mode}), {why}", port.label());
    let ring_mtu = frames.as_ref().map(|frames| frames.arena.mtu());
    Ok(Opened { ring_mtu, frames, ..Opened::new(ends, BACKEND.name, link.clone()) })
}
