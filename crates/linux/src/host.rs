//! The local port: the device that connects the host's own IP stack to the gateway.
//!
//! It is a TUN device. Where `/dev/net/tun` is closed, as it is to ordinary users on some systems,
//! a veth pair serves instead. Both give and take packets of up to 64 kB with a virtio header.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use arrayvec::ArrayVec;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use waybill_wire::BATCH;
use waybill_wire::ethernet::{self, Mac};

use super::frames::{Packet, Pool};
use super::namespace::NetNamespace;
use super::netlink::{Netlink, Veth};
use super::packet_socket::PacketSocket;
use super::virtio::{self, OffloadSplitter};
use super::{Packets, Port, PortEnds, Sent, tap};
use crate::busy_retry;

/// The kernel hashes flows to queues, and a worker takes turns among its own. So while a worker is the bottleneck, a
/// bulk flow seldom delays another.
const QUEUES_PER_WORKER: usize = 8;
const MAX_QUEUES: usize = 64;

/// The kind of device that was opened.
pub enum DeviceKind {
    Tun { has_udp_offload: bool },
    Veth { tun_error: io::Error },
}

impl DeviceKind {
    pub const fn name(&self) -> &'static str {
        match self {
            Self::Tun { .. } => "tun",
            Self::Veth { .. } => "veth",
        }
    }
}

impl fmt::Display for DeviceKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tun { has_udp_offload: true } => write!(formatter, "TUN, with checksum, TCP and UDP offloads"),
            Self::Tun { has_udp_offload: false } => write!(formatter, "TUN, with checksum and TCP offloads"),
            Self::Veth { tun_error } => {
                write!(formatter, "veth, since {} cannot be opened: {tun_error}", tap::CLONE_DEVICE)
            }
        }
    }
}

