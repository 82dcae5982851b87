//! The gateway's found routes: asked for by a first packet, renewed while they are used, and replaced when they fail.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::task::spawn_local;
use tracing::info;
use waybill_dataplane::shared::control_state::{FoundRoute, FoundRoutes};
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_icing::control::message::Reason;
use waybill_linux::clock;
use waybill_wire::address::covers;
use waybill_wire::bucket::Bucket;
use waybill_wire::icmp::Problem;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::destination::{Destination, InstalledPath};
use super::endpoint::{Endpoint, SharedEndpoint};
use super::fallback::PlannedRoute;
use super::resolver::{Consented, Failure, PathSearch, Resolved, look_up};

const MAX_DESTINATIONS: usize = 4096;
const MAX_REFUSED: usize = 1024;
/// Of first lookups at one time, and of renewals.
const MAX_LOOKUPS: usize = 64;
/// How long an address without a path is not asked for again, unless routing changes.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(1);
/// Of the first lookups, those that may be for the source of a packet that has come, and not for the host.
const MAX_CHECKS: usize = 8;

#[derive(Clone)]
pub struct Routes {
    pub endpoint: SharedEndpoint,
    state: Rc<RefCell<State>>,
}

struct State {
    destinations: BTreeMap<RealmId, Destination>,
    /// The addresses whose first lookup is running.
    resolving: BTreeSet<IpAddr>,
    /// Each with when it was refused, and the speaker's revision then.
    refused: BTreeMap<IpAddr, (Problem, UnixTime, u64)>,
    published_revision: u64,
    log: Bucket,
}

impl Default for State {
    fn default() -> Self {
        let (destinations, resolving, refused) = Default::default();
        Self { destinations, resolving, refused, published_revision: 0, log: Bucket::for_events(1, 10) }
    }
}

impl Routes {
    pub fn new(endpoint: SharedEndpoint) -> Self {
        Self { endpoint, state: Rc::default() }
    }

    pub fn clear(&self) {
        self.state.take();
    }

    pub fn count(&self) -> usize {
        self.state.borrow().destinations.values().filter(|destination| !destination.paths.is_empty()).count()
    }

    pub fn has_paths_to(&self, realm: RealmId) -> bool {
        self.state.borrow().destinations.get(&realm).is_some_and(|destination| !destination.paths.is_empty())
    }

    /// Starts the lookups that workers have asked for, as far as there is room. The rest wait.
    pub fn handle_requests(&self, endpoint: &Endpoint) {
        let queue = &endpoint.setup.router.control_queue;
        loop {
            let busy = self.state.borrow().resolving.len();
            let wanted = (busy < MAX_LOOKUPS).then(|| queue.take_wanted()).flatten();
            let Some(address) = wanted.or_else(|| (busy < MAX_CHECKS).then(|| queue.take_source_check()).flatten())
            else {
                return;
            };
            let (state, owner) =
                (&mut *self.state.borrow_mut(), endpoint.speaker.directory.owner(&Target::Address { address }));
            let known = owner.and_then(|owner| state.destinations.get(&owner));
            let is_answered = known.is_some_and(|it| !it.paths.is_empty()) || state.refused.contains_key(&address);
            if !is_answered && state.resolving.insert(address) {
                spawn_local(self.clone().resolve(address, known.map(Destination::constraints).unwrap_or_default()));
            }
        }
    }

    async fn resolve(self, address: IpAddr, constraints: PathConstraints) {
        let (lookup, outcome) = look_up(&self.endpoint, Target::Address { address }, constraints).await;
        let (endpoint, now) = (&mut *self.endpoint.borrow_mut(), clock::now());
        self.state.borrow_mut().resolving.remove(&address);
        match outcome {
            Ok((realm, paths)) => self.install(endpoint, lookup.target, realm, paths),
            Err(failure) => {
                if self.state.borrow_mut().log.take_one(now) {
                    info!(%address, "gateway: no path to {address}: {}", failure.describe(endpoint));
                }
                let is_prohibited = matches!(failure, Failure::Refused(_, reason) if !matches!(reason, Reason::NoSuchTarget | Reason::NoPath));
                self.refuse(endpoint, address, if is_prohibited { Problem::Prohibited } else { Problem::NoRoute }, now);
            }
        }
    }

    fn refuse(&self, endpoint: &mut Endpoint, address: IpAddr, problem: Problem, now: UnixTime) {
        let refused = &mut self.state.borrow_mut().refused;
        if refused.len() < MAX_REFUSED {
            refused.insert(address, (problem, now, endpoint.speaker.revision));
            endpoint.routes_changed();
        }
    }

