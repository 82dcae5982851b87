//! The token bucket of each reserved path. The control plane sets the rates, and the workers police packets by them.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use hashbrown::HashMap;
use waybill_icing::cache::PathPolicer;
use waybill_wire::bucket::Bucket;
use waybill_wire::codec::record;
use waybill_wire::ethernet;
use waybill_wire::icing::{Form, Layout, PayloadType};
use waybill_wire::path::{Path, RealmId, Vnode, undated};
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

/// Enough for the bunching that a busy router before this one causes.
const BURST: Duration = Duration::from_millis(100);
/// Bytes that probes and full-form packets may borrow. The path needs them, so excess traffic must not starve them.
const CREDIT: usize = 4 << 10;

record! {
    /// Names a reservation by its path's realms and vnodes, which is also what consent covers.
    #[derive(Copy, Debug, Eq, Hash, PartialOrd, Ord)]
    pub struct BookingKey {
        pub digest: [u8; 16],
    }
}

impl BookingKey {
    pub fn of(hops: &[(RealmId, Vnode)]) -> Self {
        Self::of_path(Path(&undated(hops.iter().copied())))
    }

    pub fn of_path(path: Path<'_>) -> Self {
        let ids: Vec<u8> = path.hop_ids().flatten().copied().collect();
        Self { digest: *blake3::hash(&ids).as_bytes().first_chunk().expect("BLAKE3 gives 32 bytes") }
    }
}

#[derive(Default)]
pub struct Bookings {
    buckets: RwLock<HashMap<BookingKey, Arc<Bucket>>>,
    /// How many buckets were ever added, so that a path without one knows when to look again.
    additions: AtomicU32,
}

impl Bookings {
    /// Sets a reservation's rate. At zero its bucket stays, with any debt, until it is removed.
    pub fn set(&self, key: BookingKey, rate: Rate) {
        let mut buckets = self.buckets.write().unwrap_or_else(PoisonError::into_inner);
        if let Some(bucket) = buckets.get(&key) {
            bucket.set_rate(rate);
        } else if rate.0 > 0 {
            buckets.insert(key, Arc::new(Bucket::new(rate, BURST)));
            self.additions.fetch_add(1, Ordering::Release);
        }
    }

    pub fn remove(&self, key: BookingKey) {
        let bucket = self.buckets.write().unwrap_or_else(PoisonError::into_inner).remove(&key);
        bucket.into_iter().for_each(|bucket| bucket.set_rate(Rate(0)));
    }

    pub fn find(&self, key: BookingKey) -> Option<Arc<Bucket>> {
        self.buckets.read().unwrap_or_else(PoisonError::into_inner).get(&key).cloned()
    }
}

/// What a reservation does for one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reserved {
    #[default]
    None,
    /// The packet has priority, but does not overtake its own path's excess packets.
    InOrder,
    /// The packet has no data, so it overtakes the excess packets too, and is not lost with them.
    AtOnce,
}

impl Bookings {
    /// Charges a packet that is within the rate, with its Ethernet header.
    #[inline]
    pub fn reserved(
        &self,
        policer: &mut PathPolicer,
        path: Path<'_>,
        layout: Layout,
        packet: &[u8],
        now: UnixTime,
    ) -> Reserved {
        self.reserved_by_key(policer, || BookingKey::of_path(path), layout, packet, now)
    }

    /// The same, for a caller that does not keep the path.
    #[inline]
    pub fn reserved_by_key(
        &self,
        policer: &mut PathPolicer,
        key: impl FnOnce() -> BookingKey,
        layout: Layout,
        packet: &[u8],
        now: UnixTime,
    ) -> Reserved {
        if policer.bucket.as_ref().is_none_or(|bucket| bucket.rate().0 == 0) {
            self.refresh_bucket(policer, key);
        }
        let has_data = !matches!(layout.payload_type(packet), PayloadType::PROBE | PayloadType::NOTHING);
        let credit = if has_data && layout.form() == Form::Short { 0 } else { CREDIT };
        match policer
            .bucket
            .as_ref()
            .is_some_and(|bucket| bucket.borrow(now, ethernet::HEADER_LEN + packet.len(), credit))
        {
            false => Reserved::None,
            true if has_data => Reserved::InOrder,
            true => Reserved::AtOnce,
        }
    }

    #[cold]
    fn refresh_bucket(&self, policer: &mut PathPolicer, key: impl FnOnce() -> BookingKey) {
        let additions = self.additions.load(Ordering::Acquire);
        if std::mem::replace(&mut policer.additions, additions) != additions {
            policer.bucket = self.find(key());
        }
    }
}
