//! Spreads a network's records and its sites' reports, on the UDP port that the routers use.
//!
//! It needs no path and no link, so it works between sites whose keys have changed since they last met. Anyone may offer
//! records, since they are signed. Only a member may fetch them.

mod caller;
mod channel;
mod client;
mod download;
mod gatherer;
mod joiner;
pub mod message;
mod node;
pub mod reports;
mod session;

pub use self::client::Client;
pub use self::gatherer::{Gatherer, MAX_EVIDENCE_LEN};
pub use self::joiner::{JoinProgress, Joiner};
pub use self::node::{GatherRequest, Node};
