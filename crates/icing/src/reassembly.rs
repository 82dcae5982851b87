//! Puts segmented packets together again, in bounded memory.

use std::time::Duration;

use lru::LruCache;
use waybill_wire::drop::DropReason;
use waybill_wire::path::PathId;
use waybill_wire::pieces::Pieces;
use waybill_wire::port::PortId;
use waybill_wire::segment::Segment;
use waybill_wire::time::UnixTime;

pub const MAX_SEGMENTS: usize = 64;
const MAX_PACKETS: usize = 256;
pub const TIMEOUT: Duration = Duration::from_secs(1);

struct Partial {
    pieces: Pieces,
    since: UnixTime,
    ingress: PortId,
}

/// Incomplete packets. The oldest is evicted first.
pub struct Reassembly {
    partial: LruCache<(PathId, u32), Partial>,
    pub max_len: usize,
}

impl Reassembly {
    pub fn new(max_len: usize) -> Self {
        Self { partial: LruCache::unbounded(), max_len }
    }

    pub fn is_waiting(&self) -> bool {
        !self.partial.is_empty()
    }

    /// Returns the packet and its number of segments, once it is complete. A refused segment changes nothing.
    pub fn add(
        &mut self,
        path: PathId,
        Segment { id, offset, total_len, bytes }: Segment<'_>,
        ingress: PortId,
        now: UnixTime,
    ) -> Result<Option<(Vec<u8>, usize)>, DropReason> {
        let (key, total_len) = ((path, id), usize::from(total_len));
        if total_len > self.max_len {
            return Err(DropReason::TooBig);
        }
        if !self.partial.contains(&key) {
            self.partial.put(key, Partial { pieces: Pieces::new(MAX_SEGMENTS), since: now, ingress });
        }
        let whole =
            self.partial.peek_mut(&key).and_then(|it| it.pieces.add(offset.into(), bytes, Some(total_len)).ok());
        Ok(whole.ok_or(DropReason::BadSegment)?.and_then(|whole| Some((whole, self.partial.pop(&key)?.pieces.count()))))
    }

    /// Drops the oldest packet if it has timed out or the table is over its limit, and returns its ingress port and its
    /// number of segments. Call it after each [`Self::add`].
    pub fn give_up(&mut self, now: UnixTime) -> Option<(PortId, usize)> {
        let (_, oldest) = self.partial.peek_lru()?;
        (self.partial.len() > MAX_PACKETS || now.distance(oldest.since) >= TIMEOUT).then_some(())?;
        self.partial.pop_lru().map(|(_, lost)| (lost.ingress, lost.pieces.count()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NOW: UnixTime = UnixTime::from_seconds(1);

    proptest! {
        #![proptest_config(waybill_testing::seeded(128))]

        #[test]
        fn pieces_in_any_order_make_the_packet(packet in prop::collection::vec(any::<u8>(), 1..1500), piece_len in 24..900usize, seed: u64) {
            let (mut reassembly, mut segments) = (Reassembly::new(1500), Segment::split(7, &packet, piece_len).collect::<Vec<_>>());
            fastrand::Rng::with_seed(seed).shuffle(&mut segments);
            let mut add = |segment: &Segment<'_>| {
                let payload = [&segment.header()[..], segment.bytes].concat();
                reassembly.add(PathId([0; 16]), Segment::parse(&payload).unwrap(), PortId::LOCAL, NOW)
            };
            for segment in &segments[1..] {
                prop_assert_eq!([add(segment), add(segment)], [Ok(None), Err(DropReason::BadSegment)]);
            }
            prop_assert_eq!(add(&segments[0]), Ok(Some((packet.clone(), segments.len()))));
        }

        #[test]
        fn every_segment_of_any_stream_is_accounted_for_in_bounded_memory(seed: u64) {
            let (mut reassembly, mut random, mut settled) = (Reassembly::new(1500), fastrand::Rng::with_seed(seed), 0);
            for _ in 0..3000 {
                let (id, total_len) = (random.choice([0, 1, random.clone().u32(..)]).unwrap(), random.choice([2, 200, 1501]).unwrap());
                let segment = Segment { id, offset: random.u16(..total_len), total_len, bytes: &[0] };
                let outcome = reassembly.add(PathId([0; 16]), segment, PortId::LOCAL, NOW);
                settled += outcome.map_or(1, |whole| whole.map_or(0, |(_, count)| count));
                settled += reassembly.give_up(NOW).map_or(0, |(_, count)| count);
                prop_assert!(reassembly.partial.len() <= MAX_PACKETS);
            }
            settled += std::iter::from_fn(|| reassembly.give_up(NOW + TIMEOUT)).map(|(_, count)| count).sum::<usize>();
            prop_assert_eq!(settled, 3000);
        }
    }
}
