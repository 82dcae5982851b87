//! Multipath in the daemon: this router's part in every session, and the gateway's routes that are split.

mod consent;
mod forwarders;
mod route;
mod solving;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use tokio::sync::oneshot;
use tokio::task::spawn_local;
use waybill_admin::routing::SplitStatus;
use waybill_config::router::RouterConfig;
use waybill_icing::control::directory::Directory;
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::speaker::Peer;
use waybill_multipath::distributed::Solution;
use waybill_multipath::sessions::{Failure, MultipathAgent, MultipathMessage, SessionId};
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use self::route::SplitRoute;
use crate::icing::endpoint::{Endpoint, SharedEndpoint};
use crate::icing::fallback::PlannedRoute;
use crate::icing::payload::Payload;
use crate::reservations::Reservations;

/// The routes that are solved at one time. Other realms allow a source a few more.
const MAX_SOLVING: usize = 2;

#[derive(Clone)]
pub struct Multipath {
    endpoint: SharedEndpoint,
    reservations: Reservations,
    state: Rc<RefCell<State>>,
}

#[derive(Default)]
struct State {
    agent: MultipathAgent,
    /// By numbers that are never used again, so that a task can tell that its route is gone.
    routes: BTreeMap<u64, SplitRoute>,
    last_number: u64,
    awaited: HashMap<SessionId, oneshot::Sender<Result<Solution, Failure>>>,
}

impl Multipath {
    pub fn new(endpoint: SharedEndpoint, reservations: Reservations) -> Self {
        Self { endpoint, reservations, state: Rc::default() }
    }

    pub fn clear(&self) {
        self.state.replace_with(|old| State { last_number: old.last_number, ..State::default() });
    }

    /// A route that is unchanged keeps its paths.
    pub fn reconfigure(&self, config: &RouterConfig) {
        let state = &mut *self.state.borrow_mut();
        let plans = config.gateway.as_ref().map_or(&[][..], |gateway| &gateway.plans);
        state.routes.retain(|_, route| plans.contains(&route.plan));
        for route in plans.iter().filter_map(SplitRoute::new) {
            if state.routes.values().all(|other| other.plan != route.plan) {
                state.last_number += 1;
                state.routes.insert(state.last_number, route);
            }
        }
    }

    pub fn routes(&self) -> Vec<PlannedRoute> {
        self.state.borrow().routes.values().filter_map(|route| route.route(&self.reservations)).collect()
    }

    pub fn statuses(&self, directory: &Directory) -> Vec<SplitStatus> {
        self.state.borrow().routes.values().map(|route| route.status(directory)).collect()
    }

    pub fn session_count(&self) -> usize {
        self.state.borrow().agent.count()
    }

    pub fn handle_message(
        &self,
        endpoint: &mut Endpoint,
        from: RealmId,
        message: MultipathMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let ports = forwarders::elsewhere(endpoint, &self.state.borrow().agent, message.session);
        if ports.is_empty() {
            return self.take_part(endpoint, from, message, now);
        }
        forwarders::pass_in(endpoint, ports, from, message, now);
        Ok(())
    }

    /// A message from another forwarder: to send if the neighbour is on this one's ports, and otherwise to handle.
    pub fn handle_passed(
        &self,
        endpoint: &mut Endpoint,
        neighbor: RealmId,
        message: MultipathMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let Some(own) = forwarders::own_end(endpoint, neighbor) else {
            return self.take_part(endpoint, neighbor, message, now);
        };
        endpoint.send_to_peer(Peer::Neighbor(neighbor), Payload::Split(message.with_end(|_| own)), now);
        Ok(())
    }

    fn take_part(
        &self,
        endpoint: &mut Endpoint,
        from: RealmId,
        message: MultipathMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let links = if message.call.is_some() { forwarders::links(endpoint) } else { BTreeMap::new() };
        self.state.borrow_mut().agent.handle_message(&mut endpoint.speaker, links, from, message, now)
    }

    /// Sends the sessions' messages, and gives their results to the tasks that wait for them.
    pub fn transmit(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let State { agent, awaited, .. } = &mut *self.state.borrow_mut();
        for (to, message) in agent.poll(now) {
            forwarders::send(endpoint, to, message, now);
        }
        for (id, outcome) in agent.outcomes.drain(..) {
            awaited.remove(&id).map(|waiter| waiter.send(outcome));
        }
    }

    /// Looks for paths that have died or come back, and starts solving where that is due.
    pub fn poll(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let (routes, revision) = (&mut self.state.borrow_mut().routes, endpoint.speaker.revision);
        routes.values_mut().for_each(|route| endpoint.must_publish |= route.remove_dead_paths(now));
        let room = MAX_SOLVING.saturating_sub(routes.values().filter(|route| route.is_busy).count());
        let mut due: Vec<_> = routes.iter_mut().filter(|(_, route)| route.is_due(revision, now)).collect();
        due.sort_by_key(|(_, route)| route.last_try);
        for (number, route) in due.into_iter().take(room) {
            route.start(revision);
            spawn_local(solving::solve(self.clone(), *number));
        }
    }
}
