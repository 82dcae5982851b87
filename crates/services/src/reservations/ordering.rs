//! The source's side: it chooses a path for a reservation, orders on it, and moves it when that fails.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::spawn_local;
use tokio::time::timeout;
use tracing::{info, warn};
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::message::HopIds;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::clock;
use waybill_reservations::book::{EntryKey, Reservation};
use waybill_reservations::booking::BookingKey;
use waybill_reservations::protocol::message::{RateRange, Refusal, Verdict};
use waybill_wire::ethernet;
use waybill_wire::icing::Form;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::Expiry;

use super::Reservations;
use super::own_reservation::{Granted, Plan};
use crate::icing::endpoint::Endpoint;
use crate::icing::names;
use crate::icing::resolver::{Consented, look_up, realms};

/// Longer than the agent's own timeout, even on the longest path.
const TIMEOUT: Duration = Duration::from_secs(30);

pub const NO_SEGMENT: &str = "the path does not pass the segment's two realms in that order; swap them, or name others";

pub type Refusals = Vec<(RealmId, Refusal)>;

pub enum Failure {
    /// One for each path that was tried.
    Refused(Refusals),
    Other(String),
}

impl Failure {
    pub fn describe(&self, endpoint: &Endpoint) -> String {
        match self {
            Self::Other(problem) => problem.clone(),
            Self::Refused(refusals) => {
                let words = |(realm, it): &(RealmId, Refusal)| {
                    format!("{} {}", endpoint.speaker.directory.label(*realm), it.explanation())
                };
                let mut all: Vec<_> = refusals.iter().map(words).collect();
                all.dedup();
                all.join("; on another path ")
            }
        }
    }
}

/// Each lowering of a reservation keeps its old version until that ends, and an entry holds only a few versions.
pub fn may_change(service: &Reservations, id: u16) -> bool {
    let (endpoint, state) = (service.endpoint.borrow(), service.state.borrow());
    let hops = state.own.get(&id).and_then(|own| own.held_hops(&endpoint.speaker, id));
    let place = hops.map(|hops| EntryKey { from: endpoint.own(), key: BookingKey::of(&hops) });
    place.and_then(|place| state.agent.book.get(place)).is_none_or(Reservation::has_room_to_spare)
}

/// What a link carries for each byte of a full-sized IP packet on this path.
fn overhead(endpoint: &Endpoint, path: &[RealmId]) -> f64 {
    let ports = endpoint.setup.router.realm.ports_to(path[1]);
    let mtus = endpoint.setup.links.iter().filter(|(port, _)| ports.contains(*port)).map(|(_, mtu)| *mtu);
    let mtu = mtus.fold(DEFAULT_MTU, usize::min);
    (mtu + ethernet::HEADER_LEN) as f64 / mtu.saturating_sub(Form::Short.header_len(path.len())).max(1) as f64
}

async fn order(service: &Reservations, hops: HopIds, range: Option<RateRange>) -> Verdict {
    let (waiter, verdict) = oneshot::channel();
    {
        let (endpoint, key) = (&mut *service.endpoint.borrow_mut(), BookingKey::of(&hops));
        let state = &mut *service.state.borrow_mut();
        let made = state.agent.order(&mut endpoint.speaker, hops, range, clock::now());
        state.awaited.insert((key, made), waiter);
        endpoint.wake();
    }
    let verdict = timeout(TIMEOUT, verdict).await.ok().and_then(Result::ok);
    verdict.unwrap_or(Verdict::Refused { hop: 1, refusal: Refusal::Silent })
}

/// Fails if the deletion does not reach every realm on the path.
async fn delete(service: &Reservations, hops: Option<HopIds>) -> Result<(), Failure> {
    let own = service.endpoint.borrow().own();
    let Some(hops) = hops.filter(|hops| hops.len() > 1 && hops[0].0 == own) else { return Ok(()) };
    match order(service, hops.clone(), None).await {
        Verdict::Refused { hop, refusal } => Err(Failure::Refused(vec![(hops[usize::from(hop)].0, refusal)])),
        _ => Ok(()),
    }
}

