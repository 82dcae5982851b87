//! What any user's program may ask of a gateway. `docs/guide/programs.md` documents it, so it must stay as it is.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum ProgramRequest {
    Paths {
        to: String,
    },
    /// Like `Paths`, and events follow its answer.
    Watch {
        to: String,
    },
    Open(OpenRequest),
    Close {
        handle: IpAddr,
    },
    Handles {},
    Whois {
        peer: SocketAddr,
        local: Option<SocketAddr>,
        protocol: Option<Transport>,
    },
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OpenRequest {
    pub to: String,
    #[serde(default)]
    pub via: Vec<String>,
    #[serde(default)]
    pub avoid: Vec<String>,
    pub max_hops: Option<u8>,
    /// All its realms, as [`PathInfo::path`] has them.
    pub path: Option<Vec<String>>,
    #[serde(default)]
    pub ipv6: bool,
    #[serde(default)]
    pub attributes: BTreeMap<String, Value>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    Tcp,
    Udp,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PathInfo {
    /// The names of its realms, with both ends.
    pub path: Vec<String>,
    pub works: bool,
    /// Whether the traffic that goes by no handle takes it.
    pub in_use: bool,
    pub delay_ms: Option<f64>,
    pub loss: Option<f64>,
    pub mtu: usize,
}

#[derive(Serialize, Deserialize)]
pub struct HandleInfo {
    pub handle: IpAddr,
    pub destination: IpAddr,
    pub user: u32,
    /// Null if the destination's rule chooses the way.
    pub path: Option<Vec<String>>,
    pub works: bool,
    pub delay_ms: Option<f64>,
    pub loss: Option<f64>,
    pub mtu: Option<usize>,
    pub attributes: BTreeMap<String, Value>,
}

#[derive(Serialize, Deserialize)]
pub struct HandleList {
    pub handles: Vec<HandleInfo>,
}

#[derive(Serialize, Deserialize)]
pub struct Whois {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub protocol: u8,
    /// That of the flow's last packet, with both ends. Null unless it came by ICING from the peer's own realm.
    pub path: Option<Vec<String>>,
    /// The same, as IDs.
    pub realms: Option<Vec<String>>,
    pub earlier_paths: Vec<Vec<String>>,
    /// Whether it has come by more than are listed.
    pub more_paths: bool,
    pub rule: Option<String>,
    pub attributes: BTreeMap<String, Value>,
    pub age_seconds: f64,
}
