//! `reserve request`, `list` and `delete`.

use std::time::Duration;

use serde_json::{Value, json};
use waybill_admin::request::{RateRequest, ReserveRequest};
use waybill_admin::reservations::{CarriedReport, Deleted, Requested, Reservations as Listing};
use waybill_admin::routing::RefusalReport;
use waybill_config::gateway::Origin;
use waybill_linux::clock;
use waybill_reservations::book::Reservation;
use waybill_reservations::protocol::message::Refusal;
use waybill_reservations::unstored::Unstored;
use waybill_wire::path::{MAX_HOPS, RealmId, first_repeat};
use waybill_wire::rate::Rate;

use super::links::{links, port_to};
use super::ordering::{self, Failure};
use super::own_reservation::Plan;
use super::{MAX_OWN, Reservations, State, storage};
use crate::icing::endpoint::Endpoint;
use crate::icing::fallback::Fallback;
use crate::icing::resolver::look_up;
use crate::icing::{names, routes};

const BUSY_PAUSE: Duration = Duration::from_millis(10);

impl Reservations {
    pub async fn execute(&self, request: ReserveRequest) -> Result<Value, String> {
        if self.endpoint.borrow().routing().reservations.is_none() {
            return Err(
                "this router takes no reservations; add [reservations] to its file, and a `capacity` to its ports"
                    .into(),
            );
        }
        let answer = match request {
            ReserveRequest::List => return Ok(json!(list(&self.endpoint.borrow(), &self.state.borrow()))),
            ReserveRequest::Request(request) => json!(make(self, *request).await?),
            ReserveRequest::Delete(which) => json!(delete(self, &which).await?),
        };
        // The daemon may be killed as soon as it has answered.
        storage::await_stored(self).await;
        Ok(answer)
    }
}

fn list(endpoint: &Endpoint, state: &State) -> Listing {
    let directory = &endpoint.speaker.directory;
    let inside_links = &state.agent.book.settings().forwarder.inside_links;
    let starts_here = |from, entry: &Reservation| entry.source == endpoint.own() && !inside_links.contains(&from);
    let carried = |(from, entry): (RealmId, &Reservation)| {
        Some(CarriedReport {
            expires: entry
                .versions
                .iter()
                .map(|version| version.until.0)
                .max()
                .filter(|_| !starts_here(from, entry))?,
            source: directory.label(entry.source),
            destination: directory.label(entry.destination),
            from: port_to(endpoint, from),
            to: port_to(endpoint, entry.to),
            link_rate: entry.booked().0,
        })
    };
    let mut carried: Vec<_> = state.agent.book.iter().filter_map(carried).collect();
    carried.sort_by(|one, two| (&one.source, &one.destination).cmp(&(&two.source, &two.destination)));
    let own = state.own.iter().map(|(id, own)| own.report(*id, directory)).collect();
    Listing { own, carried, links: links(endpoint, &state.agent.book) }
}

/// The path starts at this realm. The destination may be the last of those that are named, or be left out.
fn pinned_path(endpoint: &Endpoint, names: &[String], destination: &str) -> Result<Vec<RealmId>, String> {
    let named = names.iter().map(|name| names::identify(endpoint, name));
    let mut path = std::iter::once(Ok(endpoint.own())).chain(named).collect::<Result<Vec<_>, _>>()?;
    let destination = names::identify(endpoint, destination)?;
    if path.len() == 1 || path.last() != Some(&destination) {
        path.push(destination);
    }
    let label = |realm: RealmId| endpoint.speaker.directory.label(realm);
    if let Some(twice) = first_repeat(&path) {
        Err(format!("the path loops through {}; list each realm after this one once", label(path[twice])))
    } else if path.len() > MAX_HOPS {
        Err(format!("the path has more than {MAX_HOPS} realms"))
    } else if endpoint.setup.router.realm.ports_to(path[1]).is_empty() {
        Err(format!("the path starts at {}, which is not a neighbour; list every realm after this one", label(path[1])))
    } else {
        Ok(path)
    }
}

