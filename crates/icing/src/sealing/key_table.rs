//! The traffic keys that one worker can open packets with.

use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use waybill_crypto::sealing::{HopsDigest, TrafficKey};
use waybill_wire::path::PathDigest;
use waybill_wire::sealed::KeyId;
use waybill_wire::time::UnixTime;

use super::KEY_LIFETIME;
use super::reader::NewKey;
use crate::cache::CachedPath;

struct HeldKey {
    key: Arc<TrafficKey>,
    since: UnixTime,
    /// The last path that was found to have the key's hops, which spares its later packets a hash.
    checked_for: Option<PathDigest>,
}

/// [`Handshakes`](super::reader::Handshakes) bounds it. Nothing is promoted, so the oldest key comes out first.
pub struct KeyTable(LruCache<KeyId, HeldKey>);

impl Default for KeyTable {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

impl KeyTable {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn insert(&mut self, NewKey { key, since, replaced }: NewKey) {
        replaced.and_then(|old| self.0.pop(&old));
        self.0.put(key.id(), HeldKey { key, since, checked_for: None });
    }

    /// The key with this ID, if it was delivered for these hops.
    #[inline]
    pub fn find(&mut self, id: KeyId, path: &CachedPath) -> Option<&Arc<TrafficKey>> {
        let held = self.0.peek_mut(&id)?;
        if held.checked_for != Some(path.digest) {
            held.checked_for = Some(path.digest).filter(|_| held.key.hops() == HopsDigest::of(path.path()));
        }
        held.checked_for.is_some().then_some(&held.key)
    }

    /// How long until the oldest key is to be wiped.
    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        self.0.peek_lru().map(|(_, oldest)| KEY_LIFETIME.saturating_sub(now.distance(oldest.since)))
    }

    #[inline]
    pub fn expire(&mut self, now: UnixTime) {
        while self.due_in(now) == Some(Duration::ZERO) {
            self.0.pop_lru();
        }
    }
}
