//! The control planes as state machines: ICING's, and in `rules` RBF's. They are given the time and their messages, and open no socket.

pub mod advert;
pub mod binding;
pub mod certificate;
pub mod directory;
pub mod envelope;
pub mod feed;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fixtures;
pub mod issuer;
pub mod map;
pub mod message;
pub mod name;
pub mod rejection;
pub mod reservation;
pub mod rules;
pub mod search;
pub mod server;
pub mod speaker;
pub mod splitting;
#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;
pub mod vectors;
