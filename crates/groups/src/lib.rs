//! CloudPolice's group policies (RBF §9): which flows may reach a group, at what rate, and how that is enforced at
//! their sources.

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

pub mod analysis;
pub mod calendar;
pub mod classifier;
pub mod counters;
mod direction;
pub mod envelope;
mod filters;
mod flows;
pub mod guest_usage;
mod intervals;
pub mod message_keys;
mod overlaps;
mod peers;
pub mod policer;
pub mod policy;
pub mod policy_file;
mod requested_filters;
pub mod settings;
mod sharing;