/// Opens an end for each worker. If the device has just one queue, only the first end receives.
pub fn open(name: &str, mtu: usize, workers: usize) -> io::Result<(PortEnds, DeviceKind)> {
    let (device, readers, kind) = match tap::open_clone_device() {
        Ok(file) => open_tun(file, name, workers * (MAX_QUEUES / workers).clamp(1, QUEUES_PER_WORKER))?,
        Err(tun_error) => match open_veth(name, mtu) {
            Ok(device) => {
                let reader = device.file.try_clone()?;
                (device, vec![reader], DeviceKind::Veth { tun_error })
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(tun_error),
            Err(error) => return Err(error),
        },
    };
    let (spreads_flows, each) = (readers.len() >= workers, readers.len().div_ceil(workers));
    let (mut readers, joins_udp) = (readers.into_iter(), matches!(kind, DeviceKind::Tun { has_udp_offload: true }));
    let end = |_| -> io::Result<Box<dyn Port + Send>> {
        Ok(Box::new(HostPort {
            device: device.try_clone()?,
            queues: readers.by_ref().take(each).collect(),
            next_queue: 0,
            splitter: OffloadSplitter::new(device.link_header_len(), usize::MAX),
            spreads_flows,
            joins_udp,
            is_gone: false,
        }))
    };
    Ok(((0..workers).map(end).collect::<io::Result<_>>()?, kind))
}

struct Device {
    /// For writing.
    file: File,
    /// For a veth: the packet socket that `file` duplicates, and the MAC address of the host's end.
    veth: Option<(PacketSocket, Mac)>,
}

impl Device {
    fn try_clone(&self) -> io::Result<Self> {
        let veth = self.veth.as_ref().map(|(socket, mac)| io::Result::Ok((PacketSocket(socket.0.try_clone()?), *mac)));
        Ok(Self { file: self.file.try_clone()?, veth: veth.transpose()? })
    }

    const fn link_header_len(&self) -> usize {
        if self.veth.is_some() { ethernet::HEADER_LEN } else { 0 }
    }
}

/// Also gives the files to read.
fn open_tun(file: File, name: &str, queues: usize) -> io::Result<(Device, Vec<File>, DeviceKind)> {
    let readers = tap::attach_queues(&file, name, libc::IFF_TUN | libc::IFF_VNET_HDR, queues)?;
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    // UDP segmentation came with Linux 6.2.
    let has_udp_offload = tap::set_offloads(&file, tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).is_ok();
    if !has_udp_offload {
        tap::set_offloads(&file, tcp)?;
    }
    Ok((Device { file, veth: None }, readers, DeviceKind::Tun { has_udp_offload }))
}

/// Our end is in a namespace that only its socket keeps alive, so the pair goes when the process does.
fn open_veth(name: &str, mtu: usize) -> io::Result<Device> {
    let hidden = NetNamespace::create()?;
    let mut netlink = Netlink::open()?;
    busy_retry::retry_while(|| netlink.link(name), |link| matches!(link, Ok(Some(_))))?;
    netlink.add_veth(&Veth { name, peer_name: name, peer_namespace: &hidden, mtu, queues: 1 })?;
    let host_end = netlink.existing_link(name)?;
    netlink.turn_off_arp(host_end.index)?;
    let socket = hidden.run(|| {
        let mut netlink = Netlink::open()?;
        let our_end = netlink.existing_link(name)?.index;
        // Our end gets the largest MTU, so that only the host's end limits packets. A reload may raise that one.
        netlink.set_mtu(our_end, u16::MAX.into())?;
        netlink.bring_up_quietly(our_end)?;
        PacketSocket::with_offloads(our_end)
    })??;
    Ok(Device { file: socket.0.try_clone()?.into(), veth: Some((socket, host_end.mac)) })
}

struct HostPort {
    device: Device,
    queues: ArrayVec<File, QUEUES_PER_WORKER>,
    next_queue: usize,
    splitter: OffloadSplitter,
    spreads_flows: bool,
    joins_udp: bool,
    is_gone: bool,
}

impl HostPort {
    /// Takes what is left of the packet that was read last, and says whether there is room for another.
    fn take_pieces(&mut self, pool: &mut Pool, packets: &mut Packets) -> bool {
        // A packet whose pieces stay in one batch can also leave in one piece.
        if !packets.is_empty() && self.splitter.unstarted_pieces().unwrap_or(0) > packets.remaining_capacity() {
            return false;
        }
        while !packets.is_full()
            && let Some(packet) = self.splitter.next_piece(pool)
        {
            packets.push(packet);
        }
        !self.splitter.has_pieces() && !packets.is_full()
    }

    fn ready_queues(&self) -> ArrayVec<bool, QUEUES_PER_WORKER> {
        let mut polled: ArrayVec<_, QUEUES_PER_WORKER> =
            self.queues.iter().map(|file| PollFd::new(file.as_fd(), PollFlags::POLLIN)).collect();
        // After a failure none is ready, and the worker asks again.
        let _ = (!polled.is_empty()).then(|| poll(&mut polled, PollTimeout::ZERO));
        polled.iter().map(|queue| queue.any() == Some(true)).collect()
    }
}

impl Port for HostPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        if !self.take_pieces(pool, packets) || packets.len() > BATCH / 2 {
            return;
        }
        let (ready, first) = (self.ready_queues(), self.next_queue);
        for queue in (first..ready.len()).chain(0..first).filter(|queue| ready[*queue]) {
            self.next_queue = (queue + 1) % ready.len();
            // The reads are bounded too, since a discarded packet does not fill the batch.
            for _ in 0..BATCH {
                let (outcome, before) = (self.splitter.read(&self.queues[queue]), packets.len());
                self.is_gone = tap::is_gone(&outcome);
                if outcome.is_err() {
                    break;
                } else if !self.take_pieces(pool, packets) {
                    return;
                } else if packets.len() - before > packets.remaining_capacity() {
                    // The next packet of this queue would probably not fit.
                    break;
                }
            }
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let mut sent = Sent::default();
        while let Some(first) = queue.front() {
            let header =
                |(_, host): &(_, Mac)| ethernet::header(*host, Mac::local([0; 6]), ethernet::ether_type_of_ip(first));
            let header = self.device.veth.as_ref().map(header);
            let packets = queue.iter().map(|packet| &packet[..]);
            let (count, is_accepted) =
                virtio::write(&self.device.file, header.as_ref().map_or(&[], |it| it), packets, self.joins_udp);
            sent.record_write(count, is_accepted, pool, queue);
        }
        sent
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.queues.iter().map(AsFd::as_fd).collect()
    }

    fn take_missed(&mut self) -> u64 {
        let unread = self.device.veth.as_ref().map_or(0, |(socket, _)| socket.take_kernel_drops());
        unread + std::mem::take(&mut self.splitter.missed)
    }

    fn spreads_flows(&self) -> bool {
        self.spreads_flows
    }

    fn clear_error(&mut self) {
        self.device.veth.iter().for_each(|(socket, _)| socket.discard_error());
    }

    fn is_gone(&self) -> bool {
        self.is_gone
    }
}
