//! What a node does as time passes, or after its records have changed.

use std::time::Duration;

use waybill_icing::control::envelope::Signer;
use waybill_wire::time::Moment;

use super::{Node, draw};
use crate::records::log::Head;
use crate::sync::caller::UPSTREAMS;
use crate::sync::message::{Destination, Frame, Summary, Transmit};
use crate::sync::session::Session;

/// How long a session lasts in which either end does not count the other as a member.
const STRANGER_LIFETIME: Duration = Duration::from_secs(30);
/// A manifest is fetched from one peer, and from one more each time that has taken this long.
const MANIFEST_PATIENCE: Duration = Duration::from_millis(700);
/// The manifests that are being fetched at once: from strangers, and from members.
const MAX_MANIFESTS: [usize; 2] = [2, 4];

impl Node {
    /// Gives the time at which it must next be called, unless something arrives sooner.
    pub fn poll(&mut self, now: Moment) -> Duration {
        self.switch_key(now.steady);
        self.end_sessions(now.steady);
        self.call(now.steady);
        let waits_until = self.fetch(now.steady);
        self.send_summaries(now.steady);
        let timers = [waits_until, self.caller.deadline(), self.next_secret.as_ref().map(|(_, time)| *time)];
        let sessions = self.sessions.values().map(|session| session.deadline());
        timers.into_iter().flatten().chain(sessions).fold(now.steady + STRANGER_LIFETIME, Duration::min)
    }

    fn switch_key(&mut self, now: Duration) {
        let Some((secret, _)) = self.next_secret.take_if(|(_, time)| now >= *time) else { return };
        (self.signer, self.secret, self.state) = (Signer::new(&secret), secret, None);
        for (nonce, session) in std::mem::take(&mut self.sessions) {
            let to = Destination::Address(session.channel.address);
            self.outbox.push(Transmit { to, bytes: Frame::Reset { nonce }.emit() });
        }
        self.caller.hurry();
    }

    /// The ranks of the sessions that this site has opened and that work, in order.
    fn working_ranks(&self) -> Vec<usize> {
        let working = self.member_sessions().filter(|(_, it)| it.view.is_some_and(|(_, is_member)| is_member));
        let mut ranks: Vec<_> = working.filter_map(|(_, it)| self.caller.rank(it.endpoint.as_ref()?)).collect();
        ranks.sort_unstable();
        ranks
    }

    fn end_sessions(&mut self, now: Duration) {
        if std::mem::replace(&mut self.caller_digest, self.records.digest) != self.records.digest {
            self.caller.set_records(&self.records, self.own_site());
        }
        let worst = self.working_ranks().get(UPSTREAMS - 1).copied().unwrap_or(usize::MAX);
        let Self { sessions, records, caller, outbox, .. } = self;
        sessions.retain(|nonce, session| {
            let is_mutual = records.site_with(session.channel.peer).is_some() && session.view.is_none_or(|it| it.1);
            let has_failed = session.has_timed_out(now) || !is_mutual && now >= session.opened + STRANGER_LIFETIME;
            let is_spare = session.endpoint.as_ref().is_some_and(|it| caller.rank(it).is_none_or(|rank| rank > worst));
            if has_failed && session.endpoint.is_some() {
                caller.hurry();
            } else if is_spare {
                let to = Destination::Address(session.channel.address);
                outbox.push(Transmit { to, bytes: Frame::Reset { nonce: *nonce }.emit() });
            }
            !has_failed && !is_spare
        });
    }

    fn call(&mut self, now: Duration) {
        let working = self.working_ranks();
        let is_open = |endpoint: &str| self.sessions.values().any(|it| it.endpoint.as_deref() == Some(endpoint));
        for (nonce, endpoint) in self.caller.poll(&working, is_open, || draw(&self.seed, &mut self.drawn), now) {
            self.outbox.push(Transmit {
                to: Destination::Endpoint(endpoint),
                bytes: Frame::call(self.records.id, nonce).emit(),
            });
        }
    }

    /// Gives the time until which some session waits for its turn to fetch a manifest.
    fn fetch(&mut self, now: Duration) -> Option<Duration> {
        let Self { sessions, records, outbox, .. } = self;
        let (mut counts, mut free_at, mut waits_until) = ([0; 2], [Duration::ZERO; 2], None);
        for (since, session) in sessions.values().filter_map(|session| Some((session.manifest_since?, session))) {
            let kind = usize::from(records.site_with(session.channel.peer).is_some());
            (counts[kind], free_at[kind]) = (counts[kind] + 1, free_at[kind].max(since + MANIFEST_PATIENCE));
        }
        for session in sessions.values_mut() {
            let Some((_, summary)) = session.summary else { continue };
            session.records.set_head(summary.records);
            // A peer that is behind will offer what is left of its changes once it has caught up.
            if summary.version < records.manifest.version || summary.digest == records.digest {
                session.records.skip_to(summary.records.len);
            } else if summary.version == records.manifest.version {
                session.records.skip_to(summary.manifest_len);
            }
            if session.records.offset() >= summary.manifest_len {
                session.manifest_since = None;
            } else if session.manifest_since.is_none() {
                let kind = usize::from(records.site_with(session.channel.peer).is_some());
                if counts[kind] >= MAX_MANIFESTS[kind] || now < free_at[kind] {
                    waits_until = Some(free_at[kind].max(now + MANIFEST_PATIENCE / 4));
                    continue;
                }
                (session.manifest_since, counts[kind], free_at[kind]) =
                    (Some(now), counts[kind] + 1, now + MANIFEST_PATIENCE);
            }
            // A report can be checked only once its site's key is known.
            let is_ready = session.records.is_complete() && records.site_with(session.channel.peer).is_some();
            session.reports.set_head(summary.reports);
            if !is_ready {
                session.reports.cancel_request();
            }
            let reports = is_ready.then(|| session.reports.poll(now)).flatten();
            let requests = session.records.poll(now).into_iter().chain(reports);
            outbox.extend(requests.map(|request| session.channel.seal(&request)));
        }
        waits_until
    }

    fn send_summaries(&mut self, now: Duration) {
        let wants = |session: &Session| session.summary.is_some_and(|(_, it)| it.wants_reports);
        let wants_reports =
            self.wants_reports || self.member_sessions().any(|(_, it)| it.endpoint.is_none() && wants(it));
        let own = Summary {
            version: self.records.manifest.version,
            digest: self.records.digest,
            manifest_len: self.records.log.parts()[0].len() as u32,
            records: self.records_head(),
            reports: Head::default(),
            wants_reports: false,
        };
        for session in self.sessions.values_mut() {
            let is_caller = session.endpoint.is_some();
            let gets_reports = (is_caller || wants(session)) && self.records.site_with(session.channel.peer).is_some();
            let reports = if gets_reports { self.reports.log(is_caller).0 } else { Head::default() };
            let summary = Summary { reports, wants_reports: is_caller && wants_reports, ..own };
            self.outbox.extend(session.poll_summary(summary, now));
        }
    }
}
