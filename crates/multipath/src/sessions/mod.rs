//! The multipath sessions that a realm takes part in, including its own. Each computes one split.

mod channel;
#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use waybill_icing::consent_policy::PathletOffer;
use waybill_icing::control::certificate::CLOCK_SLACK;
use waybill_icing::control::envelope::{Signable, Signed};
use waybill_icing::control::rejection::Rejection;
use waybill_icing::control::server::MAX_CONSTRAINTS;
use waybill_icing::control::speaker::Speaker;
use waybill_icing::terms::CrossingConsent;
use waybill_wire::codec::record;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use self::channel::{Batch, Channel};
use crate::distributed::{Coordinator, End, Item, LocalView, Node, Progress, Role, Solution};
use crate::{MultipathError, Throughput};

/// A neighbour that does not answer the first message in this time is left out.
const FIRST_TIMEOUT: Duration = Duration::from_millis(800);
/// A session in which nothing has happened for this long is over.
const TIMEOUT: Duration = Duration::from_secs(4);
const LIFETIME: Duration = Duration::from_secs(120);
/// The limit on active sessions that came from one neighbour, and on this realm's own.
const MAX_PER_NEIGHBOR: usize = 16;
const MAX_PER_SOURCE: usize = 4;
const MAX_BACKLOG: usize = 4096;

record! {
    /// The request that opens a session. The session's source signs it.
    pub struct SessionRequest {
        pub made: UnixTime,
        pub destination: RealmId,
        pub avoid: Vec<RealmId>,
        /// Links to avoid in both directions.
        pub avoid_links: Vec<(RealmId, RealmId)>,
    }

    pub struct MultipathMessage {
        pub session: SessionId,
        /// Included until the neighbour has acknowledged an item.
        pub call: Option<Arc<Signed<SessionRequest>>>,
        pub batch: Batch,
    }
}

impl MultipathMessage {
    /// Changes what it says of the link, for the forwarder that has the link and passes the message on. An invalid
    /// account is left for the receiver to reject.
    #[must_use]
    pub fn with_end(mut self, change: impl Fn(End) -> End) -> Self {
        for item in &mut self.batch.items {
            match item {
                Item::Hello { end, .. } if end.is_valid() => *end = change(*end),
                _ => {}
            }
        }
        self
    }
}

impl Signable for SessionRequest {
    const CONTEXT: &str = "waybill 1 split";
}

/// The source, and when it made its call.
pub type SessionId = (RealmId, UnixTime);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Blocked(MultipathError),
    /// Some realm stopped answering, or sent an invalid item.
    Broken,
    TooLarge,
    Busy,
}

struct Session {
    call: Arc<Signed<SessionRequest>>,
    /// The neighbour that it first came from.
    upstream: RealmId,
    node: Node,
    coordinator: Option<Coordinator>,
    channels: BTreeMap<RealmId, Channel>,
    opened: UnixTime,
    last_received: UnixTime,
    /// A session that is over only acknowledges retransmissions, until it times out.
    is_over: bool,
}

#[derive(Default)]
pub struct MultipathAgent {
    sessions: BTreeMap<SessionId, Session>,
    last_call: UnixTime,
    /// The results of this realm's own sessions.
    pub outcomes: Vec<(SessionId, Result<Solution, Failure>)>,
}

impl MultipathAgent {
    pub fn count(&self) -> usize {
        self.sessions.values().filter(|session| session.is_active()).count()
    }

    pub fn has_session(&self, id: SessionId) -> bool {
        self.sessions.contains_key(&id)
    }

    fn has_room(&self, upstream: RealmId, source: RealmId) -> bool {
        let from_upstream = || self.sessions.iter().filter(|(_, session)| session.upstream == upstream);
        let active = || from_upstream().filter(|(_, session)| session.is_active());
        from_upstream().count() < 8 * MAX_PER_NEIGHBOR
            && active().count() < MAX_PER_NEIGHBOR
            && active().filter(|((other, _), _)| *other == source).count() < MAX_PER_SOURCE
    }

    /// Starts a session of this realm's own. `links` are those that work.
    pub fn call(
        &mut self,
        speaker: &Speaker,
        links: BTreeMap<RealmId, End>,
        call: SessionRequest,
        throughput: Throughput,
        max_rounds: usize,
    ) -> SessionId {
        self.last_call = call.made.max(UnixTime(self.last_call.0 + 1));
        let (own, now) = (speaker.issuer.own(), call.made);
        let id = (own, self.last_call);
        if self.has_room(own, own) {
            let coordinator = Some(Coordinator::new([own, call.destination], throughput, max_rounds));
            let call = Arc::new(speaker.issuer.signer.sign(SessionRequest { made: id.1, ..call }));
            let mut session = Session { coordinator, ..Session::new(speaker, links, call, own, now) };
            session.node.begin(Coordinator::FIRST_WAVE);
            self.sessions.insert(id, session);
        } else {
            self.outcomes.push((id, Err(Failure::Busy)));
        }
        id
    }

