//! One worker's verified paths, with all that a packet on them needs.

use super::replay_journal::{Floor, Record};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use lru::LruCache;
use waybill_crypto::prf::ExpandedKey;
use waybill_wire::BATCH;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::Layout;
use waybill_wire::path::{HOP_LEN, Path, PathDigest, RealmId};
use waybill_wire::port::{PortId, PortList};
use waybill_wire::time::{Expiry, UnixTime};
use zeroize::Zeroize;

use super::keys::ProvenanceKeys;
pub use super::path_key::PathKey;
use super::policy::{AllowedPorts, VnodeRuleId};
use super::seen_paths::{EvictedPath, SeenPaths};
use super::shares::ChargedTo;
use waybill_wire::replay::ReplayWindow;

/// Slots checked for expiry at each insertion. About one cached path in this many is then an expired one.
const SLOTS_PER_SWEEP: usize = 4;
/// Expired paths stay cached this long, so that a late packet is dropped as `expired` and not as `unknown_path`.
const SECONDS_KEPT_AFTER_EXPIRY: u64 = 60;

/// How one generation of the configuration treats a path.
pub struct PathPolicy {
    pub generation: u32,
    /// The ports to the previous hop, or the local port at the first.
    pub ingress: PortList,
    /// The ports to the next hop, or the local port at the last.
    pub egress: PortList,
    pub rule: Option<VnodeRuleId>,
    pub is_limited: bool,
    pub is_control: bool,
    /// Whether the vnode is one for reservations, so that the path may have one.
    pub is_booked: bool,
    pub passes: AllowedPorts,
}

impl PathPolicy {
    /// The first of the ports to the next hop that is up and that is allowed.
    #[inline]
    pub fn choose(&self, ingress: PortId, is_up: impl Fn(PortId) -> bool) -> Result<PortId, DropReason> {
        let refusal = || if self.egress.iter().any(&is_up) { DropReason::Policy } else { DropReason::NoRoute };
        self.passes.exits(ingress).find(|port| is_up(*port)).ok_or_else(refusal)
    }
}

/// A path's state for error packets. It is allocated on first use, since few paths ever have an error.
pub struct ErrorState {
    window: ReplayWindow,
    /// The rate limit on errors that this hop reports.
    pub allowance: Bucket,
    /// The same for segments that a function has dropped, which must not crowd out the answers to probes.
    pub refusals: Bucket,
}

/// The index of a vnode's counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account(pub u16);

pub struct CachedPath {
    pub digest: PathDigest,
    /// The full expiry time. With only the header's 16 bits, consent would be valid again when they wrapped.
    pub expiry: Expiry,
    pub policy: PathPolicy,
    pub account: Account,
    /// A packet has left in the full form, so the next hop knows the path.
    pub is_open_onward: bool,
    policer: PathPolicer,
    pub consent: ExpandedKey,
    pub provenance: ProvenanceKeys,
    record: Option<Record>,
    window: ReplayWindow,
    errors: Option<Box<ErrorState>>,
    /// The path in a full-form packet is compared with this, which is cheaper than hashing it.
    path: Arc<[[u8; HOP_LEN]]>,
    /// The cache's count of insertions when this path last moved to the front of the LRU list.
    promoted: u32,
    index: u8,
}

/// The token bucket of a path that has a reserved rate. The path keeps it, so that its packets take no lock.
#[derive(Default)]
pub struct PathPolicer {
    pub bucket: Option<Arc<Bucket>>,
    /// How many buckets had been added to the shared table when this path last looked up its bucket.
    pub additions: u32,
}

impl CachedPath {
    pub fn new(
        digest: PathDigest,
        expiry: Expiry,
        policy: PathPolicy,
        consent: ExpandedKey,
        provenance: ProvenanceKeys,
        path: Path<'_>,
    ) -> Self {
        let (account, window, path) = (Account::default(), ReplayWindow::default(), path.0.into());
        Self {
            digest,
            expiry,
            policy,
            is_open_onward: false,
            account,
            policer: PathPolicer::default(),
            consent,
            provenance,
            record: None,
            window,
            errors: None,
            path,
            promoted: 0,
            index: 0,
        }
    }

    #[inline]
    pub fn policer(&mut self) -> (&mut PathPolicer, Path<'_>) {
        (&mut self.policer, Path(&self.path))
    }

