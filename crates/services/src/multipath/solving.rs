//! Has the network solve one route, and collects consent to the paths that come out.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tracing::{info, warn};
use waybill_config::route_plan::RoutePlan;
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::server::MAX_CONSTRAINTS;
use waybill_icing::vnodes::GRANTED;
use waybill_linux::clock;
use waybill_multipath::MultipathError;
use waybill_multipath::distributed::Solution;
use waybill_multipath::sessions::{Failure, SessionRequest};
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;

use super::Multipath;
use super::consent::{self, Refused};
use super::forwarders::links;
use super::route::{MAX_BANS, SplitPath};
use crate::icing::endpoint::SharedEndpoint;
use crate::icing::names;
use crate::icing::resolver::{PathSearch, look_up, realms};

const MAX_PATHS: usize = 64;
/// A path with less would get no flow or packet.
const LEAST_SHARE: f64 = 0.001;
/// How often it is solved again at once, when realms refuse consent.
const ROUNDS: usize = 4;

pub async fn solve(service: Multipath, number: u64) {
    let Some(plan) = service.state.borrow().routes.get(&number).map(|route| route.plan.clone()) else { return };
    let start = Instant::now();
    let outcome = attempt(&service, number, &plan).await;
    if outcome.is_err() && !plan.avoid.is_empty() {
        find_fallback(&service, number, &plan).await;
    }
    let (endpoint, now) = (&mut *service.endpoint.borrow_mut(), clock::now());
    let state = &mut *service.state.borrow_mut();
    let Some(route) = state.routes.get_mut(&number) else { return };
    match outcome {
        Ok((solution, paths)) => {
            if !route.paths.iter().map(|it| &it.consented.hops).eq(paths.iter().map(|(it, _)| &it.consented.hops)) {
                info!("gateway: the route to {} is split anew; paths: {}", plan.prefixes[0], paths.len());
            }
            route.succeed(paths, &solution, start.elapsed(), now);
        }
        Err(problem) if route.fail(&problem, now) => {
            warn!("gateway: cannot split the route to {}: {problem}", plan.prefixes[0])
        }
        Err(_) => {}
    }
    route.reserve(&service.reservations);
    endpoint.routes_changed();
}

async fn find_fallback(service: &Multipath, number: u64, plan: &RoutePlan) -> Option<()> {
    let constraints = names::constraints(&service.endpoint.borrow(), &[], &plan.avoid).ok()?;
    let (_, paths) = look_up(&service.endpoint, names::target_of(&plan.prefixes)?, constraints).await.1.ok()?;
    let endpoint = &mut *service.endpoint.borrow_mut();
    service.state.borrow_mut().routes.get_mut(&number).map(|route| route.fallback.renew(endpoint, paths))
}

/// The route's realm, and the route's and the policy's constraints on paths to it.
async fn destination(shared: &SharedEndpoint, plan: &RoutePlan) -> Result<(RealmId, PathConstraints), String> {
    let target = names::target_of(&plan.prefixes).ok_or("it has no prefix")?;
    let known = shared.borrow().speaker.directory.owner(&target).filter(|owner| *owner != shared.borrow().own());
    let realm = match known {
        Some(realm) => realm,
        None => {
            let (_, outcome) = look_up(shared, target.clone(), PathConstraints::default()).await;
            outcome.map_err(|failure| failure.describe(&shared.borrow()))?.0
        }
    };
    let endpoint = &shared.borrow();
    Ok((
        realm,
        PathSearch::new(target, names::constraints(endpoint, &[], &plan.avoid)?).constraints_to(endpoint, realm),
    ))
}

