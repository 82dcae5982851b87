//! One route that is split: its paths, the links that it avoids, and when to solve it again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waybill_admin::routing::SplitStatus;
use waybill_config::route_plan::{RoutePlan, RouteService};
use waybill_config::schema::Splitting;
use waybill_crypto::random;
use waybill_dataplane::shared::control_state::{FoundPath, FoundRoute};
use waybill_icing::control::directory::Directory;
use waybill_multipath::Throughput;
use waybill_multipath::distributed::Solution;
use waybill_multipath::spray::{Sequencer, WeightedChoice};
use waybill_wire::backoff::Backoff;
use waybill_wire::path::RealmId;
use waybill_wire::text::rounded_to;
use waybill_wire::time::UnixTime;

use crate::icing::fallback::{Fallback, PlannedRoute};
use crate::icing::names::target_of;
use crate::icing::resolver::{Consented, realms};
use crate::reservations::Reservations;

const RETRY: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(16));
/// After a routing update it is solved again no sooner than this, or than twice the time that solving last took.
const UPDATE_PAUSE: Duration = Duration::from_secs(1);
/// A link that was refused is asked for again after this, and one that failed after five times as long at most.
const BAN: Duration = Duration::from_secs(60);
pub const MAX_BANS: usize = 32;

pub type LinkId = (RealmId, RealmId);

#[derive(Clone)]
pub struct SplitPath {
    pub consented: Consented,
    pub found: FoundPath,
}

struct Ban {
    until: UnixTime,
    /// A path that died on the link. It is still probed, so that the link is not tried with real traffic.
    probe_path: Option<FoundPath>,
}

pub struct SplitRoute {
    pub plan: RoutePlan,
    pub aim: (Throughput, usize),
    stream: Option<Arc<Sequencer>>,
    pub paths: Vec<SplitPath>,
    split: Option<Arc<WeightedChoice>>,
    pub fallback: Fallback,
    bans: BTreeMap<LinkId, Ban>,
    pub is_busy: bool,
    pub last_try: UnixTime,
    /// The speaker's revision when it was last solved, or `None` if it must be again.
    revision: Option<u64>,
    renew_at: UnixTime,
    retry: Backoff,
    status: SplitStatus,
}

impl SplitRoute {
    pub fn new(plan: &RoutePlan) -> Option<Self> {
        let RouteService::Split { splitting, throughput, rounds, .. } = plan.service else { return None };
        Some(Self {
            plan: plan.clone(),
            aim: (throughput, rounds),
            stream: (splitting == Splitting::Packets).then(|| Arc::new(Sequencer::new(u32::from_ne_bytes(random())))),
            paths: Vec::new(),
            split: None,
            fallback: Fallback::default(),
            bans: BTreeMap::new(),
            is_busy: false,
            last_try: UnixTime(0),
            revision: None,
            renew_at: UnixTime(0),
            retry: RETRY,
            status: SplitStatus {
                to: plan.prefixes.iter().map(ToString::to_string).collect(),
                ..SplitStatus::default()
            },
        })
    }

    pub fn banned(&self) -> Vec<LinkId> {
        self.bans.keys().copied().collect()
    }

    pub fn ban(&mut self, link: LinkId, probe_path: Option<FoundPath>, now: UnixTime) {
        if !self.bans.contains_key(&link) {
            (self.bans.len() == MAX_BANS).then(|| self.bans.pop_first());
            self.bans.insert(link, Ban { until: now + if probe_path.is_some() { 5 * BAN } else { BAN }, probe_path });
            self.revision = None;
        }
    }

    /// Says whether the workers must be told.
    pub fn remove_dead_paths(&mut self, now: UnixTime) -> bool {
        let died = |split_path: &SplitPath| {
            Some((split_path.consented.link_after(split_path.found.state.dead_end()?), split_path.found.clone()))
        };
        for (link, probe_path) in self.paths.iter().filter_map(died).collect::<Vec<_>>() {
            self.ban(link, Some(probe_path), now);
        }
        let before = self.bans.len();
        self.bans.retain(|_, ban| now < ban.until && ban.probe_path.as_ref().is_none_or(|path| path.state.is_dead()));
        let has_ended = self.paths.iter().any(|split_path| split_path.consented.expiry().has_passed(now));
        has_ended.then(|| self.clear());
        let has_changed = has_ended || self.bans.len() != before;
        self.revision.take_if(|_| has_changed);
        has_changed | self.fallback.remove_dead_paths(now)
    }

    fn clear(&mut self) {
        (self.paths, self.split) = (Vec::new(), None);
    }

