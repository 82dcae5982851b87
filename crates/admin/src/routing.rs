//! Reports on the control plane, and on the paths that it finds.

use serde::{Deserialize, Serialize};
use waybill_store::status::StoreStatus;

use super::drop_counts::Drops;
use super::paths::HopReport;
pub use super::paths::RefusalReport;
use super::reservations::ReservationsStatus;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RoutingStatus {
    /// Whether `seal = false` has it send its messages in clear.
    pub unsealed: bool,
    pub style: String,
    pub name: Option<String>,
    /// The neighbours whose control planes have answered, over a link that works.
    pub neighbors: u64,
    /// Whether all updates have been sent to the neighbours and acknowledged.
    pub settled: bool,
    pub certificates: u64,
    pub adverts: u64,
    /// With path vectors, how often the best route to some realm has appeared, changed or gone.
    pub route_changes: u64,
    /// The realms whose names or prefixes are proved, including this one.
    pub known_realms: u64,
    /// The realms to which the gateway holds consent.
    pub destinations: u64,
    pub messages_received: u64,
    pub messages_sent: u64,
    pub requests_answered: u64,
    pub requests_refused: u64,
    pub lookups: u64,
    pub lookups_failed: u64,
    /// Rejected messages and statements, by reason.
    pub rejected: Drops,
    pub revocations: u64,
    pub store: StoreStatus,
    pub reservations: Option<ReservationsStatus>,
    /// One for each route that is split.
    pub splits: Vec<SplitStatus>,
    /// The multipath sessions that this realm takes part in now, including its own.
    pub splitting: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SplitStatus {
    pub to: Vec<String>,
    /// The number of paths. With none, the route's traffic takes an ordinary path.
    pub paths: usize,
    pub worst_cost: Option<f64>,
    pub rate: Option<f64>,
    pub rounds: usize,
    /// How often it has been solved, and how long the last time took.
    pub solved: u64,
    pub ms: f64,
    /// The links that the split avoids, since they have failed or been refused.
    pub avoided: Vec<[String; 2]>,
    /// Why the last attempt failed.
    pub problem: Option<String>,
}

/// The answer to `getpath`. With no path, `problem` says why.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lookup {
    pub ok: bool,
    pub paths: Vec<ConsentedReport>,
    /// All refusals, including those that were routed around.
    pub refusals: Vec<RefusalReport>,
    /// The servers that were asked for the destination, in order.
    pub asked: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConsentedReport {
    /// The hops after this realm.
    pub hops: Vec<HopReport>,
    /// The last Unix second in which every hop's consent is good.
    pub expires: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RealmReport {
    pub name: Option<String>,
    pub realm: String,
    pub serves: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Realms {
    pub realms: Vec<RealmReport>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ConsentReport {
    /// `file`, `store` or `default`.
    pub policy_from: String,
    pub stored_policy: Option<String>,
    pub open_vnode: Option<u32>,
    pub granted_vnode: Option<u32>,
    pub revoked_realms: Vec<String>,
    pub revoked_vnodes: Vec<String>,
}
