//! The parts of a time that a policy can ask about, in UTC.

use std::ops::RangeInclusive;

use crate::base::time::UnixTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TimePart {
    /// In Unix seconds.
    Whole,
    Year,
    Month,
    Day,
    /// Monday is 1.
    Weekday,
    Hour,
    Minute,
}

impl TimePart {
    pub const fn range(self) -> RangeInclusive<u128> {
        match self {
            Self::Whole => 0..=u64::MAX as u128,
            Self::Year => 1970..=9999,
            Self::Month => 1..=12,
            Self::Day => 1..=31,
            Self::Weekday => 1..=7,
            Self::Hour => 0..=23,
            Self::Minute => 0..=59,
        }
    }

    pub fn of(self, time: UnixTime) -> u128 {
        let (seconds, digits) =
            (u128::from(time.seconds()), |at: usize, len| time.date()[at..][..len].parse().unwrap_or(0));
        match self {
            Self::Whole => seconds,
            Self::Year => digits(0, 4),
            Self::Month => digits(5, 2),
            Self::Day => digits(8, 2),
            // The epoch began on a Thursday.
            Self::Weekday => (seconds / 86_400 + 3) % 7 + 1,
            Self::Hour => seconds / 3600 % 24,
            Self::Minute => seconds / 60 % 60,
        }
    }
}
