//! Sends routing updates reliably to one peer over a lossy link.

use std::time::Duration;

use waybill_wire::backoff::Backoff;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use super::backlog::Backlog;
use super::message::{Body, UpdateItem};

/// The size to which an update is filled, in bytes.
const UPDATE_LEN: usize = 8 << 10;
const TIMEOUT: Backoff = Backoff::gentle(Duration::from_millis(200), Duration::from_secs(3));
/// The longest that a message is assumed to be in flight.
const MAX_MESSAGE_DELAY: Duration = Duration::from_secs(10);

pub struct Feed {
    /// This end's session ID: the time at which it last discarded all state from the peer.
    session: u64,
    peer_session: Option<u64>,
    /// When the peer's current session was first seen.
    peer_session_since: UnixTime,
    pub backlog: Backlog,
    /// The update that has yet to be acknowledged.
    unacknowledged: Option<Vec<(RealmId, UpdateItem)>>,
    number: u64,
    peer_number: u64,
    last_sent: Option<UnixTime>,
    backoff: Backoff,
}

#[derive(Debug, PartialEq, Eq)]
pub enum SessionState {
    Known,
    /// The peer has started a new session: it has lost our updates, and its earlier ones are void.
    Fresh,
    /// The message is from a session that has ended.
    Outdated,
}

impl Feed {
    /// The first update is empty, and only opens the session.
    pub fn new(now: UnixTime) -> Self {
        Self {
            session: now.0,
            peer_session: None,
            peer_session_since: now,
            backlog: Backlog::default(),
            unacknowledged: Some(Vec::new()),
            number: now.0,
            peer_number: 0,
            last_sent: None,
            backoff: TIMEOUT,
        }
    }

    pub const fn peer_session(&self) -> Option<u64> {
        self.peer_session
    }

    pub fn is_idle(&self) -> bool {
        self.backlog.count() == 0 && self.unacknowledged.is_none()
    }

    /// Compares a message's session ID with the peer's known one, and adopts it if it is new.
    pub fn handle_session(&mut self, session: u64, now: UnixTime) -> SessionState {
        match self.peer_session {
            Some(known) if session == known => SessionState::Known,
            // An older session ID is a delayed message. If it persists, the peer's clock has been set back.
            Some(known) if session < known && now.distance(self.peer_session_since) < MAX_MESSAGE_DELAY => {
                SessionState::Outdated
            }
            _ => {
                (self.peer_session, self.peer_number, self.peer_session_since) = (Some(session), 0, now);
                (self.last_sent, self.backoff) = (None, TIMEOUT);
                self.backlog.restart(self.unacknowledged.as_deref().unwrap_or_default());
                SessionState::Fresh
            }
        }
    }

    /// Returns whether an update is new, and its acknowledgement.
    pub fn handle_update(&mut self, number: u64) -> (bool, Body) {
        let is_new = number > self.peer_number;
        self.peer_number = self.peer_number.max(number);
        (is_new, Body::Ack { session: self.session, number })
    }

    pub fn handle_ack(&mut self, number: u64) {
        if number == self.number {
            (self.unacknowledged, self.last_sent, self.backoff) = (None, None, TIMEOUT);
        }
    }

    /// The update to send now, if any.
    pub fn poll(&mut self, now: UnixTime) -> Option<Body> {
        if self.unacknowledged.is_none() && self.backlog.count() > 0 {
            (self.unacknowledged, self.number) = (Some(self.backlog.take(UPDATE_LEN)), self.number + 1);
        }
        let update = self.unacknowledged.as_ref()?;
        match self.last_sent {
            Some(sent) if now.distance(sent) < self.backoff.pause() => return None,
            Some(_) => self.backoff.grow(),
            None => {}
        }
        self.last_sent = Some(now);
        Some(Body::Update { session: self.session, number: self.number, update: update.clone() })
    }
}
