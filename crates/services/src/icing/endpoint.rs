//! This router's end of the control protocol. It signs, sends and verifies every service's messages, and keeps the routing
//! state that they all read. It knows none of the services.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tokio::time::timeout;
use tracing::warn;
use waybill_admin::routing::RoutingStatus;
use waybill_config::routing::RoutingConfig;
use waybill_crypto::random;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::control_queue::Incoming;
use waybill_dataplane::shared::control_state::FoundPath;
use waybill_dataplane::shared::own_paths::PathState;
use waybill_icing::control::binding::{Profile, Trust};
use waybill_icing::control::issuer::Issuer;
use waybill_icing::control::message::{Body, HopIds, MAX_MESSAGE_LEN, MessageSigner, Query, Reply, Welcome};
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::server::Server;
use waybill_icing::control::speaker::{Peer, Speaker};
use waybill_icing::quotas::Quotas;
use waybill_icing::sender::{Grant, HopKey, KeyedHop};
use waybill_icing::terms::Style;
use waybill_linux::clock;
use waybill_multipath::sessions::MultipathMessage;
use waybill_reservations::protocol::message::ReservationMessage;
use waybill_wire::path::RealmId;
use waybill_wire::port::{PortId, PortSet};
use waybill_wire::time::UnixTime;

/// One sender may use 1/16 of the quota for messages that are passed to this realm's other forwarders, since those
/// charge them to this realm.
const PASSED_PART: u32 = 16;
/// How long each copy of a request is given.
const TIMEOUTS: [Duration; 3] = [Duration::from_millis(200), Duration::from_millis(400), Duration::from_millis(800)];

use super::payload::Payload;
use super::transport::ControlTransport;

/// What the daemon tells the services.
#[derive(Clone)]
pub struct Setup {
    /// It has `[routing]`, and terms.
    pub router: Arc<Router>,
    /// The ports whose links are up, each with its MTU.
    pub links: Vec<(PortId, usize)>,
}

impl Setup {
    pub(crate) fn has_same_router(&self, other: &Self) -> bool {
        let (one, two) = (&self.router, &other.router);
        Arc::ptr_eq(&one.config, &two.config) && one.realm.generation == two.realm.generation
    }
}

/// Only tasks borrow it, and never across an `await`. Other functions are given the borrow.
pub(crate) type SharedEndpoint = Rc<RefCell<Endpoint>>;

/// A request that the policy allows, and that an outside program must agree to.
pub(crate) struct PendingConsent {
    pub came_by: Vec<RealmId>,
    pub id: u64,
    pub query: Query,
    pub paths: Vec<HopIds>,
}

/// A verified message from a neighbour or another forwarder, for one of the services.
pub(crate) enum ForService {
    Consent(PendingConsent),
    Join { host: RealmId, id: u64 },
    Reservation(Peer, ReservationMessage),
    Split(RealmId, MultipathMessage),
    PassedSplit(RealmId, MultipathMessage),
}

pub(crate) struct Endpoint {
    pub setup: Setup,
    pub speaker: Speaker,
    pub server: Server,
    /// Only its counters are kept up to date.
    pub status: RoutingStatus,
    /// Set by a service whose routes the workers have not been given yet.
    pub must_publish: bool,
    /// The name, addresses and trust settings that a host's realm has given it.
    welcome: Option<Welcome>,
    /// The speaker's revision, for tasks that wait for routing updates.
    revision: watch::Sender<u64>,
    transport: ControlTransport,
    messages: MessageSigner,
    passed: Quotas,
    next_id: u64,
    /// Open requests by their IDs, each with the realm that must answer it.
    requests: HashMap<u64, (RealmId, oneshot::Sender<Reply>)>,
    outbox: Vec<(PortId, Vec<u8>)>,
}

fn routing(setup: &Setup) -> &RoutingConfig {
    setup.router.config.routing.as_ref().expect("the services run only with [routing]")
}

fn signing_state(setup: &Setup, welcome: Option<&Welcome>) -> (Issuer, Profile, Trust) {
    let (realm, routing) = (&setup.router.realm, routing(setup));
    let issuer = Issuer::new(realm, realm.terms.clone().expect("the daemon sets the terms first"));
    let (mut profile, mut trust) = (routing.profile(realm.id(), setup.router.config.served()), routing.trust.clone());
    if let Some((welcome, own)) = welcome.and_then(|welcome| Some((welcome, &welcome.chain.last()?.resources))) {
        profile.name = own.name.clone();
        profile.serves.extend(&own.prefixes);
        profile.chains.insert(0, welcome.chain.clone());
        trust.0.extend(welcome.trust.iter().cloned());
    }
    (issuer, profile, trust)
}

