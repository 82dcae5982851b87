//! One worker's provenance keys, each expanded once and shared by every path that names its realm.

use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;
use smallvec::SmallVec;
use waybill_crypto::Key;
use waybill_crypto::prf::ExpandedKey;
use waybill_crypto::realm::NotOnCurve;
use waybill_wire::path::RealmId;

/// The keys that one hop shares with each hop of a path, itself included.
pub type ProvenanceKeys = SmallVec<[Rc<ExpandedKey>; 8]>;

/// The outcome of one key agreement.
pub type KeyAgreement = (RealmId, Result<Key, NotOnCurve>);

/// Provenance keys (ICING §3.2) by local identity and remote realm. Cached paths keep their keys after eviction.
pub struct RealmKeys(LruCache<[RealmId; 2], Result<Rc<ExpandedKey>, NotOnCurve>>);

impl RealmKeys {
    pub fn new(capacity: NonZeroUsize) -> Self {
        Self(LruCache::sparse(capacity))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn resize(&mut self, capacity: NonZeroUsize) {
        self.0.resize(capacity);
    }

    pub fn learn(&mut self, own: RealmId, (realm, key): KeyAgreement) {
        self.0.get_or_insert([own, realm], || key.map(|key| Rc::new(ExpandedKey::new(&key))));
    }

    /// The key of each realm, or `None` if some must first be agreed.
    pub fn all_of(
        &mut self,
        own: RealmId,
        realms: impl Iterator<Item = RealmId>,
    ) -> Result<Option<ProvenanceKeys>, NotOnCurve> {
        let (mut keys, mut is_whole) = (ProvenanceKeys::with_capacity(realms.size_hint().0), true);
        for realm in realms {
            match self.0.get(&[own, realm]) {
                Some(key) => keys.push(key.clone()?),
                None => is_whole = false,
            }
        }
        Ok(is_whole.then_some(keys))
    }
}
