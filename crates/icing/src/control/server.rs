//! Answers other realms' queries: as a consent server, as a path server, and by referrals to child realms (ICING §5).

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use lru::LruCache;
use waybill_wire::path::{MAX_HOPS, MIN_HOPS, RealmId, Vnode, first_repeat};
use waybill_wire::time::UnixTime;

use super::binding::Target;
use super::certificate::Cert;
use super::envelope::Signed;
use super::issuer::mint_delegated;
use super::map;
use super::message::{HopIds, OfferedPath, Query, Reason, Reply, Voucher};
use super::rejection::Rejection;
use super::search::Search;
use super::speaker::Speaker;
use crate::consent_policy::PathConstraints;
use crate::sender::Grant;
use crate::terms::{CrossingConsent, Style};
use crate::vnodes;

const MAX_CHILDREN: usize = 1024;
const MAX_REQUESTERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_LABELS_FOR_OTHERS: usize = 10_000;
/// The limit for one request.
const MAX_CERTIFICATES: usize = 128;
/// The limit for each list in a request's [`PathConstraints`].
pub const MAX_CONSTRAINTS: usize = 64;

/// A [`Query::GetPath`], with its sender.
struct PathQuery<'a> {
    source: (RealmId, Vnode),
    target: &'a Target,
    constraints: PathConstraints,
    seconds: u32,
    certificates: &'a [Cert],
}

pub struct Server {
    /// The realms that this one has bound, each with its own certificate first and then its providers'.
    children: BTreeMap<RealmId, Vec<Cert>>,
    /// The same for realms that recently asked for paths, since the map may have no path for the answer.
    requesters: LruCache<RealmId, Vec<Cert>>,
}

impl Default for Server {
    fn default() -> Self {
        Self { children: BTreeMap::new(), requesters: LruCache::sparse(MAX_REQUESTERS) }
    }
}

impl Server {
    /// Answers any query but [`Query::Join`], which is refused.
    pub fn answer(&mut self, speaker: &mut Speaker, from: RealmId, query: Query, now: UnixTime) -> Reply {
        let outcome = match query {
            Query::GetPath { target, vnode, constraints, seconds, certificates } => {
                let query = PathQuery {
                    source: (from, vnode),
                    target: &target,
                    constraints,
                    seconds,
                    certificates: &certificates,
                };
                self.get_path(speaker, query, now)
            }
            Query::Consent { hops, seconds, voucher } => consent(speaker, from, &hops, seconds, voucher, now)
                .map(|(grant, voucher)| Reply::Granted { grant, voucher }),
            Query::Register { certificates } => self.register(speaker, from, certificates, now),
            Query::Join => Err(Reason::BadRequest),
        };
        outcome.unwrap_or_else(|reason| Reply::Refused { reason })
    }

    /// The certificates that a realm last sent with a request.
    pub fn requester_certificates(&self, realm: RealmId) -> &[Cert] {
        self.requesters.peek(&realm).map_or(&[], Vec::as_slice)
    }

    fn register(
        &mut self,
        speaker: &mut Speaker,
        from: RealmId,
        certificates: Vec<Cert>,
        now: UnixTime,
    ) -> Result<Reply, Reason> {
        accept_all(speaker, &certificates, Some(from), now)?;
        let (own, directory) = (speaker.issuer.own(), &mut speaker.directory);
        let first = certificates.first().filter(|first| first.signer() == from).ok_or(Reason::BadRequest)?;
        let mut chains = first.profile.chains.iter().filter(|it| it.last().is_some_and(|last| last.signer() == own));
        if !chains.any(|it| {
            directory.trust.verify_chain(it, &mut directory.verifier, now).is_ok_and(|it| it.0.holder == from)
        }) {
            return Err(Reason::BadRequest);
        }
        self.children.retain(|_, certificates| !certificates[0].validity.expiry.has_passed(now));
        if self.children.len() >= MAX_CHILDREN && !self.children.contains_key(&from) {
            return Err(Reason::NoRoom);
        }
        if from != own {
            self.children.insert(from, certificates);
        }
        Ok(Reply::Registered)
    }

    fn referral(&self, speaker: &Speaker, target: &Target, now: UnixTime) -> Option<Reply> {
        let depth = |realm: &RealmId| speaker.directory.identity(*realm)?.depth_over(target);
        let (_, &realm) = self.children.keys().filter_map(|child| Some((depth(child)?, child))).max()?;
        let current = self.children[&realm].iter().filter(|it| !it.validity.expiry.has_passed(now));
        Some(Reply::Referral { realm, certificates: current.cloned().collect() })
    }

