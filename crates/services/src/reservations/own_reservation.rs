//! One of the gateway's own reservations: what is wanted, what is held, and when to ask again.

use std::time::Duration;

use ipnet::IpNet;
use waybill_admin::reservations::OwnReport;
use waybill_config::route_plan::RoutePlan;
use waybill_dataplane::shared::control_state::{FoundPath, FoundRoute};
use waybill_icing::control::binding::Target;
use waybill_icing::control::directory::Directory;
use waybill_icing::control::message::HopIds;
use waybill_icing::control::speaker::Speaker;
use waybill_icing::vnodes::{BOOKED, GRANTED};
use waybill_reservations::protocol::message::Offer;
use waybill_reservations::unstored::Unstored;
use waybill_wire::backoff::Backoff;
use waybill_wire::codec::record;
use waybill_wire::path::{RealmId, Vnode};
use waybill_wire::rate::Rate;
use waybill_wire::time::{Expiry, UnixTime};

use crate::icing::fallback::{Fallback, PlannedRoute};
use crate::icing::names::target_of;
use crate::icing::resolver::Consented;

const RETRY: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(8));

record! {
    /// What is wanted. Only this is stored.
    pub struct Plan {
        pub target: Target,
        /// A route's prefixes. It is empty for a command's reservation.
        pub prefixes: Vec<IpNet>,
        /// In IP packets, without ICING's headers.
        pub rate: Rate,
        pub via: Vec<String>,
        pub avoid: Vec<String>,
        pub ends: Option<UnixTime>,
        /// The path on which it was last granted, from this realm on.
        pub path: Vec<RealmId>,
        /// Whether it must stay on that path.
        pub is_pinned: bool,
        /// The realms between which it reserves, if not on the whole path. It is stored apart from the rest.
        pub segment: Unstored<Option<(RealmId, RealmId)>>,
    }
}

impl Plan {
    pub fn for_route(RoutePlan { prefixes, via, avoid, .. }: &RoutePlan, rate: Rate) -> Option<Self> {
        let (target, prefixes, via, avoid) = (target_of(prefixes)?, prefixes.clone(), via.clone(), avoid.clone());
        let (path, segment) = Default::default();
        Some(Self { target, prefixes, rate, via, avoid, ends: None, path, is_pinned: false, segment })
    }

    /// Whether it is for one path of a split route. No other route pins its path.
    pub const fn is_for_split(&self) -> bool {
        self.is_pinned && !self.prefixes.is_empty()
    }

    /// The hops that it is ordered on along this path. `None` if the path lacks its segment.
    pub fn hops(&self, speaker: &Speaker, id: u16, path: &[RealmId]) -> Option<HopIds> {
        let index = |realm| path.iter().position(|it| *it == realm);
        let (from, to) = self.segment.0.map_or(Some((0, path.len())), |(from, to)| index(from).zip(index(to)))?;
        // A realm reserves the link that it sends on. The destination has none, and takes part if its link in does.
        let is_reserved = |at: usize| (from..to).contains(&at.min(path.len().saturating_sub(2)));
        let vnode = |at: usize| match (at, is_reserved(at)) {
            (0, true) => Vnode(BOOKED.first().0 + u32::from(id)),
            (0, false) => Vnode(GRANTED.last().0 - u32::from(id)),
            (_, true) => BOOKED.first(),
            (_, false) => speaker.map.get(path[at]).map_or(GRANTED.first(), |certificate| certificate.ask),
        };
        (from < to).then(|| path.iter().enumerate().map(|(at, realm)| (*realm, vnode(at))).collect())
    }
}

#[derive(Clone)]
pub struct Granted {
    pub consented: Consented,
    pub found: FoundPath,
    pub offer: Offer,
    /// The rate that is left for IP packets.
    pub rate: Rate,
}

impl Granted {
    fn expiry(&self) -> Expiry {
        self.consented.expiry().min(self.offer.version.until)
    }
}

pub struct OwnReservation {
    pub plan: Plan,
    pub current: Option<Granted>,
    /// The hops on which it was last granted, which hold it until it is deleted there.
    pub hops: Option<HopIds>,
    pub fallback: Fallback,
    /// Whether its path has died, so that others should be tried first.
    pub has_lost_path: bool,
    /// One task at a time orders for it.
    pub is_busy: bool,
    due: UnixTime,
    retry: Backoff,
    problem: Option<String>,
}