    /// Makes these the usual paths to a realm.
    pub fn install(&self, endpoint: &mut Endpoint, target: Target, realm: RealmId, paths: Vec<Consented>) {
        let (destinations, now) = (&mut self.state.borrow_mut().destinations, clock::now());
        let hold = |consented: Consented| {
            let mut held = destinations.get(&realm).into_iter().flat_map(|it| &it.paths);
            let old = held.find(|old| old.consented.hops == consented.hops);
            let renew_at =
                old.filter(|old| old.consented == consented).map_or(consented.halfway(now), |old| old.renew_at);
            let state = old.map(|old| Arc::clone(&old.found.state));
            Some(InstalledPath {
                found: endpoint.found_path(&consented.hops, &consented.grants, state)?,
                consented,
                renew_at,
            })
        };
        let paths: Vec<_> = paths.into_iter().filter_map(hold).collect();
        if destinations.len() >= MAX_DESTINATIONS && !destinations.contains_key(&realm) {
            let idlest = destinations.iter().min_by_key(|(_, it)| it.packets_since_renewal());
            idlest.map(|(realm, _)| *realm).map(|realm| destinations.remove(&realm));
        }
        let destination =
            destinations.entry(realm).or_insert_with(|| Destination::new(target, endpoint.speaker.revision, now));
        destination.is_search_stale = true;
        let old = std::mem::replace(&mut destination.paths, paths);
        if !old.iter().map(|it| &it.found.keyed.hops).eq(destination.paths.iter().map(|it| &it.found.keyed.hops)) {
            endpoint.routes_changed();
        }
    }

    /// Starts the renewals and the new searches that are due.
    pub fn poll(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let (State { destinations, refused, .. }, revision) =
            (&mut *self.state.borrow_mut(), endpoint.speaker.revision);
        let before = refused.len();
        // A routing update shortens a refusal, but leaves held packets the time to meet it.
        refused.retain(|_, (_, since, then)| {
            now.distance(*since) < REFUSAL_LIFETIME / if *then == revision { 1 } else { 10 }
        });
        endpoint.must_publish |= refused.len() != before;
        destinations.retain(|_, destination| {
            endpoint.must_publish |= destination.remove_dead_paths(now);
            !destination.is_unused()
        });
        let room = MAX_LOOKUPS.saturating_sub(destinations.values().filter(|it| it.is_searching).count());
        let mut due: Vec<_> = destinations.iter_mut().filter(|(_, it)| it.needs_search(revision, now)).collect();
        due.sort_by_key(|(_, destination)| destination.last_search);
        for (&realm, destination) in due.into_iter().take(room) {
            let (routes, mut lookup) = (self.clone(), destination.start_search(revision, now));
            spawn_local(async move {
                let outcome = lookup.run(&routes.endpoint).await;
                routes.end_refresh(&mut routes.endpoint.borrow_mut(), realm, &lookup, outcome);
            });
        }
    }

    /// Consent that is held stays good when no answer comes, so traffic outlives the servers that gave it.
    fn end_refresh(&self, endpoint: &mut Endpoint, realm: RealmId, lookup: &PathSearch, outcome: Resolved) {
        let has_failed = outcome.is_err();
        let is_stale = self.state.borrow().destinations.get(&realm).is_some_and(|it| it.is_search_stale);
        match outcome {
            // It may hold older consent than what `getpath` has installed since it started.
            _ if is_stale => {}
            Ok((found, paths)) if found == realm => self.install(endpoint, lookup.target.clone(), realm, paths),
            Ok(_) | Err(Failure::IsOwn | Failure::Refused(_, Reason::Policy)) => {
                self.state.borrow_mut().destinations.remove(&realm);
                endpoint.routes_changed();
            }
            Err(_) => {}
        }
        self.state.borrow_mut().destinations.entry(realm).and_modify(|it| it.end_search(lookup, has_failed));
    }

    /// The routes for the workers, in the order of preference, if they have changed. `planned` are the other services'.
    pub fn poll_found(
        &self,
        endpoint: &mut Endpoint,
        planned: impl FnOnce() -> Vec<PlannedRoute>,
    ) -> Option<FoundRoutes> {
        let state = &mut *self.state.borrow_mut();
        let revision = endpoint.speaker.directory.revision;
        let has_new_realms = std::mem::replace(&mut state.published_revision, revision) != revision;
        (std::mem::take(&mut endpoint.must_publish) || has_new_realms).then(|| found_routes(state, endpoint, planned()))
    }
}

