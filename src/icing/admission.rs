//! The first packet of a path: every step up to the proofs, with nothing cached to lean on.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::cache::CachedPath;
use super::keys::RealmKeys;
use super::proofs;
use super::realm::Realm;
use super::replay::ReplayWindow;
use crate::base::drop::DropReason;
use crate::base::port::{PortId, PortSet};
use crate::base::time::{Expiry, UnixTime};
use crate::crypto::consent::VnodeKey;
use crate::crypto::hash::Message;
use crate::crypto::path_digest;
use crate::crypto::prf::{AesKernel, ExpandedKey, PrfEngine};
use crate::crypto::realm::NotOnCurve;
use crate::wire::icing::Layout;
use crate::wire::path::{MAX_HOPS, RealmId, Vnode};

/// Deriving a vnode's key takes 32 AES key schedules, so those in use are kept.
const VNODE_KEYS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    Drop(DropReason),
    /// The packet has earned these key agreements. Offer it again when they are done.
    AwaitKeys(Vec<RealmId>),
}

impl From<DropReason> for Refusal {
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

pub struct Admission {
    pub realm_keys: RealmKeys,
    vnode_keys: LruCache<Vnode, VnodeKey>,
    prf: PrfEngine,
}

impl Admission {
    pub fn new(realm_capacity: NonZeroUsize, aes: AesKernel) -> Self {
        Self {
            realm_keys: RealmKeys::new(realm_capacity),
            vnode_keys: LruCache::new(VNODE_KEYS),
            prf: PrfEngine::new(aes, MAX_HOPS),
        }
    }

    /// The path of a packet that proves consent and provenance, ready for the cache.
    pub fn admit(
        &mut self,
        realm: &Realm,
        layout: Layout,
        packet: &[u8],
        ingress: PortId,
        now: UnixTime,
    ) -> Result<CachedPath, Refusal> {
        let path = layout.path(packet).ok_or(DropReason::UnknownPath)?;
        let digest = path_digest(path);
        if digest.id() != layout.path_id(packet) {
            return Err(DropReason::Malformed.into());
        }
        let index = layout.index();
        let ports_to = |index| path.hop(index).map(|hop| realm.ports_to(hop.realm));
        let hop = path.hop(index).filter(|hop| hop.realm == realm.id).ok_or(DropReason::WrongRealm)?;
        let ingress = ports_to(index - 1).filter(|ports| ports.contains(ingress)).ok_or(DropReason::WrongIngress)?;
        let expiry =
            Expiry::widen(hop.expiry_bits, now).filter(|expiry| !expiry.has_passed(now)).ok_or(DropReason::Expired)?;

        let vnode_key = self.vnode_keys.get(&hop.vnode).cloned().or_else(|| realm.root_key.vnode_key(hop.vnode));
        let vnode_key = vnode_key.ok_or(DropReason::BadConsent)?;
        let consent = ExpandedKey::new(&vnode_key.consent(path, expiry));
        let hash = Message { key: &digest.0, bytes: layout.hashed(packet) }.hash_alone();
        let mut verify = |earlier: &[_]| {
            let mut results = self.prf.run(|jobs| proofs::push_verify(jobs, &consent, earlier, index, &hash));
            proofs::verify(&mut results, earlier.len(), layout.own_verifier(packet))
        };
        // Without the earlier hops' keys only the hardener can match, and it guards the way to them.
        if verify(&[]) == Err(DropReason::BadConsent) {
            return Err(DropReason::BadConsent.into());
        }
        self.vnode_keys.put(hop.vnode, vnode_key);

        // Asking for the known keys too means that one answer is enough, whatever is evicted meanwhile.
        let mut keys_of_first = |hops| {
            let keys = self.realm_keys.all_of(path.realms().take(hops)).map_err(|NotOnCurve| DropReason::Malformed)?;
            keys.ok_or_else(|| Refusal::AwaitKeys(path.realms().take(hops).collect()))
        };
        verify(&keys_of_first(index)?)?;
        let provenance = keys_of_first(layout.hops())?;
        Ok(CachedPath {
            digest,
            expiry,
            ingress,
            egress: ports_to(index + 1).unwrap_or(PortSet::only(PortId::LOCAL)),
            rule: realm.policy.rule(hop.vnode),
            consent,
            provenance,
            window: ReplayWindow::default(),
            path: path.0.into(),
            promoted: now.seconds(),
        })
    }
}
