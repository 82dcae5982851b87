//! The daemon's services. They run on tokio, and never touch a packet.

pub mod request;
pub mod socket;