async fn reserve(
    service: &Reservations,
    id: u16,
    plan: &Plan,
    hops: HopIds,
    least: Rate,
) -> Result<Granted, (RealmId, Refusal)> {
    let path = &realms(&hops);
    let overhead = overhead(&service.endpoint.borrow(), path);
    let on_links = |rate: Rate| Rate((rate.0 as f64 * overhead).ceil() as u64).clamp(Rate::MIN, Rate::MAX);
    let of_packets = |rate: Rate| Rate((rate.0 as f64 / overhead) as u64);
    let term_end = clock::now() + service.state.borrow().agent.book.settings().max_term;
    let until = Expiry(plan.ends.map_or(term_end, |ends| ends.min(term_end)).seconds());
    let range = RateRange { least: on_links(least), most: on_links(plan.rate), until };
    let granted = match order(service, hops.clone(), Some(range)).await {
        Verdict::Granted { granted } => *granted,
        Verdict::Refused { hop, refusal: Refusal::Narrow { most } } => {
            return Err((path[usize::from(hop)], Refusal::Narrow { most: of_packets(most) }));
        }
        Verdict::Refused { hop, refusal } => return Err((path[usize::from(hop)], refusal)),
        Verdict::Deleted => return Err((path[1], Refusal::Silent)),
    };
    let (endpoint, consented) = (&mut *service.endpoint.borrow_mut(), Consented::new(hops, granted.grants));
    let own = &service.state.borrow().own;
    let old = own.get(&id).and_then(|own| own.current.as_ref());
    let state = old.filter(|old| old.consented.hops == consented.hops).map(|old| Arc::clone(&old.found.state));
    let found = endpoint.found_path(&consented.hops, &consented.grants, state).ok_or((path[1], Refusal::Silent))?;
    let rate = if granted.offer.narrowest.is_some() { of_packets(granted.offer.version.rate) } else { plan.rate };
    Ok(Granted { consented, found, offer: granted.offer, rate })
}

/// Also gives the gateway ordinary paths to fall back on.
pub async fn find_paths(service: &Reservations, id: Option<u16>, plan: &Plan) -> Result<Vec<Vec<RealmId>>, Failure> {
    let constraints = names::constraints(&service.endpoint.borrow(), &plan.via, &plan.avoid).map_err(Failure::Other)?;
    let is_usual = constraints == PathConstraints::default();
    let (lookup, outcome) = look_up(&service.endpoint, plan.target.clone(), constraints).await;
    let endpoint = &mut *service.endpoint.borrow_mut();
    let no_path = |failure: crate::icing::resolver::Failure| {
        Failure::Other(format!("no path to {}: {}", plan.target, failure.describe(endpoint)))
    };
    let (realm, found) = outcome.map_err(no_path)?;
    let paths = found.iter().map(|path| realms(&path.hops)).collect();
    if is_usual {
        service.routes.install(endpoint, lookup.target, realm, found);
    } else if let Some(id) = id {
        service.state.borrow_mut().own.entry(id).and_modify(|own| own.fallback.renew(endpoint, found));
    }
    Ok(paths)
}

