//! A realm's transit policy at one moment. Its forwarders and its consent server both enforce it.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;
use waybill_wire::codec::choice;
use waybill_wire::path::{RealmId, Vnode, VnodePrefix};

use super::consent_policy::{ConsentPolicy, Crossing, DefaultConsent, Parties, Party, PathConstraints, PathletOffer};
use super::vnodes::{self, CONTROL};
use crate::relationship::Relationship;

choice! {
    /// A routing protocol together with a way to obtain consent (ICING §5).
    #[derive(Copy, Debug, Eq, serde::Deserialize, serde::Serialize)]
    #[serde(rename_all = "kebab-case")]
    pub enum Style {
        1 => Sirp,
        2 => Bgp,
        3 => DefaultOff,
        4 => Sink,
        5 => Pathlets,
        /// A host, which uses the style of the realm that it joins.
        6 => Host,
    }
}

impl Style {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Sirp => "sirp",
            Self::Bgp => "bgp",
            Self::DefaultOff => "default-off",
            Self::Sink => "sink",
            Self::Pathlets => "pathlets",
            Self::Host => "host",
        }
    }

    /// Whether the style announces path vectors. The others flood consent certificates.
    pub const fn has_vectors(self) -> bool {
        matches!(self, Self::Bgp | Self::DefaultOff)
    }
}

