//! The router's ports as the book's links: each neighbour's, and each inside link under an ID of its own.

use std::collections::BTreeMap;

use waybill_admin::reservations::LinkUse;
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_icing::control::speaker::Peer;
use waybill_reservations::book::{ReservationTable, Settings};
use waybill_reservations::forwarder::{Forwarder, interface_id};
use waybill_reservations::protocol::message::ReservationMessage;
use waybill_reservations::settings::ReservationsConfig;
use waybill_wire::path::RealmId;
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use crate::icing::endpoint::Endpoint;
use crate::icing::payload::Payload;

/// What `reserve list` shows for the way in, where a segment starts.
const UNRESERVED: &str = "-";

pub fn config(router: &RouterConfig) -> Option<ReservationsConfig> {
    router.routing.as_ref()?.reservations
}

fn outer_ports(router: &RouterConfig) -> impl Iterator<Item = &PortConfig> {
    router.ports.iter().filter(|port| !router.realm.inside.contains(port.id))
}

fn id_for_name(router: &RouterConfig, name: &str) -> RealmId {
    interface_id(outer_ports(router).flat_map(|port| &port.neighbor).min().copied(), name)
}

fn inside_links(router: &RouterConfig) -> impl Iterator<Item = (RealmId, &PortConfig)> {
    router.realm.inside.iter().filter_map(|id| router.port(id)).map(|port| (id_for_name(router, &port.name), port))
}

fn forwarder(router: &RouterConfig) -> Forwarder {
    let (realm, mut forwarder) = (&router.realm, Forwarder::default());
    for (id, port) in inside_links(router) {
        let beyond = realm.neighbors.iter().filter(|(at, it)| *at == port.id && realm.identity(*it).is_none());
        let gateway = realm.end_ports.contains(port.id).then(|| realm.id());
        forwarder.beyond.extend(beyond.map(|(_, neighbor)| *neighbor).chain(gateway).map(|realm| (realm, id)));
        forwarder.inside_links.insert(id);
        // The store may be shared, and no port has this name.
        forwarder.unreserved_ingress = id_for_name(router, "");
    }
    forwarder
}

/// Without `[reservations]` no link has a capacity, and so every order that would reserve here is refused.
pub fn settings(router: &RouterConfig) -> Settings {
    let (mut links, mut aliases) = (BTreeMap::new(), BTreeMap::new());
    for port in outer_ports(router) {
        let Some(first) = port.neighbor.iter().find_map(|id| aliases.get(id)).or(port.neighbor.first()).copied() else {
            continue;
        };
        aliases.extend(port.neighbor.iter().map(|id| (*id, first)));
        // Traffic may take any one of a neighbour's ports.
        let known = links.entry(first).or_insert(port.capacities());
        *known = known.zip(port.capacities()).map(|(one, other)| [0, 1].map(|way| one[way].min(other[way])));
    }
    aliases.retain(|alias, first| alias != first);
    links.extend(inside_links(router).map(|(id, port)| (id, port.capacities())));
    links.retain(|_, _| config(router).is_some());
    let ReservationsConfig { delta, max_term, max_entries, .. } = config(router).unwrap_or_default();
    let links = links.into_iter().filter_map(|(neighbor, capacities)| Some((neighbor, capacities?))).collect();
    let (own, forwarder) = (router.realm.id(), forwarder(router));
    Settings { own, delta, max_term, max_entries, memory: CLOCK_SLACK, links, aliases, forwarder }
}

pub fn id_of(router: &RouterConfig, peer: Peer) -> Option<RealmId> {
    match peer {
        Peer::Neighbor(realm) => Some(realm),
        Peer::Sibling(port) => inside_links(router).find(|(_, it)| it.id == port).map(|(id, _)| id),
    }
}

fn inside_port(router: &RouterConfig, link: RealmId) -> Option<&PortConfig> {
    inside_links(router).find(|(id, _)| *id == link).map(|(_, port)| port)
}

pub fn send(endpoint: &mut Endpoint, to: RealmId, note: ReservationMessage, now: UnixTime) {
    let peer = inside_port(&endpoint.setup.router.config, to).map_or(Peer::Neighbor(to), |port| Peer::Sibling(port.id));
    endpoint.send_to_peer(peer, Payload::Reservation(note), now);
}

pub fn port_to(endpoint: &Endpoint, link: RealmId) -> String {
    let config = &endpoint.setup.router.config;
    let port = inside_port(config, link).or_else(|| config.port(config.realm.ports_to(link).first()?));
    let name = port.map_or(UNRESERVED, |port| &port.name);
    if link == endpoint.own() { waybill_settings::values::LOCAL_PORT } else { name }.into()
}

pub fn links(endpoint: &Endpoint, book: &ReservationTable) -> Vec<LinkUse> {
    let link = |(realm, Rate(capacity), Rate(reserved))| LinkUse { port: port_to(endpoint, realm), capacity, reserved };
    let mut links: Vec<_> = book.links().map(link).collect();
    links.sort_by(|one, other| one.port.cmp(&other.port));
    links
}
