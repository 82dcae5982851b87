//! All that a site knows to be true of its network: the latest manifest, and the changes since.
//!
//! Each record is signed, so it may come from anyone. Of two changes that conflict, a site keeps the first that it saw,
//! and the next manifest settles the matter.

pub mod authority;
pub mod change;
pub mod log;
pub mod manifest;
pub mod rejection;
pub mod signing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use waybill_crypto::realm::is_on_curve;
use waybill_icing::control::envelope::SignatureVerifier;
use waybill_wire::codec::{self, Codec};
use waybill_wire::path::RealmId;

use self::authority::NetworkId;
use self::change::{Change, Subject};
use self::log::Log;
use self::manifest::{CheckedManifest, Member};
use self::rejection::Rejection;
use crate::description::{Description, SiteId};

/// The first byte of a manifest's record.
const MANIFEST: u8 = 1;
pub const MAX_MANIFEST_LEN: usize = 3 << 20;
pub const MAX_CHANGE_LEN: usize = 1024;
/// Under one signing key.
pub const MAX_REVOCATIONS: usize = 4096;
/// For one site, between two manifests.
pub const MAX_ROTATIONS: u32 = 16;

/// Remembers what has been verified.
#[derive(Default)]
pub struct Verifier {
    pub signatures: SignatureVerifier,
    manifest: Option<Arc<CheckedManifest>>,
}

impl Verifier {
    fn manifest(&mut self, record: &[u8]) -> Result<Arc<CheckedManifest>, Rejection> {
        let digest = blake3::hash(record).into();
        if let Some(known) = self.manifest.as_ref().filter(|known| known.version.digest == digest) {
            return Ok(Arc::clone(known));
        }
        let signed = codec::from_versioned(MANIFEST, record)?;
        Ok(Arc::clone(self.manifest.insert(Arc::new(CheckedManifest::check(
            signed,
            digest,
            log::framed(record).into(),
        )?))))
    }

    fn change(&mut self, change: &Change) -> Result<(), Rejection> {
        let is_valid = match change {
            Change::Admission { admission } => {
                self.signatures.check_cached(admission).is_ok()
                    && admission.claim.invitation.proven_key().and(admission.claim.proven_key()).is_some()
            }
            Change::Rotation { rotation } => self.signatures.check_cached(rotation).is_ok(),
            Change::Revocation { revocation } => revocation.proven_key().is_some(),
        };
        is_valid.then_some(()).ok_or(Rejection::Forged)
    }
}

#[derive(Clone)]
pub struct Records {
    pub id: NetworkId,
    pub manifest: Arc<CheckedManifest>,
    pub log: Log,
    /// It is the same at two sites that have the same records, in whatever order they came.
    pub digest: [u8; 32],
    changes: Vec<Arc<Change>>,
    /// The members that differ from the manifest's.
    changed: BTreeMap<SiteId, Member>,
    /// The keys that changes have given out, each with its site and term.
    new_keys: BTreeMap<RealmId, (SiteId, u64)>,
    revoked: BTreeSet<RealmId>,
    /// The digests of the revocations.
    revocations: BTreeSet<[u8; 32]>,
}

impl Records {
    /// Takes the record of a manifest.
    pub fn new(id: NetworkId, record: &[u8], verifier: &mut Verifier) -> Result<Self, Rejection> {
        let manifest = verifier.manifest(record)?;
        (manifest.signed.chain.id() == id).then(|| Self::of(id, manifest)).ok_or(Rejection::Forged)
    }

    fn of(id: NetworkId, manifest: Arc<CheckedManifest>) -> Self {
        let (log, digest) = (Log::starting_with(Arc::clone(&manifest.framed)), manifest.version.digest);
        let (changes, changed, new_keys, revoked, revocations) = Default::default();
        Self { id, manifest, log, digest, changes, changed, new_keys, revoked, revocations }
    }

    /// Reads a whole log.
    pub fn from_log(id: NetworkId, mut bytes: &[u8], verifier: &mut Verifier) -> Result<Self, Rejection> {
        let first = log::take_item(&mut bytes, MAX_MANIFEST_LEN)?.ok_or(Rejection::Malformed)?;
        let mut records = Self::new(id, first, verifier)?;
        while !bytes.is_empty() {
            records.add(log::take_item(&mut bytes, MAX_CHANGE_LEN)?.ok_or(Rejection::Malformed)?, verifier)?;
        }
        Ok(records)
    }

    pub fn to_log(&self) -> Vec<u8> {
        self.log.parts().concat()
    }

    /// Takes whatever the other has that is new.
    pub fn merge(&mut self, other: &Self) {
        let _ = self.add_manifest(Arc::clone(&other.manifest));
        other.changes.iter().for_each(|change| _ = self.add_change(Arc::clone(change), |_| Ok(())));
    }

    pub fn add(&mut self, record: &[u8], verifier: &mut Verifier) -> Result<(), Rejection> {
        match record.first() {
            Some(&MANIFEST) => self.add_manifest(verifier.manifest(record)?),
            _ => self.add_change(Arc::from_bytes(record)?, |change| verifier.change(change)),
        }
    }

    /// The changes that still hold are kept. Revocations always do, so that a manifest whose signer had missed one does
    /// not undo it.
    fn add_manifest(&mut self, manifest: Arc<CheckedManifest>) -> Result<(), Rejection> {
        if manifest.signed.chain.id() != self.id {
            return Err(Rejection::Forged);
        } else if manifest.version <= self.manifest.version
            || !manifest.signed.chain.may_follow(&self.manifest.signed.chain)
        {
            return Err(Rejection::Outdated);
        }
        let old = std::mem::replace(self, Self::of(self.id, manifest));
        old.changes.into_iter().for_each(|change| _ = self.add_change(change, |_| Ok(())));
        Ok(())
    }

