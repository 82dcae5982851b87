//! What the packets of each reserved path may spend. The control plane writes it, and the workers police by it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use hashbrown::HashMap;

use crate::base::rate::{Bucket, Rate};
use crate::base::time::UnixTime;
use crate::wire::codec::record;
use crate::wire::ethernet;
use crate::wire::icing::{Form, Layout, PayloadType};
use crate::wire::path::{Hop, Path, RealmId, Vnode};

/// Enough for the bunching that a busy router before this one causes.
const BURST: Duration = Duration::from_millis(100);
/// What probes and packets in the full form may borrow. The path depends on them, so excess must not crowd them out.
const CREDIT: usize = 8 << 10;

record! {
    /// Names a reservation by its path's realms and vnodes, which is also what consent covers.
    #[derive(Copy, Debug, Eq, Hash, PartialOrd, Ord)]
    pub struct BookingKey {
        pub digest: [u8; 16],
    }
}

impl BookingKey {
    pub fn of(hops: &[(RealmId, Vnode)]) -> Self {
        let bytes: Vec<_> =
            hops.iter().map(|&(realm, vnode)| Hop { realm, vnode, expiry_bits: 0 }.to_bytes()).collect();
        Self::of_path(Path(&bytes))
    }

    pub fn of_path(path: Path<'_>) -> Self {
        let ids: Vec<u8> = path.hop_ids().flatten().copied().collect();
        Self { digest: *blake3::hash(&ids).as_bytes().first_chunk().expect("BLAKE3 gives 32 bytes") }
    }
}

#[derive(Default)]
pub struct Bookings {
    buckets: RwLock<HashMap<BookingKey, Arc<Bucket>>>,
    /// How many were ever added, so that a path without one knows when to look again.
    additions: AtomicU32,
}

impl Bookings {
    /// A rate of zero ends it.
    pub fn set(&self, key: BookingKey, rate: Rate) {
        let mut buckets = self.buckets.write().unwrap_or_else(PoisonError::into_inner);
        buckets.get(&key).into_iter().for_each(|bucket| bucket.set_rate(rate));
        if rate.0 == 0 {
            buckets.remove(&key);
        } else if !buckets.contains_key(&key) {
            buckets.insert(key, Arc::new(Bucket::new(rate, BURST)));
            self.additions.fetch_add(1, Ordering::Release);
        }
    }

    pub fn find(&self, key: BookingKey) -> Option<Arc<Bucket>> {
        self.buckets.read().unwrap_or_else(PoisonError::into_inner).get(&key).cloned()
    }
}

/// One path's hold on its booking, so that its packets take no lock.
#[derive(Default)]
pub struct Claim {
    bucket: Option<Arc<Bucket>>,
    additions: u32,
}

impl Claim {
    /// Whether a packet is within the rate, and if so charges it with its Ethernet header.
    #[inline]
    pub fn covers(
        &mut self,
        bookings: &Bookings,
        path: Path<'_>,
        (layout, packet): (Layout, &[u8]),
        now: UnixTime,
    ) -> bool {
        if self.bucket.as_ref().is_none_or(|bucket| bucket.rate().0 == 0) {
            self.look_again(bookings, path);
        }
        let is_vital = layout.form() == Form::Full || layout.payload_type(packet) == PayloadType::PROBE;
        let (len, credit) = (ethernet::HEADER_LEN + packet.len(), if is_vital { CREDIT } else { 0 });
        self.bucket.as_ref().is_some_and(|bucket| bucket.borrow(now, len, credit))
    }

    #[cold]
    fn look_again(&mut self, bookings: &Bookings, path: Path<'_>) {
        let additions = bookings.additions.load(Ordering::Acquire);
        if std::mem::replace(&mut self.additions, additions) != additions {
            self.bucket = bookings.find(BookingKey::of_path(path));
        }
    }
}