    pub fn is_due(&self, revision: u64, now: UnixTime) -> bool {
        let (since, took) = (now.distance(self.last_try), Duration::from_secs_f64(self.status.ms / 1e3));
        let has_changed = self.revision != Some(revision) && since >= UPDATE_PAUSE.max(2 * took);
        let must = self.revision.is_none() || self.retry.has_grown() || self.renew_at <= now;
        !self.is_busy && (has_changed || (must && since >= self.retry.pause()))
    }

    pub fn start(&mut self, revision: u64) {
        (self.is_busy, self.revision) = (true, Some(revision));
    }

    /// Each path comes with its share.
    pub fn succeed(&mut self, paths: Vec<(SplitPath, f64)>, solution: &Solution, took: Duration, now: UnixTime) {
        let (paths, shares): (Vec<_>, Vec<_>) =
            paths.into_iter().map(|(split_path, share)| (split_path, rounded_to(share, 9))).unzip();
        let place = |old: &SplitPath| paths.iter().position(|new| new.consented.hops == old.consented.hops);
        let places: Vec<_> = self.paths.iter().map(place).collect();
        let former = self.split.as_deref().map(|split| (split, &places[..]));
        self.split = Some(Arc::new(WeightedChoice::new(shares, former, self.stream.clone())));
        self.renew_at = paths.iter().map(|split_path| split_path.consented.halfway(now)).min().unwrap_or(now);
        (self.paths, self.is_busy, self.last_try, self.retry) = (paths, false, now, RETRY);
        let status = &mut self.status;
        (status.worst_cost, status.rate, status.rounds) =
            (Some(rounded_to(solution.worst_cost, 9)), solution.rate.map(|rate| rounded_to(rate, 9)), solution.rounds);
        (status.solved, status.ms, status.problem) = (status.solved + 1, took.as_micros() as f64 / 1e3, None);
    }

    /// Paths that still work are better than none. Says whether the problem is new.
    pub fn fail(&mut self, problem: &str, now: UnixTime) -> bool {
        if self.paths.iter().all(|split_path| split_path.found.state.is_dead()) {
            self.clear();
            // With no traffic to probe them, they would never be lifted.
            self.bans.retain(|_, ban| ban.probe_path.is_none());
        }
        (self.is_busy, self.last_try) = (false, now);
        self.retry.grow();
        self.status.problem.replace(problem.into()).is_none_or(|old| old != problem)
    }

    /// Has each path reserve its share, if the route has a rate. Those from before a restart stay until it is solved.
    pub fn reserve(&self, reservations: &Reservations) {
        let (paths, shares) = (self.paths.iter(), self.split.iter().flat_map(|split| &split.shares));
        if self.status.solved > 0 {
            reservations.set_split(&self.plan, paths.map(|it| realms(&it.consented.hops)).zip(shares.copied()));
        }
    }

    pub fn route(&self, reservations: &Reservations) -> Option<PlannedRoute> {
        let owner = self.paths.first().and_then(|split_path| split_path.consented.hops.last()).map(|(realm, _)| *realm);
        let is_gone =
            |probe_path: &FoundPath| self.paths.iter().all(|it| !Arc::ptr_eq(&it.found.state, &probe_path.state));
        let probe_paths =
            self.bans.values().filter_map(|ban| ban.probe_path.clone()).filter(|it| owner.is_some() && is_gone(it));
        // A path keeps its health and its counters, whether or not its reservation is in force.
        let in_use = |SplitPath { consented, found }: &SplitPath| {
            let mut found = found.clone();
            if let Some(reserved) = reservations.split_path(&self.plan, &realms(&consented.hops)) {
                found.keyed = reserved.keyed;
            }
            found
        };
        let paths = self.paths.iter().map(in_use).chain(probe_paths).collect();
        let route = FoundRoute {
            prefixes: self.plan.prefixes.clone(),
            owner,
            paths,
            split: self.split.clone(),
            ..FoundRoute::default()
        };
        let fallback = (!self.plan.avoid.is_empty()).then(|| self.fallback.clone());
        Some(PlannedRoute { target: target_of(&self.plan.prefixes)?, route, fallback })
    }

    pub fn status(&self, directory: &Directory) -> SplitStatus {
        let avoided = self.bans.keys().map(|&(from, to)| [from, to].map(|realm| directory.label(realm))).collect();
        let worst_cost = self.status.worst_cost.filter(|_| self.split.is_some());
        SplitStatus { paths: self.paths.len(), avoided, worst_cost, ..self.status.clone() }
    }
}
