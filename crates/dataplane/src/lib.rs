//! The packet pipeline: workers, and the graph of elements that each runs on its batches.
//!
//! Start at `graph.rs`. The daemon, `replay` and the benchmarks run this same code, with other ports and clocks.

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

mod codel;
mod context;
mod counters;
pub mod dot;
mod element;
mod elements;
pub mod environment;
mod expiry_log;
pub mod graph;
mod graph_macro;
mod guest_state;
mod items;
pub mod offline;
mod parking;
mod port_queues;
mod ports;
mod queue;
mod recorder;
pub mod router;
mod scheduler;
pub mod shared;
mod status;
pub mod worker;
mod worker_state;

#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;
