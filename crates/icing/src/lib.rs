//! ICING as state machines that take bytes and the time, and give a verdict. Its control plane is in [`control`].

// The fuzzers borrow the tests' simulated networks, and leave out the tests.
#![cfg_attr(feature = "fuzzing", allow(dead_code, unused))]

pub mod admission;
pub mod binding_file;
pub mod cache;
pub mod consent_policy;
pub mod control;
pub mod discovery;
pub mod errors;
pub mod failed_paths;
pub mod forger;
pub mod health;
pub mod keys;
pub mod mtu_discovery;
mod path_key;
pub mod policy;
pub mod policy_file;
pub mod proofs;
pub mod quality;
pub mod quotas;
pub mod realm;
pub mod reassembly;
pub mod relationship;
pub mod replay_journal;
pub mod route_policy;
pub mod sealing;
pub mod seen_paths;
pub mod sender;
pub mod session;
pub mod shares;
pub mod terms;
pub mod vnodes;
