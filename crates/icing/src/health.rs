//! Whether one of a gateway's paths works, as its probes and errors show.

use std::time::Duration;

use waybill_wire::time::UnixTime;

pub const PROBE_INTERVAL: Duration = Duration::from_millis(100);
/// Failure is counted in unanswered probes, not in time, so a stalled gateway does not blame the path.
const MAX_UNANSWERED: u8 = 5;
/// A path that loses a third of its probes would lose five in a row every minute.
const MAX_UNANSWERED_IF_LOSSY: u8 = 20;
const ANSWERS_TO_RECOVER: u8 = 10;

#[derive(Debug, Default)]
pub struct PathHealth {
    last_probe: UnixTime,
    unanswered: u8,
    last_sealed_probe: UnixTime,
    sealed_unanswered: u8,
    /// How many more answers a dead path needs before it counts as working.
    answers_needed: u8,
    is_lossy: bool,
}

impl PathHealth {
    pub const fn is_dead(&self) -> bool {
        self.answers_needed > 0
    }

    pub const fn set_lossy(&mut self, is_lossy: bool) {
        self.is_lossy = is_lossy;
    }

    const fn max_unanswered(&self) -> u8 {
        if self.is_lossy { MAX_UNANSWERED_IF_LOSSY } else { MAX_UNANSWERED }
    }

    /// Whether all recent probes have gone unanswered.
    pub const fn is_silent(&self) -> bool {
        self.unanswered > self.max_unanswered()
    }

    /// Returns whether a probe is due, and if so records it as sent.
    pub fn probe(&mut self, now: UnixTime) -> bool {
        // Several workers may ask, and timers are not exact.
        let is_due = now.distance(self.last_probe) >= PROBE_INTERVAL * 9 / 10;
        if is_due {
            if self.unanswered >= self.max_unanswered() {
                self.fail();
            }
            (self.last_probe, self.unanswered) = (now, self.unanswered.saturating_add(1));
        }
        is_due
    }

    /// The same for a sealed probe. These are long, and so go half as often.
    pub fn sealed_probe(&mut self, now: UnixTime) -> bool {
        let is_due = now.distance(self.last_sealed_probe) >= PROBE_INTERVAL * 3 / 2;
        if is_due {
            if self.sealed_unanswered >= self.max_unanswered() {
                self.fail();
            }
            (self.last_sealed_probe, self.sealed_unanswered) = (now, self.sealed_unanswered.saturating_add(1));
        }
        is_due
    }

    /// Call it for an answer to a sealed probe, and when those that were sent are no longer expected to get one.
    pub const fn settle_sealed_probes(&mut self) {
        self.sealed_unanswered = 0;
    }

    pub const fn answer(&mut self) {
        (self.unanswered, self.answers_needed) = (0, self.answers_needed.saturating_sub(1));
    }

    pub const fn fail(&mut self) {
        self.answers_needed = ANSWERS_TO_RECOVER;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn random_loss_does_not_kill_a_path_that_is_known_to_be_lossy_and_silence_does() {
        let (mut health, mut now, mut random) =
            (PathHealth::default(), UnixTime::from_seconds(1), fastrand::Rng::with_seed(1));
        health.set_lossy(true);
        let mut is_dead_after = |loss: f64| {
            now = now + PROBE_INTERVAL;
            if health.probe(now) && random.f64() >= loss {
                health.answer();
            }
            health.is_dead()
        };
        assert!((0..36_000).all(|_| !is_dead_after(0.36)));
        assert!((0..21).any(|_| is_dead_after(1.0)));
    }

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn after_any_past_silence_kills_a_path_and_answers_revive_it(past in prop::collection::vec(0..3u8, 0..60)) {
            let (mut health, mut now) = (PathHealth::default(), UnixTime::from_seconds(1));
            let mut round = |event: u8| {
                now = now + PROBE_INTERVAL;
                assert!(health.probe(now) && !health.probe(now));
                match event {
                    0 => health.answer(),
                    1 => health.fail(),
                    _ => {}
                }
                health.is_dead()
            };
            past.into_iter().for_each(|event| _ = round(event));
            prop_assert!([2; 6].map(&mut round)[5]);
            prop_assert_eq!([0; 10].map(&mut round).iter().position(|is_dead| !is_dead), Some(9));
            prop_assert!(![2, 2, 2, 2, 0, 2].map(&mut round).contains(&true));
        }
    }
}
