//! The sum of every worker's counters, as `status` and `replay` print it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use waybill_store::status::StoreStatus;

use super::audit::AuditStatus;
pub use super::drop_counts::{Drops, drops};
use super::groups::GroupsStatus;
use super::guard::GuardStatus;
use super::network::NetworkStatus;
use super::routing::RoutingStatus;
use super::rule_services::RuleServicesStatus;

/// Once a router is idle, `received` is the sum of `forwarded`, `delivered` and all of `dropped`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub received: u64,
    pub forwarded: u64,
    pub delivered: u64,
    pub dropped: Drops,
    pub realm_id: String,
    pub second_realm_id: Option<String>,
    pub workers: usize,
    pub kernels: KernelNames,
    pub cached_paths: u64,
    pub cached_realms: u64,
    pub parked: u64,
    pub key_agreements: u64,
    /// The traffic keys that the gateway has made, and those that this router now holds as a reader.
    pub handshakes: u64,
    pub traffic_keys: u64,
    /// The prefixes that the gateway sends to in clear.
    pub unsealed: Vec<String>,
    pub tracked_paths: u64,
    pub reports: u64,
    pub reserved_packets: u64,
    pub excess_packets: u64,
    pub reloads: u32,
    /// A reload is under way, and all else is as it was when that began.
    pub reloading: bool,
    pub vnodes: Vec<VnodeStatus>,
    /// The gateway's paths that are dead or avoided, that sealed packets do not get through, or whose MTU has been found to be lower.
    pub troubled_paths: Vec<PathStatus>,
    pub ports: Vec<PortStatus>,
    pub elements: BTreeMap<String, ElementStatus>,
    pub guard: Option<GuardStatus>,
    pub network: Option<NetworkStatus>,
    pub audit: Option<AuditStatus>,
    pub routing: Option<RoutingStatus>,
    pub rbf: Option<RbfStatus>,
    pub rule_services: Option<RuleServicesStatus>,
    pub groups: Option<GroupsStatus>,
    pub functions: Vec<FunctionStatus>,
    /// It asks its senders to use other paths.
    pub draining: bool,
    /// The names that it has for other realms, by their IDs.
    pub realm_names: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct VnodeStatus {
    /// `None` stands for all the vnodes that have no counters of their own.
    pub vnode: Option<u32>,
    pub name: Option<String>,
    /// The packets that it has carried for other sites while this router was draining, without probes and handshakes.
    pub while_draining: u64,
    pub packets: u64,
    pub bytes: u64,
    pub dropped: Drops,
}

impl VnodeStatus {
    pub fn label(&self) -> String {
        let number = self.vnode.map_or_else(|| "others".into(), |vnode| vnode.to_string());
        self.name.as_ref().map_or(number.clone(), |name| format!("{number} ({name})"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PathStatus {
    pub path: Vec<String>,
    pub dead: bool,
    /// Why it is dead, or is not chosen though it works.
    pub cause: Option<String>,
    pub mtu: Option<usize>,
    /// The hop that stops sealed packets, why, and the mend.
    pub sealing: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RbfStatus {
    pub cached_rules: u64,
    pub verified_rules: u64,
    pub signature_checks: u64,
    pub learned_rules: usize,
    pub routes: usize,
    pub attributes: BTreeMap<String, serde_json::Value>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FunctionStatus {
    pub name: String,
    pub kind: String,
    pub running: bool,
    pub packets: u64,
    pub dropped: u64,
    pub restarts: u64,
    pub queued: u64,
    /// The copies that a mirror could not send. Their packets went on.
    pub missed: u64,
    /// Why it is not running.
    pub problem: Option<String>,
    /// Its own verdicts among `dropped`, the most frequent first.
    pub drops: Vec<RuleDrops>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RuleDrops {
    pub rule: String,
    /// The sending site's name, or else its realm ID. `None` under RBF.
    pub from: Option<String>,
    pub packets: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct KernelNames {
    pub hash: String,
    pub aes: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStatus {
    pub name: String,
    pub backend: String,
    pub up: bool,
    pub mtu: usize,
    /// Whether probes have found that the link carries less than is configured.
    pub mtu_is_probed: bool,
    /// The realm ID that the configuration expects there.
    pub neighbor: Option<String>,
    pub neighbor_mac: Option<String>,
    /// Its neighbour has answered hellos, and has stopped.
    pub silent: bool,
    /// Its neighbour has not answered since the link came up, and has had `silence_ms` to.
    pub unheard: bool,
    /// How far the neighbour's clock is ahead, in seconds.
    pub clock_offset_seconds: i64,
    /// The neighbour's address, on a UDP port.
    pub peer: Option<String>,
    pub received: u64,
    pub received_bytes: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    pub queued: u64,
    /// Lost in the kernel before they could be read, and so not among those received.
    pub missed: u64,
    /// Frames that its network card dropped, the host's own among them.
    pub card_dropped: u64,
    pub dropped: Drops,
}

impl PortStatus {
    /// The link's state, in one word.
    pub const fn link(&self) -> &'static str {
        match self {
            Self { silent: true, .. } => "silent",
            Self { up: false, .. } => "down",
            Self { unheard: true, .. } => "unheard",
            _ => "up",
        }
    }

    /// Whether it is up, and any neighbour has answered.
    pub fn is_ready(&self) -> bool {
        self.link() == "up" && (self.neighbor.is_none() || self.neighbor_mac.is_some())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ElementStatus {
    pub packets: u64,
    pub dropped: u64,
}

impl Status {
    /// The ports, leaving out the local port if there is no gateway.
    pub fn real_ports(&self) -> impl Iterator<Item = &PortStatus> {
        self.ports.iter().enumerate().filter(|(at, port)| *at > 0 || port.backend != "none").map(|(_, port)| port)
    }

    pub fn store(&self) -> Option<&StoreStatus> {
        let routing = self.routing.as_ref().map(|it| &it.store);
        routing.or(self.rule_services.as_ref().map(|it| &it.store)).or(self.groups.as_ref().map(|it| &it.store))
    }

    pub fn total_dropped(&self) -> u64 {
        self.dropped.values().sum()
    }
}
