//! A sliding window of the counters that a path has used, to detect replays (ICING §3.5).

use crate::drop::DropReason;

/// How far behind the highest counter another may be and still be told from a replay.
pub const WINDOW: u64 = 1024;
/// One more than the window needs, so that moving on clears only whole words.
const WORDS: u64 = WINDOW / 64 + 1;

#[derive(Clone, Debug, Default)]
pub struct ReplayWindow {
    highest: u64,
    seen: [u64; WORDS as usize],
}

impl ReplayWindow {
    /// A window that refuses every counter up to `highest`, or an empty window for `None`.
    pub fn after(highest: Option<u64>) -> Self {
        let Some(highest) = highest else { return Self::default() };
        let mut seen = [u64::MAX; WORDS as usize];
        seen[(highest / 64 % WORDS) as usize] = u64::MAX >> (63 - highest % 64);
        Self { highest, seen }
    }

    /// `None` if it has accepted nothing.
    pub fn highest(&self) -> Option<u64> {
        (self.highest > 0 || self.seen[0] != 0).then_some(self.highest)
    }

    /// Records the counter of a verified packet.
    #[inline]
    pub fn accept(&mut self, counter: u64) -> Result<(), DropReason> {
        let word = counter / 64;
        if counter > self.highest {
            if word != self.highest / 64 {
                self.clear_up_to(word);
            }
            self.highest = counter;
        } else if self.highest - counter > WINDOW {
            return Err(DropReason::Replay);
        }
        let (seen, bit) = (&mut self.seen[(word % WORDS) as usize], 1 << (counter % 64));
        if *seen & bit != 0 {
            return Err(DropReason::Replay);
        }
        *seen |= bit;
        Ok(())
    }

    #[cold]
    fn clear_up_to(&mut self, word: u64) {
        let entered = (word - self.highest / 64).min(WORDS);
        (0..entered).for_each(|back| self.seen[((word - back) % WORDS) as usize] = 0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn the_window_agrees_with_a_set_of_all_counters(
            start in prop_oneof![Just(0), Just(u64::MAX - 3000), any::<u64>()],
            steps in prop::collection::vec(prop_oneof![-3..70i64, -1100..1100i64, -1026..-1022i64, 0..5000i64], 0..400),
        ) {
            let (mut window, mut seen) = (ReplayWindow::default(), BTreeSet::new());
            for step in steps {
                let counter = seen.last().unwrap_or(&start).saturating_add_signed(step);
                let is_recent = seen.last().is_none_or(|highest: &u64| highest.saturating_sub(counter) <= 1024);
                prop_assert_eq!(window.accept(counter).is_ok(), is_recent && seen.insert(counter));
            }
            let mut successor = ReplayWindow::after(window.highest());
            let probes = seen.last().into_iter().flat_map(|highest| highest.saturating_sub(1100)..=highest.saturating_add(70));
            for counter in probes {
                prop_assert_eq!(successor.accept(counter).is_ok(), Some(&counter) > seen.last());
            }
        }
    }
}
