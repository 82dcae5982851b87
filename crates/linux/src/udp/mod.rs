//! UDP ports. Each datagram is one ICING packet or link frame, which the pipeline sees with an Ethernet header.
//!
//! Ports with the same `listen`, or with none, share a socket. A packet's source address picks its port.

mod address;
mod message;
mod peer;
mod receive;
mod send;
mod socket;
mod steering;
mod sync;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use tokio::sync::Notify;
use waybill_wire::link::SenderHint;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;

pub use self::address::{HostPort, PeerAddress};
pub use self::peer::Peer;
use self::receive::Receiver;
use self::socket::SharedSocket;
pub use self::sync::{SyncFrame, SyncInbox, SyncReceiver, SyncSocket};
use super::frames::{Packet, Pool};
use super::{Packets, Port, PortEnds, Sent};

/// While peers keep a worker busy, strangers get one batch in this many, so that a peer that has moved is still heard.
const STRANGERS_TURN: u32 = 16;

/// One worker's readers of a socket.
struct Receivers {
    own: Receiver,
    /// Only worker 0 has this one.
    strangers: Option<Receiver>,
    turns: u32,
}

struct OpenSocket {
    listen: Option<HostPort>,
    shared: Arc<SharedSocket>,
    /// Each is locked only by its own worker.
    receivers: Vec<Mutex<Receivers>>,
}

/// The UDP sockets that a router has open. Each closes with the last of its ports.
#[derive(Default)]
pub struct Sockets {
    open: Vec<Weak<OpenSocket>>,
    /// Notified when a peer's probed MTU has changed.
    pub mtu_changed: Arc<Notify>,
}

impl Sockets {
    /// Opens one port's ends. With no `listen`, its socket has a port number of the kernel's choice.
    pub(crate) fn open(
        &mut self,
        listen: Option<&HostPort>,
        port: PortId,
        neighbor: &[RealmId],
        workers: usize,
    ) -> io::Result<(PortEnds, Arc<Peer>)> {
        let hints: Vec<_> = neighbor.iter().copied().map(SenderHint::of).collect();
        // Two links to one neighbour need different sockets, since their hellos are alike.
        let has_other_link = |socket: &SharedSocket| {
            socket.members().values().any(|it| it.port != port && it.hints.iter().any(|hint| hints.contains(hint)))
        };
        self.open.retain(|socket| socket.strong_count() > 0);
        let mut same = self.open.iter().filter_map(Weak::upgrade).filter(|it| it.listen.as_ref() == listen);
        let socket = match same.find(|it| listen.is_some() || !has_other_link(&it.shared)) {
            Some(socket) => socket,
            None => OpenSocket::bind(listen, workers).map(Arc::new).inspect(|it| self.open.push(Arc::downgrade(it)))?,
        };
        let peer = Arc::new(Peer::join(Arc::clone(&socket.shared), port, Arc::clone(&self.mtu_changed)));
        peer.set_identities(neighbor);
        let end = |worker| Box::new(UdpPort { socket: Arc::clone(&socket), peer: Arc::clone(&peer), worker }) as _;
        Ok(((0..workers).map(end).collect(), peer))
    }
}

impl OpenSocket {
    fn bind(listen: Option<&HostPort>, workers: usize) -> io::Result<Self> {
        let address: SocketAddr = match listen {
            // An address fails to resolve only if its zone names no interface.
            Some(listen) => listen.resolve().ok().and_then(|mut it| it.pop()).ok_or(io::ErrorKind::AddrNotAvailable)?,
            None => (Ipv6Addr::UNSPECIFIED, 0).into(),
        };
        let receivers = |worker| {
            Mutex::new(Receivers { own: Receiver::new(), strangers: (worker == 0).then(Receiver::new), turns: 0 })
        };
        let shared = Arc::new(SharedSocket::bind(address, workers)?);
        Ok(Self { listen: listen.cloned(), shared, receivers: (0..workers).map(receivers).collect() })
    }
}

struct UdpPort {
    socket: Arc<OpenSocket>,
    peer: Arc<Peer>,
    worker: usize,
}

impl UdpPort {
    fn receivers(&self) -> MutexGuard<'_, Receivers> {
        self.socket.receivers[self.worker].lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Port for UdpPort {
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        let (shared, Receivers { own, strangers, turns }) = (&*self.socket.shared, &mut *self.receivers());
        *turns = turns.wrapping_add(1);
        let mut from_strangers = |pool: &mut Pool, packets: &mut Packets| {
            if let Some(strangers) = strangers.as_mut().filter(|_| packets.is_empty()) {
                strangers.receive((shared, &shared.for_strangers), self.peer.port, pool, packets);
            }
        };
        if turns.is_multiple_of(STRANGERS_TURN) {
            from_strangers(pool, packets);
        }
        if packets.is_empty() {
            own.receive((shared, &shared.for_workers[self.worker]), self.peer.port, pool, packets);
        }
        from_strangers(pool, packets);
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        send::transmit(&self.peer, &self.socket.shared.for_workers[self.worker], pool, queue)
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let shared = &self.socket.shared;
        let strangers = (self.worker == 0).then_some(&shared.for_strangers);
        [&shared.for_workers[self.worker]].into_iter().chain(strangers).map(AsFd::as_fd).collect()
    }

    fn peer(&self) -> Option<&Arc<Peer>> {
        Some(&self.peer)
    }

    fn take_missed(&mut self) -> u64 {
        let (shared, Receivers { own, strangers, .. }) = (&self.socket.shared, &mut *self.receivers());
        own.take_missed(&shared.for_workers[self.worker])
            + strangers.as_mut().map_or(0, |strangers| strangers.take_missed(&shared.for_strangers))
    }
}