fn plan(
    endpoint: &Endpoint,
    RateRequest { way, path, segment, rate, lasts, .. }: &RateRequest,
) -> Result<Plan, String> {
    let gateway = endpoint.setup.router.config.gateway.as_ref();
    gateway.ok_or("this router has no [gateway], and so no traffic to reserve for")?;
    let ends = segment.as_ref().map(|ends| ends.each_ref().map(|end| names::identify(endpoint, end)));
    let plan = Plan {
        target: names::target(endpoint, &way.to)?,
        prefixes: Vec::new(),
        rate: Rate(*rate),
        via: way.via.iter().chain(segment.iter().flatten().filter(|_| path.is_none())).cloned().collect(),
        avoid: way.avoid.clone(),
        ends: lasts.map(|lasts| clock::now() + lasts),
        path: path.as_ref().map_or(Ok(Vec::new()), |names| pinned_path(endpoint, names, &way.to))?,
        is_pinned: path.is_some(),
        segment: Unstored(ends.map(|[from, to]| Ok::<_, String>((from?, to?))).transpose()?),
    };
    let lacks_segment = plan.is_pinned && plan.hops(&endpoint.speaker, 0, &plan.path).is_none();
    if lacks_segment { Err(ordering::NO_SEGMENT.into()) } else { Ok(plan) }
}

fn made_by_command(state: &State, realm: RealmId) -> Option<u16> {
    let is_it = |plan: &Plan| plan.prefixes.is_empty() && plan.path.last() == Some(&realm);
    state.own.iter().find(|(_, own)| is_it(&own.plan)).map(|(id, _)| *id)
}

/// Waits until no other task orders for the one that `find` gives, and then takes it over.
async fn take_over(service: &Reservations, find: impl Fn(&State) -> Option<u16>) -> Option<u16> {
    loop {
        let id = find(&service.state.borrow())?;
        if !std::mem::replace(&mut service.state.borrow_mut().own.get_mut(&id)?.is_busy, true) {
            return Some(id);
        }
        tokio::time::sleep(BUSY_PAUSE).await;
    }
}

/// A second request for one realm changes the first, and leaves that as it is if it fails.
async fn make(service: &Reservations, request: RateRequest) -> Result<Requested, String> {
    for realm in request.path.iter().map(|_| &request.way.to).chain(request.segment.iter().flatten()) {
        look_up_unknown(service, realm).await?;
    }
    let mut plan = plan(&service.endpoint.borrow(), &request)?;
    let paths =
        if plan.is_pinned { Ok(vec![plan.path.clone()]) } else { ordering::find_paths(service, None, &plan).await };
    let best = match paths {
        Ok(paths) => paths.into_iter().next().unwrap_or_default(),
        Err(failure) => return Ok(refusal(&service.endpoint.borrow(), &failure)),
    };
    let realm = *best.last().ok_or("there is no path")?;
    if made_by_command(&service.state.borrow(), realm).is_some_and(|id| !ordering::may_change(service, id)) {
        return Err("that reservation has been lowered twice within its term; delete it, and ask again".into());
    }
    let existing = take_over(service, |state| made_by_command(state, realm)).await;
    // Until it is granted, it must not steer the realm's traffic.
    let draft = Plan { path: best, via: Vec::new(), avoid: Vec::new(), ..plan.clone() };
    let id = existing.or_else(|| service.state.borrow_mut().add(draft));
    let id = id.ok_or_else(|| format!("the gateway has {MAX_OWN} reservations; delete one"))?;
    let mut old_path = Vec::new();
    service.state.borrow_mut().own.entry(id).and_modify(|own| {
        // The new plan may have another segment, and so cannot tell where the old one was held.
        own.hops = own.held_hops(&service.endpoint.borrow().speaker, id);
        (own.is_busy, old_path) = (true, own.plan.path.clone());
    });
    plan.path = if plan.is_pinned { plan.path } else { old_path.clone() };
    let outcome = ordering::attempt(service, id, &plan, Rate(request.least), false).await;
    service.state.borrow_mut().own.entry(id).and_modify(|own| {
        own.is_busy = false;
        outcome.is_ok().then(|| (own.plan, own.fallback) = (Plan { path: old_path, ..plan }, Fallback::default()));
    });
    let outcome = outcome.map(|current| ordering::install(service, id, current));
    let (endpoint, state) = (&*service.endpoint.borrow(), &mut *service.state.borrow_mut());
    state.has_new_plans = true;
    if let Err(failure) = outcome {
        existing.is_none().then(|| state.remove_refused(id, realm));
        return Ok(refusal(endpoint, &failure));
    }
    let reservation = state.own.get(&id).map(|own| own.report(id, &endpoint.speaker.directory));
    Ok(Requested {
        ok: true,
        reservation,
        warnings: Vec::from_iter(rival_route(endpoint, realm)),
        ..Requested::default()
    })
}