impl Endpoint {
    pub fn new(setup: Setup) -> Self {
        let (issuer, profile, trust) = signing_state(&setup, None);
        Self {
            speaker: Speaker::new(issuer, profile, trust),
            transport: ControlTransport::new(setup.router.realm.secret().clone(), setup.router.config.pipeline.kernels),
            setup,
            server: Server::default(),
            status: RoutingStatus::default(),
            must_publish: true,
            welcome: None,
            revision: watch::Sender::new(0),
            messages: MessageSigner::new(u64::from_ne_bytes(random())),
            passed: Quotas::default(),
            next_id: u64::from_ne_bytes(random()),
            requests: HashMap::new(),
            outbox: Vec::new(),
        }
    }

    pub fn routing(&self) -> &RoutingConfig {
        routing(&self.setup)
    }

    pub const fn own(&self) -> RealmId {
        self.speaker.issuer.own()
    }

    pub const fn welcome(&self) -> Option<&Welcome> {
        self.welcome.as_ref()
    }

    pub fn set_welcome(&mut self, welcome: Welcome) {
        self.welcome = Some(welcome);
        self.reconfigure();
    }

    /// Follows a change of the setup's router.
    pub fn reconfigure(&mut self) {
        let router = &self.setup.router;
        if router.realm.id() != self.own() {
            self.transport = ControlTransport::new(router.realm.secret().clone(), router.config.pipeline.kernels);
            self.welcome = None;
        }
        self.welcome.take_if(|_| !router.config.is_joining_host());
        let (issuer, profile, trust) = signing_state(&self.setup, self.welcome.as_ref());
        self.speaker.reconfigure(issuer, profile, trust);
        self.must_publish = true;
    }

    /// It changes whenever there may be other paths.
    pub fn revisions(&self) -> watch::Receiver<u64> {
        self.revision.subscribe()
    }

    /// Has the event loop run, for a task that has left it something to send.
    pub fn wake(&self) {
        self.setup.router.control_queue.notify.notify_one();
    }

    pub fn routes_changed(&mut self) {
        self.must_publish = true;
        self.wake();
    }

    /// A path as the workers take it. With the state of one that it renews, it keeps its counters and its health.
    pub fn found_path(&mut self, hops: &HopIds, grants: &[Grant], state: Option<Arc<PathState>>) -> Option<FoundPath> {
        let (Self { speaker, transport, .. }, (own, vnode)) = (self, hops[0]);
        let names = || hops[1..].iter().map(|(realm, _)| speaker.directory.label(*realm)).collect();
        let state = state.unwrap_or_else(|| Arc::new(PathState::new(names())));
        let onward = hops[1..].iter().zip(grants);
        let onward =
            onward.map(|(&(realm, vnode), grant)| KeyedHop { realm, vnode, key: HopKey::Granted(grant.clone()) });
        let hops = std::iter::once(KeyedHop::delegated(own, vnode, speaker.issuer.vnode_key(vnode))).chain(onward);
        Some(FoundPath { keyed: transport.with_provenance(hops.collect())?, state })
    }

    pub fn working_ports(&self) -> PortSet {
        self.setup.links.iter().map(|(port, _)| *port).collect::<PortSet>().without(self.setup.router.silent_ports())
    }

    fn peer_at(&self, port: PortId, realm: RealmId) -> Peer {
        if self.setup.router.realm.inside.contains(port) { Peer::Sibling(port) } else { Peer::Neighbor(realm) }
    }

    fn peers(&self) -> BTreeSet<Peer> {
        let (realm, working) = (&self.setup.router.realm, self.working_ports());
        let peer = |&(port, id): &(PortId, RealmId)| self.peer_at(port, id);
        // A host sends no updates until its realm has told it the style.
        let speaks = self.speaker.issuer.terms.style != Style::Host;
        realm.neighbors.iter().filter(|(port, _)| speaks && working.contains(*port)).map(peer).collect()
    }

    /// Sends by a port of this forwarder's own if it has one, and otherwise through another forwarder.
    fn send(&mut self, path: &[RealmId], body: impl Into<Payload>, now: UnixTime) {
        let realm = &self.setup.router.realm;
        let ports = path.get(1).map_or(PortSet::EMPTY, |next| realm.ports_to(*next) & self.working_ports());
        if let Some(port) = ports.without(realm.inside).first().or(ports.first()) {
            self.send_by(port, path, body, now);
        }
    }

