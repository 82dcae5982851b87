//! The one queue of a port that has a rate. Every worker adds to it, so that its shares hold across them all.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Packet;
use waybill_wire::bucket::Bucket;
use waybill_wire::path::Vnode;
use waybill_wire::rate::Rate;

use crate::scheduler::{Scheduler, Ticket};

/// A sleeping worker wakes a millisecond or more late, and may then send this much time's worth at once.
const BURST: Duration = Duration::from_millis(10);
const QUEUE_TIME: Duration = Duration::from_millis(50);
const MIN_QUEUE_LEN: usize = 32;

pub struct Queued {
    /// With its Ethernet header.
    pub frame: Packet,
    /// The vnode that is charged when it leaves.
    pub vnode: Option<Vnode>,
    pub ticket: Ticket,
}

pub struct Shaper {
    pub bucket: Bucket,
    /// The worker that sends.
    pub sender: usize,
    queue: Mutex<Scheduler<Queued>>,
}

impl Shaper {
    pub fn new(rate: Rate, sender: usize, max_queue_len: usize) -> Self {
        let queue_len = (rate.bytes_in(QUEUE_TIME) / DEFAULT_MTU).max(MIN_QUEUE_LEN).min(max_queue_len);
        Self { bucket: Bucket::new(rate, BURST), sender, queue: Mutex::new(Scheduler::new(queue_len)) }
    }

    pub fn queue(&self) -> MutexGuard<'_, Scheduler<Queued>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
