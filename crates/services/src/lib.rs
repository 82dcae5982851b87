//! The daemon's services, which run on tokio and never forward a packet.

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

use std::time::Duration;

pub mod audit;
pub mod icing;
mod multipath;
pub mod network;
pub mod rbf;
mod reservations;
pub mod routing;
pub mod service;

/// After `accept` has run out of descriptors, trying again at once would only spin.
pub const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
