//! Keeps consent to exact paths: those of handles, and those by which other gateways want their answers.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_local;
use waybill_dataplane::shared::control_state::FoundRoutes;
use waybill_dataplane::shared::handles::Realms;
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_icing::control::message::Reason;
use waybill_icing::control::search::MAX_VIA;
use waybill_linux::clock;
use waybill_wire::backoff::Backoff;
use waybill_wire::time::UnixTime;

use super::destination::InstalledPath;
use super::endpoint::{Endpoint, SharedEndpoint};
use super::resolver::{Consented, Failure, look_up, realms};

/// Each bound is for handles' paths, and as many again for return paths.
const MAX_PATHS: usize = 1024;
const MAX_PATHS_TO_ONE: usize = 64;
/// Of those, what one user may take, so that there is room for others.
const MAX_PATHS_OF_USER: usize = 256;
const MAX_PATHS_OF_USER_TO_ONE: usize = 32;
const MAX_SEARCHES: usize = 16;
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(500), Duration::from_secs(32));
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long a path is kept after the last return request for it.
const RETURN_LIFETIME: Duration = Duration::from_secs(300);
/// How long a new path is kept before a handle has it.
const OPENING_TIME: Duration = Duration::from_secs(10);

struct PinnedPath {
    target: Target,
    path: Option<InstalledPath>,
    /// Who first opened a handle on it. `None` for a return path.
    user: Option<u32>,
    /// It is kept until then, and for as long as a handle has it.
    kept_until: UnixTime,
    is_searching: bool,
    last_search: Option<UnixTime>,
    retry: Backoff,
}

impl PinnedPath {
    const fn is_return(&self) -> bool {
        self.user.is_none()
    }

    fn needs_search(&self, now: UnixTime) -> bool {
        let is_good = |it: &InstalledPath| now < it.renew_at && !it.found.state.is_dead();
        !self.is_searching
            && !self.path.as_ref().is_some_and(is_good)
            && self.last_search.is_none_or(|last| now.distance(last) >= self.retry.pause())
    }

    /// A path that it has already keeps its counters and its health.
    fn install(&mut self, endpoint: &mut Endpoint, consented: Consented) {
        let old = self.path.take().filter(|old| old.consented.hops == consented.hops);
        let found = endpoint.found_path(&consented.hops, &consented.grants, old.map(|old| old.found.state));
        self.path = found.map(|found| InstalledPath { renew_at: consented.halfway(clock::now()), consented, found });
    }
}

#[derive(Default)]
struct State {
    paths: BTreeMap<Realms, PinnedPath>,
    last_poll: UnixTime,
}

impl State {
    fn has_room(&self, path: &Realms, user: Option<u32>) -> bool {
        let is_under = |most, most_to_one, counts: &dyn Fn(&PinnedPath) -> bool| {
            let counted = || self.paths.iter().filter(|(_, other)| counts(other));
            counted().count() < most && counted().filter(|(other, _)| other.last() == path.last()).count() < most_to_one
        };
        is_under(MAX_PATHS, MAX_PATHS_TO_ONE, &|other| other.is_return() == user.is_none())
            && (user.is_none() || is_under(MAX_PATHS_OF_USER, MAX_PATHS_OF_USER_TO_ONE, &|other| other.user == user))
    }

    /// `None` if it is new, and there is no room.
    fn keep(&mut self, path: Realms, target: Target, user: Option<u32>) -> Option<&mut PinnedPath> {
        (self.paths.contains_key(&path) || self.has_room(&path, user)).then_some(())?;
        let kept_until = clock::now() + if user.is_none() { RETURN_LIFETIME } else { OPENING_TIME };
        let pinned = self.paths.entry(path).or_insert(PinnedPath {
            target,
            path: None,
            user,
            kept_until,
            is_searching: false,
            last_search: None,
            retry: RETRY,
        });
        pinned.kept_until = pinned.kept_until.max(kept_until);
        Some(pinned)
    }
}

#[derive(Clone)]
pub struct PinnedPaths {
    endpoint: SharedEndpoint,
    state: Rc<RefCell<State>>,
}

/// Consent to the path through exactly these realms.
pub async fn find_exact(shared: &SharedEndpoint, target: Target, path: &Realms) -> Result<Consented, Failure> {
    let via = path.get(1..path.len() - 1).unwrap_or_default().iter().take(MAX_VIA).copied().collect();
    let constraints = PathConstraints { via, max_hops: (path.len() - 1) as u8, ..PathConstraints::default() };
    let (_, paths) = look_up(shared, target, constraints).await.1?;
    paths.into_iter().find(|it| realms(&it.hops) == **path).ok_or(Failure::NoPath)
}

impl PinnedPaths {
    pub fn new(endpoint: SharedEndpoint) -> Self {
        Self { endpoint, state: Rc::default() }
    }