fn found_routes(routes: &State, endpoint: &Endpoint, planned: Vec<PlannedRoute>) -> FoundRoutes {
    let (own, directory, welcome) = (endpoint.own(), &endpoint.speaker.directory, endpoint.welcome());
    let refused = routes.refused.iter().map(|(&address, (problem, ..))| FoundRoute {
        prefixes: vec![address.into()],
        owner: directory.owner(&Target::Address { address }).filter(|owner| *owner != own),
        problem: Some(*problem),
        ..FoundRoute::default()
    });
    let served = directory.prefixes();
    let usual_paths =
        |realm| routes.destinations.get(&realm).into_iter().flat_map(|it| &it.paths).map(|it| it.found.clone());
    let fit = |PlannedRoute { target, mut route, fallback }| {
        let owner = route.owner.or_else(|| directory.owner(&target)).filter(|owner| *owner != own)?;
        let held = served.get(&owner)?;
        let is_whole = route.prefixes.is_empty();
        route.prefixes = if is_whole { held.clone() } else { overlap(&route.prefixes, held) };
        route.takes_pinned_paths = fallback.is_none();
        match fallback {
            _ if route.split.is_some() => {}
            Some(fallback) => route.paths.extend(fallback.paths()),
            None if route.paths.is_empty() => return None,
            None => route.paths.extend(usual_paths(owner)),
        }
        Some((is_whole, FoundRoute { owner: Some(owner), ..route }))
    };
    // A route has paths to one realm only. Its prefixes in other realms are barred, since the usual paths to those
    // would ignore its `via` and `avoid`.
    let mut barred = Vec::new();
    for PlannedRoute { target, route, .. } in planned.iter().filter(|it| it.fallback.is_some()) {
        let owner = route.owner.or_else(|| directory.owner(target));
        for (&realm, held) in served.iter().filter(|(realm, _)| ![owner, Some(own)].contains(&Some(**realm))) {
            let (prefixes, problem) = (overlap(&route.prefixes, held), Some(Problem::Prohibited));
            let route = FoundRoute { prefixes, owner: Some(realm), problem, ..FoundRoute::default() };
            barred.extend(Some(route).filter(|it| !it.prefixes.is_empty()));
        }
    }
    // A command's reservation covers a whole realm, and ranks below the file's routes.
    let (whole, planned_prefixes): (Vec<_>, Vec<_>) =
        planned.into_iter().filter_map(fit).partition(|(is_whole, _)| *is_whole);
    let [planned_prefixes, whole] = [planned_prefixes, whole].map(|routes| routes.into_iter().map(|(_, route)| route));
    let known = served.into_iter().filter(|(realm, _)| *realm != own).map(|(realm, prefixes)| FoundRoute {
        prefixes,
        owner: Some(realm),
        paths: usual_paths(realm).collect(),
        takes_pinned_paths: true,
        is_ranked: endpoint.speaker.issuer.terms.policy.routes.rankings.contains_key(&realm),
        ..FoundRoute::default()
    });
    FoundRoutes {
        routes: planned_prefixes.chain(barred).chain(whole).chain(refused).chain(known).collect(),
        addresses: welcome.iter().flat_map(|it| it.chain.last()).flat_map(|it| it.resources.prefixes.clone()).collect(),
        reach: welcome.iter().flat_map(|it| &it.trust).flat_map(|anchor| anchor.prefixes.clone()).collect(),
        style: welcome.map(|welcome| welcome.style),
        ..FoundRoutes::default()
    }
}

/// The addresses that are in both.
pub fn overlap(one: &[IpNet], other: &[IpNet]) -> Vec<IpNet> {
    let both = one.iter().filter(|it| covers(other, **it)).chain(other.iter().filter(|it| covers(one, **it)));
    both.copied().collect::<BTreeSet<_>>().into_iter().collect()
}

#[cfg(test)]
mod tests {
    use waybill_crypto::Key;
    use waybill_crypto::realm::RealmSecret;
    use waybill_icing::sender::Grant;
    use waybill_wire::path::Vnode;
    use waybill_wire::time::Expiry;

    use super::*;
    use crate::routing::tests::{endpoint_and_store, made_up};

    fn routes() -> Routes {
        Routes::new(endpoint_and_store().0)
    }

    #[test]
    fn destinations_are_bounded() {
        let routes = routes();
        let endpoint = &mut *routes.endpoint.borrow_mut();
        (0..4200).map(made_up).for_each(|realm| routes.install(endpoint, Target::Realm { realm }, realm, Vec::new()));
        assert!(
            routes.state.borrow().destinations.len() == 4096
                && routes.state.borrow().destinations.contains_key(&made_up(4199))
        );
    }

