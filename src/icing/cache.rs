//! One worker's verified paths, with all that a packet on them needs.

use std::ops::{Index, IndexMut};

use lru::LruCache;

use super::keys::ProvenanceKeys;
use super::realm::RuleId;
use super::replay::ReplayWindow;
use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::{PortId, PortSet};
use crate::base::time::{Expiry, UnixTime};
use crate::crypto::prf::ExpandedKey;
use crate::wire::icing::Layout;
use crate::wire::path::{HOP_LEN, Path, PathDigest, PathId};

/// A realm may be on a path twice, so its place there is part of the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathKey {
    id: PathId,
    index: u8,
}

impl PathKey {
    #[inline]
    pub fn of(layout: Layout, packet: &[u8]) -> Self {
        Self { id: layout.path_id(packet), index: layout.index() as u8 }
    }
}

impl std::hash::Hash for PathKey {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from_ne_bytes(self.id.0) ^ u128::from(self.index));
    }
}

pub struct CachedPath {
    pub digest: PathDigest,
    /// The whole time, or consent would come back to life when its 16 bits came round again.
    pub expiry: Expiry,
    /// The ports to the previous hop.
    pub ingress: PortSet,
    /// The ports to the next hop, or the local port at the last.
    pub egress: PortSet,
    pub rule: Option<RuleId>,
    pub consent: ExpandedKey,
    pub provenance: ProvenanceKeys,
    pub window: ReplayWindow,
    /// A full packet is compared with this, which is cheaper than hashing its path.
    pub path: Box<[[u8; HOP_LEN]]>,
    /// The second in which it last moved to the front of the cache.
    pub promoted: u64,
}

impl CachedPath {
    /// The forwarder's steps before the hardener.
    #[inline]
    fn check(&self, layout: Layout, packet: &[u8], ingress: PortId, now: UnixTime) -> Result<(), DropReason> {
        if layout.hops() != self.path.len() || layout.path(packet).is_some_and(|path| *path.0 != *self.path) {
            Err(DropReason::Malformed)
        } else if !self.ingress.contains(ingress) {
            Err(DropReason::WrongIngress)
        } else if self.expiry.has_passed(now) {
            Err(DropReason::Expired)
        } else {
            Ok(())
        }
    }

    pub fn path(&self) -> Path<'_> {
        Path(&self.path)
    }
}

/// Names a cached path until the next [`PathCache::begin_batch`], even if it is evicted meanwhile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(u32);

pub struct PathCache {
    capacity: usize,
    slots: LruCache<PathKey, Slot>,
    paths: Vec<CachedPath>,
    evicted_in_batch: Vec<Slot>,
    free: Vec<Slot>,
}

impl PathCache {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            slots: LruCache::unbounded(),
            // Reserved now so that keys are never moved and left behind. Untouched pages cost nothing.
            paths: Vec::with_capacity(capacity + BATCH),
            evicted_in_batch: Vec::with_capacity(BATCH),
            free: Vec::with_capacity(BATCH),
        }
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    pub fn begin_batch(&mut self) {
        self.free.append(&mut self.evicted_in_batch);
    }

    #[inline]
    pub fn find(&self, key: &PathKey) -> Option<Slot> {
        self.slots.peek(key).copied()
    }

    /// Checks a packet against the path that [`Self::find`] gave. `None` means that it must be admitted afresh.
    #[inline]
    pub fn check(
        &self,
        slot: Slot,
        layout: Layout,
        packet: &[u8],
        ingress: PortId,
        now: UnixTime,
    ) -> Option<Result<(), DropReason>> {
        let verdict = self[slot].check(layout, packet, ingress, now);
        // Some hours on, the same bytes name a new expiry, for which there may be new consent.
        let expiry_in_packet = || Expiry::widen(layout.path(packet)?.hop(layout.index())?.expiry_bits, now);
        let may_be_renewed =
            verdict == Err(DropReason::Expired) && expiry_in_packet().is_some_and(|expiry| !expiry.has_passed(now));
        (!may_be_renewed).then_some(verdict)
    }

    /// Keeps a path with verified traffic from eviction. Once a second is enough, and spares the list.
    #[inline]
    pub fn keep(&mut self, slot: Slot, index: usize, now: UnixTime) {
        let path = &mut self.paths[slot.0 as usize];
        if path.promoted != now.seconds() {
            path.promoted = now.seconds();
            self.slots.promote(&PathKey { id: path.digest.id(), index: index as u8 });
        }
    }

    /// Caches a path in place of its older self or, if there is no room, of the least recently used.
    pub fn insert(&mut self, key: PathKey, path: CachedPath) -> Slot {
        let is_full = self.slots.len() >= self.capacity;
        let evicted = self.slots.pop(&key).or_else(|| if is_full { Some(self.slots.pop_lru()?.1) } else { None });
        self.evicted_in_batch.extend(evicted);
        let slot = self.free.pop().unwrap_or(Slot(self.paths.len() as u32));
        match self.paths.get_mut(slot.0 as usize) {
            Some(reused) => *reused = path,
            None => self.paths.push(path),
        }
        self.slots.put(key, slot);
        slot
    }
}

impl Index<Slot> for PathCache {
    type Output = CachedPath;

    #[inline]
    fn index(&self, slot: Slot) -> &CachedPath {
        &self.paths[slot.0 as usize]
    }
}

impl IndexMut<Slot> for PathCache {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut CachedPath {
        &mut self.paths[slot.0 as usize]
    }
}
