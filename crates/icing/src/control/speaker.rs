//! One forwarder's routing protocol: it exchanges updates with its neighbours and its realm's other forwarders.
//!
//! Each forwarder peers only with the neighbours on its own ports, and relays their updates to the other forwarders.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;
use waybill_wire::time::{Expiry, UnixTime};

use super::advert::{Advert, Origin};
use super::backlog::{Topic, topic};
use super::binding::{Profile, Trust};
use super::certificate::{Cert, Certificate, MAX_LINKS, Validity};
use super::directory::Directory;
use super::feed::{Feed, SessionState};
use super::issuer::{Issuer, LIFETIME};
use super::map::Map;
use super::message::{Body, UpdateItem};
use super::rejection::Rejection;
use super::revocation::SignedRevocation;
use super::search::{MAX_LABELS, PathPlan, Search};
use super::vectors::Vectors;
use crate::consent_policy::PathConstraints;
use crate::relationship::Relationship;

/// Limits how often a flapping link causes a new certificate.
const MIN_ISSUE_INTERVAL: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    Neighbor(RealmId),
    /// Another forwarder of this realm.
    Sibling(PortId),
}

/// The links and served networks that one forwarder contributes to its realm.
#[derive(Clone, Default, PartialEq)]
struct ForwarderState {
    /// Each neighbour, and its session.
    links: Vec<(RealmId, u64)>,
    serves: Vec<IpNet>,
}

pub struct Speaker {
    pub issuer: Issuer,
    pub directory: Directory,
    pub map: Map,
    pub vectors: Vectors,
    /// Incremented when the available paths may have changed.
    pub revision: u64,
    profile: Profile,
    pub(super) feeds: BTreeMap<Peer, Feed>,
    own_state: ForwarderState,
    siblings: BTreeMap<PortId, ForwarderState>,
    /// The realm's working links, on any forwarder.
    links: BTreeMap<RealmId, u64>,
    /// The latest news from this forwarder's neighbours, to resend to a sibling that starts a new session.
    neighbor_updates: BTreeMap<Topic, UpdateItem>,
    must_issue: bool,
    last_issue: UnixTime,
    last_sweep: UnixTime,
}

impl Speaker {
    pub fn new(issuer: Issuer, profile: Profile, trust: Trust) -> Self {
        let mut directory = Directory::default();
        directory.set_trust(trust);
        Self {
            vectors: Vectors::new(issuer.own()),
            issuer,
            directory,
            map: Map::default(),
            revision: 0,
            profile,
            feeds: BTreeMap::new(),
            own_state: ForwarderState::default(),
            siblings: BTreeMap::new(),
            links: BTreeMap::new(),
            neighbor_updates: BTreeMap::new(),
            must_issue: true,
            last_issue: UnixTime::default(),
            last_sweep: UnixTime::default(),
        }
    }

    pub fn reconfigure(&mut self, issuer: Issuer, profile: Profile, trust: Trust) {
        let (old, new) = (&self.issuer.terms, &issuer.terms);
        let needs_reset = trust != self.directory.trust
            || (old.own, old.style.has_vectors()) != (new.own, new.style.has_vectors())
            || old.neighbors.iter().any(|(realm, was)| new.neighbors.get(realm).is_some_and(|is| is != was));
        if needs_reset {
            let (mut directory, revision) = (std::mem::take(&mut self.directory), self.revision + 1);
            if trust != directory.trust {
                directory.set_trust(trust);
            }
            let route_changes = self.vectors.table.route_changes;
            *self = Self { directory, revision, ..Self::new(issuer, profile, Trust::default()) };
            self.vectors.table.route_changes = route_changes;
        } else if !issuer.is_equivalent_to(&self.issuer) || profile != self.profile {
            (self.issuer, self.profile, self.must_issue) = (issuer, profile, true);
            self.revision += 1;
            self.vectors.announce_again();
            self.update_links();
        }
    }

    /// The realm's profile, with the networks that every forwarder's gateway serves.
    pub fn profile(&self) -> Profile {
        let others = self.siblings.values().flat_map(|state| &state.serves);
        let serves: BTreeSet<_> = self.profile.serves.iter().chain(others).copied().collect();
        Profile { serves: serves.into_iter().collect(), ..self.profile.clone() }
    }

