//! Puts sprayed packets back in order. It drops none: a gap is skipped after a timeout, and a late packet goes at once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use waybill_wire::path::RealmId;
use waybill_wire::spray::Tag;
use waybill_wire::time::UnixTime;

/// The most by which paths may differ in delay, and the longest that a loss holds up the rest.
pub const TIMEOUT: Duration = Duration::from_millis(50);
pub const MAX_HELD: usize = 1024;
const MAX_STREAMS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

type StreamId = (RealmId, u32);

struct Stream<T> {
    /// The next number expected, extended to 64 bits so that it does not wrap.
    next: u64,
    held: BTreeMap<u64, (UnixTime, T)>,
}

pub struct ReorderWindow<T> {
    streams: LruCache<StreamId, Stream<T>>,
    /// All held packets, the oldest first.
    arrivals: BTreeSet<(UnixTime, StreamId, u64)>,
    pub ready: VecDeque<T>,
}

impl<T> Default for ReorderWindow<T> {
    fn default() -> Self {
        Self { streams: LruCache::sparse(MAX_STREAMS), arrivals: BTreeSet::new(), ready: VecDeque::new() }
    }
}

impl<T> ReorderWindow<T> {
    pub fn add(&mut self, sender: RealmId, Tag { stream, number }: Tag, item: T, now: UnixTime) {
        let id = (sender, stream);
        if !self.streams.contains(&id) {
            if let Some(&idlest) =
                self.streams.peek_lru().map(|it| it.0).filter(|_| self.streams.len() == MAX_STREAMS.get())
            {
                self.release(idlest, u64::MAX);
            }
            // A stream starts at 0, and its first packets too may overtake each other.
            let next = if number as usize <= MAX_HELD { 0 } else { number.into() };
            self.streams.put(id, Stream { next, held: BTreeMap::new() });
        }
        let Some(stream) = self.streams.get_mut(&id) else { return };
        let ahead = u64::try_from(number.wrapping_sub(stream.next as u32) as i32).ok();
        match ahead.map(|ahead| stream.next + ahead).filter(|number| !stream.held.contains_key(number)) {
            None => self.ready.push_back(item),
            Some(number) if number == stream.next => {
                stream.next += 1;
                self.ready.push_back(item);
                self.release(id, 0);
            }
            Some(number) => {
                stream.held.insert(number, (now, item));
                self.arrivals.insert((now, id, number));
            }
        }
        self.expire(now);
    }

    /// Releases all packets up to this number, and those that then follow with no gap.
    fn release(&mut self, id: StreamId, up_to: u64) {
        let Some(stream) = self.streams.peek_mut(&id) else { return };
        while let Some(first) = stream.held.first_entry().filter(|first| *first.key() <= up_to.max(stream.next)) {
            let (number, (since, item)) = first.remove_entry();
            self.arrivals.remove(&(since, id, number));
            self.ready.push_back(item);
            stream.next = number + 1;
        }
    }

    pub fn expire(&mut self, now: UnixTime) {
        while let Some(&(since, id, number)) = self.arrivals.first()
            && (now.distance(since) >= TIMEOUT || self.arrivals.len() > MAX_HELD)
        {
            self.release(id, number);
        }
    }

    pub fn count(&self) -> usize {
        self.arrivals.len() + self.ready.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SENDER: RealmId = RealmId([1; 32]);

    proptest! {
        #![proptest_config(waybill_testing::seeded(200))]

        #[test]
        fn packets_that_are_delayed_a_little_or_lost_leave_in_order(
            first in prop_oneof![Just(u32::MAX - 20), any::<u32>()],
            delays in proptest::collection::vec(proptest::option::weighted(0.9, 0..45_u64), 1..200),
        ) {
            let delayed = delays.iter().zip(1_u32..).filter_map(|(delay, at)| Some((u64::from(at) + (*delay)?, at)));
            let mut arrivals: Vec<_> = [(0, 0)].into_iter().chain(delayed).collect();
            let sent: Vec<_> = arrivals.iter().map(|(_, at)| *at).collect();
            arrivals.sort_unstable();
            let mut resequencer = ReorderWindow::default();
            for (millis, at) in arrivals {
                resequencer.add(SENDER, Tag { stream: 7, number: first.wrapping_add(at) }, at, UnixTime(millis * 1_000_000));
            }
            resequencer.expire(UnixTime::from_seconds(1));
            prop_assert_eq!(Vec::from(resequencer.ready), sent);
        }
    }

    #[test]
    fn the_first_packets_of_a_stream_are_put_in_order_too() {
        let mut resequencer = ReorderWindow::default();
        [2, 0, 1]
            .into_iter()
            .for_each(|number| resequencer.add(SENDER, Tag { stream: 7, number }, number, UnixTime(0)));
        assert_eq!(resequencer.ready, [0, 1, 2]);
    }

    #[test]
    fn no_sender_can_have_more_held_than_the_bound_or_have_any_lost() {
        let (mut resequencer, mut random) = (ReorderWindow::default(), fastrand::Rng::with_seed(1));
        for at in 0..20_000 {
            resequencer.add(
                SENDER,
                Tag { stream: random.u32(..1500), number: random.u32(..9) << 29 },
                at,
                UnixTime(at),
            );
            assert!(resequencer.arrivals.len() <= MAX_HELD);
        }
        assert_eq!(resequencer.streams.len(), 1024);
        resequencer.expire(UnixTime::from_seconds(1));
        assert_eq!(BTreeSet::from_iter(resequencer.ready).len(), 20_000);
    }
}
