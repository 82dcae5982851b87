//! Finds paths through consent certificates: the shortest, and others that share as little with it as they can.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use hashbrown::HashMap;
use waybill_wire::path::{MAX_HOPS, RealmId};
use waybill_wire::time::Expiry;

use super::certificate::{Cert, ConsentMethod, link_between};
use super::map::Map;
use crate::consent_policy::PathConstraints;
use crate::vnodes::CONTROL;

/// A path and its alternatives.
pub const MAX_PATHS: usize = 3;
pub const MAX_VIA: usize = 8;
/// The limit on partial paths in a search that the realm makes for itself.
pub const MAX_LABELS: usize = 100_000;
/// The penalty, in hops, for a link or a realm that an earlier path uses.
const SHARING_COST: u32 = 8;
/// How often a search state may be expanded. To avoid a loop, a path through `via` may need a longer subpath.
const VISITS_WITH_VIA: u8 = 4;

/// A path without its sender, and how to obtain each realm's consent.
#[derive(Clone, PartialEq)]
pub struct PathPlan {
    pub hops: Vec<(RealmId, ConsentMethod)>,
    /// The earliest expiry of the certificates or the advert that the path is based on.
    pub expiry: Expiry,
}

impl PathPlan {
    pub fn realms(&self, source: RealmId) -> Vec<RealmId> {
        std::iter::once(source).chain(self.hops.iter().map(|(realm, _)| *realm)).collect()
    }

    /// Switches to the vnodes named in `constraints`, for which the consent servers must be asked.
    #[must_use]
    pub fn on_vnodes(mut self, constraints: &PathConstraints) -> Self {
        for (realm, passage) in &mut self.hops {
            if let Some(&(_, vnode)) = constraints.vnodes.iter().find(|(other, _)| other == realm) {
                *passage = ConsentMethod::Ask { vnode };
            }
        }
        self
    }
}

/// A partial path.
struct Label<'a> {
    certificate: &'a Cert,
    /// The previous label, this realm's link to the previous realm, and the passage through that realm.
    previous: Option<(usize, usize, Option<ConsentMethod>)>,
    /// The realms that must come next, because of a pathlet.
    required: &'a [RealmId],
    /// A bit for each realm of `via` that the path has crossed.
    via: u8,
    hops: u8,
}

pub struct Search<'a> {
    pub map: &'a Map,
    /// Verified certificates for this search alone.
    pub others: &'a [Cert],
    pub source: RealmId,
    pub destination: RealmId,
    pub constraints: &'a PathConstraints,
    pub max_labels: usize,
}

impl<'a> Search<'a> {
    /// Up to [`MAX_PATHS`] paths, the best first.
    pub fn plans(&self) -> Vec<PathPlan> {
        let (mut plans, mut taken) = (Vec::<PathPlan>::new(), Vec::new());
        while plans.len() < MAX_PATHS
            && let Some((plan, had_choice)) = self.cheapest(&taken, false).filter(|(plan, _)| !plans.contains(plan))
        {
            taken.extend(plan.realms(self.source).windows(2).map(|link| (link[0], link[1])));
            plans.push(plan);
            if !had_choice {
                break;
            }
        }
        plans.into_iter().map(|plan| plan.on_vnodes(self.constraints)).collect()
    }

    /// A path for control messages, which every link carries.
    pub fn control_path(&self) -> Option<Vec<RealmId>> {
        self.cheapest(&[], true).map(|(plan, _)| plan.realms(self.source))
    }

    /// For each of a realm's links: its number, the certificate at its far end, and its number there. A link counts only if
    /// both its ends have it.
    fn neighbors_of(&self, certificate: &Cert) -> Vec<(usize, &'a Cert, usize)> {
        let (known, own) = (self.map.with(self.others), certificate.signer());
        let mut unlisted = BTreeSet::new();
        if certificate.has_others() {
            let lists_it = self.map.certificates().chain(self.others).filter(|it| it.link_to(own).is_some());
            unlisted.extend(lists_it.map(|it| it.signer()).filter(|it| certificate.link_to(*it).is_none()));
            // Only one that leads further, or is the destination, can be on a path.
            unlisted.retain(|it| *it == self.destination || known(*it).is_some_and(|it| it.links.len() > 1));
        }
        let far_ends = certificate.links.iter().map(|link| link.realm).chain(unlisted).filter_map(&known);
        far_ends
            .filter_map(|far| Some((link_between(certificate, far)?, far, link_between(far, certificate)?)))
            .collect()
    }

