//! The elements that check and run RBF rules.

pub mod admit;
pub mod attach;
pub mod decapsulate;
pub mod errors;
pub mod execute;
pub mod filter;
pub mod forward;
mod hold;
mod origin;
mod sources;