async fn look_up_unknown(service: &Reservations, text: &str) -> Result<(), String> {
    let target = names::target(&service.endpoint.borrow(), text)?;
    if service.endpoint.borrow().speaker.directory.owner(&target).is_none() {
        drop(look_up(&service.endpoint, target, Default::default()).await);
    }
    Ok(())
}

fn rival_route(endpoint: &Endpoint, realm: RealmId) -> Option<String> {
    let (gateway, served) =
        (endpoint.setup.router.config.gateway.as_ref()?, &endpoint.speaker.directory.identity(realm)?.serves);
    let written =
        gateway.route_list.iter().filter(|route| route.origin == Origin::Configured).map(|route| &route.prefixes);
    let routes = written.chain(gateway.plans.iter().map(|plan| &plan.prefixes));
    let prefixes: Vec<_> =
        routes.flat_map(|prefixes| routes::overlap(prefixes, served)).map(|it| it.to_string()).collect();
    let words =
        || format!("traffic to {} keeps to its [[route]], and does not use this reservation", prefixes.join(", "));
    (!prefixes.is_empty()).then(words)
}

fn refusal(endpoint: &Endpoint, failure: &Failure) -> Requested {
    let refusals = if let Failure::Refused(refusals) = failure { &refusals[..] } else { &[] };
    let report = |(realm, refusal): &(RealmId, Refusal)| RefusalReport {
        name: endpoint.speaker.directory.label(*realm),
        realm: realm.to_string(),
        reason: refusal.name().into(),
    };
    let is_narrow = refusals.iter().any(|(_, refusal)| matches!(refusal, Refusal::Narrow { .. }));
    let mend = if is_narrow { "; ask for less, give --min, or ask again when others have renewed" } else { "" };
    let problem = Some(format!("no reservation: {}{mend}", failure.describe(endpoint)));
    Requested { refusals: refusals.iter().map(report).collect(), problem, ..Requested::default() }
}

async fn delete(service: &Reservations, which: &str) -> Result<Deleted, String> {
    let id = {
        let (endpoint, state) = (&service.endpoint.borrow(), &service.state.borrow());
        let own = &state.own;
        let id = match which.parse().ok().filter(|id| own.contains_key(id)) {
            Some(id) => Some(id),
            None => names::identify(endpoint, which).ok().and_then(|realm| {
                let of_a_route = || own.iter().find(|(_, own)| own.plan.path.last() == Some(&realm)).map(|(id, _)| *id);
                made_by_command(state, realm).or_else(of_a_route)
            }),
        };
        let id = id.ok_or_else(|| format!("this gateway has no reservation {which:?}; see `waybill reserve list`"))?;
        let mend = "remove its `rate` from the file, and reload";
        own[&id]
            .plan
            .prefixes
            .is_empty()
            .then_some(id)
            .ok_or_else(|| format!("reservation {id} is a [[route]]'s; {mend}"))?
    };
    take_over(service, |_| Some(id)).await;
    let outcome = ordering::end(service, id).await;
    Ok(Deleted { id, problem: outcome.err().map(|failure| failure.describe(&service.endpoint.borrow())) })
}
