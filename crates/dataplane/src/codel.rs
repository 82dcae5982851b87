//! CoDel (RFC 8289): signals congestion to a flow whose packets keep waiting too long, more often the longer that lasts.

use std::time::Duration;

use waybill_wire::time::UnixTime;

const TARGET: Duration = Duration::from_millis(5);
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
pub struct CoDel {
    /// Since when every packet has waited longer than the target.
    above_since: Option<UnixTime>,
    is_signalling: bool,
    next_signal: UnixTime,
    signals: u32,
}

impl CoDel {
    /// Whether to drop or mark the packet that is leaving. A queue's last packet never is.
    pub fn signals(&mut self, waited: Duration, is_last: bool, now: UnixTime) -> bool {
        if waited < TARGET || is_last {
            (self.above_since, self.is_signalling) = (None, false);
            return false;
        }
        if !self.is_signalling {
            if now.distance(*self.above_since.get_or_insert(now)) < INTERVAL {
                return false;
            }
            // Soon after the last episode, the rate that ended it is the best guess (RFC 8289 §5.5).
            let is_recent = now.distance(self.next_signal) < 16 * INTERVAL;
            self.signals = if is_recent { self.signals.saturating_sub(2) } else { 0 };
            (self.is_signalling, self.next_signal) = (true, now);
        }
        let is_due = now >= self.next_signal;
        if is_due {
            self.signals = self.signals.saturating_add(1);
            self.next_signal = self.next_signal + INTERVAL.div_f64(f64::from(self.signals).sqrt());
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_a_standing_queue_is_signalled_ever_more_often() {
        let signals = |waited: fn(u64) -> u64| {
            let mut codel = CoDel::default();
            let is_signalled =
                |ms: &u64| codel.signals(Duration::from_millis(waited(*ms)), false, UnixTime(ms * 1_000_000));
            (0..400).filter(is_signalled).collect::<Vec<_>>()
        };
        assert_eq!(signals(|ms| ms % 90), [0_u64; 0]);
        assert_eq!(signals(|_| 20), [100, 200, 271, 329, 379]);
    }
}
