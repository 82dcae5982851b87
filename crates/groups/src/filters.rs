//! The source's side: the filters that one destination has requested of a guest, and the queues for their rate limits.

use std::collections::VecDeque;
use std::time::Duration;

use waybill_wire::bucket::Bucket;
use waybill_wire::police::{Filter, FlowTuple};
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use crate::intervals::{LEASE, REFRESH, TICK};

/// The burst allowance, which lets a worker that wakes late catch up.
const BURST: Duration = Duration::from_millis(50);
const QUEUE_TIME: Duration = Duration::from_millis(50);
const QUEUE_BYTES: std::ops::RangeInclusive<usize> = 24 << 10..=1 << 20;
/// No destination uses this serial, so any destination replies to it with an action message.
const UNCONFIRMED: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FilterMatch {
    Unfiltered,
    LimitQueue(u8),
    Blocked,
}

pub struct LimitQueue {
    number: u16,
    bucket: Bucket,
    queue: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl LimitQueue {
    /// Whether a packet may go now.
    #[inline]
    pub fn admits(&self, len: usize, now: UnixTime) -> bool {
        self.queue.is_empty() && self.bucket.take(now, len)
    }

    /// Returns whether there was room.
    pub fn enqueue(&mut self, packet: &[u8]) -> bool {
        let has_room =
            self.bytes < self.bucket.rate().bytes_in(QUEUE_TIME).clamp(*QUEUE_BYTES.start(), *QUEUE_BYTES.end());
        if has_room {
            self.bytes += packet.len();
            self.queue.push_back(packet.into());
        }
        has_room
    }

    pub fn release(&mut self, now: UnixTime) -> Option<Vec<u8>> {
        self.bucket
            .take(now, self.queue.front()?.len())
            .then(|| self.queue.pop_front())?
            .inspect(|it| self.bytes -= it.len())
    }

    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        (!self.queue.is_empty()).then(|| self.bucket.wait(now))
    }
}

#[derive(Default)]
pub struct Filters {
    pub list: Vec<Filter>,
    pub queues: Vec<LimitQueue>,
    pub serial: u64,
    /// The timestamp of the latest action message, and when it arrived.
    last_action_message: (UnixTime, UnixTime),
    announced: UnixTime,
}

impl Filters {
    pub fn filter_match(&self, point: FlowTuple) -> FilterMatch {
        match self.list.iter().find(|filter| filter.scope.contains(point)).map(|filter| filter.limit) {
            None => FilterMatch::Unfiltered,
            Some(None) => FilterMatch::Blocked,
            Some(Some((number, _))) => self
                .queues
                .iter()
                .position(|limit_queue| limit_queue.number == number)
                .map_or(FilterMatch::Unfiltered, |at| FilterMatch::LimitQueue(at as u8)),
        }
    }

    /// Blocks sending until the destination confirms the guest's group, or its record of an earlier group has expired.
    pub const fn await_confirmation(&mut self, now: UnixTime) {
        (self.serial, self.last_action_message.1) = (UNCONFIRMED, now);
    }

    pub const fn is_unconfirmed(&self) -> bool {
        self.serial == UNCONFIRMED
    }

    pub const fn is_fresh(&self) -> bool {
        self.announced.0 == 0 && self.serial == 0
    }

    /// Whether a source message is due. While a reply is outstanding, one is due at every tick.
    pub fn must_announce(&self, now: UnixTime) -> bool {
        let awaits_reply =
            self.is_unconfirmed() || (self.serial != 0 && now.distance(self.last_action_message.1) > REFRESH + TICK);
        now.distance(self.announced) >= if awaits_reply { TICK / 2 } else { REFRESH }
    }

    pub const fn record_announcement(&mut self, now: UnixTime) {
        self.announced = now;
    }

    pub fn has_expired(&self, now: UnixTime) -> bool {
        self.serial != 0 && now.distance(self.last_action_message.1) > LEASE
    }

    /// Whether a message is newer than the last. After a lease any is accepted, as the peer's clock may have been set
    /// back.
    pub fn is_newer(&self, time: UnixTime, now: UnixTime) -> bool {
        time > self.last_action_message.0 || now.distance(self.last_action_message.1) > LEASE
    }

    pub const fn record_action_message(&mut self, time: UnixTime, now: UnixTime) {
        self.last_action_message = (time, now);
    }

    /// Installs a new list. If more than the rates changed, returns the queued packets, to be evaluated again.
    pub fn replace(&mut self, serial: u64, list: Vec<Filter>) -> Option<Vec<Vec<u8>>> {
        let shape = |filter: &Filter| (filter.scope, filter.limit.map(|(number, _)| number));
        let is_same = !self.is_unconfirmed() && self.list.iter().map(shape).eq(list.iter().map(shape));
        let limits: Vec<(u16, Rate)> = list.iter().filter_map(|filter| filter.limit).collect();
        let mut waiting = Vec::new();
        for limit_queue in self.queues.iter_mut().filter(|_| !is_same) {
            waiting.extend(limit_queue.queue.drain(..));
            limit_queue.bytes = 0;
        }
        self.queues.retain(|limit_queue| limits.iter().any(|(number, _)| *number == limit_queue.number));
        for (number, rate) in limits {
            match self.queues.iter().find(|limit_queue| limit_queue.number == number) {
                Some(limit_queue) => limit_queue.bucket.set_rate(rate),
                None => self.queues.push(LimitQueue {
                    number,
                    bucket: Bucket::new(rate, BURST),
                    queue: VecDeque::new(),
                    bytes: 0,
                }),
            }
        }
        (self.serial, self.list) = (serial, list);
        (!is_same).then_some(waiting)
    }
}
