//! What the gateway holds for one realm: its paths, the links that have failed them, and when to look again.

use std::collections::BTreeMap;
use std::time::Duration;

use waybill_dataplane::shared::control_state::FoundPath;
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_wire::backoff::Backoff;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::resolver::{Consented, PathSearch};

/// How long a link that a path has failed on is avoided.
const BAN: Backoff = Backoff::doubling(Duration::from_secs(2), Duration::from_secs(128));
/// After a search has failed, or has brought only paths that stay silent.
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(500), Duration::from_secs(32));
/// How long after its end a ban still counts against the link.
const BAN_MEMORY: Duration = Duration::from_secs(300);
const MAX_BANS: usize = 16;

pub struct InstalledPath {
    pub consented: Consented,
    pub found: FoundPath,
    pub renew_at: UnixTime,
}

struct Ban {
    until: UnixTime,
    is_in_force: bool,
    next: Backoff,
}

pub struct Destination {
    target: Target,
    pub paths: Vec<InstalledPath>,
    bans: BTreeMap<(RealmId, RealmId), Ban>,
    /// The speaker's revision when its paths were last worked out, or `None` if they must be again.
    revision: Option<u64>,
    pub last_search: UnixTime,
    pub is_searching: bool,
    /// Set when other paths are installed during a search, whose result is then out of date.
    pub is_search_stale: bool,
    has_failed: bool,
    retry: Backoff,
    /// What its paths had carried when they were last renewed.
    packets: u64,
}

impl Destination {
    pub fn new(target: Target, revision: u64, now: UnixTime) -> Self {
        Self {
            target,
            paths: Vec::new(),
            bans: BTreeMap::new(),
            revision: Some(revision),
            last_search: now,
            is_searching: false,
            is_search_stale: false,
            has_failed: false,
            retry: RETRY,
            packets: 0,
        }
    }

    pub fn constraints(&self) -> PathConstraints {
        let banned = self.bans.iter().filter(|(_, ban)| ban.is_in_force);
        PathConstraints { avoid_links: banned.map(|(link, _)| *link).collect(), ..PathConstraints::default() }
    }

    fn carried(&self) -> u64 {
        self.paths.iter().map(|path| path.found.state.traffic()[0]).sum()
    }

    pub fn packets_since_renewal(&self) -> u64 {
        self.carried().abs_diff(self.packets)
    }

    pub fn is_unused(&self) -> bool {
        self.paths.is_empty() && self.bans.is_empty() && !self.is_searching
    }

    /// Removes paths that have ended or failed. Says whether there were any.
    pub fn remove_dead_paths(&mut self, now: UnixTime) -> bool {
        let before = self.paths.len();
        self.paths.retain(|InstalledPath { consented, found, .. }| {
            let Some(hop) = found.state.failed_hop() else { return !consented.expiry().has_passed(now) };
            let link = consented.link_after(hop);
            if self.bans.len() == MAX_BANS && !self.bans.contains_key(&link) {
                self.bans.pop_first();
            }
            let ban = self.bans.entry(link).or_insert(Ban { until: now, is_in_force: false, next: BAN });
            if !ban.is_in_force {
                (ban.until, ban.is_in_force) = (now + ban.next.take(), true);
            }
            false
        });
        let mut has_changed = self.paths.len() != before;
        self.bans.retain(|_, ban| {
            has_changed |= ban.until <= now && std::mem::take(&mut ban.is_in_force);
            now < ban.until + BAN_MEMORY
        });
        self.revision.take_if(|_| has_changed);
        self.paths.len() != before
    }

    /// A realm that has changed its key, or drops in silence, sends no error.
    fn is_silent(&self) -> bool {
        self.paths.iter().all(|path| path.found.state.is_silent())
    }

    fn is_ending(&self, now: UnixTime) -> bool {
        self.paths.iter().any(|path| path.renew_at <= now)
    }

    pub fn needs_search(&self, revision: u64, now: UnixTime) -> bool {
        // An idle destination is not renewed. Its next packet uses the consent that is left, and starts the renewal.
        let is_idle = self.paths.is_empty() || (self.is_ending(now) && self.packets_since_renewal() == 0);
        let has_paused = now.distance(self.last_search) >= self.retry.pause();
        let is_due = has_paused && (self.has_failed || self.is_silent() || self.is_ending(now));
        !self.is_searching && !is_idle && (is_due || self.revision != Some(revision))
    }

    /// A search that holds no path asks for all its consent afresh.
    pub fn start_search(&mut self, revision: u64, now: UnixTime) -> PathSearch {
        let mut lookup = PathSearch::new(self.target.clone(), self.constraints());
        if !self.is_ending(now) && !self.is_silent() {
            lookup.held = self.paths.iter().map(|path| path.consented.clone()).collect();
        }
        self.retry.record(self.has_failed || self.is_silent());
        (self.is_searching, self.is_search_stale) = (true, false);
        (self.revision, self.last_search) = (Some(revision), now);
        lookup
    }

    pub fn end_search(&mut self, lookup: &PathSearch, has_failed: bool) {
        (self.is_searching, self.has_failed) = (false, has_failed);
        if !has_failed && lookup.held.is_empty() {
            self.packets = self.carried();
        }
    }
}
