//! One worker's end of an AF_XDP port.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::program::ProgramLink;
use super::socket::XdpSocket;
use crate::background_drop::BackgroundDrop;
use crate::frames::{Packet, Pool};
use crate::{Packets, Port, Sent};

/// The queues with no recent packet are looked at once in so many turns, while another queue has packets.
const TURNS_BETWEEN_SCANS: u8 = 8;

struct Queues {
    _attachment: Arc<ProgramLink>,
    /// It sends on the first.
    sockets: Vec<XdpSocket>,
}

pub(super) struct XdpPort {
    queues: BackgroundDrop<Queues>,
    /// The sockets that had packets when they were last read, in the order of their next turns.
    busy: VecDeque<usize>,
    /// Where the next scan of all sockets starts.
    next: usize,
    turns_since_scan: u8,
}

impl XdpPort {
    pub fn new(attachment: &Arc<ProgramLink>, sockets: Vec<XdpSocket>) -> Self {
        let busy = VecDeque::with_capacity(sockets.len());
        let queues = BackgroundDrop::new(Queues { _attachment: Arc::clone(attachment), sockets });
        Self { queues, busy, next: 0, turns_since_scan: 0 }
    }
}

impl Port for XdpPort {
    /// A queue may fill the whole batch, since a card gives all ICING to one. Busy queues take turns to go first.
    fn receive(&mut self, pool: &mut Pool, packets: &mut Packets) {
        let sockets = &mut self.queues.sockets;
        self.turns_since_scan = (self.turns_since_scan + 1) % TURNS_BETWEEN_SCANS;
        if self.busy.is_empty() || self.turns_since_scan == 0 {
            self.busy.clear();
            self.busy.extend((self.next..sockets.len()).chain(0..self.next));
            self.next = if self.next + 1 == sockets.len() { 0 } else { self.next + 1 };
        }
        for _ in 0..self.busy.len() {
            let Some(socket) = (!packets.is_full()).then(|| self.busy.pop_front()).flatten() else { return };
            let before = packets.len();
            sockets[socket].receive(pool, packets);
            self.busy.extend((packets.len() > before).then_some(socket));
        }
    }

    fn transmit(&mut self, pool: &mut Pool, queue: &mut VecDeque<Packet>) -> Sent {
        self.queues.sockets[0].transmit(pool, queue)
    }

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.queues.sockets.iter().map(AsFd::as_fd).collect()
    }

    fn has_unfinished_work(&self) -> bool {
        self.queues.sockets.iter().any(XdpSocket::has_unfinished_work)
    }

    fn take_missed(&mut self) -> u64 {
        self.queues.sockets.iter_mut().map(XdpSocket::take_missed).sum()
    }
}