async fn attempt(
    service: &Multipath,
    number: u64,
    plan: &RoutePlan,
) -> Result<(Solution, Vec<(SplitPath, f64)>), String> {
    let ((realm, constraints), mut refusal) = (destination(&service.endpoint, plan).await?, None);
    for _ in 0..ROUNDS {
        let mut solution = match call(service, number, realm, &constraints).await {
            Ok(solution) => solution,
            Err(failure) => return Err(refusal.unwrap_or_else(|| explain(failure))),
        };
        let mut room = 0..MAX_PATHS;
        solution.retain(|(hops, share)| {
            *share >= LEAST_SHARE && constraints.are_met_by(&realms(hops)) && room.next().is_some()
        });
        let mut requests = JoinSet::new();
        for (place, (hops, _)) in solution.paths.iter().cloned().enumerate() {
            let shared = Rc::clone(&service.endpoint);
            requests.spawn_local(async move { (place, consent::ask_for(&shared, hops).await) });
        }
        let mut answers = requests.join_all().await;
        answers.sort_by_key(|(place, _)| *place);
        // Like the paths that this realm does not want, those that the destination does not want are left out.
        if answers.iter().any(|(_, answer)| answer.is_ok()) {
            let is_wanted = |answer: &Result<_, Refused>| !answer.as_ref().is_err_and(|it| it.is_by_destination);
            let mut wanted = answers.iter().map(|(_, answer)| is_wanted(answer));
            solution.retain(|_| wanted.next() == Some(true));
            answers.retain(|(_, answer)| is_wanted(answer));
        }
        let (endpoint, count, mut paths) = (&mut *service.endpoint.borrow_mut(), answers.len(), Vec::new());
        let routes = &mut service.state.borrow_mut().routes;
        for ((_, answer), &(_, share)) in answers.into_iter().zip(&solution.paths) {
            match answer {
                Ok(consented) => {
                    let mut old = routes.get(&number).into_iter().flat_map(|route| &route.paths);
                    let is_same = |old: &&SplitPath| old.consented.hops == consented.hops && !old.found.state.is_dead();
                    let state = old.find(is_same).map(|old| Arc::clone(&old.found.state));
                    paths.extend(
                        endpoint
                            .found_path(&consented.hops, &consented.grants, state)
                            .map(|found| (SplitPath { consented, found }, share)),
                    );
                }
                Err(Refused { failure, link, .. }) => {
                    refusal = refusal.or_else(|| Some(failure.describe(endpoint)));
                    routes.entry(number).and_modify(|route| route.ban(link, None, clock::now()));
                }
            }
        }
        match count {
            0 => return Err("none of its paths fits a header, and meets this realm's via and max_hops".into()),
            _ if paths.len() == count => return Ok((solution, paths)),
            _ => {}
        }
    }
    Err(refusal.unwrap_or_else(|| explain(Failure::Broken)))
}

async fn call(
    service: &Multipath,
    number: u64,
    destination: RealmId,
    constraints: &PathConstraints,
) -> Result<Solution, Failure> {
    let (waiter, outcome) = oneshot::channel();
    {
        let endpoint = &mut *service.endpoint.borrow_mut();
        let state = &mut *service.state.borrow_mut();
        let route = state.routes.get(&number).ok_or(Failure::Broken)?;
        let own_links = constraints.avoid_links.iter().take(MAX_CONSTRAINTS - MAX_BANS).copied();
        let (avoid, avoid_links) = (
            constraints.avoid.iter().take(MAX_CONSTRAINTS).copied().collect(),
            own_links.chain(route.banned()).collect(),
        );
        let (call, aim, links) =
            (SessionRequest { made: clock::now(), destination, avoid, avoid_links }, route.aim, links(endpoint));
        let id = state.agent.call(&endpoint.speaker, links, call, aim.0, aim.1);
        state.awaited.insert(id, waiter);
        endpoint.wake();
    }
    let mut solution = outcome.await.unwrap_or(Err(Failure::Broken))?;
    // Others report the vnodes, and could otherwise put the route on one of this gateway's reservations.
    solution
        .paths
        .iter_mut()
        .for_each(|(hops, _)| hops[0].1 = service.endpoint.borrow().speaker.issuer.granted_vnode());
    let is_sound = solution.paths.iter().flat_map(|(hops, _)| hops).all(|(_, vnode)| GRANTED.contains(*vnode));
    is_sound.then_some(solution).ok_or(Failure::Broken)
}

fn explain(failure: Failure) -> String {
    match failure {
        Failure::Blocked(MultipathError::Unreachable) => {
            "no way there is open: realms on each refuse or are avoided; see `waybill getpath`".into()
        }
        Failure::Blocked(MultipathError::TooFast { most }) => {
            format!(
                "the links allow at most {}; ask for less, or write session_rate = \"max\"",
                Rate(most.round() as u64)
            )
        }
        Failure::Blocked(MultipathError::Unlimited) => {
            "some path has no limit; give its ports a `capacity`, or write a rate".into()
        }
        Failure::Broken => "a realm stopped answering, or said what cannot be".into(),
        Failure::TooLarge => "the network is too large for it; lower `rounds`".into(),
        Failure::Busy => "too many routes are being solved".into(),
    }
}
