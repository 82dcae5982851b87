//! The port of all the guests: a packet socket on the host's end of each one's veth pair or TAP device.
//!
//! Inside the router, a frame has its guest's number where the router's own MAC address would be.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use waybill_wire::BATCH;
use waybill_wire::ethernet::{self, Mac};

use super::background_drop::BackgroundDrop;
use super::frames::{Packet, Pool};
use super::netlink::InterfaceIndex;
use super::packet_socket::{self, PacketSocket};
use super::virtio::{self, OffloadSplitter};
use super::{Packets, Port, PortEnds, Sent};

pub const MAX_GUESTS: usize = 256;
/// The most pieces that one GSO packet may split into: twice what 64 kB makes at TCP's default MSS.
const MAX_PIECES: usize = 256;
/// The router's MAC address. It is the same on every host, so a migrated guest's neighbour cache stays valid.
pub const ROUTER_MAC: Mac = Mac([0x02, b'w', b'b', 0, 0xff, 0xff]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GuestId(pub u8);

impl GuestId {
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The worker that handles this guest's packets and tracks its flows.
    #[inline]
    pub const fn owner(self, workers: usize) -> usize {
        if workers == 1 { 0 } else { self.index() % workers }
    }

    #[inline]
    pub const fn mac(self) -> Mac {
        Mac([0x02, b'w', b'b', 0, 0, self.0])
    }
}

pub struct GuestSockets {
    /// One epoll instance for each worker.
    polls: Vec<Epoll>,
    sockets: Vec<ArcSwapOption<BackgroundDrop<File>>>,
}

impl GuestSockets {
    pub fn open(workers: usize) -> io::Result<(Arc<Self>, PortEnds)> {
        let polls = (0..workers).map(|_| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)).collect::<Result<_, _>>()?;
        let sockets = Arc::new(Self { polls, sockets: (0..MAX_GUESTS).map(|_| ArcSwapOption::empty()).collect() });
        let end = |worker| -> Box<dyn Port + Send> {
            Box::new(GuestPort {
                sockets: Arc::clone(&sockets),
                worker,
                splitter: OffloadSplitter::new(ethernet::HEADER_LEN, MAX_PIECES),
                current: GuestId(0),
                ready: VecDeque::new(),
                is_ready: [false; _],
                was_read: [false; _],
                sends_sctp: [false; _],
            })
        };
        let ends = (0..workers).map(end).collect();
        Ok((sockets, ends))
    }

    pub fn plug(&self, guest: GuestId, interface: InterfaceIndex) -> io::Result<()> {
        self.connect(guest, PacketSocket::with_offloads(interface)?.0.into())
    }

    fn connect(&self, guest: GuestId, socket: File) -> io::Result<()> {
        let socket = Arc::new(BackgroundDrop::new(socket));
        self.sockets[guest.index()].store(Some(Arc::clone(&socket)));
        Ok(self.polls[guest.owner(self.polls.len())]
            .add(&**socket, EpollEvent::new(EpollFlags::EPOLLIN, guest.0.into()))?)
    }

    pub fn unplug(&self, guest: GuestId) {
        if let Some(socket) = self.sockets[guest.index()].swap(None) {
            let _ = self.polls[guest.owner(self.polls.len())].delete(&**socket);
        }
    }
}

struct GuestPort {
    sockets: Arc<GuestSockets>,
    worker: usize,
    splitter: OffloadSplitter,
    /// The guest whose packet is being split.
    current: GuestId,
    /// The guests that may have a packet, served round-robin, one packet each.
    ready: VecDeque<GuestId>,
    is_ready: [bool; MAX_GUESTS],
    was_read: [bool; MAX_GUESTS],
    sends_sctp: [bool; MAX_GUESTS],
}

impl GuestPort {
    fn poll(&mut self) {
        let mut events = [EpollEvent::empty(); BATCH];
        let count = self.sockets.polls[self.worker].wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for guest in events[..count].iter().map(|event| GuestId(event.data() as u8)) {
            if !std::mem::replace(&mut self.is_ready[guest.index()], true) {
                self.ready.push_back(guest);
            }
        }
    }

    /// Reads one packet from the guest. A read also clears the error of a link that has gone down.
    fn read_from(&mut self, guest: GuestId) {
        let socket = self.sockets.sockets[guest.index()].load();
        let sends_sctp = &mut self.sends_sctp[guest.index()];
        let is_read = socket.as_deref().is_some_and(|socket| self.splitter.read_frame(socket, sends_sctp).is_ok());
        (self.current, self.is_ready[guest.index()], self.was_read[guest.index()]) = (guest, is_read, true);
        self.ready.extend(is_read.then_some(guest));
    }
}

