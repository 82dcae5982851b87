//! Finds the address that a program means, and lists the paths to it with their delay and loss.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use tokio::time::{Instant, sleep};
use waybill_admin::programs::PathInfo;
use waybill_config::gateway::{Origin, Route};
use waybill_services::routing::RoutingCommand;
use waybill_wire::suggest::suggest;

use super::gateway_view::{GatewayView, Snapshot};

/// How long a list waits for the first answers to its paths' probes.
const FIRST_ANSWERS: Duration = Duration::from_millis(1200);
const POLL: Duration = Duration::from_millis(20);

/// The prefixes of the written routes that end at the realm of this name or ID.
fn written_prefixes(snapshot: &Snapshot, name: &str) -> Vec<IpNet> {
    let Some(gateway) = &snapshot.router.config.gateway else { return Vec::new() };
    let name = name.strip_suffix(".internal").and_then(|it| Some(it.split_once('.')?.0)).unwrap_or(name);
    let is_named = |realm| snapshot.names.get(realm).is_some_and(|it| it == name) || realm.to_string() == name;
    let routes = gateway.route_list.iter().filter(|route| route.owners.iter().any(is_named));
    routes.flat_map(|route| route.prefixes.iter().copied()).collect()
}

/// `is_ipv6` chooses among a realm's addresses, and `None` takes either. The gateway then has its paths there, if any.
pub async fn locate(view: &GatewayView, to: &str, is_ipv6: Option<bool>) -> Result<IpAddr, String> {
    let given = to.parse::<IpAddr>().ok().map(|address| address.to_canonical());
    let (mut prefixes, needs_lookup) = {
        let snapshot = view.now()?;
        snapshot.gateway()?;
        let prefixes = given.map_or_else(|| written_prefixes(&snapshot, to), |address| vec![address.into()]);
        let is_found = |address| snapshot.route_to(address).is_some_and(|route| route.origin != Origin::Configured);
        let needs_lookup = snapshot.routing.is_some() && given.map_or(prefixes.is_empty(), is_found);
        if prefixes.is_empty() && !needs_lookup {
            let mut names: Vec<_> = snapshot.names.values().map(String::as_str).collect();
            names.sort_unstable();
            let hint = if names.is_empty() { String::new() } else { format!(", or {}", suggest(to, names)) };
            return Err(format!("no route ends at {to:?}; give an address{hint}"));
        }
        (prefixes, needs_lookup)
    };
    if needs_lookup {
        let served: Vec<String> = view.ask_routing(RoutingCommand::Locate(to.into())).await?.unwrap_or_default();
        prefixes.extend(served.iter().filter_map(|it| it.parse::<IpNet>().ok()).filter(|_| given.is_none()));
    }
    let hosts = prefixes.iter().filter(|it| it.prefix_len() == it.max_prefix_len()).map(IpNet::addr);
    let mut hosts = hosts.filter(|it| is_ipv6.is_none_or(|is_ipv6| is_ipv6 == it.is_ipv6()));
    let any = prefixes.first().map(IpNet::addr).filter(|_| is_ipv6.is_none());
    let address = hosts.next().or(any).ok_or_else(|| {
        let version = if is_ipv6 == Some(true) { 6 } else { 4 };
        match given {
            Some(_) => format!("{to} is not an IPv{version} address, and a handle has its destination's version"),
            None => format!("{to:?} has no IPv{version} address of its own; give the address of a host there"),
        }
    })?;
    if needs_lookup {
        view.wait_for(|snapshot| !snapshot.route_to(address).is_some_and(Route::needs_lookup)).await;
    }
    Ok(address)
}

/// Has the paths probed for the next few seconds, and gives what is known of them now.
pub async fn list(view: &GatewayView, destination: IpAddr) -> Result<Vec<PathInfo>, String> {
    let known = view.now().map(|snapshot| {
        snapshot.router.measure(snapshot.ends(destination));
        snapshot.paths_to(destination)
    })?;
    let mut paths = Vec::new();
    for path in known {
        let (works, report) = (path.report.works(), path.report);
        let (in_use, delay_ms, loss, mtu) = (path.is_in_use, report.delay_ms, report.loss, report.mtu);
        paths.push(PathInfo { path: view.names(&path.realms).await?, works, in_use, delay_ms, loss, mtu });
    }
    Ok(paths)
}

/// The same, once each path that works has answered.
pub async fn list_measured(view: &GatewayView, destination: IpAddr) -> Result<Vec<PathInfo>, String> {
    let deadline = Instant::now() + FIRST_ANSWERS;
    let is_measured = |snapshot: &Snapshot| {
        snapshot.router.measure(snapshot.ends(destination));
        snapshot.paths_to(destination).iter().all(|it| it.report.delay_ms.is_some() || !it.report.works())
    };
    while !view.now().is_ok_and(|snapshot| is_measured(&snapshot)) && Instant::now() < deadline {
        sleep(POLL).await;
    }
    list(view, destination).await
}

/// Whether a program should be told. Delay and loss must move by more than they do by chance.
pub fn has_changed(old: &[PathInfo], new: &[PathInfo]) -> bool {
    let is_apart = |one: Option<f64>, other: Option<f64>, least: f64| match (one, other) {
        (Some(one), Some(other)) => (one - other).abs() > least.max(0.25 * one.max(other)),
        _ => one.is_some() != other.is_some(),
    };
    let differs = |(old, new): (&PathInfo, &PathInfo)| {
        (&old.path, old.works, old.in_use, old.mtu) != (&new.path, new.works, new.in_use, new.mtu)
            || is_apart(old.delay_ms, new.delay_ms, 2.0)
            || is_apart(old.loss, new.loss, 0.05)
    };
    old.len() != new.len() || old.iter().zip(new).any(differs)
}