    pub fn clear(&self) {
        self.state.take();
    }

    /// Keeps a path for a handle that is being opened.
    pub fn pin(&self, endpoint: &mut Endpoint, target: Target, path: Consented, user: u32) -> Result<Realms, String> {
        let (state, key) = (&mut *self.state.borrow_mut(), Realms::from(realms(&path.hops)));
        let pinned = state.keep(Arc::clone(&key), target, Some(user)).ok_or_else(|| {
            format!(
                "a user's handles can have {MAX_PATHS_OF_USER_TO_ONE} paths to one realm and {MAX_PATHS_OF_USER} in all, \
                 and all users' {MAX_PATHS_TO_ONE} and {MAX_PATHS}; close some"
            )
        })?;
        pinned.install(endpoint, path);
        endpoint.routes_changed();
        Ok(key)
    }

    /// Takes the workers' return requests, and starts the searches that are due.
    pub fn poll(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let (state, router) = (&mut *self.state.borrow_mut(), Arc::clone(&endpoint.setup.router));
        let mut is_due = !state.paths.is_empty() && now.distance(state.last_poll) >= POLL_INTERVAL;
        while let Some((path, address)) = router.control_queue.take_wanted_return() {
            is_due |= state.keep(path, Target::Address { address }, None).is_some_and(|it| it.last_search.is_none());
        }
        if !is_due {
            return;
        }
        state.last_poll = now;
        let handles = router.handles.load();
        let in_use: HashSet<_> = handles.values().filter_map(|handle| handle.path.as_ref()).collect();
        state.paths.retain(|path, pinned| {
            let is_kept = pinned.is_searching || now < pinned.kept_until || in_use.contains(path);
            let has_ended = pinned.path.take_if(|it| it.consented.expiry().has_passed(now)).is_some();
            endpoint.must_publish |= has_ended || !is_kept;
            is_kept
        });
        let searches =
            |is_return| state.paths.values().filter(|it| it.is_searching && it.is_return() == is_return).count();
        let mut searches = [false, true].map(searches);
        for (path, pinned) in state.paths.iter_mut().filter(|(_, it)| it.needs_search(now)) {
            let running = &mut searches[usize::from(pinned.is_return())];
            if *running < MAX_SEARCHES {
                (*running, pinned.is_searching) = (*running + 1, true);
                spawn_local(self.clone().search(Arc::clone(path), pinned.target.clone()));
            }
        }
    }

    /// Consent that is held stays good when no answer comes.
    async fn search(self, path: Realms, target: Target) {
        let outcome = find_exact(&self.endpoint, target, &path).await;
        let (endpoint, state) = (&mut *self.endpoint.borrow_mut(), &mut *self.state.borrow_mut());
        let Some(pinned) = state.paths.get_mut(&path) else { return };
        pinned.retry.record(outcome.is_err() || pinned.path.as_ref().is_some_and(|it| it.found.state.is_dead()));
        let is_first = pinned.last_search.replace(clock::now()).is_none();
        pinned.is_searching = false;
        match outcome {
            Ok(consented) => pinned.install(endpoint, consented),
            Err(Failure::Refused(_, Reason::Policy)) if pinned.path.is_some() => pinned.path = None,
            Err(_) if is_first => {}
            Err(_) => return,
        }
        endpoint.routes_changed();
    }

    pub fn add_to(&self, found: &mut FoundRoutes) {
        for (path, pinned) in &self.state.borrow().paths {
            match (&pinned.path, path.last()) {
                (Some(it), Some(last)) => found.pinned_paths.entry(*last).or_default().push(it.found.clone()),
                _ => found.refused_paths.extend(pinned.last_search.map(|_| Arc::clone(path))),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use waybill_wire::path::RealmId;

    use super::*;

    #[test]
    fn one_user_leaves_room_for_others_and_for_answers() {
        let mut state = State::default();
        let mut kept = |user: Option<u32>, source: u8, destination: u8| {
            let path = |middle| Realms::from([source, middle, destination].map(|byte| RealmId([byte; _])));
            let target = || Target::Address { address: Ipv4Addr::LOCALHOST.into() };
            (0..100).filter(|middle| state.keep(path(*middle), target(), user).is_some()).count()
        };
        assert_eq!([kept(Some(1), 1, 0), kept(Some(2), 2, 0), kept(Some(3), 3, 0), kept(None, 4, 0)], [32, 32, 0, 64]);
        assert_eq!(kept(Some(3), 1, 0), 32, "a path that is kept already takes no room");
        assert_eq!((1..20).map(|destination| kept(Some(1), 1, destination)).sum::<usize>(), MAX_PATHS_OF_USER - 32);
        assert_eq!(kept(Some(2), 2, 1), 32);
    }
}