    /// Whether every peer with a session has acknowledged all updates. Valid right after [`Self::poll`].
    pub fn is_settled(&self) -> bool {
        !self.must_issue && self.feeds.values().all(|feed| feed.is_idle() || feed.peer_session().is_none())
    }

    pub fn has_link_to(&self, neighbor: RealmId) -> bool {
        self.links.contains_key(&neighbor)
    }

    /// Sets the peers that have a working link.
    pub fn set_peers(&mut self, peers: &BTreeSet<Peer>, now: UnixTime) {
        if !self.feeds.keys().eq(peers) {
            self.feeds.retain(|peer, _| peers.contains(peer));
            self.siblings.retain(|port, _| peers.contains(&Peer::Sibling(*port)));
            peers.iter().for_each(|peer| _ = self.feeds.entry(*peer).or_insert_with(|| Feed::new(now)));
            self.update_links();
        }
    }

    /// Handles an update or an acknowledgement, and returns any reply.
    pub fn handle_message(&mut self, peer: Peer, body: Body, now: UnixTime) -> Result<Option<Body>, Rejection> {
        let (session, number, update) = match body {
            Body::Update { session, number, update } => (session, number, Some(update)),
            Body::Ack { session, number } => (session, number, None),
            _ => return Err(Rejection::Unexpected),
        };
        let Some(feed) = self.feeds.get_mut(&peer) else {
            // The other end may find the link working a moment sooner, and will try again.
            let is_unknown = matches!(peer, Peer::Neighbor(it) if !self.issuer.terms.neighbors.contains_key(&it));
            return if is_unknown { Err(Rejection::Unexpected) } else { Ok(None) };
        };
        let session_state = feed.handle_session(session, now);
        if session_state == SessionState::Outdated {
            return Err(Rejection::Stale);
        }
        let (is_new, ack) = update.as_ref().map(|_| feed.handle_update(number)).unzip();
        if update.is_none() {
            feed.handle_ack(number);
        }
        if session_state == SessionState::Fresh {
            self.handle_new_session(peer);
        }
        for (from, update) in update.filter(|_| is_new == Some(true)).unwrap_or_default() {
            self.handle_update(peer, from, update, now)
                .unwrap_or_else(|rejection| self.directory.rejections.add(rejection));
        }
        Ok(ack)
    }

    /// Drops an update that is too long for its link, and counts it as oversized.
    pub fn give_up(&mut self, peer: Peer, number: u64) {
        self.feeds.entry(peer).and_modify(|feed| feed.handle_ack(number));
        self.directory.rejections.add(Rejection::Oversized);
    }

    /// How long this realm's last certificate or advert stays valid. Consent would be no use beyond that.
    pub fn seconds_left(&self, now: UnixTime) -> u32 {
        LIFETIME.saturating_sub(now.distance(self.last_issue)).as_secs() as u32
    }

    /// Takes a revocation from a peer, a command or the store, and passes it on if it is new.
    pub fn revoke(&mut self, revocation: &SignedRevocation) -> Result<bool, Rejection> {
        let (own, had_identity) = (self.issuer.own(), self.directory.identity(self.issuer.own()).is_some());
        let is_new = self.directory.revoke(revocation)?;
        if is_new {
            self.must_issue |= had_identity && self.directory.identity(own).is_none();
            self.revision += 1;
            for feed in self.feeds.values_mut() {
                feed.backlog.push(own, UpdateItem::Revocation { revocation: Arc::clone(revocation) });
            }
        }
        Ok(is_new)
    }

    fn handle_new_session(&mut self, peer: Peer) {
        if let Some(feed) = self.feeds.get_mut(&peer) {
            for revocation in self.directory.revocations.iter().cloned() {
                feed.backlog.push(self.issuer.own(), UpdateItem::Revocation { revocation });
            }
        }
        if let (Peer::Sibling(port), Some(feed)) = (peer, self.feeds.get_mut(&peer)) {
            self.siblings.remove(&port);
            let ForwarderState { links, serves } = self.own_state.clone();
            feed.backlog.push(self.issuer.own(), UpdateItem::Forwarder { links, serves });
            self.neighbor_updates.iter().for_each(|((_, from, _), update)| feed.backlog.push(*from, update.clone()));
        }
        self.update_links();
    }

