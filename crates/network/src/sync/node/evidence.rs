//! Lets another site fetch this one's audit records of the paths that end there.

use std::time::Duration;

use waybill_wire::time::{Moment, UnixTime};

use super::Node;
use crate::records::log::{Head, Log};
use crate::records::rejection::Rejection;
use crate::sync::message::{Message, Nonce};
use crate::sync::session::{Evidence, Session};

/// The sessions that hold items. Only one at a time is being read.
const MAX_AT_ONCE: usize = 4;
/// Each request has a block written, and the archive read.
const INTERVAL: Duration = Duration::from_millis(500);

pub struct GatherRequest {
    pub session: Nonce,
    /// The number of the site that asks.
    pub receiver: u32,
    pub span: [UnixTime; 2],
}

impl Node {
    /// The caller repeats its request until it has an answer.
    pub(super) fn handle_gather(&mut self, session: &mut Session, span: [UnixTime; 2], now: Moment) {
        let reply = match (&session.evidence, self.records.site_with(session.channel.peer)) {
            (Some(Evidence::Ready(log)), _) => Message::Gathered { evidence: Head { epoch: 0, len: log.end() } },
            (Some(Evidence::Refused(reason)), _) => Message::Refused { reason: *reason },
            (None, Some(site))
                if self.gathering.1.is_none_or(|last| now.steady >= last + INTERVAL)
                    && !self.sessions.values().any(|it| matches!(it.evidence, Some(Evidence::BeingRead)))
                    && self.sessions.values().filter(|it| it.evidence.is_some()).count() < MAX_AT_ONCE =>
            {
                let (nonce, receiver) = (session.channel.ticket.nonce, self.records.member(site).number);
                self.gathering = (Some(GatherRequest { session: nonce, receiver, span }), Some(now.steady));
                return session.evidence = Some(Evidence::BeingRead);
            }
            _ => return,
        };
        self.outbox.push(session.channel.seal(&reply));
    }

    pub fn take_gather_request(&mut self) -> Option<GatherRequest> {
        self.gathering.0.take()
    }

    pub fn set_evidence(&mut self, session: Nonce, items: Result<Vec<u8>, Rejection>) {
        let evidence = items.map_or_else(Evidence::Refused, |items| Evidence::Ready(Log::starting_with(items.into())));
        self.sessions
            .get_mut(&session)
            .into_iter()
            .zip([evidence])
            .for_each(|(session, it)| session.evidence = Some(it));
    }
}