/// The most reads in one `receive`: enough to fill a batch, and to find every guest's socket empty.
const MAX_READS: usize = BATCH + MAX_GUESTS;

impl Port for GuestPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        self.poll();
        // Reads are counted too, since a guest may send only packets that are refused.
        let mut reads = 0;
        while !packets.is_full() {
            if let Some(mut packet) = self.splitter.next_piece(pool) {
                let header = packet.prepend(ethernet::HEADER_LEN);
                header.copy_from_slice(self.splitter.link_header());
                header[..6].copy_from_slice(&self.current.mac().0);
                packets.push(packet);
            } else if !self.splitter.has_pieces()
                && reads < MAX_READS
                && let Some(guest) = self.ready.pop_front()
            {
                reads += 1;
                self.read_from(guest);
            } else {
                return;
            }
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        let mut sent = Sent::default();
        while let Some(&link) = queue.front().and_then(|frame| frame.first_chunk::<{ ethernet::HEADER_LEN }>()) {
            let (mut header, socket) = (link, self.sockets.sockets[usize::from(link[11])].load());
            header[6..12].copy_from_slice(&ROUTER_MAC.0);
            let packets = queue.iter().map_while(|frame| frame.strip_prefix(&link));
            let (count, is_accepted) =
                socket.as_deref().map_or((1, false), |socket| virtio::write(socket, &header, packets, false));
            sent.record_write(count, is_accepted, pool, queue);
        }
        sent
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.sockets.polls[self.worker].0.as_fd()]
    }

    fn take_missed(&mut self) -> u64 {
        let read = self
            .was_read
            .iter_mut()
            .zip(&self.sockets.sockets)
            .filter_map(|(was, socket)| std::mem::take(was).then_some(socket));
        let unread: u64 = read
            .filter_map(|socket| socket.load().as_deref().map(|socket| packet_socket::take_kernel_drops(&**socket)))
            .sum();
        unread + std::mem::take(&mut self.splitter.missed)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use waybill_wire::flow::{Flow, UDP};
    use waybill_wire::offload::VIRTIO_HEADER_LEN;

    use super::*;
    use crate::frames::Arena;

    /// A virtio header, and a frame that it has cut into datagrams of one byte.
    fn offloaded(pieces: usize) -> Vec<u8> {
        let flow =
            Flow { source: [10, 0, 0, 1].into(), destination: [10, 0, 0, 2].into(), protocol: UDP, ports: [1, 2] };
        let (needs_checksum, is_udp, numbers) = (1, 5, [42, 1, 34, 6].map(u16::to_ne_bytes));
        let headers = [&[needs_checksum, is_udp], numbers.as_flattened(), &[0; ethernet::HEADER_LEN]].concat();
        assert_eq!(headers.len(), VIRTIO_HEADER_LEN + ethernet::HEADER_LEN);
        [headers, flow.udp_packet(&vec![0; pieces]).unwrap()].concat()
    }

    fn wire() -> (UnixDatagram, Box<dyn Port + Send>, Pool, Packets) {
        let ((guest, host), (sockets, mut ends)) = (UnixDatagram::pair().unwrap(), GuestSockets::open(1).unwrap());
        host.set_nonblocking(true).unwrap();
        sockets.connect(GuestId(0), OwnedFd::from(host).into()).unwrap();
        (guest, ends.remove(0), Pool::new(&Arena::new(1500, 1024).unwrap()), Packets::new())
    }

    #[test]
    fn a_guest_that_sends_only_rubbish_cannot_keep_its_worker() {
        let (guest, mut port, mut pool, mut packets) = wire();
        socket2::SockRef::from(&guest).set_send_buffer_size(1 << 20).unwrap();
        guest.set_nonblocking(true).unwrap();
        (0..MAX_READS + 5).for_each(|_| _ = guest.send(&[0]).unwrap());
        for reads in [MAX_READS, 5] {
            port.receive(&mut pool, &mut packets);
            assert_eq!(port.take_missed(), reads as u64);
        }
    }

    #[test]
    fn a_packet_of_too_many_pieces_is_missed() {
        let (guest, mut port, mut pool, mut packets) = wire();
        let outcome = |pieces| {
            guest.send(&offloaded(pieces)).unwrap();
            let batch = |_| {
                port.receive(&mut pool, &mut packets);
                packets.drain(..).map(|packet| pool.release(packet)).count()
            };
            ((0..10).map(batch).sum::<usize>(), port.take_missed())
        };
        assert_eq!([256, 257].map(outcome), [(256, 0), (0, 1)]);
    }
}