    fn handle_update(&mut self, peer: Peer, from: RealmId, update: UpdateItem, now: UnixTime) -> Result<(), Rejection> {
        let (own, has_vectors) = (self.issuer.own(), self.issuer.terms.style.has_vectors());
        let is_entitled = match peer {
            Peer::Neighbor(neighbor) => from == neighbor,
            Peer::Sibling(_) => from == own || self.issuer.terms.neighbors.contains_key(&from),
        };
        match (update.clone(), peer) {
            _ if !is_entitled => return Err(Rejection::Unexpected),
            (UpdateItem::Revocation { revocation }, _) => return self.revoke(&revocation).map(drop),
            (UpdateItem::Forwarder { links, serves }, Peer::Sibling(port)) => {
                let old =
                    self.siblings.insert(port, ForwarderState { links, serves: serves.clone() }).unwrap_or_default();
                self.must_issue |= old.serves != serves;
                self.update_links();
            }
            (UpdateItem::Certificate { certificate }, _) if !has_vectors => {
                (certificate.signer() == from).then(|| self.compare_relationships(&certificate));
                let count_before = self.map.count();
                let is_new =
                    self.map.handle_message(from, certificate, &self.issuer.terms, &mut self.directory, now)?;
                self.revision += u64::from(is_new);
                if self.map.count() < count_before {
                    self.forget_evicted_certificates();
                }
            }
            (UpdateItem::Route { destination, advert }, _) if has_vectors => {
                let (had_route, has_route) = (self.vectors.has(from, destination), advert.is_some());
                let outcome = self.vectors.handle_message(from, own, destination, advert, &mut self.directory, now);
                let is_accepted = has_route && outcome.is_ok();
                self.revision += u64::from(had_route || is_accepted);
                if !is_accepted {
                    had_route
                        .then(|| self.relay_to_siblings(peer, from, UpdateItem::Route { destination, advert: None }));
                    return outcome;
                }
            }
            _ => {
                let style = self.issuer.terms.style.name();
                self.directory
                    .rejections
                    .explain(format!("the neighbour {from:.16} runs a style that {style} does not understand"));
                return Err(Rejection::Unexpected);
            }
        }
        self.relay_to_siblings(peer, from, update);
        Ok(())
    }

    fn forget_evicted_certificates(&mut self) {
        for feed in self.feeds.values_mut() {
            feed.backlog.forget_certificates(|realm| self.map.get(realm).is_none());
        }
    }

    fn compare_relationships(&mut self, certificate: &Cert) {
        let (neighbor, terms) = (certificate.signer(), &self.issuer.terms);
        // A link between two hubs counts only if one of them lists it.
        let is_unlisted = |own: &Cert| own.has_others() && own.link_to(neighbor).is_none();
        self.must_issue |= certificate.has_others()
            && terms.neighbors.contains_key(&neighbor)
            && self.map.get(terms.own).is_some_and(is_unlisted);
        let theirs = certificate.link_to(terms.own).map(|link| certificate.links[link].relationship);
        if let Some((ours, theirs)) =
            terms.neighbors.get(&neighbor).zip(theirs).filter(|(ours, theirs)| ours.reversed() != *theirs)
        {
            let (ours, theirs) = (ours.name(), theirs.name());
            let message = format!(
                "the neighbour {neighbor:.16} is a {ours} here, and takes this realm for its {theirs}; change one `relationship`"
            );
            self.directory.rejections.explain(message);
        }
    }

    fn relay_to_siblings(&mut self, peer: Peer, from: RealmId, update: UpdateItem) {
        if matches!(peer, Peer::Sibling(_)) {
            return;
        }
        self.send_to_siblings(from, &update);
        match update {
            UpdateItem::Route { advert: None, .. } => self.neighbor_updates.remove(&topic(from, &update)),
            _ => self.neighbor_updates.insert(topic(from, &update), update),
        };
    }

