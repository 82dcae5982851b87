//! The one place that reads the time of day.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::base::time::UnixTime;

#[inline]
pub fn now() -> UnixTime {
    UnixTime::default() + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
