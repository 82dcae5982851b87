//! Checks the first packet or error of a path that is not cached, and builds its cache entry (ICING §3.5).

use std::num::NonZeroUsize;

use lru::LruCache;
use waybill_crypto::consent::VnodeKey;
use waybill_crypto::hash::Message;
use waybill_crypto::path_digest;
use waybill_crypto::prf::{AesKernel, ExpandedKey, PrfEngine};
use waybill_crypto::realm::NotOnCurve;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::Layout;
use waybill_wire::path::{Hop, MAX_HOPS, Path, Vnode};
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::report;
use waybill_wire::time::{Expiry, UnixTime};

use super::cache::{CachedPath, PathPolicy};
use super::keys::RealmKeys;
use super::realm::Realm;
use super::vnodes::BOOKED;
use super::{errors, proofs};

/// Deriving a vnode's key takes 32 AES key schedules, so those in use are kept.
const VNODE_KEYS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    Drop(DropReason),
    /// The hardener is valid, but some keys of the first this many hops are missing. Retry once they are agreed.
    AwaitKeys(usize),
}

impl From<DropReason> for Refusal {
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// A packet, and the path that it names.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub layout: Layout,
    pub packet: &'a [u8],
    pub ingress: PortId,
    pub path: Path<'a>,
    pub hop: Hop,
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
            prf: PrfEngine::new(aes, MAX_HOPS + 1),
        }
    }

    /// Also forgets the vnode keys, which a new configuration may have changed.
    pub fn reconfigure(&mut self, realm_capacity: NonZeroUsize, aes: AesKernel) {
        self.realm_keys.resize(realm_capacity);
        self.forget_vnode_keys();
        self.prf = PrfEngine::new(aes, MAX_HOPS + 1);
    }

    pub fn forget_vnode_keys(&mut self) {
        self.vnode_keys.clear();
    }

    /// Whether some packet has lately shown consent to this vnode.
    pub fn is_in_use(&self, vnode: Vnode) -> bool {
        self.vnode_keys.contains(&vnode)
    }

    /// Verifies a packet's consent and provenance, and returns its path, ready for the cache. `has_room` is called
    /// before any key is agreed.
    pub fn admit(
        &mut self,
        realm: &Realm,
        Candidate { layout, packet, ingress, path, hop }: Candidate<'_>,
        now: UnixTime,
        has_room: impl FnOnce() -> bool,
    ) -> Result<CachedPath, Refusal> {
        let (digest, index) = (path_digest(path), layout.index());
        if digest.id() != layout.path_id(packet) || path.0.len() != layout.hops() {
            return Err(DropReason::Malformed.into());
        }
        realm.identity(hop.realm).ok_or(DropReason::WrongRealm)?;
        let came_from = path.hop(if layout.error_hop().is_some() { index + 1 } else { index - 1 });
        came_from.filter(|hop| realm.ports_to(hop.realm).contains(ingress)).ok_or(DropReason::WrongIngress)?;
        let expiry =
            Expiry::widen(hop.expiry_bits, now).filter(|expiry| !expiry.has_passed(now)).ok_or(DropReason::Expired)?;

        let vnode_key = self.vnode_key(realm, hop.vnode);
        let consent = ExpandedKey::new(&vnode_key.consent(path, expiry));
        let hash = match layout.error_hop() {
            Some(_) => *report::original_hash(layout.payload(packet)),
            None => Message { key: &digest.0, bytes: layout.hashed(packet) }.hash_alone(),
        };
        let verify = |prf: &mut PrfEngine, earlier: &[_]| {
            let mut results = prf.run(|jobs| proofs::push_verify(jobs, &consent, earlier, index, &hash));
            proofs::verify(&mut results, earlier.len(), layout.own_verifier(packet))
        };
        // Check the hardener first. It needs no other hop's key, so forgeries cost no key agreement (ICING §3.6).
        if verify(&mut self.prf, &[]) == Err(DropReason::BadConsent) {
            return Err(DropReason::BadConsent.into());
        }
        self.vnode_keys.put(hop.vnode, vnode_key);
        has_room().then_some(()).ok_or(DropReason::TableFull)?;

        // Ask for the known keys too, so that one answer is enough even if some are evicted meanwhile.
        let mut keys_of_first = |hops| {
            let keys = self.realm_keys.all_of(hop.realm, path.realms().take(hops));
            keys.map_err(|NotOnCurve| DropReason::Malformed)?.ok_or(Refusal::AwaitKeys(hops))
        };
        match layout.error_hop() {
            Some(last) => errors::verify(&mut self.prf, &consent, &keys_of_first(last + 1)?, &digest, layout, packet)?,
            None => verify(&mut self.prf, &keys_of_first(index)?)?,
        }
        let provenance = keys_of_first(layout.hops())?;
        Ok(CachedPath::new(digest, expiry, path_policy(realm, path, index, hop), consent, provenance, path))
    }

    /// Rechecks a cached path against a new configuration. If its vnode has a new key, old consent stops verifying.
    #[cold]
    pub fn review(&mut self, realm: &Realm, cached: &mut CachedPath, index: usize) -> Result<(), DropReason> {
        let path = cached.path();
        let hop = path.hop(index).filter(|hop| realm.identity(hop.realm).is_some()).ok_or(DropReason::WrongRealm)?;
        let vnode_key = self.vnode_key(realm, hop.vnode);
        (cached.consent, cached.policy) =
            (ExpandedKey::new(&vnode_key.consent(path, cached.expiry)), path_policy(realm, path, index, hop));
        self.vnode_keys.put(hop.vnode, vnode_key);
        Ok(())
    }

    fn vnode_key(&mut self, realm: &Realm, vnode: Vnode) -> VnodeKey {
        self.vnode_keys.get(&vnode).cloned().unwrap_or_else(|| realm.vnode_key(vnode))
    }
}

fn path_policy(realm: &Realm, path: Path<'_>, index: usize, hop: Hop) -> PathPolicy {
    let (is_control, local) = (realm.is_control(hop.vnode), PortSet::only(PortId::LOCAL));
    let ports_to = |at| path.hop(at).map(|hop| realm.ports_to(hop.realm));
    let ingress = ports_to(index.wrapping_sub(1)).unwrap_or(local);
    let egress = ports_to(index + 1).unwrap_or(if is_control { local } else { realm.end_ports });
    let hops = || (0..).map_while(|at| path.hop(at)).map(|hop| (hop.realm, hop.vnode)).collect::<Vec<_>>();
    let is_admitted = realm.terms.as_ref().is_none_or(|terms| terms.admits(&hops(), index));
    let rule = realm.policy.rule(hop.vnode);
    let pairs = |from| {
        let exits = realm.policy.exits(rule.filter(|_| is_admitted), path, index, from) & egress;
        exits.iter().map(move |to| [from, to])
    };
    PathPolicy {
        generation: realm.generation,
        ingress: ingress.into(),
        egress: egress.into(),
        rule,
        is_limited: is_control || rule.is_some_and(|rule| realm.policy[rule].limit.is_some()),
        is_control,
        is_booked: BOOKED.contains(hop.vnode),
        passes: ingress.iter().flat_map(pairs).collect(),
    }
}
