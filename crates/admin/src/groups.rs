//! Reports on a daemon's guests and their groups.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use waybill_groups::policer::{FlowReport, PeerReport, Summary};
use waybill_store::status::StoreStatus;

use super::drop_counts::Drops;

/// The limit for each list in [`GuestDetails`]. It is bounded because a worker builds the lists between two batches.
pub const MAX_LISTED: usize = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupsStatus {
    pub host: String,
    pub policies: usize,
    pub guests: Vec<GuestStatus>,
    pub store: StoreStatus,
    pub unauthenticated: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GuestStatus {
    pub name: String,
    pub group: String,
    pub interface: String,
    pub addresses: Vec<IpAddr>,
    pub rate: u64,
    pub up: bool,
    /// Why it is not served.
    pub problem: Option<String>,
    pub has_policy: bool,
    /// Packets that the guest sent and that were passed on, and those that it was given.
    pub sent: u64,
    pub received: u64,
    #[serde(flatten)]
    pub summary: Summary,
    /// Control messages, counted by kind.
    pub messages_sent: BTreeMap<String, u64>,
    pub messages_received: BTreeMap<String, u64>,
    pub stale_messages: u64,
    pub dropped: Drops,
}

impl GuestStatus {
    /// The link's state, in one word.
    pub const fn link(&self) -> &'static str {
        match self {
            Self { problem: Some(_), .. } => "absent",
            Self { up: false, .. } => "down",
            _ => "up",
        }
    }

    /// Packets that a policy has stopped, at either end.
    pub fn blocked(&self) -> u64 {
        self.dropped.iter().filter(|(reason, _)| reason.starts_with("blocked")).map(|(_, count)| count).sum()
    }
}

#[derive(Serialize, Deserialize)]
pub struct GuestDetails {
    pub flows: Vec<FlowReport>,
    pub filters: Vec<PeerReport>,
    pub statistics: Vec<Statistic>,
}

/// A statistic's values in the current period.
#[derive(Serialize, Deserialize)]
pub struct Statistic {
    pub name: String,
    pub seconds: u32,
    pub source_group: Option<String>,
    pub vm_level: u64,
    pub group_level: u64,
}
