//! `waybill realms` and `waybill getpath`, and the lookups for programs.

use serde_json::{Value, json};
use waybill_admin::paths::HopReport;
use waybill_admin::request::PathRequest;
use waybill_admin::routing::{ConsentedReport, Lookup, RealmReport, RefusalReport};
use waybill_dataplane::shared::handles::Realms;
use waybill_icing::consent_policy::PathConstraints;
use waybill_icing::control::binding::Target;
use waybill_wire::path::{RealmId, Vnode};

use super::endpoint::{Endpoint, SharedEndpoint};
use super::names::{constraints, target};
use super::pinned_paths::{PinnedPaths, find_exact};
use super::resolver::{Consented, Failure, look_up};
use super::routes::Routes;

pub fn realms(endpoint: &Endpoint) -> Vec<RealmReport> {
    let mut realms: Vec<_> = (endpoint.speaker.directory.iter())
        .map(|(realm, identity)| RealmReport {
            name: identity.name.as_ref().map(ToString::to_string),
            realm: realm.to_string(),
            serves: identity.serves.iter().map(ToString::to_string).collect(),
        })
        .collect();
    realms.sort_by(|one, two| one.name.cmp(&two.name));
    realms
}

fn parse(endpoint: &Endpoint, request: &PathRequest) -> Result<(Target, PathConstraints), String> {
    let constraints = constraints(endpoint, &request.via, &request.avoid)?;
    let max_hops = request.max_hops.unwrap_or(constraints.max_hops);
    Ok((target(endpoint, &request.to)?, PathConstraints { max_hops, ..constraints }))
}

fn no_path(endpoint: &Endpoint, target: &Target, failure: Failure) -> String {
    format!("no path to {target}: {}", failure.describe(endpoint))
}

/// Gives the prefixes that the destination's realm serves, once the gateway has its usual paths there.
pub async fn locate(routes: &Routes, destination: &str) -> Result<Value, String> {
    let target = target(&routes.endpoint.borrow(), destination)?;
    let known = routes.endpoint.borrow().speaker.directory.owner(&target).filter(|realm| routes.has_paths_to(*realm));
    let realm = match known {
        Some(realm) => realm,
        None => {
            let (_, outcome) = look_up(&routes.endpoint, target.clone(), PathConstraints::default()).await;
            let endpoint = &mut *routes.endpoint.borrow_mut();
            let (realm, paths) = outcome.map_err(|failure| no_path(endpoint, &target, failure))?;
            routes.install(endpoint, target, realm, paths);
            realm
        }
    };
    let endpoint = routes.endpoint.borrow();
    let serves = endpoint.speaker.directory.identity(realm).into_iter().flat_map(|identity| &identity.serves);
    Ok(json!(serves.map(ToString::to_string).collect::<Vec<_>>()))
}

/// Finds a path for a handle, which is `exact` if that is given. Gives its realms' IDs.
pub async fn pin(
    shared: &SharedEndpoint,
    pinned: &PinnedPaths,
    request: &PathRequest,
    exact: Option<Realms>,
    user: u32,
) -> Result<Value, String> {
    let (target, constraints) = parse(&shared.borrow(), request)?;
    let outcome = match exact {
        Some(path) => find_exact(shared, target.clone(), &path).await,
        None => look_up(shared, target.clone(), constraints).await.1.map(|(_, mut paths)| paths.swap_remove(0)),
    };
    let endpoint = &mut *shared.borrow_mut();
    let path = outcome.map_err(|failure| no_path(endpoint, &target, failure))?;
    Ok(json!(pinned.pin(endpoint, target, path, user)?.iter().map(ToString::to_string).collect::<Vec<_>>()))
}

pub fn names(endpoint: &Endpoint, realms: &[RealmId]) -> Value {
    let name = |realm: &RealmId| Some(endpoint.speaker.directory.identity(*realm)?.name.as_ref()?.to_string());
    json!(realms.iter().map(name).collect::<Vec<_>>())
}

pub async fn get_path(routes: &Routes, request: PathRequest) -> Result<Value, String> {
    let shared = &routes.endpoint;
    let (target, constraints) = parse(&shared.borrow(), &request)?;
    let is_usual = constraints == PathConstraints::default();
    let (lookup, outcome) = look_up(shared, target, constraints).await;
    let endpoint = &mut *shared.borrow_mut();
    let label = |realm: &RealmId| endpoint.speaker.directory.label(*realm);
    let seals = endpoint.setup.router.gateway.as_ref().is_some_and(|gateway| gateway.seals);
    let path = |path: &Consented| {
        let (last, _) = path.hops[path.hops.len() - 1];
        let named = endpoint.speaker.issuer.terms.readers_to(last);
        let hop = |(realm, vnode): &(RealmId, Vnode)| HopReport {
            name: label(realm),
            realm: realm.to_string(),
            vnode: vnode.0,
            reads: seals && (*realm == last || named.contains(realm)),
        };
        ConsentedReport { hops: path.hops[1..].iter().map(hop).collect(), expires: path.expiry().0 }
    };
    let refusals = lookup.refusals.iter().map(|(realm, reason)| RefusalReport {
        name: label(realm),
        realm: realm.to_string(),
        reason: reason.name().into(),
    });
    let report = Lookup {
        ok: outcome.is_ok(),
        paths: outcome.iter().flat_map(|(_, paths)| paths).map(path).collect(),
        refusals: refusals.collect(),
        asked: lookup.asked.iter().map(label).collect(),
        problem: outcome.as_ref().err().map(|failure| no_path(endpoint, &lookup.target, *failure)),
    };
    if let Some((realm, paths)) = outcome.ok().filter(|_| is_usual) {
        routes.install(endpoint, lookup.target, realm, paths);
    }
    Ok(json!(report))
}
