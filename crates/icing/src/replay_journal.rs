//! Each path's highest counters, in memory that outlasts the process, so that a restart passes no packet again.
//!
//! A record is written before its packet leaves. `docs/spec/store-format.md` has the format.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hashbrown::HashMap;
use waybill_wire::path::PathId;
use waybill_wire::time::{Expiry, NANOS_PER_SECOND, UnixTime};

use super::path_key::PathKey;

/// The start of the files' names. The number is the format's version.
pub const FILE_PREFIX: &str = "waybill-replay-1-";

/// Two for the path ID, one for the expiry and the hop's index, and one each for the packets' and the errors' counter.
pub const RECORD_WORDS: usize = 5;
pub type Words = [AtomicU64; RECORD_WORDS];

/// The highest counter accepted on a path's packets, and on its errors.
pub type Highest = [Option<u64>; 2];

#[derive(Clone, Copy, Debug)]
pub struct Record(&'static Words);

/// Records are told apart by their places, so that a heap of paths can hold them.
impl Ord for Record {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.as_ptr().cmp(&other.0.as_ptr())
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Record {}

impl Record {
    fn open(self, key: PathKey, expiry: Expiry, highest: Highest) {
        encode(key, expiry, highest).iter().zip(self.0).for_each(|(word, place)| place.store(*word, Ordering::Relaxed));
    }

    #[inline]
    pub fn set_packets(self, highest: u64) {
        self.0[3].store(highest.saturating_add(1), Ordering::Relaxed);
    }

    pub fn set_errors(self, highest: u64) {
        self.0[4].store(highest.saturating_add(1), Ordering::Relaxed);
    }
}

/// A counter is stored as one more than it is, so that zero can stand for none.
fn encode(key: PathKey, expiry: Expiry, highest: Highest) -> [u64; RECORD_WORDS] {
    let (id, [packets, errors]) =
        (u128::from_be_bytes(key.id.0), highest.map(|it| it.map_or(0, |it| it.saturating_add(1))));
    [(id >> 64) as u64, id as u64, expiry.0 << 8 | u64::from(key.index), packets, errors]
}

/// Refuses the counters of packets that may have been passed before any record was kept, as before a reboot.
///
/// A sender's counter starts at its clock's time, and no consent lasts a day. So an older counter is not a time at all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Floor(pub u64);

impl Floor {
    #[inline]
    pub const fn refuses(self, counter: u64) -> bool {
        counter < self.0 && self.0 - counter < 24 * 3600 * NANOS_PER_SECOND
    }
}

/// What earlier runs of this router passed, on paths whose consent still holds.
#[derive(Default)]
pub struct History {
    paths: HashMap<(PathKey, u64), Highest>,
    /// The last of their expiries.
    until: u64,
}

impl History {
    pub fn add(&mut self, records: impl Iterator<Item = [u64; RECORD_WORDS]>, now: UnixTime) {
        for [high, low, dated, packets, errors] in records.filter(|it| !Expiry(it[2] >> 8).has_passed(now)) {
            let id = PathId((u128::from(high) << 64 | u128::from(low)).to_be_bytes());
            let highest = self.paths.entry((PathKey { id, index: dated as u8 }, dated >> 8)).or_default();
            for (highest, word) in highest.iter_mut().zip([packets, errors]) {
                *highest = (*highest).max(if word == u64::MAX { Some(word) } else { word.checked_sub(1) });
            }
            self.until = self.until.max(dated >> 8);
        }
    }

    pub fn count(&self) -> usize {
        self.paths.len()
    }

    pub fn records(&self) -> impl Iterator<Item = [u64; RECORD_WORDS]> {
        self.paths.iter().map(|(&(key, expiry), &highest)| encode(key, Expiry(expiry), highest))
    }
}

/// Gives more records, all zero. `None` if there is no memory for them.
pub type Allocator = Box<dyn FnMut() -> Option<&'static [Words]> + Send>;

/// One worker's records.
pub struct Journal {
    history: Arc<History>,
    /// How many workers share the history.
    workers: usize,
    allocate: Allocator,
    free: Vec<Record>,
}

impl Journal {
    pub fn new(history: Arc<History>, workers: usize, allocate: Allocator) -> Self {
        Self { history, workers, allocate, free: Vec::new() }
    }

    /// This worker's part of the history, which takes room in its table so that restarts cannot pile up records.
    pub(crate) fn inherited(&mut self, now: UnixTime) -> usize {
        if self.history.count() > 0 && Expiry(self.history.until).has_passed(now) {
            self.history = Arc::default();
        }
        self.history.count() / self.workers
    }

    pub(crate) fn has_room(&mut self) -> bool {
        if self.free.is_empty() {
            self.free.extend((self.allocate)().into_iter().flatten().rev().map(Record));
        }
        !self.free.is_empty()
    }

    /// Starts a path's record from what earlier runs passed on it. Call [`Self::has_room`] first.
    pub(crate) fn open(&mut self, key: PathKey, expiry: Expiry) -> (Highest, Option<Record>) {
        let highest = self.history.paths.get(&(key, expiry.0)).copied().unwrap_or_default();
        (highest, self.free.pop().inspect(|record| record.open(key, expiry, highest)))
    }

    /// Call it once the path's consent has run out.
    pub(crate) fn close(&mut self, record: Record) {
        self.free.push(record);
    }
}
