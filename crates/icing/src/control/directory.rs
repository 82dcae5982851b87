//! The names and prefixes that realms have proved, whether in certificates, adverts or requests.

use std::collections::BTreeMap;

use ipnet::IpNet;
use waybill_wire::path::RealmId;
use waybill_wire::time::{Expiry, UnixTime};

use super::binding::{Profile, ProvedIdentity, Target, Trust};
use super::certificate::Validity;
use super::envelope::SignatureVerifier;
use super::name::Name;
use super::rejection::{Rejection, Rejections};
use super::revocation::{RevocationTable, SignedRevocation};

pub const MAX_REALMS: usize = 8192;

struct DirectoryRecord {
    validity: Validity,
    identity: ProvedIdentity,
}

/// The proved identities, with the trust anchors and the verifier that check new ones.
#[derive(Default)]
pub struct Directory {
    pub trust: Trust,
    pub verifier: SignatureVerifier,
    pub rejections: Rejections,
    pub revocations: RevocationTable,
    entries: BTreeMap<RealmId, DirectoryRecord>,
    /// Incremented when a name or a prefix changes hands.
    pub revision: u64,
}

impl Directory {
    /// Records a profile. The caller must have verified that `realm` signed it.
    pub fn learn(&mut self, realm: RealmId, profile: &Profile, mut validity: Validity, now: UnixTime) {
        let known = self.entries.get(&realm);
        if known.is_some_and(|known| known.validity.issued >= validity.issued) {
            return;
        }
        let identity = self.trust.verify_profile(realm, profile, &mut self.verifier, now);
        if let Some(claim) = &identity.hijacked {
            self.rejections.add(Rejection::Hijack);
            self.rejections.explain(format!(
                "the realm {realm:.16} claims {claim}, and no binding from a trusted realm gives it that"
            ));
        }
        // Identities cost nothing to make, so one that holds no resources gets no entry.
        if identity.holdings.is_empty() {
            self.revision += u64::from(self.entries.remove(&realm).is_some());
            return;
        }
        let is_same = known.is_some_and(|DirectoryRecord { identity: old, .. }| {
            (&old.name, &old.serves, &old.holdings) == (&identity.name, &identity.serves, &identity.holdings)
        });
        if known.is_none() && self.entries.len() >= MAX_REALMS {
            self.evict_one();
        }
        self.revision += u64::from(!is_same);
        validity.expiry = Expiry(validity.expiry.0.min(identity.expiry.map_or(u64::MAX, |expiry| expiry.0)));
        self.entries.insert(realm, DirectoryRecord { validity, identity });
    }

    /// Forgets the realms that rest on a revoked binding, and says whether the revocation is new. One that has other
    /// bindings too proves those again in its next certificate or advert.
    pub fn revoke(&mut self, revocation: &SignedRevocation) -> Result<bool, Rejection> {
        let is_new = self.revocations.insert(revocation, &self.trust, &mut self.verifier)?;
        if is_new {
            self.entries.retain(|_, it| !it.identity.bindings.contains(&[revocation.signer(), revocation.holder]));
            self.revision += 1;
        }
        Ok(is_new)
    }

    /// Evicts the deepest realm of the largest branch.
    fn evict_one(&mut self) {
        let mut sizes = BTreeMap::<RealmId, usize>::new();
        self.iter().for_each(|(_, identity)| *sizes.entry(identity.branch).or_default() += 1);
        let depth = |identity: &ProvedIdentity| identity.holdings.iter().map(|(_, depth)| *depth).min();
        let evicted = self.iter().max_by_key(|(_, it)| (sizes[&it.branch], depth(it))).map(|(realm, _)| realm);
        self.entries.retain(|realm, _| Some(*realm) != evicted);
        self.rejections.add(Rejection::Full);
    }

    pub fn expire(&mut self, now: UnixTime) {
        let before = self.entries.len();
        self.entries.retain(|_, entry| !entry.validity.expiry.has_passed(now));
        self.revision += u64::from(self.entries.len() != before);
    }

    /// Replaces the trust anchors, and forgets all that was proved under the old ones.
    pub fn set_trust(&mut self, trust: Trust) {
        (self.trust, self.revision) = (trust, self.revision + 1);
        self.entries.clear();
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn identity(&self, realm: RealmId) -> Option<&ProvedIdentity> {
        self.entries.get(&realm).map(|entry| &entry.identity)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RealmId, &ProvedIdentity)> {
        self.entries.iter().map(|(realm, entry)| (*realm, &entry.identity))
    }

    pub fn owner(&self, target: &Target) -> Option<RealmId> {
        if let Target::Realm { realm } = target {
            return Some(*realm);
        }
        let fits = self.iter().filter_map(|(realm, identity)| Some((identity.fit(realm, target)?, realm)));
        fits.max().map(|(_, realm)| realm)
    }

    /// What each realm serves, without the prefixes for which [`Self::owner`] would give another.
    pub fn prefixes(&self) -> BTreeMap<RealmId, Vec<IpNet>> {
        let (mut owners, mut prefixes) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for (realm, identity, prefix) in
            self.iter().flat_map(|(realm, it)| it.serves.iter().map(move |prefix| (realm, it, prefix)))
        {
            let claim = (identity.depth_of(prefix), realm);
            owners.entry(*prefix).and_modify(|best| *best = claim.max(*best)).or_insert(claim);
        }
        owners.into_iter().for_each(|(prefix, (_, realm))| prefixes.entry(realm).or_default().push(prefix));
        prefixes
    }

    /// The realms whose resources cover the target, the one with the longest chain first.
    pub fn holders(&self, target: &Target) -> Vec<RealmId> {
        let known = self.iter().filter_map(|(realm, identity)| Some((identity.depth_over(target)?, realm)));
        let anchors = self.trust.0.iter().filter(|anchor| anchor.covers(target)).map(|anchor| (0, anchor.holder));
        let mut holders: Vec<_> = known.chain(anchors).collect();
        holders.sort_unstable();
        holders.dedup();
        holders.into_iter().rev().map(|(_, realm)| realm).collect()
    }

    /// Expands an abbreviated name, if exactly one known name starts with it and no trust anchor covers it.
    pub fn complete(&self, labels: Name) -> Name {
        let names = || self.iter().filter_map(|(_, identity)| identity.name.as_ref());
        let is_whole = self.trust.0.iter().any(|anchor| anchor.has_name(&labels));
        match names().filter(|name| name.starts_with(&labels)).collect::<Vec<_>>()[..] {
            [name] if !is_whole => name.clone(),
            _ => labels,
        }
    }

    /// The realm's name, or else the start of its ID.
    pub fn label(&self, realm: RealmId) -> String {
        self.identity(realm).and_then(|it| it.name.as_ref()).map_or_else(|| format!("{realm:.16}"), Name::to_string)
    }
}
