//! Reports on the guard.

use serde::{Deserialize, Serialize};

use super::drop_counts::Drops;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GuardState {
    Up,
    /// Taken down by `waybill guard down`.
    Lifted,
    /// Turned off in the configuration.
    #[default]
    Disabled,
    /// The kernel has refused a change, or has only a part of it.
    Failing,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GuardStatus {
    pub state: GuardState,
    /// Its nftables table, in the family `inet`.
    pub table: String,
    /// Interfaces that may reach the guarded addresses.
    pub inside: Vec<String>,
    /// Interfaces that lead to a served network, and to others too.
    pub shared: Vec<String>,
    /// Prefixes that it leaves alone. Only a running daemon knows them.
    pub except: Vec<String>,
    /// Stopped packets, by reason.
    pub stopped: Drops,
    /// How often the guard has restored something that another program removed.
    pub repairs: u64,
    pub problems: Vec<String>,
}

/// Why the guard stops a packet. Each is the name of a counter in its table.
pub mod reason {
    /// It was for a guarded address, or at an exit for a remote site, and came from outside.
    pub const INBOUND: &str = "inbound";
    /// Its source is a remote site's or this one's, and it came from elsewhere.
    pub const FORGED_SOURCE: &str = "forged_source";
    /// It was about to leave by another way than Waybill.
    pub const OUTBOUND: &str = "outbound";
    /// A port would have taken it, had the daemon been running.
    pub const PORT: &str = "port";
    /// It came from a guest while no daemon policed it.
    pub const GUEST: &str = "guest";

    pub const ALL: [&str; 5] = [INBOUND, FORGED_SOURCE, OUTBOUND, PORT, GUEST];
}