    fn send_by(&mut self, port: PortId, path: &[RealmId], body: impl Into<Payload>, now: UnixTime) {
        let body = body.into();
        let update = if let Payload::Routing(Body::Update { number, .. }) = body { Some(number) } else { None };
        let message = self.messages.sign(&self.speaker.issuer.signer, path[path.len() - 1], body, now);
        let mtu = self.setup.links.iter().find(|(other, _)| *other == port).map_or(0, |(_, mtu)| *mtu);
        self.transport.seals = self.routing().seals;
        let packets =
            (message.len() <= MAX_MESSAGE_LEN).then(|| self.transport.packets(path, mtu, &message, now)).flatten();
        // It could never be acknowledged, and all later updates would wait behind it.
        if let Some(number) = update.filter(|_| packets.is_none()) {
            self.speaker.give_up(self.peer_at(port, path[1]), number);
        }
        self.status.messages_sent += u64::from(packets.is_some());
        self.outbox.extend(packets.into_iter().flatten().map(|packet| (port, packet)));
    }

    pub fn send_to_peer(&mut self, peer: Peer, body: impl Into<Payload>, now: UnixTime) {
        match peer {
            Peer::Neighbor(realm) => self.send(&[self.own(), realm], body, now),
            Peer::Sibling(port) => self.send_by(port, &[self.own(); 2], body, now),
        }
    }

    /// Sends a reply back along the path that the request came by.
    pub fn answer(&mut self, came_by: &[RealmId], id: u64, reply: Reply, now: UnixTime) {
        let is_refusal = matches!(reply, Reply::Refused { .. });
        *(if is_refusal { &mut self.status.requests_refused } else { &mut self.status.requests_answered }) += 1;
        self.send(&came_by.iter().rev().copied().collect::<Vec<_>>(), Body::Answer { id, reply }, now);
    }

    pub fn flush(&mut self) {
        if !self.outbox.is_empty() {
            self.setup.router.control_mail.send(0, std::mem::take(&mut self.outbox));
        }
    }

    /// Handles routing's own messages, and gives back those of the other services.
    pub fn handle_packet(&mut self, packet: Incoming, now: UnixTime) -> Result<Option<ForService>, Rejection> {
        let Some(message) = self.transport.receive(&packet, now)? else { return Ok(None) };
        let own = self.own();
        let (from, body) =
            self.messages.open(&message, Some(packet.realms[0]), own, &mut self.speaker.directory.verifier, now)?;
        self.status.messages_received += 1;
        let peer = match packet.realms[..] {
            [_, _] if from != own => Some(Peer::Neighbor(from)),
            [_, _] => Some(Peer::Sibling(packet.ingress)),
            _ => None,
        };
        let body = match (body, peer) {
            (Payload::Routing(body), _) => body,
            (Payload::Reservation(note), Some(peer)) => return Ok(Some(ForService::Reservation(peer, note))),
            (Payload::PassedSplit(neighbor, message), Some(Peer::Sibling(_))) => {
                return Ok(Some(ForService::PassedSplit(neighbor, message)));
            }
            (Payload::Split(message), Some(Peer::Neighbor(_))) => return Ok(Some(ForService::Split(from, message))),
            _ => return Err(Rejection::Unexpected),
        };
        match (body, peer) {
            (Body::Request { id, query: Query::Join }, Some(Peer::Neighbor(host))) => {
                return Ok(Some(ForService::Join { host, id }));
            }
            (Body::Request { id, query }, _) => {
                let is_for_all = matches!(query, Query::Register { .. });
                let kept = self.routing().consent_program.as_ref().map(|_| query.clone());
                let reply = self.server.answer(&mut self.speaker, from, query, now);
                let paths = match (&kept, &reply) {
                    (Some(Query::Consent { hops, .. }), Reply::Granted { .. }) => vec![hops.clone()],
                    (Some(_), Reply::Paths { paths, .. }) => paths.iter().map(|path| path.hops.clone()).collect(),
                    _ => Vec::new(),
                };
                if let Some(query) = kept.filter(|_| !paths.is_empty()) {
                    return Ok(Some(ForService::Consent(PendingConsent { came_by: packet.realms, id, query, paths })));
                }
                if is_for_all && reply == Reply::Registered {
                    self.pass_on(from, &message, now);
                }
                self.answer(&packet.realms, id, reply, now);
            }
            (Body::Answer { id, reply }, _) => {
                if !self.take_answer(from, id, reply) {
                    self.pass_on(from, &message, now);
                }
            }
            (Body::Passed { message }, Some(Peer::Sibling(_))) => {
                match self.messages.open(&message, None, own, &mut self.speaker.directory.verifier, now)? {
                    (from, Body::Answer { id, reply }) => _ = self.take_answer(from, id, reply),
                    (from, Body::Request { query, .. }) => _ = self.server.answer(&mut self.speaker, from, query, now),
                    _ => return Err(Rejection::Unexpected),
                }
            }
            (body, Some(peer)) => self
                .speaker
                .handle_message(peer, body, now)?
                .into_iter()
                .for_each(|ack| self.send_to_peer(peer, ack, now)),
            (_, None) => return Err(Rejection::Unexpected),
        }
        Ok(None)
    }

