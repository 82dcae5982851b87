//! Whom a realm consents to carry, and which paths it wants for its own traffic.

use std::collections::BTreeSet;
use std::sync::Arc;

use waybill_wire::codec::record;
use waybill_wire::path::{MAX_HOPS, RealmId, Vnode, VnodePrefix};
use waybill_wire::time::UnixTime;

use crate::relationship::Relationship;
use crate::route_policy::RoutePolicy;

const MINUTES_A_DAY: u64 = 24 * 60;

/// What is allowed when no rule matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DefaultConsent {
    /// This realm's own traffic, and transit to or from a customer or a mutual neighbour.
    #[default]
    ValleyFree,
    /// This realm's own traffic alone.
    NoTransit,
    Allow,
    Refuse,
}

/// A set of realms in a rule's condition. An empty set matches every realm.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parties {
    pub realms: BTreeSet<RealmId>,
    pub relationships: Vec<Relationship>,
    pub has_self: bool,
}

impl Parties {
    fn is_any(&self) -> bool {
        self.realms.is_empty() && self.relationships.is_empty() && !self.has_self
    }

    pub fn has(&self, party: Party) -> bool {
        self.is_any()
            || match party {
                Party::Own => self.has_self,
                Party::Other(realm, relationship) => {
                    self.realms.contains(&realm) || relationship.is_some_and(|it| self.relationships.contains(&it))
                }
            }
    }
}

/// A realm, as this one sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    Own,
    /// Another realm, with its relationship to this one if it is a neighbour.
    Other(RealmId, Option<Relationship>),
}

/// When a rule applies, in UTC.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    /// Days of the week, where Monday is 0. An empty list means every day.
    pub days: Vec<u8>,
    /// The start (inclusive) and end (exclusive), in minutes of the day. The window may run over midnight.
    pub minutes: Option<(u16, u16)>,
    pub after: Option<UnixTime>,
    pub until: Option<UnixTime>,
}

impl Schedule {
    pub fn covers(&self, now: UnixTime) -> bool {
        let (day, minute) = (now.seconds() / 60 / MINUTES_A_DAY, (now.seconds() / 60 % MINUTES_A_DAY) as u16);
        // The hours after midnight belong to the day on which the window opened.
        let days_back = match self.minutes {
            Some((start, end)) if start < end => (start..end).contains(&minute).then_some(0),
            Some((start, end)) if minute < start => (minute < end).then_some(1),
            _ => Some(0),
        };
        // The epoch was a Thursday.
        let is_listed = |back: u64| self.days.is_empty() || self.days.contains(&(((day + 10 - back) % 7) as u8));
        days_back.is_some_and(is_listed)
            && self.after.is_none_or(|after| now >= after)
            && self.until.is_none_or(|until| now < until)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    pub allows: bool,
    pub source: Parties,
    pub destination: Parties,
    /// Matches if any of these realms is anywhere on the path.
    pub on_path: Parties,
    pub from: Parties,
    pub to: Parties,
    pub vnode: Option<VnodePrefix>,
    pub schedule: Schedule,
}

/// A crossing of this realm, and as much of its path as is known.
#[derive(Clone, Copy)]
pub struct Crossing<'a> {
    pub from: Party,
    pub to: Party,
    pub vnode: Vnode,
    pub source: Option<Party>,
    pub destination: Option<Party>,
    /// The realms known to be on the path: all of them, if both `source` and `destination` are known.
    pub on_path: &'a [Party],
}

impl Rule {
    /// Returns `None` if the answer depends on an unknown part of the path.
    pub fn matches(&self, crossing: &Crossing<'_>) -> Option<bool> {
        let end = |parties: &Parties, party: Option<Party>| match party {
            _ if parties.is_any() => Some(true),
            Some(party) => Some(parties.has(party)),
            // An end that is not known is never this realm.
            None => (parties.realms.is_empty() && parties.relationships.is_empty()).then_some(false),
        };
        let mut known = crossing.on_path.iter().chain([&crossing.from, &crossing.to]);
        let is_on_path = known.any(|party| self.on_path.has(*party));
        let is_whole = crossing.source.and(crossing.destination).is_some() && !crossing.on_path.is_empty();
        let conditions = [
            Some(self.from.has(crossing.from) && self.to.has(crossing.to)),
            Some(self.vnode.is_none_or(|prefix| prefix.contains(crossing.vnode))),
            end(&self.source, crossing.source),
            end(&self.destination, crossing.destination),
            (is_on_path || is_whole).then_some(is_on_path),
        ];
        if conditions.contains(&Some(false)) {
            Some(false)
        } else {
            conditions.into_iter().all(|it| it.is_some()).then_some(true)
        }
    }
}

record! {
    /// The constraints that a sender or a receiver puts on a path.
    #[derive(Debug)]
    pub struct PathConstraints {
        /// Realms that must all be on the path.
        pub via: Vec<RealmId>,
        pub avoid: Vec<RealmId>,
        /// Directed links that the path must not use.
        pub avoid_links: Vec<(RealmId, RealmId)>,
        /// Vnodes to request from these realms, in place of the ones that they advertise.
        pub vnodes: Vec<(RealmId, Vnode)>,
        /// The limit on hops, not counting the sender.
        pub max_hops: u8,
    }
}

impl Default for PathConstraints {
    fn default() -> Self {
        let (via, avoid, avoid_links, vnodes) = Default::default();
        Self { via, avoid, avoid_links, vnodes, max_hops: MAX_HOPS as u8 - 1 }
    }
}

impl PathConstraints {
    #[must_use]
    pub fn and(mut self, other: &Self) -> Self {
        self.via.extend(other.via.iter().filter(|realm| !self.via.contains(realm)).collect::<Vec<_>>());
        self.avoid.extend(&other.avoid);
        self.avoid_links.extend(&other.avoid_links);
        self.vnodes.extend(&other.vnodes);
        self.max_hops = self.max_hops.min(other.max_hops);
        self
    }

    /// `path` starts with the sender.
    pub fn are_met_by(&self, path: &[RealmId]) -> bool {
        path.len() <= usize::from(self.max_hops) + 1
            && self.via.iter().all(|realm| path.contains(realm))
            && !self.avoid.iter().any(|realm| path.contains(realm))
            && !path.windows(2).any(|link| self.avoid_links.contains(&(link[0], link[1])))
    }
}

/// An offer of transit from some neighbours, valid only if the path continues through `hops` (ICING §5).
#[derive(Clone, Debug, PartialEq)]
pub struct PathletOffer {
    pub from: Parties,
    pub hops: Vec<RealmId>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ConsentPolicy {
    /// The first rule that matches decides.
    pub rules: Vec<Rule>,
    pub fallback: DefaultConsent,
    /// The longest lifetime of consent that the consent server grants.
    pub consent_seconds: Option<u32>,
    pub pathlets: Vec<PathletOffer>,
    /// Path constraints by the realm at the far end. The first entry that matches that realm applies.
    pub outbound: Vec<(Parties, PathConstraints)>,
    pub inbound: Vec<(Parties, PathConstraints)>,
    /// For each entry of `outbound`, the realms that may read on the way. Unlike constraints, they are never sent.
    pub readers: Vec<Vec<RealmId>>,
    pub routes: Arc<RoutePolicy>,
}

impl ConsentPolicy {
    /// This policy with only the rules whose schedules cover `now`.
    #[must_use]
    pub fn at(&self, now: UnixTime) -> Self {
        let mut policy = self.clone();
        policy.rules.retain(|rule| rule.schedule.covers(now));
        policy
    }
}
