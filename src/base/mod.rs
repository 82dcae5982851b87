//! The few words that every layer shares.

pub mod drop;
pub mod port;
pub mod time;

/// The most packets that an element takes at once.
pub const BATCH: usize = 64;