/// A realm's consent to a crossing, as far as it can tell without the whole path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrossingConsent {
    Never,
    /// Its consent server decides for each path.
    Ask,
    /// It delegates the key.
    Open,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Revocations {
    /// No path may have one of these on it.
    pub realms: BTreeSet<RealmId>,
    pub vnodes: Vec<VnodePrefix>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TransitTerms {
    pub own: RealmId,
    pub style: Style,
    /// The policy, with only the rules whose schedules apply now.
    pub policy: ConsentPolicy,
    pub neighbors: BTreeMap<RealmId, Relationship>,
    pub revoked: Revocations,
    /// Whether an outside program must agree to each path. No key is then delegated, and no reservation granted.
    pub asks_program: bool,
}

impl TransitTerms {
    pub fn party(&self, realm: RealmId) -> Party {
        if realm == self.own { Party::Own } else { Party::Other(realm, self.neighbors.get(&realm).copied()) }
    }

    /// Whether the terms may treat this neighbour otherwise than the rest that have its relationship.
    pub fn singles_out(&self, neighbor: RealmId) -> bool {
        let rules =
            self.policy.rules.iter().flat_map(|it| [&it.source, &it.destination, &it.on_path, &it.from, &it.to]);
        let mut named = rules.chain(self.policy.pathlets.iter().map(|offer| &offer.from));
        self.revoked.realms.contains(&neighbor) || named.any(|parties| parties.realms.contains(&neighbor))
    }

    pub fn has_revoked(&self, vnode: Vnode) -> bool {
        self.revoked.vnodes.iter().any(|prefix| prefix.contains(vnode))
    }

    /// The first vnode of `block` that is not revoked. Revoking it moves on to the next, and so to a new key.
    pub fn current(&self, block: VnodePrefix) -> Option<Vnode> {
        let mut vnode = block.first();
        while let Some(revoked) = self.revoked.vnodes.iter().find(|prefix| prefix.contains(vnode)) {
            vnode = Vnode(revoked.last().0.checked_add(1)?);
        }
        block.contains(vnode).then_some(vnode)
    }

    /// Whether a forwarder carries this path, whose hop `index` is this realm's.
    pub fn admits(&self, hops: &[(RealmId, Vnode)], index: usize) -> bool {
        let vnode = hops[index].1;
        if vnode == CONTROL {
            return hops.iter().all(|(_, vnode)| *vnode == CONTROL);
        }
        let is_delegable = self.delegates(index + 1 == hops.len());
        let bypasses_program = self.asks_program && vnodes::PATHLETS.contains(vnode);
        (is_delegable || !vnodes::OPEN.contains(vnode)) && !bypasses_program && self.evaluate(hops, index).0
    }

    /// Whether the consent server may mint for this hop. A vnode of the operator's own needs a rule that names it.
    pub fn grants(&self, hops: &[(RealmId, Vnode)], index: usize) -> bool {
        let (allows, is_named) = self.evaluate(hops, index);
        let bypasses_program = self.asks_program && index > 0 && vnodes::BOOKED.contains(hops[index].1);
        allows
            && !bypasses_program
            && (is_named || [vnodes::GRANTED, vnodes::BOOKED].iter().any(|block| block.contains(hops[index].1)))
    }

    fn delegates(&self, is_destination: bool) -> bool {
        !self.asks_program && self.style != Style::DefaultOff && !(is_destination && self.chooses_paths())
    }

    /// Whether senders must ask this realm for their paths to it.
    pub fn chooses_paths(&self) -> bool {
        self.style == Style::Sink || !self.policy.inbound.is_empty()
    }

    /// Whether the path is allowed, and whether by a rule that names vnodes.
    fn evaluate(&self, hops: &[(RealmId, Vnode)], index: usize) -> (bool, bool) {
        let (own, vnode) = hops[index];
        if self.has_revoked(vnode) || hops.iter().any(|(realm, _)| self.revoked.realms.contains(realm)) {
            return (false, false);
        }
        // The hop may be under this realm's second identity.
        let party = |(realm, _): &(RealmId, Vnode)| if *realm == own { Party::Own } else { self.party(*realm) };
        let on_path: SmallVec<[Party; 16]> = hops.iter().map(party).collect();
        let (realms, last): (SmallVec<[RealmId; 16]>, _) =
            (hops.iter().map(|(realm, _)| *realm).collect(), hops.len() - 1);
        let wishes = if index == 0 {
            Some(self.constraints_to(realms[last]))
        } else {
            (index == last).then(|| self.wishes_from(realms[0]))
        };
        // A path that names this realm twice could disguise transit as the realm's own traffic.
        let is_on_it_twice = on_path.iter().filter(|party| **party == Party::Own).count() > 1;
        if (is_on_it_twice && vnodes::RESERVED.contains(vnode)) || wishes.is_some_and(|it| !it.are_met_by(&realms)) {
            return (false, false);
        }
        let [from, to] = [index.wrapping_sub(1), index + 1].map(|at| on_path.get(at).copied().unwrap_or(Party::Own));
        let (source, destination) = (on_path.first().copied(), on_path.last().copied());
        let crossing = Crossing { from, to, vnode, source, destination, on_path: &on_path };
        let on_vnode = |vnode: Vnode| {
            let is_pathlet = vnodes::PATHLETS.contains(vnode);
            let follows_pathlet = || {
                let onward = hops[index + 1..].iter().map(|(realm, _)| realm);
                let offer = self.policy.pathlets.get((vnode.0 - vnodes::PATHLETS.first().0) as usize);
                offer.is_some_and(|offer| offer.from.has(from) && onward.take(offer.hops.len()).eq(&offer.hops))
            };
            match self.policy.rules.iter().find(|rule| rule.matches(&Crossing { vnode, ..crossing }) == Some(true)) {
                _ if is_pathlet && !follows_pathlet() => Some((false, false)),
                Some(rule) => Some((rule.allows, rule.vnode.is_some())),
                None => is_pathlet.then_some((true, false)),
            }
        };
        // Reservations and splits have vnodes of their own, and may go wherever a pathlet would take them.
        let has_pathlet = || {
            [vnodes::GRANTED, vnodes::BOOKED].iter().any(|block| block.contains(vnode))
                && self.pathlets().any(|(vnode, _)| on_vnode(vnode).is_some_and(|(allows, _)| allows))
        };
        on_vnode(vnode).unwrap_or_else(|| (self.fallback_allows(from, to) || has_pathlet(), false))
    }

    /// The pathlets that are not revoked, each with its vnode.
    pub fn pathlets(&self) -> impl Iterator<Item = (Vnode, &PathletOffer)> {
        (vnodes::PATHLETS.first().0..).map(Vnode).zip(&self.policy.pathlets).filter(|(it, _)| !self.has_revoked(*it))
    }

    fn fallback_allows(&self, from: Party, to: Party) -> bool {
        match (self.policy.fallback, from, to) {
            (DefaultConsent::Allow, ..) => true,
            (DefaultConsent::Refuse, ..) => false,
            (_, Party::Own, _) | (_, _, Party::Own) => true,
            (DefaultConsent::ValleyFree, Party::Other(_, Some(from)), Party::Other(_, Some(to))) => {
                self.style != Style::Pathlets && !from.is_valley(to)
            }
            _ => false,
        }
    }

    /// This realm's consent to traffic from one realm to the next, either of which may be this one. `onward` is the
    /// rest of the path, if that is known.
    pub fn crossing_consent(&self, from: RealmId, to: RealmId, onward: &[RealmId]) -> CrossingConsent {
        if onward.iter().chain([&from, &to]).any(|realm| self.revoked.realms.contains(realm)) {
            return CrossingConsent::Never;
        }
        let on_path: Vec<_> = onward.iter().map(|realm| self.party(*realm)).collect();
        let (from, to) = (self.party(from), self.party(to));
        let own = |party| (party == Party::Own).then_some(party);
        let (source, destination) = (own(from), own(to).or(on_path.last().copied()));
        let verdict =
            |vnode| self.evaluate_partial(&Crossing { from, to, vnode, source, destination, on_path: &on_path });
        let named = self.policy.rules.iter().filter(|rule| rule.allows).filter_map(|rule| Some(rule.vnode?.first()));
        let mut asked =
            self.current(vnodes::GRANTED).into_iter().chain(named.filter(|it| !vnodes::RESERVED.contains(*it)));
        let open =
            self.current(vnodes::OPEN).filter(|_| self.delegates(to == Party::Own) && self.revoked.realms.is_empty());
        match open.map(verdict) {
            Some(Some(true)) => CrossingConsent::Open,
            _ if asked.any(|vnode| !self.has_revoked(vnode) && verdict(vnode) != Some(false)) => CrossingConsent::Ask,
            _ => CrossingConsent::Never,
        }
    }

    /// Whether the rules allow a crossing. `None` if that depends on what is not known of its path.
    fn evaluate_partial(&self, crossing: &Crossing<'_>) -> Option<bool> {
        let mut possible = [false; 2];
        let first_match = self.policy.rules.iter().find(|rule| {
            let matches = rule.matches(crossing);
            possible[usize::from(rule.allows)] |= matches.is_none();
            matches == Some(true)
        });
        let allows = first_match.map_or_else(|| self.fallback_allows(crossing.from, crossing.to), |rule| rule.allows);
        (!possible[usize::from(!allows)]).then_some(allows)
    }

    /// This realm's constraints on its paths to `destination`.
    pub fn constraints_to(&self, destination: RealmId) -> PathConstraints {
        self.wishes(&self.policy.outbound, destination)
    }

    /// The realms, besides `destination`, that may read what this realm sends there.
    pub fn readers_to(&self, destination: RealmId) -> &[RealmId] {
        let mut entries = self.policy.outbound.iter().zip(&self.policy.readers);
        entries.find(|((parties, _), _)| parties.has(self.party(destination))).map_or(&[], |(_, readers)| readers)
    }

    /// This realm's constraints on paths from `source` to it.
    pub fn wishes_from(&self, source: RealmId) -> PathConstraints {
        self.wishes(&self.policy.inbound, source)
    }

    fn wishes(&self, entries: &[(Parties, PathConstraints)], far_end: RealmId) -> PathConstraints {
        let entry = entries.iter().find(|(parties, _)| parties.has(self.party(far_end)));
        entry.map(|(_, wishes)| wishes.clone()).unwrap_or_default()
    }
}
