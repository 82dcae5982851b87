//! Issues a realm's certificates, passages and proofs of consent, from its terms and its keys.

use std::sync::Arc;
use std::time::Duration;

use waybill_crypto::consent::VnodeKey;
use waybill_wire::path::{Path, RealmId, Vnode, undated};
use waybill_wire::time::{Expiry, UnixTime};

use super::binding::Profile;
use super::certificate::{Certificate, ConsentMethod, Exits, Link, MAX_LINKS, OTHERS, Pathlet, Validity};
use super::envelope::Signer;
use super::message::HopIds;
use super::search::PathPlan;
use crate::realm::Realm;
use crate::relationship::Relationship;
use crate::sender::Grant;
use crate::terms::{CrossingConsent, TransitTerms};
use crate::vnodes;

/// How long a certificate or an advert is good. Consent minted from one ends with it.
pub const LIFETIME: Duration = Duration::from_secs(3600);

pub struct Issuer {
    pub signer: Signer,
    pub terms: Arc<TransitTerms>,
    realm: Realm,
    /// The open vnode and the consent server's vnode that are current, with their keys.
    open: Option<ConsentMethod>,
    granted: Option<(Vnode, VnodeKey)>,
}

impl Issuer {
    pub fn new(realm: &Realm, terms: Arc<TransitTerms>) -> Self {
        let [open, granted] = [vnodes::OPEN, vnodes::GRANTED]
            .map(|block| terms.current(block).map(|vnode| (vnode, realm.vnode_key(vnode))));
        let open = open.map(|(vnode, key)| ConsentMethod::Open { vnode, key });
        Self { signer: Signer::new(realm.secret()), terms, realm: realm.clone(), open, granted }
    }

    pub const fn own(&self) -> RealmId {
        self.signer.realm()
    }

    /// Whether both would issue the same certificates and consent.
    pub fn is_equivalent_to(&self, other: &Self) -> bool {
        self.terms == other.terms
            && Arc::ptr_eq(&self.realm.policy, &other.realm.policy)
            && self.realm.vnode_keys == other.realm.vnode_keys
    }

    /// The vnode of the consent server, which this realm's own traffic leaves on too.
    pub fn granted_vnode(&self) -> Vnode {
        self.granted.as_ref().map_or(vnodes::GRANTED.first(), |(vnode, _)| *vnode)
    }

    pub fn vnode_key(&self, vnode: Vnode) -> VnodeKey {
        let known = self.granted.as_ref().filter(|(granted, _)| *granted == vnode);
        known.map_or_else(|| self.realm.vnode_key(vnode), |(_, key)| key.clone())
    }

    pub fn passage(&self, crossing_consent: CrossingConsent) -> Option<ConsentMethod> {
        match crossing_consent {
            CrossingConsent::Never => None,
            CrossingConsent::Ask => Some(ConsentMethod::Ask { vnode: self.granted_vnode() }),
            CrossingConsent::Open => self.open.clone(),
        }
    }

    /// A certificate for the links to these neighbours. If they are too many, the later ones go in as [`OTHERS`].
    pub fn certificate(&self, neighbors: &[RealmId], profile: Profile, validity: Validity) -> Certificate {
        let terms = &self.terms;
        let listed = if neighbors.len() > MAX_LINKS { MAX_LINKS - Relationship::ALL.len() } else { neighbors.len() };
        let (listed, rest) = neighbors.split_at(listed);
        // Each is a link's realm, and the neighbours whose treatment it shows as the two ends of a crossing.
        let mut entries: Vec<_> = listed.iter().map(|realm| (*realm, [*realm; 2])).collect();
        for relationship in Relationship::ALL {
            let mut members = rest.iter().rev().copied().filter(|realm| terms.neighbors[realm] == relationship);
            entries.extend(members.next().map(|last| (OTHERS, [last, members.next().unwrap_or(last)])));
        }
        let link = |&(realm, [from, _]): &(RealmId, [RealmId; 2])| {
            let (mut exits, ends) = (Exits::default(), entries.iter().map(|(_, [_, to])| *to));
            for (bit, to) in [terms.own].into_iter().chain(ends).enumerate().filter(|(_, to)| *to != from) {
                match terms.crossing_consent(from, to, &[]) {
                    CrossingConsent::Open => exits.open |= 1 << bit,
                    CrossingConsent::Ask => exits.ask |= 1 << bit,
                    CrossingConsent::Never => {}
                }
            }
            Link { realm, relationship: terms.neighbors[&from], exits }
        };
        let links: Vec<_> = entries.iter().map(link).collect();
        let pathlets = terms.policy.pathlets.iter().zip(vnodes::PATHLETS.first().0..).map(|(offer, number)| {
            let bits =
                entries.iter().zip(1..).map(|((_, [it, _]), bit)| u64::from(offer.from.has(terms.party(*it))) << bit);
            let passage = ConsentMethod::Open { vnode: Vnode(number), key: self.vnode_key(Vnode(number)) };
            Pathlet { from: bits.sum(), hops: offer.hops.clone(), passage }
        });
        Certificate {
            validity,
            profile,
            open: self.open.clone().filter(|_| links.iter().any(|link| link.exits.open != 0)),
            ask: self.granted_vnode(),
            pathlets: pathlets.filter(|it| !terms.asks_program && !terms.has_revoked(it.passage.vnode())).collect(),
            is_sink: terms.chooses_paths(),
            links,
        }
    }

    /// Whether the terms allow consent to this hop. An operator's vnode also needs a `[[vnode]]`, or it carries
    /// nothing.
    pub fn may_grant(&self, hops: &HopIds, index: usize) -> bool {
        let vnode = hops[index].1;
        self.terms.grants(hops, index) && (vnodes::RESERVED.contains(vnode) || self.realm.policy.rule(vnode).is_some())
    }

    pub fn most_seconds(&self) -> u32 {
        self.terms.policy.consent_seconds.unwrap_or(LIFETIME.as_secs() as u32)
    }

    /// Mints consent to one of this realm's hops, for `seconds` or the policy's limit, whichever is less.
    pub fn grant(&self, hops: &HopIds, index: usize, seconds: u32, now: UnixTime) -> Grant {
        let seconds = seconds.min(self.most_seconds());
        mint(
            &self.vnode_key(hops[index].1),
            Path(&undated(hops.iter().copied())),
            Expiry(now.seconds() + u64::from(seconds)),
        )
    }
}

fn mint(key: &VnodeKey, path: Path<'_>, expiry: Expiry) -> Grant {
    Grant { expiry, proof: key.consent(path, expiry) }
}

/// The hops of a plan from `source`, and consent to those whose keys are delegated.
pub fn mint_delegated(
    source: (RealmId, Vnode),
    plan: &PathPlan,
    seconds: u32,
    now: UnixTime,
) -> (HopIds, Vec<Option<Grant>>) {
    let onward = plan.hops.iter().map(|(realm, passage)| (*realm, passage.vnode()));
    let hops: HopIds = std::iter::once(source).chain(onward).collect();
    let (path, expiry) = (undated(hops.iter().copied()), Expiry(plan.expiry.0.min(now.seconds() + u64::from(seconds))));
    let grant = |(_, passage): &(RealmId, ConsentMethod)| match passage {
        ConsentMethod::Open { key, .. } => Some(mint(key, Path(&path), expiry)),
        ConsentMethod::Ask { .. } => None,
    };
    (hops, plan.hops.iter().map(grant).collect())
}