    /// The realm at hop 0.
    #[inline]
    pub fn sender(&self) -> RealmId {
        self.path().realms().next().unwrap_or(RealmId([0; 32]))
    }

    fn key(&self) -> PathKey {
        PathKey { id: self.digest.id(), index: self.index }
    }

    fn is_obsolete(&self, now: UnixTime) -> bool {
        let is_long_past = |expiry: Expiry| expiry.0 + SECONDS_KEPT_AFTER_EXPIRY < now.seconds();
        // Hop 0's expiry is salted to be later, so a sender's path is also obsolete once hop 1's has passed.
        let next_hops = || Expiry::widen(self.path().hop(1)?.expiry_bits, now);
        is_long_past(self.expiry) || self.index == 0 && next_hops().is_some_and(is_long_past)
    }

    pub fn errors(&mut self) -> &mut ErrorState {
        const PER_SECOND: u32 = 100;
        let fresh = || ErrorState {
            window: ReplayWindow::default(),
            allowance: Bucket::for_events(PER_SECOND, PER_SECOND / 5),
            refusals: Bucket::for_events(10 * PER_SECOND, 2 * PER_SECOND),
        };
        self.errors.get_or_insert_with(|| Box::new(fresh()))
    }

    /// The checks that need no cryptography: the path's bytes, the ingress port and the expiry.
    #[inline]
    fn check(&self, layout: Layout, packet: &[u8], ingress: PortId, now: UnixTime) -> Result<(), DropReason> {
        let ports = if layout.error_hop().is_some() { &self.policy.egress } else { &self.policy.ingress };
        if layout.hops() != self.path.len() || layout.path(packet).is_some_and(|path| *path.0 != *self.path) {
            Err(DropReason::Malformed)
        } else if !ports.contains(ingress) {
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

    /// The hops, for a holder that may outlast this entry.
    pub const fn shared_hops(&self) -> &Arc<[[u8; HOP_LEN]]> {
        &self.path
    }
}

/// Names a cached path until the next [`PathCache::begin_batch`], even if it is evicted meanwhile.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(u32);

pub struct PathCache {
    capacity: usize,
    slots: LruCache<PathKey, Slot>,
    paths: Vec<CachedPath>,
    /// Packets of this batch may still advance these paths' replay windows, so `seen_paths` gets them after the batch.
    evicted_in_batch: Vec<(PathKey, Slot)>,
    free: Vec<Slot>,
    insertions: u32,
    /// The slot that the sweep last looked at.
    sweep_cursor: usize,
    pub seen_paths: SeenPaths,
    pub floor: Floor,
}

impl PathCache {
    pub fn new(capacity: usize, seen_paths_capacity: usize) -> Self {
        Self {
            capacity,
            slots: LruCache::unbounded(),
            // Reserved now so that keys are never moved and left behind. Untouched pages cost nothing.
            paths: Vec::with_capacity(capacity + BATCH),
            evicted_in_batch: Vec::with_capacity(BATCH),
            free: Vec::with_capacity(BATCH),
            insertions: 0,
            sweep_cursor: 0,
            seen_paths: SeenPaths::new(seen_paths_capacity),
            floor: Floor::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    /// If the cache now exceeds its capacity, it shrinks by one path at each insertion.
    pub fn resize(&mut self, capacity: usize, seen_paths_capacity: usize) {
        if capacity + BATCH > self.paths.capacity() {
            let mut old = std::mem::replace(&mut self.paths, Vec::with_capacity(capacity + BATCH));
            self.paths.append(&mut old);
            old.spare_capacity_mut()[..self.paths.len()].zeroize();
        }
        self.capacity = capacity;
        self.seen_paths.resize(seen_paths_capacity);
    }

    #[inline]
    pub fn begin_batch(&mut self, now: UnixTime) {
        while let Some((key, slot)) = self.evicted_in_batch.pop() {
            let CachedPath { expiry, window, errors, record, .. } = &self[slot];
            let highest = [window.highest(), errors.as_ref().and_then(|errors| errors.window.highest())];
            self.seen_paths.record_eviction(key, EvictedPath { expiry: *expiry, highest, record: *record }, now);
            self.free.push(slot);
        }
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
        // Once the 16 expiry bits wrap, the same path bytes mean a later expiry, which may have new consent.
        let expiry_in_packet = || Expiry::widen(layout.path(packet)?.hop(layout.index())?.expiry_bits, now);
        let may_be_renewed =
            verdict == Err(DropReason::Expired) && expiry_in_packet().is_some_and(|expiry| !expiry.has_passed(now));
        (!may_be_renewed).then_some(verdict)
    }

    /// Records the counter of a verified packet, unless it is a replay.
    #[inline]
    pub fn accept(&mut self, slot: Slot, counter: u64) -> Result<(), DropReason> {
        let path = &mut self.paths[slot.0 as usize];
        let highest = accept(&mut path.window, self.floor, counter)?;
        path.record.into_iter().for_each(|record| record.set_packets(highest));
        Ok(())
    }

    /// The same for a verified error.
    pub fn accept_error(&mut self, slot: Slot, counter: u64) -> Result<(), DropReason> {
        let path = &mut self.paths[slot.0 as usize];
        let highest = accept(&mut path.errors().window, self.floor, counter)?;
        path.record.into_iter().for_each(|record| record.set_errors(highest));
        Ok(())
    }

    /// Protects a path with verified traffic from eviction. To save work, it is promoted only once it has aged.
    #[inline]
    pub fn keep(&mut self, slot: Slot) {
        let path = &mut self.paths[slot.0 as usize];
        if self.insertions.wrapping_sub(path.promoted) as usize > self.capacity / 8 {
            path.promoted = self.insertions;
            self.slots.promote(&path.key());
        }
    }

    /// Whether `seen_paths` already tracks this path, or has room for it.
    pub fn has_room_for(&mut self, key: &PathKey, owner: ChargedTo, now: UnixTime) -> bool {
        self.seen_paths.has_room_for(key, owner, now) || self.evicted_in_batch.iter().any(|(other, _)| other == key)
    }

    /// Caches a path. It replaces any expired entry with the same key, and evicts the least recently used if full.
    pub fn insert(&mut self, key: PathKey, mut path: CachedPath, owner: ChargedTo, now: UnixTime) -> Slot {
        self.evicted_in_batch.extend(self.slots.pop_entry(&key));
        self.sweep(now);
        for _ in 0..2 {
            let is_full = self.slots.len() >= self.capacity;
            self.evicted_in_batch.extend(is_full.then(|| self.slots.pop_lru()).flatten());
        }
        self.insertions = self.insertions.wrapping_add(1);
        let is_same = |(other, slot): &(PathKey, Slot)| *other == key && self[*slot].expiry == path.expiry;
        let slot = match self.evicted_in_batch.iter().position(is_same) {
            Some(at) => {
                let (_, slot) = self.evicted_in_batch.swap_remove(at);
                (self[slot].consent, self[slot].policy) = (path.consent, path.policy);
                slot
            }
            None => {
                let ([packets, errors], record) = self.seen_paths.record_insertion(key, path.expiry, owner);
                path.record = record;
                (path.window, path.promoted, path.index) = (ReplayWindow::after(packets), self.insertions, key.index);
                errors.inspect(|_| path.errors().window = ReplayWindow::after(errors));
                self.store(path)
            }
        };
        self.slots.put(key, slot);
        slot
    }

    /// Evicts obsolete paths, so that memory use depends on the paths in use and not on the router's uptime.
    fn sweep(&mut self, now: UnixTime) {
        for _ in 0..SLOTS_PER_SWEEP.min(self.paths.len()) {
            self.sweep_cursor = (self.sweep_cursor + 1) % self.paths.len();
            let (path, slot) = (&self.paths[self.sweep_cursor], Slot(self.sweep_cursor as u32));
            if path.is_obsolete(now) && self.find(&path.key()) == Some(slot) {
                self.evicted_in_batch.extend(self.slots.pop_entry(&path.key()));
            }
        }
    }

    fn store(&mut self, path: CachedPath) -> Slot {
        let slot = self.free.pop().unwrap_or(Slot(self.paths.len() as u32));
        match self.paths.get_mut(slot.0 as usize) {
            Some(reused) => *reused = path,
            None => self.paths.push(path),
        }
        slot
    }
}

/// Gives the window's highest counter.
#[inline]
fn accept(window: &mut ReplayWindow, floor: Floor, counter: u64) -> Result<u64, DropReason> {
    if floor.refuses(counter) {
        return Err(DropReason::Replay);
    }
    window.accept(counter).map(|()| window.highest().unwrap_or(counter))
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
