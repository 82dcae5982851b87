//! Rates in bits a second, and a bucket by which several threads keep to one.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::time::UnixTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub u64);

impl Rate {
    pub const MIN: Self = Self(8000);
    pub const MAX: Self = Self(1_000_000_000_000);

    /// In nanoseconds.
    #[inline]
    const fn time_for(self, bytes: usize) -> u64 {
        (bytes as u64 * 8_000_000_000).div_ceil(self.0)
    }

    pub const fn bytes_in(self, time: Duration) -> usize {
        (self.0 as u128 * time.as_nanos() / 8_000_000_000) as usize
    }
}

/// It lets a packet go whenever it is out of debt, so no packet is too long for it.
#[derive(Debug)]
pub struct Bucket {
    pub rate: Rate,
    /// How much unused time it saves up, in nanoseconds.
    burst: u64,
    paid_until: AtomicU64,
}

impl Bucket {
    pub const fn new(rate: Rate, burst: Duration) -> Self {
        Self { rate, burst: burst.as_nanos() as u64, paid_until: AtomicU64::new(0) }
    }

    /// A debt that no packet could have run up shows that the clock was set back.
    #[inline]
    fn effective(&self, paid_until: u64, now: UnixTime) -> u64 {
        let is_absurd = paid_until.saturating_sub(now.0) > self.rate.time_for(1 << 17) + 1_000_000_000;
        if is_absurd { now.0 } else { paid_until.max(now.0.saturating_sub(self.burst)) }
    }

    #[inline]
    pub fn wait(&self, now: UnixTime) -> Duration {
        Duration::from_nanos(self.effective(self.paid_until.load(Ordering::Relaxed), now).saturating_sub(now.0))
    }

    #[inline]
    pub fn take(&self, now: UnixTime, bytes: usize) -> bool {
        let pay = |old| {
            Some(self.effective(old, now))
                .filter(|it| *it <= now.0)
                .map(|it| it.saturating_add(self.rate.time_for(bytes)))
        };
        self.paid_until.fetch_update(Ordering::Relaxed, Ordering::Relaxed, pay).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_its_burst_and_then_its_rate_even_if_the_clock_goes_back() {
        let bucket = Bucket::new(Rate(8_000_000), Duration::from_millis(10));
        let taken = |millis: u64| (0..99).filter(|_| bucket.take(UnixTime(millis * 1_000_000), 1000)).count();
        assert_eq!([9000, 9000, 9005, 20_000, 1000, 1003].map(taken), [11, 0, 5, 11, 1, 3]);
    }
}