    fn send_to_siblings(&mut self, from: RealmId, update: &UpdateItem) {
        for (_, feed) in self.feeds.range_mut(Peer::Sibling(PortId::LOCAL)..) {
            feed.backlog.push(from, update.clone());
        }
    }

    /// Recomputes the realm's links. A neighbour with a new session is treated as disconnected and then connected.
    fn update_links(&mut self) {
        let direct = self.feeds.iter().filter_map(|(peer, feed)| match peer {
            Peer::Neighbor(realm) => Some((*realm, feed.peer_session()?)),
            Peer::Sibling(_) => None,
        });
        let state = ForwarderState { links: direct.collect(), serves: self.profile.serves.clone() };
        if state != self.own_state {
            let ForwarderState { links, serves } = state.clone();
            self.send_to_siblings(self.issuer.own(), &UpdateItem::Forwarder { links, serves });
            self.own_state = state;
        }
        let all = self.siblings.values().chain([&self.own_state]).flat_map(|state| state.links.iter().copied());
        let links: BTreeMap<_, _> = all.filter(|(realm, _)| self.issuer.terms.neighbors.contains_key(realm)).collect();
        let old = std::mem::replace(&mut self.links, links);
        for (&gone, _) in old.iter().filter(|(realm, session)| self.links.get(realm) != Some(session)) {
            self.vectors.disconnect(gone);
            self.neighbor_updates.retain(|(_, from, _), _| *from != gone);
            self.feeds.values_mut().for_each(|feed| feed.backlog.forget(gone));
        }
        for (&added, _) in self.links.iter().filter(|(realm, session)| old.get(realm) != Some(session)) {
            self.vectors.table.connect(added);
            self.map.resend_all(added);
        }
        self.must_issue |= !old.keys().eq(self.links.keys()) && !self.issuer.terms.style.has_vectors();
        self.revision += u64::from(old != self.links);
    }

    /// Runs the timers, and returns the updates to send.
    pub fn poll(&mut self, now: UnixTime) -> Vec<(Peer, Body)> {
        if now.distance(self.last_sweep) >= SWEEP_INTERVAL {
            self.last_sweep = now;
            // When one of the realm's own bindings expires, reissue, to prove the remaining ones without it.
            let had_identity = self.directory.identity(self.issuer.own()).is_some();
            self.directory.expire(now);
            self.must_issue |= had_identity && self.directory.identity(self.issuer.own()).is_none();
            let has_lost_certificates = self.map.expire(now);
            has_lost_certificates.then(|| self.forget_evicted_certificates());
            self.revision += u64::from(has_lost_certificates | self.vectors.expire(now));
            self.forget_evicted_news();
        }
        if now.distance(self.last_issue) >= if self.must_issue { MIN_ISSUE_INTERVAL } else { LIFETIME / 3 } {
            self.issue(now);
        }
        let (own, direct): (_, Vec<_>) = (self.issuer.own(), self.own_state.links.iter().map(|it| it.0).collect());
        let certificates = self.map.poll_flooding(&direct, &self.issuer.terms, &self.directory).into_iter();
        let routes = self.vectors.poll_updates(&self.issuer, &direct);
        for (to, update) in
            certificates.map(|(to, certificate)| (to, UpdateItem::Certificate { certificate })).chain(routes)
        {
            self.feeds.entry(Peer::Neighbor(to)).and_modify(|feed| feed.backlog.push(own, update));
        }
        self.feeds.iter_mut().filter_map(|(peer, feed)| Some((*peer, feed.poll(now)?))).collect()
    }

    /// Siblings are told of the routes that have expired or been evicted, so that their backlogs let go of those too.
    fn forget_evicted_news(&mut self) {
        let mut lost_routes = Vec::new();
        self.neighbor_updates.retain(|&(_, from, realm), update| match update {
            UpdateItem::Certificate { .. } => self.map.get(realm).is_some(),
            UpdateItem::Route { .. } if !self.vectors.has(from, realm) => {
                lost_routes.push((from, UpdateItem::Route { destination: realm, advert: None }));
                false
            }
            _ => true,
        });
        lost_routes.iter().for_each(|(from, withdrawal)| self.send_to_siblings(*from, withdrawal));
    }