    /// Finds the cheapest path. Also returns whether the search branched at all.
    fn cheapest(&self, taken: &[(RealmId, RealmId)], is_control: bool) -> Option<(PathPlan, bool)> {
        let constraints = self.constraints;
        if constraints.via.len() > MAX_VIA || constraints.avoid.contains(&self.source) {
            return None;
        }
        let via =
            |realm| constraints.via.iter().enumerate().fold(0, |bits, (at, it)| bits | u8::from(*it == realm) << at);
        let all_via = ((1u16 << constraints.via.len()) - 1) as u8;
        let max_visits = if constraints.via.is_empty() { 1 } else { VISITS_WITH_VIA };
        let certificate = self.map.with(self.others)(self.source)?;
        let mut labels = vec![Label { certificate, previous: None, required: &[], via: via(self.source), hops: 0 }];
        let mut neighbors = HashMap::new();
        let (mut queue, mut visits) = (BinaryHeap::from([Reverse((0, 0))]), HashMap::new());
        while let Some(Reverse((cost, at))) = queue.pop().filter(|_| labels.len() < self.max_labels) {
            let Label { certificate, ref previous, required, via: passed, hops } = labels[at];
            let (realm, from) = (certificate.signer(), previous.as_ref().map(|(_, link, _)| *link));
            let count = visits.entry((realm, from, required, passed)).or_insert(0u8);
            *count = count.saturating_add(1);
            if *count > max_visits {
                continue;
            }
            let passage = |from, to| match is_control {
                true => Some(ConsentMethod::Ask { vnode: CONTROL }),
                false => certificate.passage(from, to),
            };
            if realm == self.destination {
                match from.and_then(|from| passage(from, None)).filter(|_| required.is_empty() && passed == all_via) {
                    Some(last) => return Some((trace(&labels, at, last), labels.len() > usize::from(hops) + 1)),
                    None => continue,
                }
            }
            if hops >= constraints.max_hops.min(MAX_HOPS as u8 - 1) {
                continue;
            }
            for &(to, beyond, back) in &*neighbors.entry(realm).or_insert_with(|| self.neighbors_of(certificate)) {
                let next = beyond.signer();
                if required.first().is_some_and(|required| *required != next)
                    || constraints.avoid.contains(&next)
                    || constraints.avoid_links.contains(&(realm, next))
                    || ancestry(&labels, at).any(|label| label.certificate.signer() == next)
                {
                    continue;
                }
                let required = required.get(1..).unwrap_or_default();
                let plain = from.map_or(Some(None), |from| passage(from, Some(to)).map(Some)).map(|it| (it, required));
                let pathlets = certificate.pathlets.iter().filter(|_| plain.is_none()).filter_map(|pathlet| {
                    let rest = pathlet.hops.strip_prefix(&[next])?;
                    let (longer, shorter) =
                        if rest.len() > required.len() { (rest, required) } else { (required, rest) };
                    let fits = pathlet.from >> (from? + 1) & 1 == 1 && longer.starts_with(shorter);
                    fits.then(|| (Some(pathlet.passage.clone()), longer))
                });
                let shared = taken.iter().map(|it| u32::from(*it == (realm, next)) + u32::from(it.1 == next));
                let cost = cost + 1 + SHARING_COST * shared.sum::<u32>();
                for (passage, required) in plain.clone().into_iter().chain(pathlets) {
                    queue.push(Reverse((cost, labels.len())));
                    let (previous, via) = (Some((at, back, passage)), passed | via(next));
                    labels.push(Label { certificate: beyond, previous, required, via, hops: hops + 1 });
                }
            }
        }
        None
    }
}

/// A label and those before it, back to the source's.
fn ancestry<'b, 'a>(labels: &'b [Label<'a>], last: usize) -> impl Iterator<Item = &'b Label<'a>> {
    std::iter::successors(labels.get(last), |label| labels.get(label.previous.as_ref()?.0))
}

fn trace(labels: &[Label<'_>], last: usize, arrival: ConsentMethod) -> PathPlan {
    let (mut hops, mut expiry, mut passage) = (Vec::new(), u64::MAX, Some(arrival));
    for label in ancestry(labels, last) {
        let before = label.previous.as_ref().and_then(|(.., passage)| passage.clone());
        if let Some(passage) = std::mem::replace(&mut passage, before) {
            hops.push((label.certificate.signer(), passage));
            expiry = expiry.min(label.certificate.validity.expiry.0);
        }
    }
    hops.reverse();
    PathPlan { hops, expiry: Expiry(expiry) }
}
