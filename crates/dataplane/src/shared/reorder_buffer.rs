//! Where sprayed packets are put back in order. Their paths belong to any worker, so one worker hands them all to the host.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arrayvec::ArrayVec;
use waybill_multipath::resequence::{MAX_HELD, ReorderWindow, TIMEOUT};
use waybill_wire::BATCH;
use waybill_wire::spray::Tag;
use waybill_wire::time::UnixTime;

use crate::items::Delivery;

pub const OWNER: usize = 0;
/// The most packets that wait for a gap to fill, or for the owning worker.
pub const MAX_PACKETS: usize = 2 * MAX_HELD;

#[derive(Default)]
pub struct ReorderBuffer {
    packets: Mutex<ReorderWindow<Delivery>>,
    has_any: AtomicBool,
}

impl ReorderBuffer {
    fn packets(&self) -> MutexGuard<'_, ReorderWindow<Delivery>> {
        self.packets.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says whether the owning worker must be woken. It gives the packet back if that worker has too many waiting.
    pub fn put(&self, tag: Tag, packet: Delivery, now: UnixTime) -> Result<bool, Delivery> {
        let mut packets = self.packets();
        if packets.count() >= MAX_PACKETS {
            return Err(packet);
        }
        let was_idle = packets.ready.is_empty();
        packets.add(packet.sender, tag, packet, now);
        Ok(!self.has_any.swap(true, Ordering::Relaxed) || (was_idle && !packets.ready.is_empty()))
    }

    #[inline]
    pub fn has_work_for(&self, worker: usize) -> bool {
        worker == OWNER && self.has_any.load(Ordering::Relaxed)
    }

    pub fn due_in(&self, worker: usize) -> Option<Duration> {
        self.has_work_for(worker).then_some(TIMEOUT / 10)
    }

    pub fn take(&self, now: UnixTime) -> ArrayVec<Delivery, BATCH> {
        let mut packets = self.packets();
        packets.expire(now);
        let batch = std::iter::from_fn(|| packets.ready.pop_front()).take(BATCH).collect();
        self.has_any.store(packets.count() > 0, Ordering::Relaxed);
        batch
    }
}