    /// Says whether this forwarder was waiting for it.
    fn take_answer(&mut self, from: RealmId, id: u64, reply: Reply) -> bool {
        let is_awaited = self.requests.get(&id).is_some_and(|(realm, _)| *realm == from);
        is_awaited.then(|| self.requests.remove(&id)).flatten().is_some_and(|(_, asker)| asker.send(reply).is_ok())
    }

    /// Gives a message to this realm's other forwarders.
    fn pass_on(&mut self, from: RealmId, message: &[u8], now: UnixTime) {
        let rate = self.routing().packets_per_second / PASSED_PART;
        for port in (self.setup.router.realm.inside & self.working_ports()).iter() {
            if self.passed.take(port, from, false, rate, now).is_ok() {
                self.send_to_peer(Peer::Sibling(port), Body::Passed { message: message.into() }, now);
            }
        }
    }

    pub fn poll(&mut self, now: UnixTime) {
        self.speaker.set_peers(&self.peers(), now);
        for (peer, update) in self.speaker.poll(now) {
            self.send_to_peer(peer, update, now);
        }
        let revision = self.speaker.revision;
        self.revision.send_if_modified(|seen| std::mem::replace(seen, revision) != revision);
        self.requests.retain(|_, (_, asker)| !asker.is_closed());
        self.speaker.directory.rejections.explanations.drain(..).for_each(|words| warn!("routing: {words}"));
    }

    /// The other services fill in their own parts.
    pub fn status(&self) -> RoutingStatus {
        let Speaker { issuer, directory, map, vectors, .. } = &self.speaker;
        let overflow =
            |rejection| if rejection == Rejection::Full { self.setup.router.control_queue.overflow() } else { 0 };
        let counts = Rejection::ALL.map(|it| (it.name().to_owned(), directory.rejections.count(it) + overflow(it)));
        RoutingStatus {
            unsealed: !self.routing().seals,
            style: issuer.terms.style.name().into(),
            name: directory.identity(self.own()).and_then(|it| it.name.as_ref()).map(ToString::to_string),
            neighbors: issuer.terms.neighbors.keys().filter(|realm| self.speaker.has_link_to(**realm)).count() as u64,
            settled: self.speaker.is_settled() && issuer.terms.style != Style::Host,
            certificates: map.count() as u64,
            adverts: vectors.count() as u64,
            route_changes: vectors.table.route_changes,
            known_realms: directory.count() as u64,
            rejected: counts.into_iter().filter(|(_, count)| *count > 0).collect(),
            ..self.status.clone()
        }
    }
}

/// Asks the last realm of a control path, which may be this one. `None` if no answer comes.
pub(crate) async fn request(shared: &SharedEndpoint, path: &[RealmId], query: Query) -> Option<Reply> {
    let (reply, mut answer) = oneshot::channel();
    let id = {
        let endpoint = &mut *shared.borrow_mut();
        if let [own] = *path {
            return Some(endpoint.server.answer(&mut endpoint.speaker, own, query, clock::now()));
        }
        endpoint.next_id = endpoint.next_id.wrapping_add(1);
        endpoint.requests.insert(endpoint.next_id, (*path.last()?, reply));
        endpoint.next_id
    };
    for wait in TIMEOUTS {
        shared.borrow_mut().send(path, Body::Request { id, query: query.clone() }, clock::now());
        shared.borrow_mut().flush();
        if let Ok(reply) = timeout(wait, &mut answer).await {
            return reply.ok();
        }
    }
    None
}
