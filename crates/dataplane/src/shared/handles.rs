//! Handles (ICING §6): addresses that each stand for a destination, with a path to it and values for its rule's attributes.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use hashbrown::HashMap;
use waybill_rbf::value::Value;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

/// The realms of a path, with both ends. Its consent and its vnodes may change.
pub type Realms = Arc<[RealmId]>;

pub struct Handle {
    pub address: IpAddr,
    pub destination: IpAddr,
    pub user: u32,
    /// Without one, its packets go wherever the destination's rule sends them.
    pub path: Option<Realms>,
    pub presets: Vec<(String, Value)>,
    /// In Unix seconds.
    pub last_used: AtomicU64,
}

impl Handle {
    /// It writes only once a second, since all workers read this.
    #[inline]
    pub fn record_use(&self, now: UnixTime) {
        if self.last_used.load(Ordering::Relaxed) != now.seconds() {
            self.last_used.store(now.seconds(), Ordering::Relaxed);
        }
    }
}

/// By address. One thread writes it.
pub type Handles = ArcSwap<HashMap<IpAddr, Arc<Handle>>>;
