//! A token bucket.

use std::time::Duration;

use super::time::UnixTime;

#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    interval: Duration,
    burst: Duration,
    /// When the bucket will be full again.
    full_at: UnixTime,
    /// How far below empty it may be.
    overdraft: Duration,
}

impl Allowance {
    pub fn new(per_second: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1) / per_second.max(1);
        Self { interval, burst: interval * burst, full_at: UnixTime::default(), overdraft: Duration::ZERO }
    }

    pub fn has_token(&mut self, now: UnixTime) -> bool {
        // The upper bound keeps a clock that is set back from shutting the bucket until it catches up.
        self.full_at = self.full_at.clamp(now, now + self.burst + self.overdraft);
        self.full_at + self.interval <= now + self.burst
    }

    /// Takes tokens for work that is done, whether or not there are any.
    pub fn charge(&mut self, tokens: u32, now: UnixTime) {
        self.has_token(now);
        self.overdraft = self.overdraft.max(self.interval * tokens);
        self.full_at = self.full_at + self.interval * tokens;
    }

    /// Takes a token, if there is one.
    pub fn take(&mut self, now: UnixTime) -> bool {
        let has_token = self.has_token(now);
        if has_token {
            self.full_at = self.full_at + self.interval;
        }
        has_token
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_its_burst_and_then_its_rate_even_if_the_clock_goes_back() {
        let mut allowance = Allowance::new(100, 5);
        let mut taken = |millis: u64| (0..50).filter(|_| allowance.take(UnixTime(millis * 1_000_000))).count();
        assert_eq!([9000, 9000, 9030, 20_000, 1000, 1020].map(&mut taken), [5, 0, 3, 5, 0, 2]);
    }
}
