//! Tracks every path whose consent has not expired, so that packets cannot be replayed after their path is evicted.
//!
//! No entry is removed before its expiry, so [`Shares`] divides the capacity among the senders.

use super::replay_journal::{Highest, Journal, Record};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashMap;
use waybill_wire::time::{Expiry, UnixTime};

use super::path_key::PathKey;
use super::shares::{ChargedTo, Shares};

/// Expired entries removed for each new path, which spreads out the work and still keeps up.
const PURGES_PER_INSERTION: usize = 8;

/// What is kept of a path that is not cached.
#[derive(Clone, Copy, Debug)]
pub struct EvictedPath {
    pub expiry: Expiry,
    pub highest: Highest,
    pub record: Option<Record>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SeenPath {
    expiry: u64,
    key: PathKey,
    owner: ChargedTo,
    record: Option<Record>,
}

pub struct SeenPaths {
    capacity: usize,
    shares: Shares,
    /// Only the daemon keeps one.
    pub journal: Option<Journal>,
    entries: BinaryHeap<Reverse<SeenPath>>,
    evicted: HashMap<PathKey, EvictedPath>,
}

impl SeenPaths {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            shares: Shares::new(capacity),
            journal: None,
            entries: BinaryHeap::new(),
            evicted: HashMap::new(),
        }
    }

    pub const fn count(&self) -> usize {
        self.shares.used()
    }

    pub const fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
    }

    pub fn has_room_for(&mut self, key: &PathKey, owner: ChargedTo, now: UnixTime) -> bool {
        for _ in 0..PURGES_PER_INSERTION {
            let has_passed = |expiry| Expiry(expiry).has_passed(now);
            let Some(oldest) = self.entries.peek_mut().filter(|oldest| has_passed(oldest.0.expiry)) else { break };
            let Reverse(SeenPath { key, owner, record, .. }) = std::collections::binary_heap::PeekMut::pop(oldest);
            self.shares.give_back(owner);
            self.journal.as_mut().zip(record).into_iter().for_each(|(journal, record)| journal.close(record));
            if self.evicted.get(&key).is_some_and(|record| has_passed(record.expiry.0)) {
                self.evicted.remove(&key);
            }
        }
        let inherited = self.journal.as_mut().map_or(0, |journal| journal.inherited(now));
        self.shares.resize(self.capacity.saturating_sub(inherited));
        self.journal.as_mut().is_none_or(Journal::has_room)
            && (self.evicted.contains_key(key) || self.shares.has_room_for(owner))
    }

    /// Records a path that enters the cache, and gives the highest counters that it has had, and its record.
    pub fn record_insertion(&mut self, key: PathKey, expiry: Expiry, owner: ChargedTo) -> (Highest, Option<Record>) {
        if let Some(evicted) = self.evicted.remove(&key).filter(|evicted| evicted.expiry == expiry) {
            return (evicted.highest, evicted.record);
        }
        let (highest, record) = self.journal.as_mut().map(|journal| journal.open(key, expiry)).unwrap_or_default();
        self.shares.take(owner);
        self.entries.push(Reverse(SeenPath { expiry: expiry.0, key, owner, record }));
        (highest, record)
    }

    /// Records a path that leaves the cache.
    pub fn record_eviction(&mut self, key: PathKey, record: EvictedPath, now: UnixTime) {
        if !record.expiry.has_passed(now) {
            self.evicted.insert(key, record);
        }
    }
}