    /// `links` is used only if the message has a call and opens a session.
    pub fn handle_message(
        &mut self,
        speaker: &mut Speaker,
        links: BTreeMap<RealmId, End>,
        from: RealmId,
        MultipathMessage { session: id, call, batch }: MultipathMessage,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        if !self.sessions.contains_key(&id) {
            // Not an error: the session may have ended here already.
            let Some(call) = call.filter(|_| id.0 != speaker.issuer.own()) else { return Ok(()) };
            if id != (call.signer(), call.made) {
                return Err(Rejection::Forged);
            } else if now.distance(call.made) > CLOCK_SLACK {
                return Err(Rejection::Stale);
            } else if call.avoid.len().max(call.avoid_links.len()) > MAX_CONSTRAINTS {
                return Err(Rejection::Oversized);
            } else if !self.has_room(from, id.0) {
                return Err(Rejection::Full);
            }
            speaker.directory.verifier.check(&call)?;
            self.sessions.insert(id, Session::new(speaker, links, call, from, now));
        }
        let Some(session) = self.sessions.get_mut(&id).filter(|it| it.channels.contains_key(&from)) else {
            return Ok(());
        };
        let items = session.channels.entry(from).or_default().handle_batch(batch, now);
        if items.is_empty() || session.is_over {
            return Ok(());
        }
        session.last_received = now;
        let outcome = session.node.handle_message(from, items);
        if outcome.is_err() {
            self.outcomes.extend(session.end(Err(Failure::Broken)).map(|outcome| (id, outcome)));
        }
        Ok(outcome?)
    }

    /// Advances every session, and returns the messages to send.
    pub fn poll(&mut self, now: UnixTime) -> Vec<(RealmId, MultipathMessage)> {
        let mut messages = Vec::new();
        self.sessions.retain(|id, session| {
            self.outcomes.extend(session.advance(now).map(|outcome| (*id, outcome)));
            for (to, channel) in &mut session.channels {
                let call = channel.is_new().then(|| Arc::clone(&session.call));
                messages.extend(channel.poll(now).map(|batch| (*to, MultipathMessage { session: *id, call, batch })));
            }
            !session.is_over || now.distance(session.last_received) < TIMEOUT
        });
        messages
    }
}

impl Session {
    fn new(
        speaker: &Speaker,
        mut links: BTreeMap<RealmId, End>,
        call: Arc<Signed<SessionRequest>>,
        upstream: RealmId,
        now: UnixTime,
    ) -> Self {
        let (own, terms) = (speaker.issuer.own(), Arc::clone(&speaker.issuer.terms));
        let is_avoided = |other: &RealmId| {
            call.avoid.contains(other)
                || call.avoid_links.iter().any(|link| [(own, *other), (*other, own)].contains(link))
        };
        links.retain(|other, _| !is_avoided(other));
        let role = match own {
            _ if own == call.signer() => Role::Source,
            _ if own == call.destination => Role::Destination,
            _ => Role::Transit,
        };
        let (source, onward) = (call.signer(), [call.destination]);
        let allows = move |from, to| {
            let onward = if to == own { &[][..] } else { &onward };
            // A flow cannot be held to a pathlet's later hops. The request for consent to each path checks those.
            let starts_pathlet = |offer: &PathletOffer| {
                let passes_destination = offer.hops.iter().rev().skip(1).any(|hop| onward.contains(hop));
                from != own
                    && offer.from.has(terms.party(from))
                    && offer.hops.first() == Some(&to)
                    && !passes_destination
            };
            !terms.revoked.realms.contains(&source)
                && (terms.crossing_consent(from, to, onward) != CrossingConsent::Never
                    || terms.pathlets().any(|(_, offer)| starts_pathlet(offer)))
        };
        let channels = links.keys().map(|other| (*other, Channel::default())).collect();
        let view = LocalView { own, vnode: speaker.issuer.granted_vnode(), role, links, allows: Box::new(allows) };
        let node = Node::new(view);
        Self { call, upstream, node, coordinator: None, channels, opened: now, last_received: now, is_over: false }
    }

    const fn is_active(&self) -> bool {
        !self.is_over && self.node.has_joined()
    }

    /// Ends the session. Returns the outcome if this realm is its source.
    fn end(&mut self, outcome: Result<Solution, Failure>) -> Option<Result<Solution, Failure>> {
        self.is_over = true;
        self.coordinator.take().map(|_| outcome)
    }

    fn advance(&mut self, now: UnixTime) -> Option<Result<Solution, Failure>> {
        if self.is_over {
            return None;
        }
        if self.node.is_exploring() {
            self.channels.retain(|neighbor, channel| {
                let is_lost = channel.is_new() && channel.silence(now) >= FIRST_TIMEOUT;
                is_lost.then(|| self.node.forget(*neighbor));
                !is_lost
            });
        }
        let outcome = self.run_coordinator();
        for (to, item) in self.node.outbox.drain(..) {
            self.channels.entry(to).and_modify(|channel| channel.push(item, now));
        }
        let is_stuck =
            now.distance(self.last_received) >= TIMEOUT || self.channels.values().any(|it| it.backlog() > MAX_BACKLOG);
        match outcome {
            Some(outcome) => self.end(outcome),
            None if now.distance(self.opened) >= LIFETIME => self.end(Err(Failure::TooLarge)),
            None if is_stuck || self.node.has_finished() => self.end(Err(Failure::Broken)),
            None => None,
        }
    }

    fn run_coordinator(&mut self) -> Option<Result<Solution, Failure>> {
        let coordinator = self.coordinator.as_mut()?;
        loop {
            match coordinator.step(self.node.outcome()?) {
                Progress::Next(wave) => self.node.begin(wave),
                Progress::Solved(solution) => return Some(Ok(solution)),
                Progress::Blocked(error) => return Some(Err(Failure::Blocked(error))),
                Progress::Unusable => return Some(Err(Failure::TooLarge)),
            }
        }
    }
}
