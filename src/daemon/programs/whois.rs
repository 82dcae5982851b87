//! Says how a socket's peer has come: by which proved path, and with which attributes.

use std::net::SocketAddr;

use waybill_admin::programs::{Transport, Whois};
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::arrivals::Arrival;
use waybill_linux::clock;
use waybill_wire::flow::{Flow, TCP, UDP};
use waybill_wire::path::Path;

use super::gateway_view::{GatewayView, User};
use super::socket_owner;

/// A socket of both IP versions gives IPv4 addresses in their mapped form.
const fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The flows from the peer as the host sees them, the latest first.
fn arrivals(router: &Router, peer: SocketAddr, local: Option<SocketAddr>, protocols: &[u8]) -> Vec<(Flow, Arrival)> {
    let is_it = |flow: &Flow| {
        let is_local =
            |it: SocketAddr| it.port() == flow.ports[1] && (it.ip().is_unspecified() || it.ip() == flow.destination);
        (flow.source, flow.ports[0]) == (peer.ip(), peer.port())
            && protocols.contains(&flow.protocol)
            && local.is_none_or(is_local)
    };
    let mut flows = Vec::new();
    if let Some(handle) = router.handles.load().get(&peer.ip()) {
        let latest = router.pinned_flows.latest_of(handle.user, |flow| is_it(&flow.reversed()));
        flows.extend(latest.map(|forms| forms.map(|flow| flow.reversed())));
    } else {
        let recent = router.arrivals.flows_from(peer);
        // The peer may have flows to several sockets, and only the latest is known by its address alone.
        let destinations = recent.iter().map(|it| it.destination).chain(local.map(|it| it.ip()));
        for (destination, local) in destinations.filter_map(|it| Some((it, local?))) {
            let flow = |protocol| Flow { source: peer.ip(), destination, protocol, ports: [peer.port(), local.port()] };
            flows.extend(protocols.iter().map(|protocol| [flow(*protocol); 2]));
        }
        flows.extend(recent.into_iter().map(|flow| [flow; 2]));
    }
    let found = flows.into_iter().filter(|[seen, _]| is_it(seen));
    let mut found: Vec<_> = found.filter_map(|[seen, wire]| Some((seen, router.arrivals.find(&wire)?))).collect();
    found.sort_by_key(|(_, arrival)| std::cmp::Reverse(arrival.last));
    found
}

pub async fn answer(
    view: &GatewayView,
    user: User,
    (peer, local): (SocketAddr, Option<SocketAddr>),
    transport: Option<Transport>,
) -> Result<Whois, String> {
    let (peer, local) = (canonical(peer), local.map(canonical));
    let protocols: &[u8] = match transport {
        Some(Transport::Tcp) => &[TCP],
        Some(Transport::Udp) => &[UDP],
        None => &[TCP, UDP],
    };
    let mut found = arrivals(&view.now()?.router, peer, local, protocols).into_iter();
    let found = match user.is_admin {
        true => found.next(),
        false => {
            let own = move || found.find(|(flow, _)| socket_owner::owner(flow) == Some(user.id));
            tokio::task::spawn_blocking(own).await.ok().flatten()
        }
    };
    // Another user's flow gets the same answer as none, so that nobody learns of it.
    let place = if user.is_admin { "" } else { " to a socket of yours that is open" };
    let (flow, arrival) = found.ok_or_else(|| format!("no packet from {peer} has lately come by Waybill{place}"))?;
    let (mut paths, ids) = (Vec::new(), |hops| Path(hops).realms());
    for hops in arrival.path.iter().chain(&arrival.earlier_paths) {
        paths.push(view.names(&ids(hops).collect::<Vec<_>>()).await?);
    }
    let attributes = arrival.rule.iter().flat_map(|(rule, bytes)| rule.attribute_values(bytes));
    Ok(Whois {
        peer,
        local: SocketAddr::new(flow.destination, flow.ports[1]),
        protocol: flow.protocol,
        path: paths.first().cloned(),
        realms: arrival.path.as_ref().map(|hops| ids(hops).map(|realm| realm.to_string()).collect()),
        earlier_paths: paths.into_iter().skip(1).collect(),
        more_paths: arrival.has_more_paths,
        rule: arrival.rule.as_ref().map(|(rule, _)| rule.terms.id.to_string()),
        attributes: attributes.map(|(attribute, value)| (attribute.name.clone(), value.to_json())).collect(),
        age_seconds: clock::now().distance(arrival.last).as_millis() as f64 / 1e3,
    })
}
