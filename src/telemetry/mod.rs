//! What a router tells of itself: counters, its status, and its log.

pub mod counters;
pub mod element;
pub mod log;
pub mod status;
