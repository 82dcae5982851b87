//! The local port: the device by which the host's own IP stack meets the gateway.
//!
//! It is a TUN device. Where `/dev/net/tun` is closed, as it is to ordinary users on some systems,
//! a veth pair serves instead. Both give and take packets of up to 64 kB with a virtio header.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use arrayvec::ArrayVec;

use super::frames::{Packet, Pool};
use super::namespace::NetNamespace;
use super::netlink::{Netlink, Veth};
use super::packet_socket::PacketSocket;
use super::{Packets, Port, PortEnds, Sent, linger, sys, tap};
use crate::base::BATCH;
use crate::wire::ethernet::{self, Mac};
use crate::wire::offload::{MAX_MERGED_HEADERS_LEN, Merged, Splitter, VIRTIO_HEADER_LEN, VirtioHeader};

/// Room for the longest packet and its headers, and a byte more, by which a longer one shows.
const READ_LEN: usize = VIRTIO_HEADER_LEN + ethernet::HEADER_LEN + 40 + (1 << 16);
const VETH_RECEIVE_BUFFER: libc::c_int = 4 << 20;

/// What the device is, and why.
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

/// Opens an end for each worker. All send, and the first receives, which keeps each flow in order.
pub fn open(name: &str, mtu: usize, workers: usize) -> io::Result<(PortEnds, DeviceKind)> {
    let (device, kind) = match tap::open_clone_device() {
        Ok(file) => open_tun(file, name)?,
        Err(tun_error) => match open_veth(name, mtu) {
            Ok(device) => (device, DeviceKind::Veth { tun_error }),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(tun_error),
            Err(error) => return Err(error),
        },
    };
    let end = |worker| -> io::Result<Box<dyn Port + Send>> {
        let buffer = vec![0; if worker == 0 { READ_LEN } else { 0 }];
        Ok(Box::new(HostPort { device: device.try_clone()?, buffer, unsplit: None, missed: 0, is_gone: false }))
    };
    Ok(((0..workers).map(end).collect::<io::Result<_>>()?, kind))
}

struct Device {
    file: File,
    /// On a veth: the socket that `file` is, and the address of the host's end.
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

fn open_tun(file: File, name: &str) -> io::Result<(Device, DeviceKind)> {
    tap::attach(&file, name, libc::IFF_TUN | libc::IFF_VNET_HDR)?;
    let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    // UDP segmentation came with Linux 6.2.
    let has_udp_offload = tap::set_offloads(&file, tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6).is_ok();
    if !has_udp_offload {
        tap::set_offloads(&file, tcp)?;
    }
    Ok((Device { file, veth: None }, DeviceKind::Tun { has_udp_offload }))
}

/// Our end is in a namespace that only its socket keeps alive, so the pair goes when the process does.
fn open_veth(name: &str, mtu: usize) -> io::Result<Device> {
    let hidden = NetNamespace::create()?;
    let mut netlink = Netlink::open()?;
    linger::outlast(|| netlink.link(name), |link| matches!(link, Ok(Some(_))))?;
    netlink.add_veth(&Veth { name, peer_name: name, peer_namespace: &hidden, mtu, queues: 1 })?;
    let host_end = netlink.existing_link(name)?;
    netlink.turn_off_arp(host_end.index)?;
    let socket = hidden.run(|| {
        let mut netlink = Netlink::open()?;
        let our_end = netlink.existing_link(name)?.index;
        // So that the host's end alone sets the limit, which a reload may raise.
        netlink.set_mtu(our_end, u16::MAX.into())?;
        netlink.bring_up_quietly(our_end)?;
        let socket = PacketSocket::new()?;
        sys::set_option(&socket.0, libc::SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        sys::set_option(&socket.0, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
        sys::set_option(&socket.0, libc::SOL_SOCKET, libc::SO_RCVBUF, &VETH_RECEIVE_BUFFER)?;
        socket.bind(our_end, libc::ETH_P_ALL as u16)?;
        io::Result::Ok(socket)
    })??;
    Ok(Device { file: socket.0.try_clone()?.into(), veth: Some((socket, host_end.mac)) })
}

struct HostPort {
    device: Device,
    /// Empty at the ends that only send.
    buffer: Vec<u8>,
    /// How far the packet in the buffer has been cut up, and where it ends.
    unsplit: Option<(Splitter, usize)>,
    missed: u64,
    is_gone: bool,
}

impl HostPort {
    const fn packet_start(&self) -> usize {
        VIRTIO_HEADER_LEN + self.device.link_header_len()
    }

    /// Reads one packet into the buffer. `false` means that none was waiting.
    fn read(&mut self) -> bool {
        let outcome = self.device.file.read(&mut self.buffer);
        self.is_gone = tap::is_gone(&outcome);
        let Ok(len) = outcome else { return false };
        let splitter = || {
            let header = VirtioHeader::parse(self.buffer.first_chunk()?, self.device.link_header_len() as u16);
            Splitter::new(header, self.buffer.get(self.packet_start()..len).filter(|_| len < READ_LEN)?).ok()
        };
        self.unsplit = splitter().map(|splitter| (splitter, len));
        self.missed += u64::from(self.unsplit.is_none());
        true
    }

    /// Writes as many of the first packets as can go as one, and says how many they were.
    fn write(&mut self, queue: &VecDeque<Packet>) -> (usize, bool) {
        let merged = Merged::leading(queue.iter().take(BATCH).map(|packet| &packet[..]));
        let mut prefix = ArrayVec::<u8, { VIRTIO_HEADER_LEN + ethernet::HEADER_LEN + MAX_MERGED_HEADERS_LEN }>::new();
        prefix.extend(merged.virtio.emit(self.device.link_header_len() as u16));
        if let Some((_, host)) = self.device.veth {
            prefix.extend(ethernet::header(host, Mac::local([0; 6]), ethernet::ether_type_of_ip(&queue[0])));
        }
        prefix.extend(merged.headers.iter().copied());
        let mut parts = ArrayVec::<_, { BATCH + 1 }>::new();
        parts.push(IoSlice::new(&prefix));
        parts.extend(queue.iter().take(merged.count).map(|packet| IoSlice::new(&packet[merged.headers.len()..])));
        (merged.count, self.device.file.write_vectored(&parts).is_ok())
    }
}

impl Port for HostPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        let start = self.packet_start();
        while !self.buffer.is_empty() && !packets.is_full() {
            let Some((splitter, end)) = &mut self.unsplit else { if self.read() { continue } else { return } };
            match splitter.next_len() {
                Some(len) if len <= pool.max_len() => {
                    let Some(mut packet) = pool.allocate(len) else { return };
                    splitter.write_next(&self.buffer[start..*end], &mut packet);
                    packets.push(packet);
                }
                Some(_) => (self.unsplit, self.missed) = (None, self.missed + 1),
                None => self.unsplit = None,
            }
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let mut sent = Sent::default();
        while !queue.is_empty() {
            let (count, is_accepted) = self.write(queue);
            *if is_accepted { &mut sent.accepted } else { &mut sent.refused } += count;
            queue.drain(..count).for_each(|packet| pool.release(packet));
        }
        sent
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        (!self.buffer.is_empty()).then(|| self.device.file.as_fd()).into_iter().collect()
    }

    fn take_missed(&mut self) -> u64 {
        std::mem::take(&mut self.missed) + self.device.veth.as_ref().map_or(0, |(socket, _)| socket.take_kernel_drops())
    }

    fn clear_error(&mut self) {
        self.device.veth.iter().for_each(|(socket, _)| socket.discard_error());
    }

    fn is_gone(&self) -> bool {
        self.is_gone
    }
}
