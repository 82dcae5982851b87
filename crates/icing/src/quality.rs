//! The delay and loss of one of a gateway's paths, from its recent probes. Both are of the round trip.

use std::collections::VecDeque;
use std::time::Duration;

use waybill_wire::backoff::Backoff;
use waybill_wire::time::UnixTime;

const WINDOW: Duration = Duration::from_secs(4);
/// A path that is seldom probed keeps this many probes, however old.
const MIN_SAMPLES: usize = 32;
const MAX_SAMPLES: usize = 256;
/// After this long with no probe, nothing is known of a path.
const MAX_AGE: Duration = Duration::from_secs(10);
/// Losing every probe for this long is an outage, which is [`PathHealth`](super::health::PathHealth)'s to judge.
const OUTAGE: Duration = Duration::from_millis(380);
/// An answer is awaited for twice the delay, and this much more.
const GRACE: Duration = Duration::from_millis(100);
/// Fewer lost probes could be chance.
const MIN_LOST: usize = 6;
const LOSSY: f64 = 0.1;
const VERY_LOSSY: f64 = 0.4;
const CLEAN: f64 = 0.02;
/// A lossy path could get fewer through by chance.
const SAMPLES_TO_RECOVER: usize = 100;
/// How long a lossy path stays so, and a path that was chosen for its delay stays chosen.
const HOLD_DOWN: Backoff = Backoff::doubling(Duration::from_secs(5), Duration::from_secs(320));
/// After this long with no change, a hold-down starts short again.
const HOLD_DOWN_MEMORY: Duration = Duration::from_secs(600);
/// A path's first answers wait for key agreements, so delays are compared only after this many.
const MIN_ANSWERS: usize = 8;
/// From this many bytes a second, the gateway's own traffic may be what fills the path's queues.
const BUSY_RATE: f64 = 125_000.0;
/// The delay that is put down to those queues.
const OWN_QUEUEING: Duration = Duration::from_millis(100);
const MIN_GAIN: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    #[default]
    Low,
    High,
    VeryHigh,
}

struct Sample {
    counter: u64,
    sent: UnixTime,
    delay: Option<Duration>,
}

struct HoldDown {
    until: UnixTime,
    next: Backoff,
}

impl Default for HoldDown {
    fn default() -> Self {
        Self { until: UnixTime::default(), next: HOLD_DOWN }
    }
}

impl HoldDown {
    fn start(&mut self, now: UnixTime) {
        if now.distance(self.until) > HOLD_DOWN_MEMORY {
            self.next.reset();
        }
        self.until = now + self.next.take();
    }

    /// A clock that is set back must not make it last.
    fn is_over(&self, now: UnixTime) -> bool {
        now >= self.until || now.until(self.until) > self.next.pause()
    }
}

#[derive(Default)]
pub struct PathQuality {
    /// The oldest first.
    samples: VecDeque<Sample>,
    loss: Loss,
    is_suspect: bool,
    lossy: HoldDown,
    chosen: HoldDown,
    base_delay: Option<Duration>,
    /// When it was last assessed, and the bytes that it had carried by then.
    assessed: (UnixTime, u64),
    last_busy: UnixTime,
}

impl PathQuality {
    pub fn last_probe(&self) -> Option<UnixTime> {
        self.samples.back().map(|sample| sample.sent)
    }

    pub fn is_fresh(&self, now: UnixTime) -> bool {
        self.last_probe().is_some_and(|last| now.distance(last) <= MAX_AGE)
    }

    pub fn record_probe(&mut self, counter: u64, now: UnixTime) {
        if !self.is_fresh(now) {
            self.samples.clear();
        }
        while self.samples.len() >= MAX_SAMPLES
            || self.samples.len() >= MIN_SAMPLES && now.distance(self.samples[0].sent) > WINDOW
        {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { counter, sent: now, delay: None });
    }

    pub fn record_answer(&mut self, counter: u64, now: UnixTime) {
        let Some(at) = self.samples.iter().rposition(|sample| sample.counter == counter) else { return };
        self.samples[at].delay = Some(now.distance(self.samples[at].sent));
        let first = self.samples.range(..at).rposition(|sample| sample.delay.is_some()).map_or(0, |last| last + 1);
        // Sparse probes are too far apart for a few lost ones to show an outage.
        if at - first >= MIN_LOST - 1 && self.samples[at - 1].sent.distance(self.samples[first].sent) >= OUTAGE {
            self.samples.drain(first..at);
        }
    }