    /// `verify` checks the signatures, and runs only if the change would be taken.
    fn add_change(
        &mut self,
        change: Arc<Change>,
        verify: impl FnOnce(&Change) -> Result<(), Rejection>,
    ) -> Result<(), Rejection> {
        let record = change.to_bytes();
        let digest: [u8; 32] = blake3::hash(&record).into();
        let outcome = self.outcome_of(&change, &digest)?;
        verify(&change)?;
        if let Change::Revocation { revocation } = &*change {
            self.revoked
                .extend(revocation.key.into_iter().chain(outcome.as_ref().and_then(|it| self.member(it.0).key)));
            self.revocations.insert(digest);
        }
        if let Some((site, member)) = outcome {
            self.new_keys.extend(member.key.map(|key| (key, (site, member.term))));
            self.changed.insert(site, member);
        }
        self.digest.iter_mut().zip(digest).for_each(|(own, other)| *own ^= other);
        self.log.push(&record);
        self.changes.push(change);
        Ok(())
    }

    /// What the change would make of its site. A revocation may be taken and change none.
    fn outcome_of(&self, change: &Change, digest: &[u8; 32]) -> Result<Option<(SiteId, Member)>, Rejection> {
        let (subject, signing_key) = (change.subject(), self.manifest.signed.chain.current().signing);
        let require = |holds: bool, rejection| if holds { Ok(()) } else { Err(rejection) };
        require(subject.network == self.id, Rejection::Forged)?;
        let found = self.site_numbered(subject.number).map(|site| (site, self.member(site)));
        let with_key = |site, member: &Member, key| {
            let is_free = self.holder(key).is_none() && !self.is_revoked(key) && is_on_curve(key);
            let generation = member.generation.wrapping_add(1);
            require(is_free, Rejection::KeyRefused)
                .map(|()| Some((site, Member { key: Some(key), generation, ..member.clone() })))
        };
        match change {
            Change::Revocation { revocation } => {
                require(*revocation.key() == signing_key && !self.revocations.contains(digest), Rejection::Outdated)?;
                require(self.revocations.len() < MAX_REVOCATIONS, Rejection::Full)?;
                let is_meant = |it: &Member| it.term == subject.term || it.key.is_some() && it.key == revocation.key;
                let emptied = |it: &Member| Member { key: None, term: it.term.wrapping_add(1), ..it.clone() };
                Ok(found.filter(|(_, member)| is_meant(member)).map(|(site, member)| (site, emptied(member))))
            }
            Change::Admission { admission } => {
                let ((site, member), invitation) = (found.ok_or(Rejection::UnknownSite)?, &admission.claim.invitation);
                require(*admission.claim.key() == invitation.token_key, Rejection::Forged)?;
                require(*invitation.key() == signing_key && member.term == subject.term, Rejection::Outdated)?;
                require(member.key.is_none(), Rejection::Used)?;
                require(!invitation.expiry.has_passed(admission.time), Rejection::Expired)?;
                require(self.holder(admission.signer()).is_some(), Rejection::Stranger)?;
                with_key(site, member, admission.claim.key)
            }
            Change::Rotation { rotation } => {
                let (site, member) = found.ok_or(Rejection::UnknownSite)?;
                let is_next = member.term == subject.term && rotation.generation == member.generation.wrapping_add(1);
                require(is_next && member.key == Some(rotation.signer()), Rejection::Outdated)?;
                let since_manifest = member.generation.wrapping_sub(self.manifest.signed.members[site.0].generation);
                require(since_manifest < MAX_ROTATIONS, Rejection::Full)?;
                with_key(site, member, rotation.key)
            }
        }
    }

    pub fn description(&self) -> &Description {
        &self.manifest.description
    }

    pub fn member(&self, site: SiteId) -> &Member {
        self.changed.get(&site).unwrap_or(&self.manifest.signed.members[site.0])
    }

    pub fn members(&self) -> Vec<Member> {
        self.description().ids().map(|site| self.member(site).clone()).collect()
    }

    pub fn subject(&self, site: SiteId) -> Subject {
        Subject { network: self.id, number: self.member(site).number, term: self.member(site).term }
    }

    pub fn site_numbered(&self, number: u32) -> Option<SiteId> {
        self.manifest.by_number.get(&number).copied()
    }

    /// The site whose key this is now.
    pub fn site_with(&self, key: RealmId) -> Option<SiteId> {
        self.holder(key).filter(|site| self.member(*site).key == Some(key))
    }

    /// The site that has this key, or has replaced it since the manifest, and is not revoked.
    pub fn holder(&self, key: RealmId) -> Option<SiteId> {
        let in_manifest =
            || self.manifest.by_key.get(&key).map(|site| (*site, self.manifest.signed.members[site.0].term));
        let (site, term) = self.new_keys.get(&key).copied().or_else(in_manifest)?;
        (self.member(site).term == term).then_some(site)
    }

    pub fn is_revoked(&self, key: RealmId) -> bool {
        self.revoked.contains(&key) || self.manifest.revoked.contains(&key)
    }

    pub fn revocation_count(&self) -> u32 {
        self.revocations.len() as u32
    }

    /// The sites that have joined and have an endpoint, with those that are marked as relays first.
    pub fn reachable_sites(&self) -> Vec<SiteId> {
        let description = self.description();
        let is_reachable = |site: &SiteId| description[*site].endpoint.is_some() && self.member(*site).key.is_some();
        let mut sites: Vec<_> = description.ids().filter(is_reachable).collect();
        sites.sort_by_key(|site| description[*site].is_relay.map_or(1, |is_relay| if is_relay { 0 } else { 2 }));
        sites
    }
}