/// Orders on the reservation's present path first, unless that has died. While it `is_held`, no other path is tried.
pub async fn attempt(
    service: &Reservations,
    id: u16,
    plan: &Plan,
    least: Rate,
    is_held: bool,
) -> Result<Granted, Failure> {
    let (has_lost_path, fits) = {
        let endpoint = &service.endpoint.borrow();
        let is_wanted = names::constraints(endpoint, &plan.via, &plan.avoid)
            .is_ok_and(|constraints| constraints.are_met_by(&plan.path));
        let is_theirs =
            endpoint.speaker.directory.owner(&plan.target).is_none_or(|owner| plan.path.last() == Some(&owner));
        let has_lost_path = service.state.borrow().own.get(&id).is_some_and(|own| own.has_lost_path);
        (has_lost_path, plan.path.first() == Some(&endpoint.own()) && is_wanted && is_theirs)
    };
    let hops = |path: &[RealmId]| plan.hops(&service.endpoint.borrow().speaker, id, path);
    let present = hops(&plan.path).filter(|_| fits && (plan.is_pinned || !has_lost_path));
    let (mut refusals, stays) = (Vec::new(), present.is_some());
    if let Some(hops) = present {
        match reserve(service, id, plan, hops, least).await {
            Ok(current) => return Ok(current),
            Err(refusal) if is_held || plan.is_pinned => return Err(Failure::Refused(vec![refusal])),
            Err(refusal) => refusals.push(refusal),
        }
    } else if plan.is_pinned {
        return Err(Failure::Other("its path no longer leads from this realm to the destination".into()));
    }
    let mut paths = match find_paths(service, Some(id), plan).await {
        Err(failure) if refusals.is_empty() => return Err(failure),
        outcome => outcome.unwrap_or_default(),
    };
    paths.sort_by_key(|path| *path == plan.path);
    for hops in paths.iter().filter(|path| !stays || **path != plan.path).filter_map(|path| hops(path)) {
        match reserve(service, id, plan, hops, least).await {
            Ok(current) => return Ok(current),
            Err(refusal) => refusals.push(refusal),
        }
    }
    Err(if refusals.is_empty() { Failure::Other(NO_SEGMENT.into()) } else { Failure::Refused(refusals) })
}

/// Puts the gateway's traffic on it, and gives back what was held on another path.
pub fn install(service: &Reservations, id: u16, current: Granted) {
    let (endpoint, state) = (&mut *service.endpoint.borrow_mut(), &mut *service.state.borrow_mut());
    let Some(own) = state.own.get_mut(&id) else { return };
    let (old_hops, was_held) = (own.held_hops(&endpoint.speaker, id), own.current.is_some());
    own.succeed(current, clock::now());
    let report = own.report(id, &endpoint.speaker.directory);
    if own.hops != old_hops || !was_held {
        info!(reservation = %id, "gateway: reservation {id} has {} along {:?}", Rate(report.rate), report.path);
        state.has_new_plans = true;
    }
    if own.hops != old_hops {
        let service = service.clone();
        spawn_local(async move { _ = delete(&service, old_hops).await });
    }
    endpoint.routes_changed();
}

/// Takes it off the gateway at once, and then tells the realms on its path.
pub async fn end(service: &Reservations, id: u16) -> Result<(), Failure> {
    let own = service.state.borrow_mut().own.remove(&id);
    service.state.borrow_mut().has_new_plans = true;
    service.endpoint.borrow_mut().routes_changed();
    info!(reservation = %id, "gateway: reservation {id} is deleted");
    let hops = own.and_then(|own| own.held_hops(&service.endpoint.borrow().speaker, id));
    delete(service, hops).await
}

/// A renewal takes whatever it can get, since a refusal would leave it nothing.
pub async fn renew_or_end(service: Reservations, id: u16) {
    let state = service
        .state
        .borrow()
        .own
        .get(&id)
        .map(|own| (own.plan.clone(), own.current.is_some(), own.has_ended(clock::now())));
    let Some((plan, is_held, false)) = state else {
        return drop(end(&service, id).await);
    };
    let outcome = attempt(&service, id, &plan, Rate(0), is_held).await.map(|current| install(&service, id, current));
    let problem = outcome.err().map(|failure| failure.describe(&service.endpoint.borrow()));
    let state = &mut *service.state.borrow_mut();
    let Some(own) = state.own.get_mut(&id) else { return };
    if let Some(problem) = problem.filter(|problem| own.fail(problem, clock::now())) {
        warn!(reservation = %id, "gateway: reservation {id}, to {}: {problem}", plan.target);
    }
    // A reload may have changed it meanwhile.
    if (Plan { path: plan.path.clone(), ..own.plan.clone() }) != plan {
        own.renew_now();
    }
    own.is_busy = false;
}
