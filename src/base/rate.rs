//! Rates in bits a second, and a bucket by which several threads keep to one.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::text::rounded_to;
use super::time::UnixTime;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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

/// To four digits, in a form that files and options take.
impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = rounded_to(self.0 as f64, 4);
        let units = [(1e12, "Tbit"), (1e9, "Gbit"), (1e6, "Mbit"), (1e3, "kbit")];
        let (size, unit) = units.into_iter().find(|(size, _)| rate >= *size).unwrap_or((1.0, "bit"));
        write!(formatter, "{}{unit}", rate / size)
    }
}

/// It lets a packet go whenever it is out of debt, so no packet is too long for it. At a rate of zero it lets none go.
#[derive(Debug)]
pub struct Bucket {
    rate: AtomicU64,
    /// How much unused time it saves up, in nanoseconds.
    burst: u64,
    paid_until: AtomicU64,
}

impl Bucket {
    pub const fn new(rate: Rate, burst: Duration) -> Self {
        Self { rate: AtomicU64::new(rate.0), burst: burst.as_nanos() as u64, paid_until: AtomicU64::new(0) }
    }

    #[inline]
    pub fn rate(&self) -> Rate {
        Rate(self.rate.load(Ordering::Relaxed))
    }

    pub fn set_rate(&self, rate: Rate) {
        self.rate.store(rate.0, Ordering::Relaxed);
    }

    /// Gives up what it has saved, and keeps any debt.
    pub fn drain(&self, now: UnixTime) {
        self.paid_until.fetch_max(now.0, Ordering::Relaxed);
    }

    /// A debt that no packet could have run up shows that the clock was set back.
    #[inline]
    fn effective(&self, rate: Rate, paid_until: u64, now: UnixTime) -> u64 {
        let beyond_a_second = paid_until.saturating_sub(now.0).saturating_sub(1_000_000_000);
        let is_absurd = beyond_a_second > 0 && beyond_a_second > rate.max(Rate(1)).time_for(1 << 17);
        if is_absurd { now.0 } else { paid_until.max(now.0.saturating_sub(self.burst)) }
    }

    #[inline]
    pub fn wait(&self, now: UnixTime) -> Duration {
        now.until(UnixTime(self.effective(self.rate(), self.paid_until.load(Ordering::Relaxed), now)))
    }

    #[inline]
    pub fn take(&self, now: UnixTime, bytes: usize) -> bool {
        self.borrow(now, bytes, 0)
    }

    /// Lets a packet go even while it owes up to `credit` bytes.
    #[inline]
    pub fn borrow(&self, now: UnixTime, bytes: usize, credit: usize) -> bool {
        let rate = self.rate();
        let pay = |old| {
            Some(self.effective(rate, old, now))
                .filter(|it| *it <= now.0 || it - now.0 <= rate.time_for(credit))
                .map(|it| it.saturating_add(rate.time_for(bytes)))
        };
        rate.0 > 0 && self.paid_until.fetch_update(Ordering::Relaxed, Ordering::Relaxed, pay).is_ok()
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