    fn delays(&self) -> impl Iterator<Item = Duration> {
        self.samples.iter().filter_map(|sample| sample.delay)
    }

    /// The median.
    pub fn delay(&self) -> Option<Duration> {
        let mut delays: Vec<_> = self.delays().collect();
        delays.sort_unstable();
        delays.get(delays.len() / 2).copied()
    }

    /// Of the first `len` probes, how many are lost and how many have had the time to be answered.
    fn count_lost(&self, len: usize, now: UnixTime) -> (usize, usize) {
        let wait = self.delay().map_or(10 * GRACE, |delay| 2 * delay + GRACE);
        let settled = self.samples.range(..len).filter(|it| it.delay.is_some() || now.distance(it.sent) >= wait);
        settled.fold((0, 0), |(lost, all), sample| (lost + usize::from(sample.delay.is_none()), all + 1))
    }

    /// From 0 to 1.
    pub fn loss(&self, now: UnixTime) -> Option<f64> {
        let (lost, all) = self.count_lost(self.samples.len(), now);
        (all > 0).then(|| lost as f64 / all as f64)
    }

    /// Whether its verdict may be about to change, so that more probes would tell sooner.
    pub const fn is_suspect(&self) -> bool {
        self.is_suspect
    }

    /// The verdict of its samples alone, with how many are lost, and of how many.
    fn measure(&self, now: UnixTime) -> (Loss, usize, usize) {
        // Those after the last answer may be the start of an outage.
        let len = self.samples.iter().rposition(|sample| sample.delay.is_some()).unwrap_or(0);
        let (lost, all) = self.count_lost(len, now);
        let verdict = match lost as f64 / all.max(1) as f64 {
            _ if lost < MIN_LOST => Loss::Low,
            VERY_LOSSY.. => Loss::VeryHigh,
            LOSSY.. => Loss::High,
            _ => Loss::Low,
        };
        (verdict, lost, all)
    }

    pub fn is_losing(&self, now: UnixTime) -> bool {
        self.measure(now).0 > Loss::Low
    }

    /// Call it before each round of probes, with all the bytes that the path has carried.
    pub fn assess(&mut self, bytes: u64, now: UnixTime) -> Loss {
        let (measured, lost, all) = self.measure(now);
        if measured > self.loss {
            if self.loss == Loss::Low {
                self.lossy.start(now);
            }
            self.loss = measured;
        } else if self.lossy.is_over(now) && all >= SAMPLES_TO_RECOVER && lost as f64 <= CLEAN * all as f64 {
            self.loss = Loss::Low;
        }
        self.is_suspect = if self.loss == Loss::Low { lost > 0 } else { (lost as f64) < LOSSY / 2.0 * all as f64 };

        let (then, bytes_then) = std::mem::replace(&mut self.assessed, (now, bytes));
        if bytes.saturating_sub(bytes_then) as f64 > BUSY_RATE * now.distance(then).as_secs_f64() {
            self.last_busy = now;
        }
        let least = self.delays().min().filter(|_| self.delays().count() >= MIN_ANSWERS);
        self.base_delay = match (least, self.base_delay) {
            (Some(least), Some(base)) if now.distance(self.last_busy) < WINDOW => {
                Some(base.clamp(least.saturating_sub(OWN_QUEUEING), least))
            }
            _ => least,
        };
        self.loss
    }

    /// The delay with empty queues, by which paths are compared.
    pub const fn base_delay(&self) -> Option<Duration> {
        self.base_delay
    }

    /// Whether traffic should leave this path for one with that base delay.
    pub fn is_beaten_by(&self, other: Duration, now: UnixTime) -> bool {
        self.chosen.is_over(now) && self.base_delay.is_some_and(|own| other + MIN_GAIN.max(own / 10) < own)
    }

    /// Whether traffic that came here for its delay should go back to the route's first path, with that base delay.
    /// The margin is half of the one that it left by, so that it does not go back and forth.
    pub fn is_matched_by(&self, first: Duration, now: UnixTime) -> bool {
        self.chosen.is_over(now) && self.base_delay.is_some_and(|own| first <= own + MIN_GAIN.max(own / 10) / 2)
    }

