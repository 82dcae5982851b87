//! Tracks every path whose consent has not expired, so that packets cannot be replayed after their path is evicted.
//!
//! No entry is removed before its expiry, so [`Shares`] divides the capacity among the senders.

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
    /// The highest counter accepted on its packets, and on its errors.
    pub highest: [Option<u64>; 2],
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SeenPath {
    expiry: u64,
    key: PathKey,
    owner: ChargedTo,
}

pub struct SeenPaths {
    shares: Shares,
    entries: BinaryHeap<Reverse<SeenPath>>,
    evicted: HashMap<PathKey, EvictedPath>,
}

impl SeenPaths {
    pub fn new(capacity: usize) -> Self {
        Self { shares: Shares::new(capacity), entries: BinaryHeap::new(), evicted: HashMap::new() }
    }

    pub const fn count(&self) -> usize {
        self.shares.used()
    }

    pub const fn resize(&mut self, capacity: usize) {
        self.shares.resize(capacity);
    }

    pub fn has_room_for(&mut self, key: &PathKey, owner: ChargedTo, now: UnixTime) -> bool {
        for _ in 0..PURGES_PER_INSERTION {
            let has_passed = |expiry| Expiry(expiry).has_passed(now);
            let Some(oldest) = self.entries.peek_mut().filter(|oldest| has_passed(oldest.0.expiry)) else { break };
            let Reverse(SeenPath { key, owner, .. }) = std::collections::binary_heap::PeekMut::pop(oldest);
            self.shares.give_back(owner);
            if self.evicted.get(&key).is_some_and(|record| has_passed(record.expiry.0)) {
                self.evicted.remove(&key);
            }
        }
        self.evicted.contains_key(key) || self.shares.has_room_for(owner)
    }

    /// Records a path that enters the cache, and gives the highest counters that it had when it left.
    pub fn record_insertion(&mut self, key: PathKey, expiry: Expiry, owner: ChargedTo) -> [Option<u64>; 2] {
        if let Some(record) = self.evicted.remove(&key).filter(|record| record.expiry == expiry) {
            return record.highest;
        }
        self.shares.take(owner);
        self.entries.push(Reverse(SeenPath { expiry: expiry.0, key, owner }));
        [None; 2]
    }

    /// Records a path that leaves the cache.
    pub fn record_eviction(&mut self, key: PathKey, record: EvictedPath, now: UnixTime) {
        if !record.expiry.has_passed(now) {
            self.evicted.insert(key, record);
        }
    }
}