    fn issue(&mut self, now: UnixTime) {
        let (own, profile) = (self.issuer.own(), self.profile());
        // The issue time must be later than the previous one, even if the clock has gone back.
        let issued = self.map.get(own).map_or(now, |known| now.max(UnixTime(known.validity.issued.0 + 1)));
        let validity = Validity { issued, expiry: Expiry((now + LIFETIME).seconds()) };
        let last_issue = std::mem::replace(&mut self.last_issue, now);
        (self.must_issue, self.revision) = (false, self.revision + 1);
        self.directory.learn(own, &profile, validity, now);
        self.explain_route_policy();
        if self.issuer.terms.style.has_vectors() {
            let origin = Arc::new(self.issuer.signer.sign(Origin { validity, profile }));
            return self.vectors.table.originate(Arc::new(Advert { origin, steps: Vec::new() }));
        }
        let body = self.issuer.certificate(&self.neighbors_to_list(), profile, validity);
        // A neighbour among the others comes and goes without a flood to all the rest.
        let is_same = |known: &Cert| Certificate { validity: known.validity, ..body.clone() } == ***known;
        if body.has_others() && now.distance(last_issue) < LIFETIME / 3 && self.map.get(own).is_some_and(is_same) {
            self.last_issue = last_issue;
            return;
        }
        let certificate = Arc::new(self.issuer.signer.sign(body));
        self.handle_update(Peer::Neighbor(own), own, UpdateItem::Certificate { certificate }, now)
            .unwrap_or_else(|rejection| self.directory.rejections.add(rejection));
    }

    fn explain_route_policy(&mut self) {
        let (routes, style) = (&self.issuer.terms.policy.routes, self.issuer.terms.style);
        if !style.has_vectors() && !routes.is_empty() {
            let style = style.name();
            self.directory
                .rejections
                .explain(format!("[[prefer]] and [[lie]] do nothing under {style}, which has no path vectors"));
        } else if !routes.lies.is_empty() {
            self.directory.rejections.explain("this realm announces false routes, by its policy's [[lie]]".into());
        }
    }

    /// If a certificate cannot list them all, those that cannot go in as its others come first.
    fn neighbors_to_list(&self) -> Vec<RealmId> {
        let (mut neighbors, terms): (Vec<_>, _) = (self.links.keys().copied().collect(), &self.issuer.terms);
        if neighbors.len() > MAX_LINKS {
            neighbors.sort_by_cached_key(|realm| {
                let (relationship, is_hub) =
                    (terms.neighbors[realm], self.map.get(*realm).is_some_and(|it| it.has_others()));
                [relationship != Relationship::Provider, !is_hub, !terms.singles_out(*realm)]
            });
        }
        neighbors
    }

    /// The paths that this realm can work out by itself, the best first.
    pub fn plans(&self, destination: RealmId, constraints: &PathConstraints) -> Vec<PathPlan> {
        match self.issuer.terms.style.has_vectors() {
            true => self.vectors.plans(&self.issuer.terms, destination, constraints),
            false => self.search(destination, &[], constraints).plans(),
        }
    }

    /// A path for control messages, through the map and the verified certificates in `others`.
    pub fn control_path(
        &self,
        destination: RealmId,
        others: &[Cert],
        constraints: &PathConstraints,
    ) -> Option<Vec<RealmId>> {
        if destination == self.issuer.own() {
            return Some(vec![destination]);
        }
        let constraints =
            &PathConstraints { avoid_links: constraints.avoid_links.clone(), ..PathConstraints::default() };
        self.search(destination, others, constraints).control_path()
    }

    fn search<'a>(&'a self, destination: RealmId, others: &'a [Cert], constraints: &'a PathConstraints) -> Search<'a> {
        Search { map: &self.map, others, source: self.issuer.own(), destination, constraints, max_labels: MAX_LABELS }
    }
}
