//! N-Tube's bandwidth reservations at one router: fair shares, admission control, signalling and policing.

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

pub mod book;
pub mod booking;
pub mod demands;
pub mod fairness;
pub mod forwarder;
pub mod protocol;
pub mod settings;
pub mod unstored;
