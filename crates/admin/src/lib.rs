//! The admin socket's protocol: its requests, the reports that answer them, and a command's end of it.
//!
//! The reports are what `--json` prints, so their fields are part of the product.

pub mod audit;
pub mod client;
mod drop_counts;
pub mod groups;
pub mod guard;
pub mod host;
pub mod network;
pub mod paths;
pub mod programs;
pub mod request;
pub mod reservations;
pub mod routing;
pub mod rule_services;
pub mod socket;
pub mod spool;
pub mod status;