impl OwnReservation {
    pub fn new(plan: Plan) -> Self {
        Self {
            plan,
            current: None,
            hops: None,
            fallback: Fallback::default(),
            has_lost_path: false,
            is_busy: false,
            due: UnixTime(0),
            retry: RETRY,
            problem: None,
        }
    }

    /// With no plan, it ends.
    pub fn change(&mut self, plan: Option<Plan>) {
        let path = self.plan.path.clone();
        let plan = plan.map_or(Plan { ends: Some(UnixTime(0)), ..self.plan.clone() }, |plan| Plan { path, ..plan });
        if plan != self.plan {
            if (&plan.via, &plan.avoid) != (&self.plan.via, &self.plan.avoid) {
                (self.current, self.fallback) = Default::default();
            }
            (self.plan, self.due) = (plan, UnixTime(0));
        }
    }

    /// After a restart they are worked out from the plan.
    pub fn held_hops(&self, speaker: &Speaker, id: u16) -> Option<HopIds> {
        self.hops.clone().or_else(|| self.plan.hops(speaker, id, &self.plan.path))
    }

    pub fn has_ended(&self, now: UnixTime) -> bool {
        self.plan.ends.is_some_and(|ends| ends <= now)
    }

    /// Removes a path that has run out or died. Says whether there was one.
    pub fn remove_dead_paths(&mut self, speaker: &Speaker, now: UnixTime) -> bool {
        // No error comes back, and no probe leaves, by a first link that is down.
        let is_dead = |it: &Granted| it.found.state.is_dead() || !speaker.has_link_to(it.consented.hops[1].0);
        let is_dead = self.current.as_ref().is_some_and(is_dead);
        if is_dead {
            (self.has_lost_path, self.due) = (true, now);
        }
        self.current.take_if(|current| is_dead || current.expiry().has_passed(now)).is_some()
            | self.fallback.remove_dead_paths(now)
    }

    pub fn start_if_due(&mut self, now: UnixTime) -> bool {
        let is_due = !self.is_busy && (self.due <= now || self.has_ended(now));
        self.is_busy |= is_due;
        is_due
    }

    /// Renewing after a third of its time leaves room for failures, and for rivals' shares to settle.
    pub fn succeed(&mut self, current: Granted, now: UnixTime) {
        self.plan.path = current.consented.hops.iter().map(|(realm, _)| *realm).collect();
        self.hops = Some(current.consented.hops.clone());
        self.due = now + (now.until(UnixTime::from_seconds(current.expiry().0 + 1)) / 3).max(RETRY.pause());
        (self.current, self.has_lost_path, self.retry, self.problem) = (Some(current), false, RETRY, None);
    }

    /// Says whether the problem is new.
    pub fn fail(&mut self, problem: &str, now: UnixTime) -> bool {
        self.due = now + self.retry.take();
        self.problem.replace(problem.into()).is_none_or(|old| old != problem)
    }

    pub fn renew_now(&mut self) {
        self.due = UnixTime(0);
    }

    pub fn route(&self) -> PlannedRoute {
        let (Plan { target, prefixes, via, avoid, path, .. }, current) = (&self.plan, self.current.as_ref());
        let (owner, paths) =
            (current.and(path.last().copied()), current.map(|it| it.found.clone()).into_iter().collect());
        let route = FoundRoute { prefixes: prefixes.clone(), owner, paths, ..FoundRoute::default() };
        let fallback = (!via.is_empty() || !avoid.is_empty()).then(|| self.fallback.clone());
        PlannedRoute { target: target.clone(), route, fallback }
    }

    pub fn report(&self, id: u16, directory: &Directory) -> OwnReport {
        let (Plan { target, prefixes, rate, path, ends, .. }, current) = (&self.plan, self.current.as_ref());
        let label = |realm: &RealmId| directory.label(*realm);
        OwnReport {
            id,
            destination: path
                .last()
                .filter(|it| directory.identity(**it).is_some())
                .map_or_else(|| target.to_string(), label),
            prefixes: prefixes.iter().map(ToString::to_string).collect(),
            path: path.iter().skip(1).map(label).collect(),
            segment: self.plan.segment.0.map(|(from, to)| [label(&from), label(&to)]),
            asked: rate.0,
            rate: current.map_or(0, |it| it.rate.0),
            link_rate: current.map_or(0, |it| it.offer.version.rate.0),
            narrowest: current.and_then(|it| path.get(usize::from(it.offer.narrowest?))).map(label),
            expires: current.map(|it| it.offer.version.until.0),
            ends: ends.map(UnixTime::seconds),
            problem: self.problem.clone(),
        }
    }
}
