//! What a router needs of its host, and which route a connection would take.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct HostNeeds {
    pub config: PathBuf,
    /// The UDP ports at which other sites call it.
    pub listens: Vec<u16>,
    /// The gateway's device, its addresses, and the networks that the kernel must forward for.
    pub gateway: Option<String>,
    pub addresses: Vec<String>,
    pub serves: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RouteChoice {
    /// The gateway has none for these addresses.
    Missing,
    /// The control plane has yet to find its paths.
    NotFound,
    /// Indices into the gateway's paths. Without any, the route refuses its packets.
    Paths { paths: Vec<usize>, is_sealed: bool },
}
