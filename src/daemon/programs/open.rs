//! Chooses the path and checks the attributes of a new handle.

use std::net::IpAddr;

use serde_json::Value as Json;
use waybill_admin::programs::OpenRequest;
use waybill_admin::request::PathRequest;
use waybill_config::gateway::Origin;
use waybill_config::values;
use waybill_dataplane::shared::handles::Realms;
use waybill_icing::control::search::MAX_VIA;
use waybill_linux::clock;
use waybill_rbf::envelope::PresetRule;
use waybill_rbf::tree::MAX_FIELDS;
use waybill_rbf::value::Value;
use waybill_services::routing::RoutingCommand;
use waybill_wire::path::{MAX_HOPS, RealmId};
use waybill_wire::suggest::suggest;

use super::gateway_view::{GatewayView, KnownPath, Snapshot, User};

pub fn rules_for(snapshot: &Snapshot, destination: IpAddr) -> Vec<PresetRule> {
    let rules = || snapshot.router.tables.book().gateway_rules.rules_for(destination, clock::now());
    snapshot.router.config.rbf.as_ref().map(|_| rules()).unwrap_or_default()
}

pub fn presets(
    snapshot: &Snapshot,
    request: &OpenRequest,
    destination: IpAddr,
) -> Result<Vec<(String, Value)>, String> {
    let rules = rules_for(snapshot, destination);
    if rules.is_empty() && !request.attributes.is_empty() {
        return Err(format!("attributes are for a rule, and the gateway has none for {destination}"));
    }
    let attributes = || rules.iter().flat_map(|it| &it.rule.attributes);
    let preset = |(name, given): (&String, &Json)| {
        let attribute = attributes().find(|it| it.name == *name).ok_or_else(|| {
            let mend = suggest(name, attributes().map(|it| it.name.as_str()));
            format!("the rule for {destination} has no attribute {name:?}; {mend}")
        })?;
        let value = given.as_str().map_or_else(|| Value::parse(&given.to_string()), Value::parse);
        match value.filter(|it| *it == Value::ZERO || it.looks_like_address() == attribute.is_address) {
            _ if rules.iter().any(|it| it.has_preset(name)) => {
                Err(format!("the operator has set {name:?}; leave it out"))
            }
            Some(value) => Ok((name.clone(), value)),
            None if attribute.is_address => Err(format!("{name:?} holds an address")),
            None => Err(format!("{name:?} holds a whole number from 0, true or false")),
        }
    };
    request.attributes.iter().take(MAX_FIELDS).map(preset).collect()
}

/// A realm, by its name in the configuration, its ID, or an address that a route takes there.
fn identify(snapshot: &Snapshot, text: &str) -> Result<Vec<RealmId>, String> {
    let named = snapshot.names.iter().filter(|(_, name)| *name == text).map(|(realm, _)| *realm);
    let owners = text.parse().ok().and_then(|address| snapshot.route_to(address)).map(|route| &route.owners[..]);
    let realms: Vec<_> =
        named.chain(owners.unwrap_or_default().iter().copied()).chain(values::realm_id(text)).collect();
    if realms.is_empty() {
        let mut names: Vec<_> = snapshot.names.values().map(String::as_str).collect();
        names.sort_unstable();
        return Err(format!("no realm is known as {text:?}; {}", suggest(text, names)));
    }
    Ok(realms)
}

/// Those of a written route's paths that meet the request.
fn written(snapshot: &Snapshot, request: &OpenRequest, mut paths: Vec<KnownPath>) -> Result<Vec<KnownPath>, String> {
    for (names, is_wanted) in [(&request.via, true), (&request.avoid, false)] {
        for realms in names.iter().map(|name| identify(snapshot, name)).collect::<Result<Vec<_>, _>>()? {
            paths.retain(|path| realms.iter().any(|realm| path.realms.contains(realm)) == is_wanted);
        }
    }
    paths.retain(|path| request.max_hops.is_none_or(|most| path.realms.len() <= usize::from(most) + 1));
    Ok(paths)
}

