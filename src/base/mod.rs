//! The few words that every layer shares.

pub mod address;
pub mod backoff;
pub mod bucket;
pub mod drop;
pub mod ip_table;
pub mod port;
pub mod rate;
pub mod suggest;
pub mod text;
pub mod time;

/// The most packets that an element takes at once.
pub const BATCH: usize = 64;
