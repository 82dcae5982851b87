//! The daemon's services, which run on tokio and never forward a packet, and the way that commands reach them.

pub mod client;
pub mod metrics;
pub mod request;
pub mod server;
pub mod socket;
pub mod store;
