//! ICING's control plane as state machines. They are given the time and their messages, and open no socket.

pub mod advert;
mod backlog;
pub mod binding;
pub mod certificate;
pub mod datagram;
pub mod directory;
pub mod envelope;
mod fair_tree;
mod false_routes;
pub mod feed;
#[doc(hidden)]
pub mod fixtures;
pub mod issuer;
pub mod map;
pub mod message;
pub mod name;
pub mod path_vector;
pub mod rejection;
pub mod revocation;
pub mod search;
pub mod server;
pub mod speaker;
#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;
pub mod vectors;
