//! One worker's provenance keys, each expanded once and shared by every path that names its realm.

use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;
use smallvec::SmallVec;

use crate::crypto::Key;
use crate::crypto::prf::ExpandedKey;
use crate::crypto::realm::NotOnCurve;
use crate::wire::path::RealmId;

/// The keys that one hop shares with each hop of a path, itself included.
pub type ProvenanceKeys = SmallVec<[Rc<ExpandedKey>; 8]>;

/// The outcome of one key agreement.
pub type Agreement = (RealmId, Result<Key, NotOnCurve>);

pub enum Unavailable {
    NotOnCurve,
    /// These realms' keys must first be agreed.
    Missing(Vec<RealmId>),
}

/// A key that is evicted from here lives on in the cached paths that use it.
pub struct RealmKeys(LruCache<RealmId, Result<Rc<ExpandedKey>, NotOnCurve>>);

impl RealmKeys {
    pub fn new(capacity: NonZeroUsize) -> Self {
        Self(LruCache::sparse(capacity))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn learn(&mut self, (realm, key): Agreement) {
        self.0.get_or_insert(realm, || key.map(|key| Rc::new(ExpandedKey::new(&key))));
    }

    /// Appends the key of each realm to `keys`.
    pub fn collect(
        &mut self,
        realms: impl Iterator<Item = RealmId>,
        keys: &mut ProvenanceKeys,
    ) -> Result<(), Unavailable> {
        let mut missing = Vec::new();
        for realm in realms {
            match self.0.get(&realm) {
                Some(Ok(key)) => keys.push(Rc::clone(key)),
                Some(Err(NotOnCurve)) => return Err(Unavailable::NotOnCurve),
                None => missing.push(realm),
            }
        }
        if missing.is_empty() { Ok(()) } else { Err(Unavailable::Missing(missing)) }
    }
}
