//! One session with a peer: each end tells the other what it has, until that is acknowledged, and fetches what it lacks.

use std::net::SocketAddr;
use std::time::Duration;

use waybill_wire::backoff::Backoff;

use super::channel::Channel;
use super::download::Download;
use super::message::{LogKind, Message, Summary, Transmit};
use crate::records::log::Log;
use crate::records::rejection::Rejection;

/// How often a caller shows that it is there. This also keeps its NAT's mapping open.
const HEARTBEAT: Duration = Duration::from_secs(4);
const RETRY: Backoff = Backoff::gentle(Duration::from_millis(150), Duration::from_millis(500));
/// A session ends when a summary has gone unacknowledged for this long.
const ACK_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than a cookie lasts, so that no recorded frame opens a session that has timed out.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);

struct Unacknowledged {
    since: Duration,
    retry_at: Duration,
    retry: Backoff,
}

/// The audit records that a peer has asked for.
pub enum Evidence {
    BeingRead,
    Ready(Log),
    Refused(Rejection),
}

pub struct Session {
    pub channel: Channel,
    /// The endpoint that this site has called. `None` if the peer called.
    pub endpoint: Option<String>,
    pub opened: Duration,
    pub last_heard: Duration,
    /// The peer's latest, with its number.
    pub summary: Option<(u64, Summary)>,
    /// From its last acknowledgement: where it sees this site, and whether as a member.
    pub view: Option<(SocketAddr, bool)>,
    pub records: Download,
    pub reports: Download,
    /// Since when the peer's manifest is being fetched.
    pub manifest_since: Option<Duration>,
    pub evidence: Option<Evidence>,
    sent: Option<Summary>,
    number: u64,
    unacknowledged: Option<Unacknowledged>,
    heartbeat_at: Duration,
}

impl Session {
    pub fn new(channel: Channel, endpoint: Option<String>, now: Duration) -> Self {
        Self {
            channel,
            endpoint,
            opened: now,
            last_heard: now,
            summary: None,
            view: None,
            records: Download::new(LogKind::Records),
            reports: Download::new(LogKind::Reports),
            manifest_since: None,
            evidence: None,
            sent: None,
            number: 0,
            unacknowledged: None,
            heartbeat_at: now,
        }
    }

    pub fn handle_summary(&mut self, number: u64, summary: Summary) {
        if self.summary.is_none_or(|(known, _)| known < number) {
            self.summary = Some((number, summary));
        }
    }

    pub fn handle_ack(&mut self, number: u64, view: (SocketAddr, bool), now: Duration) {
        if number == self.number {
            (self.unacknowledged, self.view) = (None, Some(view));
        }
        self.unacknowledged.iter_mut().for_each(|it| it.since = now);
    }

    /// Sends a summary at the next poll, to find out whether the way to the peer still works.
    pub fn check_now(&mut self) {
        self.sent = None;
    }

    pub fn has_timed_out(&self, now: Duration) -> bool {
        self.unacknowledged.as_ref().is_some_and(|it| now >= it.since + ACK_TIMEOUT)
            || now >= self.last_heard + SILENCE_TIMEOUT
    }

    /// A joiner sends no summary, and gets none.
    pub fn poll_summary(&mut self, summary: Summary, now: Duration) -> Option<Transmit> {
        let is_caller = self.endpoint.is_some();
        let is_new = self.sent != Some(summary) || is_caller && now >= self.heartbeat_at;
        if !is_caller && self.summary.is_none()
            || !is_new && self.unacknowledged.as_ref().is_none_or(|it| now < it.retry_at)
        {
            return None;
        }
        (self.sent, self.heartbeat_at) = (Some(summary), now + HEARTBEAT);
        self.number += u64::from(is_new);
        let waiting = self.unacknowledged.get_or_insert(Unacknowledged { since: now, retry_at: now, retry: RETRY });
        waiting.retry_at = now + waiting.retry.take();
        Some(self.channel.seal(&Message::Summary { number: self.number, summary }))
    }

    /// When it must next be polled.
    pub fn deadline(&self) -> Duration {
        let timers = [
            self.endpoint.as_ref().map(|_| self.heartbeat_at),
            self.unacknowledged.as_ref().map(|it| it.retry_at),
            self.records.deadline(),
            self.reports.deadline(),
        ];
        timers.into_iter().flatten().fold(self.last_heard + SILENCE_TIMEOUT, Duration::min)
    }
}
