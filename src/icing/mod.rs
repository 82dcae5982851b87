//! ICING as pure state machines: they take bytes and the time, and give a verdict.

pub mod admission;
pub mod cache;
pub mod discovery;
pub mod keys;
pub mod proofs;
pub mod realm;
pub mod replay;
pub mod sender;
pub mod session;
