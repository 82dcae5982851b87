//! The pause between attempts, which grows with each failure.

use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    /// The growth factor, in halves: 4 doubles the pause.
    halves: u32,
    pause: Duration,
}

impl Backoff {
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self { first, longest, halves: 4, pause: first }
    }

    /// Grows by a factor of 1.5, for cases where the usual failure is one lost message.
    pub const fn gentle(first: Duration, longest: Duration) -> Self {
        Self { halves: 3, ..Self::doubling(first, longest) }
    }

    pub const fn pause(&self) -> Duration {
        self.pause
    }

    pub fn has_grown(&self) -> bool {
        self.pause > self.first
    }

    pub fn grow(&mut self) {
        self.pause = self.longest.min(self.pause * self.halves / 2);
    }

    /// Returns the current pause, and lengthens the next.
    pub fn take(&mut self) -> Duration {
        let pause = self.pause;
        self.grow();
        pause
    }

    pub const fn reset(&mut self) {
        self.pause = self.first;
    }

    /// Grows after a failure, and resets otherwise.
    pub fn record(&mut self, has_failed: bool) {
        if has_failed { self.grow() } else { self.reset() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_to_its_longest_and_starts_again() {
        let [first, longest] = [100, 500].map(Duration::from_millis);
        for (mut backoff, pauses) in [
            (Backoff::doubling(first, longest), [100, 200, 400, 500, 500]),
            (Backoff::gentle(first, longest), [100, 150, 225, 337, 500]),
        ] {
            assert_eq!((pauses.map(|_| backoff.take().as_millis()), backoff.has_grown()), (pauses, true));
            backoff.record(false);
            assert_eq!((backoff.pause(), backoff.has_grown()), (first, false));
        }
    }
}
