//! Counts matches for the signatures that have a `threshold` or a `detection_filter`.

use std::net::IpAddr;
use std::num::NonZeroUsize;

use lru::LruCache;
use waybill_wire::flow::Flow;
use waybill_wire::time::UnixTime;

use crate::rules::limits::Rate;

const MAX_COUNTERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// For each sid and address, the start of the period and the matches in it.
pub struct Rates(LruCache<(u64, IpAddr), (UnixTime, u32)>);

impl Default for Rates {
    fn default() -> Self {
        Self(LruCache::sparse(MAX_COUNTERS))
    }
}

impl Rates {
    /// Counts a match, and returns whether there have been enough.
    pub fn count(&mut self, sid: u64, rate: Rate, flow: Flow, now: UnixTime) -> bool {
        let address = if rate.is_by_source { flow.source } else { flow.destination };
        let (start, count) = self.0.get_or_insert_mut((sid, address), || (now, 0));
        if now.distance(*start) >= rate.period {
            (*start, *count) = (now, 0);
        }
        *count = count.saturating_add(1);
        *count >= rate.count
    }
}
