//! Reservations in the daemon: the agent that every order passes, and the gateway's own.

mod commands;
mod links;
mod ordering;
mod own_reservation;
mod split_paths;
mod storage;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Notify, oneshot};
use tokio::task::spawn_local;
use waybill_admin::reservations::ReservationsStatus;
use waybill_config::route_plan::RouteService;
use waybill_config::router::RouterConfig;
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::speaker::Peer;
use waybill_icing::vnodes::BOOKED;
use waybill_reservations::book::ReservationTable;
use waybill_reservations::booking::BookingKey;
use waybill_reservations::protocol::ReservationAgent;
use waybill_reservations::protocol::message::{ReservationMessage, Verdict};
use waybill_store::Store;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use self::links::{config, settings};
use self::own_reservation::{OwnReservation, Plan};
use crate::icing::endpoint::{Endpoint, SharedEndpoint};
use crate::icing::fallback::PlannedRoute;
use crate::icing::routes::Routes;

/// The gateway's own reservations, from commands and from the file's routes together.
const MAX_OWN: usize = 512;

#[derive(Clone)]
pub struct Reservations {
    endpoint: SharedEndpoint,
    routes: Routes,
    store: Store,
    state: Rc<RefCell<State>>,
    /// Wakes the task that writes to the store.
    must_store: Rc<Notify>,
}

struct State {
    agent: ReservationAgent,
    own: BTreeMap<u16, OwnReservation>,
    last_id: u16,
    /// The number under which a request for each realm was refused. The next takes it again, and so keeps its claim.
    refused: BTreeMap<RealmId, u16>,
    /// Whether the plans differ from what was last stored.
    has_new_plans: bool,
    awaited: HashMap<(BookingKey, UnixTime), oneshot::Sender<Verdict>>,
    /// Verdicts that must not be sent before the book is stored.
    unstored: Vec<(RealmId, ReservationMessage)>,
    flush_waiters: Vec<oneshot::Sender<()>>,
}

/// A realm's forwarders share the store, and one that took another's plan for its own would delete it. The book tells
/// whether its orders started here or came by an inside link, unless they have all run out.
fn is_own(router: &RouterConfig, book: &ReservationTable, plan: &Plan) -> bool {
    let (realm, inside_links) = (&router.realm, &book.settings().forwarder.inside_links);
    let leaves_here = plan.path.get(1).is_some_and(|next| !realm.ports_to(*next).without(realm.inside).is_empty());
    let is_here = || {
        let entry = book.iter().find(|(_, it)| it.source == realm.id() && plan.path.last() == Some(&it.destination));
        entry.map_or(leaves_here, |(from, _)| !inside_links.contains(&from))
    };
    router.gateway.is_some() && (realm.inside.is_empty() || config(router).is_some() && is_here())
}

impl State {
    /// `None` if the gateway has as many as it may.
    fn add(&mut self, plan: Plan) -> Option<u16> {
        let count = BOOKED.last().0 - BOOKED.first().0;
        let refused = plan.path.last().and_then(|realm| self.refused.remove(realm));
        let fresh = (0..count).map(|step| ((u32::from(self.last_id) + step) % count + 1) as u16);
        let is_free = |id: &u16| !self.own.contains_key(id);
        let id = refused.into_iter().chain(fresh).find(is_free).filter(|_| self.own.len() < MAX_OWN)?;
        self.last_id = if refused == Some(id) { self.last_id } else { id };
        self.own.insert(id, OwnReservation::new(plan));
        Some(id)
    }

    fn remove_refused(&mut self, id: u16, realm: RealmId) {
        self.own.remove(&id);
        (self.refused.len() >= MAX_OWN).then(|| self.refused.pop_first());
        self.refused.insert(realm, id);
    }
}

impl Reservations {
    pub fn load(routes: Routes, store: Store) -> Self {
        let (endpoint, router) = (Rc::clone(&routes.endpoint), Arc::clone(&routes.endpoint.borrow().setup.router));
        let mut book = ReservationTable::new(settings(&router.config), Arc::clone(&router.bookings));
        let plans =
            storage::load(&store, &mut book).into_iter().filter(|(_, plan)| is_own(&router.config, &book, plan));
        let own: BTreeMap<_, _> = plans.map(|(id, plan)| (id, OwnReservation::new(plan))).collect();
        let (agent, last_id) = (ReservationAgent::new(book), own.keys().max().copied().unwrap_or(0));
        let (refused, awaited, unstored, flush_waiters) = Default::default();
        let state = State { agent, own, last_id, refused, has_new_plans: false, awaited, unstored, flush_waiters };
        Self { endpoint, routes, store, state: Rc::new(RefCell::new(state)), must_store: Rc::default() }
    }

    pub fn routes(&self) -> Vec<PlannedRoute> {
        self.state.borrow().own.values().filter(|own| !own.plan.is_for_split()).map(OwnReservation::route).collect()
    }

    pub fn handle_message(
        &self,
        endpoint: &mut Endpoint,
        peer: Peer,
        note: ReservationMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let from = links::id_of(&endpoint.setup.router.config, peer).ok_or(Rejection::Unexpected)?;
        self.state.borrow_mut().agent.handle_message(&mut endpoint.speaker, from, note, now)
    }