/// Whether a request's `path`, if any, names these realms. The first labels of a name will do.
fn is_meant(given: &Option<Vec<String>>, names: &[String]) -> bool {
    let is_same = |(given, name): (&String, &String)| format!("{name}.").starts_with(&format!("{given}."));
    given.as_ref().is_none_or(|given| given.len() == names.len() && given.iter().zip(names).all(is_same))
}

/// `None` if the destination has a rule, and the request leaves the way to that.
pub async fn path(
    view: &GatewayView,
    user: User,
    request: &OpenRequest,
    destination: IpAddr,
) -> Result<Option<Realms>, String> {
    let OpenRequest { via, avoid, max_hops, path: exact, .. } = request;
    let has_constraints = !via.is_empty() || !avoid.is_empty() || max_hops.is_some();
    if via.len() > MAX_VIA || avoid.len() > MAX_HOPS || exact.as_ref().is_some_and(|it| it.len() > MAX_HOPS) {
        return Err(format!("`via` takes {MAX_VIA} realms at most, and `avoid` and `path` {MAX_HOPS}"));
    } else if has_constraints && exact.is_some() {
        return Err("`path` leaves no choice to `via`, `avoid` or `max_hops`; give one or the others".into());
    }
    let own = view.now()?.router.config.realm.id();
    if let Some(first) = exact.as_ref().map(|path| Some(path.iter().take(1).cloned().collect())) {
        let own = view.names(&[own]).await?;
        if !is_meant(&first, &own) {
            return Err(format!("`path` must start with this realm, {:?}", own.concat()));
        }
    }
    let (mut paths, is_written) = {
        let snapshot = view.now()?;
        if !has_constraints && exact.is_none() && !rules_for(&snapshot, destination).is_empty() {
            return Ok(None);
        }
        let route = snapshot.route_to(destination).filter(|route| route.all_paths().next().is_some());
        let route = route.ok_or_else(|| match rules_for(&snapshot, destination).is_empty() {
            true => format!("the gateway has no path to {destination}; its operator can see why with `waybill paths`"),
            false => format!("only its rule leads to {destination}, and no ICING path; ask for no path or constraint"),
        })?;
        match (snapshot.paths_to(destination), route.origin == Origin::Configured) {
            (paths, true) => (written(&snapshot, request, paths)?, true),
            (paths, false) => (if has_constraints { Vec::new() } else { paths }, false),
        }
    };
    paths.sort_by_key(|path| (!path.report.works(), !path.is_in_use, path.report.rank));
    let mut known = None;
    for path in paths.into_iter().rev() {
        if is_meant(exact, &view.names(&path.realms).await?) {
            known = Some(path.realms);
        }
    }
    let not_allowed = || {
        format!("the route to {destination} allows no such path; ask for its `paths`, which lists those that it does")
    };
    if is_written {
        return known.ok_or_else(not_allowed).map(Some);
    }
    let mut way =
        PathRequest { to: destination.to_string(), via: via.clone(), avoid: avoid.clone(), max_hops: *max_hops };
    if let Some([_, middle @ .., _]) = exact.as_deref().filter(|_| known.is_none()) {
        (way.via, way.max_hops) = (middle.iter().take(MAX_VIA).cloned().collect(), Some(middle.len() as u8 + 1));
    }
    let ids: Vec<String> =
        view.ask_routing(RoutingCommand::Pin { request: way, exact: known, user: user.id }).await?.unwrap_or_default();
    let realms: Realms = ids.iter().filter_map(|id| values::realm_id(id).ok()).collect();
    let is_published = |snapshot: &Snapshot| {
        let mut pinned = snapshot.router.control_state.findings.pinned_paths.values().flatten();
        pinned.any(|path| path.keyed.hops.iter().map(|hop| hop.realm).eq(realms.iter().copied()))
    };
    view.wait_for(is_published).await;
    let is_taken = view.now()?.paths_to(destination).iter().any(|path| path.realms == realms);
    let is_as_asked = is_meant(exact, &view.names(&realms).await?);
    if is_taken && is_as_asked { Ok(Some(realms)) } else { Err(not_allowed()) }
}
