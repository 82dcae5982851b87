//! A realm's links in a split. A realm of several forwarders is one node, so one of them computes for all, and the
//! others pass their neighbours' messages to it and back. Each fills in what it knows of its own links on the way.

use std::collections::BTreeMap;

use waybill_icing::control::speaker::Peer;
use waybill_multipath::distributed::End;
use waybill_multipath::sessions::{MultipathAgent, MultipathMessage, SessionId};
use waybill_wire::path::RealmId;
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::time::UnixTime;

use crate::icing::endpoint::Endpoint;
use crate::icing::payload::Payload;

/// This forwarder's link to a neighbour, as its first working port describes it, since traffic takes that one.
pub fn own_end(endpoint: &Endpoint, neighbor: RealmId) -> Option<End> {
    let config = &endpoint.setup.router.config;
    let ports = (config.realm.ports_to(neighbor) & endpoint.working_ports()).without(config.realm.inside);
    let port = config.port(ports.first()?)?;
    let [incoming, outgoing] = [0, 1].map(|way| port.capacities().map(|rates| rates[way].0 as f64));
    Some(End { risk: port.risk, bandwidths: (incoming, outgoing) })
}

/// The inside port to the forwarder that has this neighbour, if that is another.
fn inside_port(endpoint: &Endpoint, neighbor: RealmId) -> Option<PortId> {
    let realm = &endpoint.setup.router.realm;
    (realm.ports_to(neighbor) & realm.inside).first()
}

fn neighbors(endpoint: &Endpoint) -> impl Iterator<Item = RealmId> {
    endpoint.speaker.issuer.terms.neighbors.keys().copied().filter(|it| endpoint.speaker.has_link_to(*it))
}

/// The realm's working links.
pub fn links(endpoint: &Endpoint) -> BTreeMap<RealmId, End> {
    let end = |neighbor| own_end(endpoint, neighbor).or_else(|| inside_port(endpoint, neighbor).map(|_| End::NEUTRAL));
    neighbors(endpoint).filter_map(|neighbor| Some((neighbor, end(neighbor)?))).collect()
}

/// The ports to the forwarders that may be computing this session, or none if this one is. Another realm's session
/// belongs to the forwarder that has the neighbour with the lowest ID, and one of this realm's to the one that began it.
pub fn elsewhere(endpoint: &Endpoint, agent: &MultipathAgent, session: SessionId) -> PortSet {
    let inside = endpoint.setup.router.realm.inside;
    match session {
        _ if inside.is_empty() || agent.has_session(session) => PortSet::EMPTY,
        (source, _) if source == endpoint.own() => inside,
        _ => neighbors(endpoint).min().and_then(|lowest| inside_port(endpoint, lowest)).into_iter().collect(),
    }
}

pub fn pass_in(endpoint: &mut Endpoint, ports: PortSet, from: RealmId, message: MultipathMessage, now: UnixTime) {
    let Some(message) = own_end(endpoint, from).map(|own| message.with_end(|theirs| theirs.with(own))) else { return };
    for port in ports.iter() {
        endpoint.send_to_peer(Peer::Sibling(port), Payload::PassedSplit(from, message.clone()), now);
    }
}

pub fn send(endpoint: &mut Endpoint, to: RealmId, message: MultipathMessage, now: UnixTime) {
    match inside_port(endpoint, to) {
        Some(port) => endpoint.send_to_peer(Peer::Sibling(port), Payload::PassedSplit(to, message), now),
        None => endpoint.send_to_peer(Peer::Neighbor(to), Payload::Split(message), now),
    }
}
