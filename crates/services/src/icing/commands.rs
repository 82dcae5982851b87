//! `waybill realms` and `waybill getpath`.

use serde_json::{Value, json};
use waybill_admin::paths::HopReport;
use waybill_admin::request::PathRequest;
use waybill_admin::routing::{ConsentedReport, Lookup, RealmReport, RefusalReport};
use waybill_icing::consent_policy::PathConstraints;
use waybill_wire::path::{RealmId, Vnode};

use super::endpoint::Endpoint;
use super::names::{constraints, target};
use super::resolver::{Consented, look_up};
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

pub async fn get_path(routes: &Routes, request: PathRequest) -> Result<Value, String> {
    let shared = &routes.endpoint;
    let (target, constraints) = {
        let endpoint = &shared.borrow();
        let constraints = constraints(endpoint, &request.via, &request.avoid)?;
        (
            target(endpoint, &request.to)?,
            PathConstraints { max_hops: request.max_hops.unwrap_or(constraints.max_hops), ..constraints },
        )
    };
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
        problem: outcome
            .as_ref()
            .err()
            .map(|failure| format!("no path to {}: {}", lookup.target, failure.describe(endpoint))),
    };
    if let Some((realm, paths)) = outcome.ok().filter(|_| is_usual) {
        routes.install(endpoint, lookup.target, realm, paths);
    }
    Ok(json!(report))
}