    #[test]
    fn lookups_are_bounded_and_checks_of_sources_leave_room_for_the_hosts() {
        // It is never run, so no lookup ends.
        let tasks = tokio::task::LocalSet::new();
        let (_within, routes) = (tasks.enter(), routes());
        let router = Arc::clone(&routes.endpoint.borrow().setup.router);
        (0..20).for_each(|number| router.control_queue.check_source(made_up(number), number.to_be_bytes().into()));
        routes.handle_requests(&routes.endpoint.borrow());
        (1000..1200_u32).for_each(|number| router.control_queue.want(number.to_be_bytes().into()));
        routes.handle_requests(&routes.endpoint.borrow());
        let unconfirmed = std::iter::from_fn(|| router.control_queue.take_source_check()).count();
        assert_eq!(
            [20 - unconfirmed, 200 - std::iter::from_fn(|| router.control_queue.take_wanted()).count()],
            [8, 64 - 8]
        );
    }

    #[test]
    fn refused_addresses_are_bounded_in_number_and_time() {
        let (routes, now) = (routes(), clock::now());
        let endpoint = &mut *routes.endpoint.borrow_mut();
        (0..1100_u32).for_each(|number| routes.refuse(endpoint, number.to_be_bytes().into(), Problem::NoRoute, now));
        let refused_after = |millis| {
            routes.poll(endpoint, now + Duration::from_millis(millis));
            endpoint.must_publish = true;
            routes.poll_found(endpoint, Vec::new).unwrap().routes.iter().filter(|route| route.problem.is_some()).count()
        };
        assert_eq!([999, 1000].map(refused_after), [1024, 0]);
    }

    #[test]
    fn renewals_are_bounded() {
        let tasks = tokio::task::LocalSet::new();
        let (_within, routes, far) = (tasks.enter(), routes(), RealmSecret::generate().id());
        let (endpoint, now) = (&mut *routes.endpoint.borrow_mut(), clock::now());
        let grant = Grant { expiry: Expiry(now.seconds() + 3600), proof: Key::generate() };
        let path = Consented::new(vec![(endpoint.own(), Vnode(0)), (far, Vnode(0))], vec![grant]);
        (0..100)
            .map(made_up)
            .for_each(|realm| routes.install(endpoint, Target::Realm { realm }, realm, vec![path.clone()]));
        endpoint.speaker.revision += 1;
        (0..2).for_each(|_| routes.poll(endpoint, now));
        assert_eq!(routes.state.borrow().destinations.values().filter(|it| it.is_searching).count(), 64);
    }

    #[test]
    fn a_renewal_does_not_undo_a_later_lookup() {
        let routes = routes();
        let (endpoint, realm, now) = (&mut *routes.endpoint.borrow_mut(), RealmSecret::generate().id(), clock::now());
        let (own, target) = (endpoint.own(), Target::Realm { realm });
        let path = |seconds| {
            let grant = Grant { expiry: Expiry(now.seconds() + seconds), proof: Key::generate() };
            vec![Consented::new(vec![(own, Vnode(0)), (realm, Vnode(0))], vec![grant])]
        };
        let expiry = || routes.state.borrow().destinations[&realm].paths[0].consented.expiry().0 - now.seconds();
        routes.install(endpoint, target.clone(), realm, path(3600));
        for (is_overtaken, expected) in [(true, 60), (false, 3600)] {
            let renewal = routes.state.borrow_mut().destinations.get_mut(&realm).unwrap().start_search(1, now);
            is_overtaken.then(|| routes.install(endpoint, target.clone(), realm, path(60)));
            routes.end_refresh(endpoint, realm, &renewal, Ok((realm, path(3600))));
            assert_eq!(expiry(), expected);
        }
    }

    #[test]
    fn the_links_that_a_destination_avoids_are_bounded() {
        let routes = routes();
        let (endpoint, realm, now) = (&mut *routes.endpoint.borrow_mut(), made_up(0), clock::now());
        let grant = Grant { expiry: Expiry(now.seconds() + 3600), proof: Key::generate() };
        let path = |_| {
            Consented::new(
                vec![(endpoint.own(), Vnode(0)), (RealmSecret::generate().id(), Vnode(0))],
                vec![grant.clone()],
            )
        };
        let paths = (0..20).map(path).collect();
        routes.install(endpoint, Target::Realm { realm }, realm, paths);
        let state = &mut *routes.state.borrow_mut();
        let destination = state.destinations.get_mut(&realm).unwrap();
        destination.paths.iter().for_each(|path| path.found.state.set_failed_hop(0));
        destination.remove_dead_paths(now);
        assert_eq!(destination.constraints().avoid_links.len(), 16);
    }
}