    /// A route keeps its reservation, through a reload or a restart, for as long as its prefixes stay.
    pub fn reconfigure(&self, router: &RouterConfig) {
        let state = &mut *self.state.borrow_mut();
        state.agent.book.reconfigure(settings(router));
        state.agent.set_rate_limit(config(router).unwrap_or_default().requests_per_second);
        let wanted = router.gateway.iter().flat_map(|gateway| &gateway.plans).filter_map(|route| match route.service {
            RouteService::Reserved(rate) => Plan::for_route(route, rate),
            RouteService::Split { .. } => None,
        });
        let mut wanted: Vec<_> = wanted.collect();
        let takes_commands = config(router).is_some() && router.gateway.is_some();
        for own in state.own.values_mut().filter(|own| !own.plan.prefixes.is_empty() || !takes_commands) {
            if own.plan.is_for_split() {
                (!split_paths::is_wanted(router, &own.plan)).then(|| own.change(None));
                continue;
            }
            let same = wanted.iter().position(|plan| plan.prefixes == own.plan.prefixes);
            own.change(same.map(|place| wanted.remove(place)));
        }
        wanted.into_iter().for_each(|plan| _ = state.add(plan));
    }

    /// Ends what has run out, and starts the renewals that are due.
    pub fn poll(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let state = &mut *self.state.borrow_mut();
        state.agent.poll(&mut endpoint.speaker, now);
        state.awaited.retain(|_, waiter| !waiter.is_closed());
        for (id, own) in &mut state.own {
            endpoint.must_publish |= own.remove_dead_paths(&endpoint.speaker, now);
            if own.start_if_due(now) {
                spawn_local(ordering::renew_or_end(self.clone(), *id));
            }
        }
    }

    /// Sends the agent's messages, and gives its verdicts to the tasks that wait for them.
    pub fn transmit(&self, endpoint: &mut Endpoint, now: UnixTime) {
        let state = &mut *self.state.borrow_mut();
        for (to, note) in std::mem::take(&mut state.agent.outbox) {
            match note {
                ReservationMessage::Verdict { verdict: Verdict::Granted { .. } | Verdict::Deleted, .. } => {
                    state.unstored.push((to, note));
                }
                _ => links::send(endpoint, to, note, now),
            }
        }
        for (key, made, verdict) in state.agent.verdicts.drain(..) {
            state.awaited.remove(&(key, made)).map(|waiter| waiter.send(verdict));
        }
        if state.has_new_plans || !state.unstored.is_empty() || !state.agent.book.unsaved.is_empty() {
            self.must_store.notify_one();
        }
    }

    pub fn status(&self, endpoint: &Endpoint) -> Option<ReservationsStatus> {
        let ReservationAgent { book, counts, .. } = &self.state.borrow().agent;
        let (in_force, granted, refused) = (book.in_force() as u64, counts.granted, counts.refused);
        endpoint.routing().reservations.map(|_| ReservationsStatus {
            in_force,
            granted,
            refused,
            links: links::links(endpoint, book),
        })
    }
}

#[cfg(test)]
mod tests {
    use waybill_config::gateway::GatewayConfig;
    use waybill_icing::control::binding::Target;
    use waybill_reservations::book::{EntryKey, Reservation};
    use waybill_reservations::settings::ReservationsConfig;
    use waybill_wire::port::{PortId, PortSet};
    use waybill_wire::rate::Rate;

    use super::*;
    use crate::routing::tests::{NEIGHBORS, config, endpoint_and_store};

    fn plan(path: Vec<RealmId>) -> Plan {
        let (target, (prefixes, via, avoid, segment)) = (Target::Realm { realm: NEIGHBORS[0] }, Default::default());
        Plan { target, prefixes, rate: Rate::MIN, via, avoid, ends: None, path, is_pinned: false, segment }
    }

    #[test]
    fn a_gateway_has_only_so_many_of_its_own() {
        let (endpoint, store) = endpoint_and_store();
        let reservations = Reservations::load(Routes::new(endpoint), store);
        assert!((0..1000).filter_map(|_| reservations.state.borrow_mut().add(plan(Vec::new()))).eq(1..=512));
    }

    #[test]
    fn a_forwarder_takes_up_only_the_stored_plans_that_it_has_ordered_or_that_leave_by_its_own_ports() {
        let mut router = config();
        let book = |router: &RouterConfig| ReservationTable::new(settings(router), Arc::default());
        let taken_with = |router: &RouterConfig, book: &ReservationTable| {
            NEIGHBORS.map(|next| is_own(router, book, &plan(vec![router.realm.id(), next])))
        };
        let taken = |router: &RouterConfig| taken_with(router, &book(router));
        assert_eq!(taken(&router), [false; 2]);
        router.gateway = Some(GatewayConfig::bare());
        assert_eq!(taken(&router), [true; 2]);
        router.realm.inside = PortSet::only(PortId::from_index(2));
        assert_eq!(taken(&router), [false; 2]);
        router.routing.as_mut().unwrap().reservations = Some(ReservationsConfig::default());
        assert_eq!(taken(&router), [true, false]);

        router.ports.iter_mut().for_each(|port| port.capacity = Some(Rate::MAX));
        let (own, mut book) = (router.realm.id(), book(&router));
        let inside = *book.settings().forwarder.inside_links.first().unwrap();
        for (number, (from, to)) in [(inside, NEIGHBORS[0]), (own, inside)].into_iter().enumerate() {
            let place = EntryKey { from, key: BookingKey { digest: [number as u8; 16] } };
            book.open(place, Reservation::new(own, NEIGHBORS[number], to, UnixTime(1))).unwrap();
        }
        assert_eq!(taken_with(&router, &book), [false, true]);
    }
}
