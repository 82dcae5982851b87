//! Rings by which each worker hands packets to every other.

use rtrb::{Consumer, Producer, PushError, RingBuffer};
use waybill_linux::Packets;
use waybill_linux::frames::Packet;
use waybill_linux::wake::Waker;
use waybill_wire::BATCH;

use super::per_worker::PerWorker;

/// The packets that one worker can have waiting for one other.
pub fn ring_len(workers: usize) -> usize {
    (2048 / workers).max(128)
}

/// One worker's ends of the rings.
#[derive(Default)]
pub struct Handover {
    /// To each worker, and none to itself.
    outgoing: Vec<Option<Producer<Packet>>>,
    incoming: Vec<Consumer<Packet>>,
    /// The incoming ring to read next.
    cursor: usize,
    /// One bit for each worker that has been handed packets since it was last woken.
    to_wake: u64,
}

impl Handover {
    pub fn mesh(workers: usize) -> PerWorker<Self> {
        let mut mesh: Vec<_> = (0..workers).map(|_| Self::default()).collect();
        for from in 0..workers {
            for to in 0..workers {
                let (producer, consumer) = (from != to).then(|| RingBuffer::new(ring_len(workers))).unzip();
                mesh[from].outgoing.push(producer);
                mesh[to].incoming.extend(consumer);
            }
        }
        mesh.into_iter().collect()
    }

    /// The most packets that one worker can have in the rings.
    pub fn capacity(workers: usize) -> usize {
        (workers - 1) * ring_len(workers)
    }

    /// The packet comes back if there is no room. Call [`Self::wake`] after the batch.
    #[inline]
    pub fn send(&mut self, worker: usize, packet: Packet) -> Result<(), Packet> {
        let Some(Some(ring)) = self.outgoing.get_mut(worker) else { return Err(packet) };
        self.to_wake |= 1 << worker;
        ring.push(packet).map_err(|PushError::Full(packet)| packet)
    }

    #[inline]
    pub fn wake(&mut self, wakers: &[Waker]) {
        let to_wake = std::mem::take(&mut self.to_wake);
        let woken = wakers.iter().enumerate().filter(|(worker, _)| to_wake >> worker & 1 == 1);
        woken.for_each(|(_, waker)| waker.wake_if_asleep());
    }

    /// Takes a batch from the next ring, and says whether this round has more rings.
    #[inline]
    pub fn receive(&mut self, packets: &mut Packets) -> bool {
        let Some(ring) = self.incoming.get_mut(self.cursor) else { return false };
        let room = packets.remaining_capacity();
        packets.extend(std::iter::from_fn(|| ring.pop().ok()).take(room));
        self.cursor = (self.cursor + 1) % self.incoming.len();
        self.cursor > 0
    }

    /// Whether some other worker has no room for a further batch.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.outgoing.iter().flatten().any(|ring| ring.slots() < BATCH)
    }

    pub fn has_waiting(&self) -> bool {
        self.incoming.iter().any(|ring| !ring.is_empty())
    }
}