    fn get_path(&mut self, speaker: &mut Speaker, query: PathQuery<'_>, now: UnixTime) -> Result<Reply, Reason> {
        let PathQuery { source, target, constraints, seconds, certificates } = query;
        let own = speaker.issuer.own();
        if let Some(referral) = self.referral(speaker, target, now) {
            return Ok(referral);
        }
        let is_own = speaker.directory.identity(own).is_some_and(|identity| identity.fit(own, target).is_some());
        if !is_own && *target != (Target::Realm { realm: own }) {
            return Err(Reason::NoSuchTarget);
        }
        if [constraints.via.len(), constraints.avoid.len(), constraints.avoid_links.len(), constraints.vnodes.len()]
            .iter()
            .any(|len| *len > MAX_CONSTRAINTS)
        {
            speaker.directory.rejections.add(Rejection::Oversized);
            return Err(Reason::BadRequest);
        }
        accept_all(speaker, certificates, Some(source.0), now)?;
        self.requesters.put(source.0, certificates.into());
        let seconds = seconds.min(speaker.seconds_left(now));
        let (issuer, constraints) = (&speaker.issuer, &constraints.and(&speaker.issuer.terms.wishes_from(source.0)));
        let plans = Search {
            map: &speaker.map,
            others: certificates,
            source: source.0,
            destination: own,
            constraints,
            max_labels: MAX_LABELS_FOR_OTHERS,
        }
        .plans();
        let mut paths = Vec::new();
        for plan in &plans {
            let (hops, mut grants) = mint_delegated(source, plan, seconds, now);
            let last = hops.len() - 1;
            if grants[last - 1].is_none() && issuer.may_grant(&hops, last) {
                grants[last - 1] = Some(issuer.grant(&hops, last, seconds, now));
            }
            if let Some(Grant { expiry, .. }) = grants[last - 1] {
                let voucher =
                    grants.contains(&None).then(|| issuer.signer.sign(Voucher { hops: hops.clone(), expiry }));
                paths.push(OfferedPath { hops, grants, voucher });
            }
        }
        let is_refused =
            |neighbor: &RealmId| issuer.terms.crossing_consent(*neighbor, own, &[]) == CrossingConsent::Never;
        match (&paths[..], &plans[..]) {
            ([], []) if !issuer.terms.neighbors.keys().all(is_refused) => Err(Reason::NoPath),
            ([], _) => Err(Reason::Policy),
            _ => Ok(Reply::Paths { certificate: speaker.map.get(own).cloned().ok_or(Reason::NoPath)?, paths }),
        }
    }
}

/// Verifies certificates, and counts the first rejection. The directory learns the profiles in them, but from a
/// `requester` only that realm's own, since anyone may send a request.
pub fn accept_all(
    speaker: &mut Speaker,
    certificates: &[Cert],
    requester: Option<RealmId>,
    now: UnixTime,
) -> Result<(), Reason> {
    let directory = &mut speaker.directory;
    let outcome = match certificates.len() {
        ..=MAX_CERTIFICATES => certificates.iter().try_for_each(|certificate| map::check(certificate, directory, now)),
        _ => Err(Rejection::Oversized),
    };
    outcome.inspect_err(|rejection| directory.rejections.add(*rejection)).map_err(|_| Reason::BadRequest)?;
    for certificate in certificates.iter().filter(|it| requester.is_none_or(|realm| realm == it.signer())) {
        directory.learn(certificate.signer(), &certificate.profile, certificate.validity, now);
    }
    Ok(())
}

/// The index of `own` on another realm's path, if the path has a valid length and no loop.
pub fn own_hop(hops: &HopIds, own: RealmId) -> Option<usize> {
    let realms: Vec<_> = hops.iter().map(|(realm, _)| *realm).collect();
    let is_valid = (MIN_HOPS..=MAX_HOPS).contains(&hops.len()) && first_repeat(&realms).is_none();
    realms.iter().position(|realm| *realm == own).filter(|index| is_valid && *index > 0)
}

/// Answers a request for consent. If this realm is the destination, it also returns a voucher.
pub fn consent(
    speaker: &mut Speaker,
    from: RealmId,
    hops: &HopIds,
    mut seconds: u32,
    voucher: Option<Signed<Voucher>>,
    now: UnixTime,
) -> Result<(Grant, Option<Signed<Voucher>>), Reason> {
    let (issuer, realms): (_, Vec<_>) = (&speaker.issuer, hops.iter().map(|(realm, _)| *realm).collect());
    let index = own_hop(hops, issuer.own()).filter(|_| realms[0] == from);
    let (index, terms) = (index.ok_or(Reason::BadRequest)?, &issuer.terms);
    let is_destination = index + 1 == hops.len();
    if is_destination && terms.style == Style::Sink {
        return Err(Reason::ChoosesPaths);
    }
    // The open vnode's key is public, so granting consent on it gives away nothing but the voucher.
    let is_open = is_destination && vnodes::OPEN.contains(hops[index].1) && terms.admits(hops, index);
    if !(is_open || issuer.may_grant(hops, index)) {
        return Err(Reason::Policy);
    }
    if !is_destination && terms.style == Style::DefaultOff {
        let fits = |it: &Signed<Voucher>| it.hops == *hops && Some(&it.signer()) == realms.last();
        let voucher = voucher.filter(|it| fits(it) && !it.expiry.has_passed(now)).ok_or(Reason::NoVoucher)?;
        if let Err(rejection) = speaker.directory.verifier.check(&voucher) {
            speaker.directory.rejections.add(rejection);
            return Err(Reason::NoVoucher);
        }
        // Otherwise the sender could append a made-up last hop behind its victim, and sign the voucher as that hop.
        if !speaker.vectors.has_path(terms, &realms[index + 1..]) {
            return Err(Reason::NoOffer);
        }
        seconds = u64::from(seconds).min(voucher.expiry.0 - now.seconds()) as u32;
    }
    let grant = issuer.grant(hops, index, seconds.min(speaker.seconds_left(now)), now);
    let voucher = is_destination.then(|| issuer.signer.sign(Voucher { hops: hops.clone(), expiry: grant.expiry }));
    Ok((grant, voucher))
}
