//! ICING as pure state machines: they take bytes and the time, and give a verdict.

pub mod admission;
pub mod cache;
pub mod consent_policy;
pub mod discovery;
pub mod errors;
pub mod health;
pub mod keys;
pub mod ledger;
pub mod patience;
pub mod policy;
pub mod proofs;
pub mod quotas;
pub mod realm;
pub mod reassembly;
pub mod replay;
pub mod resequence;
pub mod sender;
pub mod session;
pub mod shares;
pub mod split;
pub mod terms;
pub mod vnodes;