    pub fn record_chosen(&mut self, now: UnixTime) {
        self.chosen.start(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Duration = Duration::from_millis(100);
    const DELAY: Duration = Duration::from_millis(20);

    struct Probed {
        quality: PathQuality,
        now: UnixTime,
        counter: u64,
        bytes: u64,
        random: fastrand::Rng,
    }

    impl Probed {
        fn new(seed: u64) -> Self {
            let (quality, now) = (PathQuality::default(), UnixTime::from_seconds(1 << 30));
            Self { quality, now, counter: 0, bytes: 0, random: fastrand::Rng::with_seed(seed) }
        }

        /// The verdict of each round.
        fn run(&mut self, rounds: usize, loss: f64, delay: Duration, bytes: u64) -> Vec<Loss> {
            let round = |_| {
                (self.now, self.bytes) = (self.now + ROUND, self.bytes + bytes);
                let verdict = self.quality.assess(self.bytes, self.now);
                for _ in 0..if self.quality.is_suspect() { 4 } else { 1 } {
                    self.counter += 1;
                    self.quality.record_probe(self.counter, self.now);
                    if self.random.f64() >= loss {
                        self.quality.record_answer(self.counter, self.now + delay);
                    }
                }
                verdict
            };
            (0..rounds).map(round).collect()
        }
    }

    #[test]
    fn a_fifth_lost_is_found_within_five_seconds_and_stays_found_until_it_ends() {
        for seed in 0..100 {
            let mut path = Probed::new(seed);
            path.run(100, 0.0, DELAY, 0);
            let verdicts = path.run(300, 0.2, DELAY, 0);
            assert!(verdicts[48..].iter().all(|it| *it > Loss::Low), "seed {seed}");
            assert_eq!(path.run(70, 0.0, DELAY, 0).last(), Some(&Loss::Low));
            assert_eq!((path.quality.loss(path.now), path.quality.delay()), (Some(0.0), Some(DELAY)));
        }
    }

    #[test]
    fn what_was_measured_before_a_long_pause_is_forgotten() {
        let mut path = Probed::new(1);
        path.run(50, 0.0, DELAY, 0);
        path.now = path.now + 2 * MAX_AGE;
        assert!(!path.quality.is_fresh(path.now));
        path.run(1, 0.0, 3 * DELAY, 0);
        assert_eq!((path.quality.is_fresh(path.now), path.quality.delay()), (true, Some(3 * DELAY)));
    }

    #[test]
    fn neither_light_loss_nor_an_outage_makes_a_path_lossy() {
        for seed in 0..20 {
            let mut path = Probed::new(seed);
            assert!(path.run(600, 0.01, DELAY, 0).iter().all(|it| *it == Loss::Low), "seed {seed}");
            for rounds in [3, 5, 30, 100] {
                let verdicts =
                    [0.0, 1.0, 0.0].map(|loss| path.run(if loss > 0.0 { rounds } else { 50 }, loss, DELAY, 0));
                assert!(verdicts.concat().iter().all(|it| *it == Loss::Low), "seed {seed}, {rounds} rounds");
            }
        }
    }

    #[test]
    fn a_path_that_keeps_going_bad_is_held_down_ever_longer() {
        let mut path = Probed::new(1);
        let mut rounds_held = || {
            (0..).find(|_| path.run(1, 0.3, DELAY, 0) != [Loss::Low]);
            (0..).find(|_| path.run(1, 0.0, DELAY, 0) == [Loss::Low]).unwrap()
        };
        let held = [(); 4].map(|()| rounds_held() + 1);
        assert!((50..70).contains(&held[0]) && held[1..] == [100, 200, 400], "{held:?}");
    }

    #[test]
    fn a_first_path_is_taken_again_once_it_is_about_as_quick_and_the_hold_down_is_over() {
        let mut path = Probed::new(1);
        path.run(20, 0.0, DELAY, 0);
        path.quality.record_chosen(path.now);
        assert!(!path.quality.is_matched_by(DELAY, path.now));
        path.run(60, 0.0, DELAY, 0);
        let is_matched = |micros| path.quality.is_matched_by(DELAY + Duration::from_micros(micros), path.now);
        assert_eq!([900, 1100].map(is_matched), [true, false]);
    }

    #[test]
    fn a_queue_of_the_gateways_own_making_is_no_reason_to_move() {
        let (mut path, other) = (Probed::new(1), DELAY * 3 / 2);
        path.run(20, 0.0, DELAY, 0);
        path.run(200, 0.0, 3 * DELAY, 1 << 20);
        assert!(!path.quality.is_beaten_by(other, path.now));
        path.run(45, 0.0, 3 * DELAY, 0);
        assert!(path.quality.is_beaten_by(other, path.now));
    }
}
