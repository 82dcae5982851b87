//! What a node does with each frame that arrives.

use std::time::Duration;

use waybill_icing::control::envelope::KeySigned;
use waybill_linux::udp::PeerAddress;
use waybill_wire::bucket::Bucket;
use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;
use waybill_wire::time::Moment;

use super::Node;
use crate::records::change::{Admission, Change, Claim};
use crate::records::log::Head;
use crate::records::rejection::Rejection;
use crate::records::{MAX_CHANGE_LEN, MAX_MANIFEST_LEN, Verifier};
use crate::sync::channel::Channel;
use crate::sync::message::{Destination, Frame, LogKind, Message, Nonce, PIECE_LEN, Ticket, Transmit, WINDOW};
use crate::sync::reports::MAX_REPORT_LEN;
use crate::sync::session::{Evidence, Session};

/// A cookie is good in the period in which it is made, and in the next.
const COOKIE_PERIOD: Duration = Duration::from_secs(8);
/// New sessions from one IP address: in each second, and at once.
const SESSION_RATE: [u32; 2] = [20, 40];
const MAX_SESSIONS_OF_MEMBER: usize = 2;
const MAX_SESSIONS_OF_STRANGERS: usize = 256;

impl Node {
    pub fn handle_datagram(&mut self, from: PeerAddress, datagram: &[u8], verifier: &mut Verifier, now: Moment) {
        let outcome = Frame::parse(datagram).map_err(Rejection::from);
        outcome.and_then(|frame| self.handle_frame(from, frame, verifier, now)).unwrap_or_else(|it| self.count(it));
    }

    fn count(&mut self, rejection: Rejection) {
        *self.rejected.entry(rejection).or_default() += 1;
    }

    fn reply(&mut self, to: PeerAddress, frame: &Frame) {
        self.outbox.push(Transmit { to: Destination::Address(to), bytes: frame.emit() });
    }

    /// `age` is 0 for this period's cookie, and 1 for the one before.
    fn ticket(&self, nonce: Nonce, caller: PeerAddress, age: u64, now: Moment) -> Ticket {
        let period = (now.steady.as_secs() / COOKIE_PERIOD.as_secs()).wrapping_sub(age);
        let input = ((nonce, caller.address), (period, self.secret.id())).to_bytes();
        Ticket { nonce, cookie: blake3::keyed_hash(&self.seed, &input).as_bytes().as_chunks().0[0] }
    }

    fn handle_frame(
        &mut self,
        from: PeerAddress,
        frame: Frame,
        verifier: &mut Verifier,
        now: Moment,
    ) -> Result<(), Rejection> {
        match frame {
            Frame::Call { nonce, .. } if frame == Frame::call(self.records.id, nonce) => {
                self.reply(from, &Frame::Answer { ticket: self.ticket(nonce, from, 0, now), realm: self.secret.id() });
            }
            Frame::Call { .. } => return Err(Rejection::Forged),
            Frame::Answer { ticket, realm } => {
                if let Some(endpoint) = self.caller.handle_answer(ticket.nonce) {
                    // The kernel chooses the source, which may change as this host moves.
                    let channel = Channel::new(&self.secret, (realm, from.address.into()), ticket, now.time)?;
                    self.sessions.insert(ticket.nonce, Session::new(channel, Some(endpoint), now.steady));
                }
            }
            Frame::Reset { nonce } => {
                if self.sessions.remove(&nonce).is_some_and(|session| session.endpoint.is_some()) {
                    self.caller.hurry();
                }
            }
            Frame::Sealed { ticket, from: peer, bytes } => {
                let is_it = |it: &&mut Session| {
                    it.channel.ticket == ticket && (it.endpoint.is_some() || it.channel.address.address == from.address)
                };
                let is_fresh = (0..2).any(|age| self.ticket(ticket.nonce, from, age, now) == ticket);
                let message = match self.sessions.get_mut(&ticket.nonce).filter(is_it) {
                    Some(session) => session.channel.open(&bytes)?,
                    None if is_fresh => self.accept((peer, from), ticket, &bytes, now)?,
                    None => {
                        self.reply(from, &Frame::Reset { nonce: ticket.nonce });
                        return Ok(());
                    }
                };
                let Some(mut session) = self.sessions.remove(&ticket.nonce) else { return Ok(()) };
                session.last_heard = now.steady;
                let outcome = self.handle_message(&mut session, message, verifier, now);
                // A peer that sends what no honest site would loses its session, and so cannot go on at this site's cost.
                if !matches!(outcome, Err(Rejection::Malformed | Rejection::Forged)) {
                    self.sessions.insert(ticket.nonce, session);
                }
                return outcome;
            }
        }
        Ok(())
    }

    /// Opens a session with a caller, and gives its first message.
    fn accept(
        &mut self,
        caller: (RealmId, PeerAddress),
        ticket: Ticket,
        sealed: &[u8],
        now: Moment,
    ) -> Result<Message, Rejection> {
        let ((peer, from), [rate, burst]) = (caller, SESSION_RATE);
        // Anyone on the way can read a nonce, and must not take its session's place.
        if self.sessions.get(&ticket.nonce).is_some_and(|it| it.channel.peer != peer) {
            return Err(Rejection::Forged);
        } else if !self
            .budgets
            .get_or_insert_mut(from.address.ip(), || Bucket::for_events(rate, burst))
            .take_one(now.time)
        {
            return Err(Rejection::Full);
        }
        let mut channel = Channel::new(&self.secret, caller, ticket, now.time)?;
        let (message, is_member) = (channel.open(sealed)?, self.records.site_with(peer).is_some());
        let is_alike = |it: &Session| match is_member {
            true => it.channel.peer == peer,
            false => self.records.site_with(it.channel.peer).is_none(),
        };
        let alike = self.sessions.iter().filter(|(_, session)| session.endpoint.is_none() && is_alike(session));
        if alike.clone().count() >= if is_member { MAX_SESSIONS_OF_MEMBER } else { MAX_SESSIONS_OF_STRANGERS } {
            let oldest = alike.min_by_key(|(_, session)| session.opened).map(|(nonce, _)| *nonce);
            oldest.map(|nonce| self.sessions.remove(&nonce));
        }
        self.sessions.insert(ticket.nonce, Session::new(channel, None, now.steady));
        Ok(message)
    }

    pub(super) fn records_head(&self) -> Head {
        Head { epoch: self.epoch, len: self.records.log.end() }
    }

    fn handle_message(
        &mut self,
        session: &mut Session,
        message: Message,
        verifier: &mut Verifier,
        now: Moment,
    ) -> Result<(), Rejection> {
        let is_member = self.records.site_with(session.channel.peer).is_some();
        match message {
            Message::Summary { number, summary } => {
                session.handle_summary(number, summary);
                let seen_at = session.channel.address.address;
                self.outbox.push(session.channel.seal(&Message::Ack { number, seen_at, is_member }));
            }
            Message::Ack { number, seen_at, is_member } => session.handle_ack(number, (seen_at, is_member), now.steady),
            Message::Fetch { .. } | Message::Gather { .. } if !is_member => return Err(Rejection::Stranger),
            Message::Fetch { log: kind, epoch, offset } => {
                let (head, log) = match kind {
                    LogKind::Records => (self.records_head(), &self.records.log),
                    LogKind::Reports => self.reports.log(session.endpoint.is_some()),
                    LogKind::Evidence => match &session.evidence {
                        Some(Evidence::Ready(log)) => (Head { epoch: 0, len: log.end() }, log),
                        _ => return Ok(()),
                    },
                };
                let offsets = (offset..head.len).step_by(PIECE_LEN as usize).take(WINDOW as usize);
                for offset in offsets.filter(|_| epoch == head.epoch) {
                    let bytes = log.read(offset as usize, PIECE_LEN as usize);
                    self.outbox.push(session.channel.seal(&Message::Piece { log: kind, epoch, offset, bytes }));
                }
            }
            Message::Piece { log: LogKind::Records, epoch, offset, bytes } => {
                let max_first_len = session.manifest_since.map_or(0, |_| MAX_MANIFEST_LEN);
                for item in session.records.handle_piece((epoch, offset), bytes, [max_first_len, MAX_CHANGE_LEN])? {
                    match self.add_record(&item, verifier) {
                        Err(rejection @ (Rejection::Malformed | Rejection::Forged)) => return Err(rejection),
                        Err(Rejection::Unreadable) if is_member => self.is_too_old = true,
                        // Each change comes from every peer.
                        _ => {}
                    }
                }
            }
            Message::Piece { log: LogKind::Reports, epoch, offset, bytes } => {
                for item in session.reports.handle_piece((epoch, offset), bytes, [MAX_REPORT_LEN; 2])? {
                    match self.reports.add(&item, session.endpoint.is_none(), &self.records, verifier) {
                        Ok(()) | Err(Rejection::Outdated) => {}
                        Err(rejection) => return Err(rejection),
                    }
                }
            }
            Message::Join { .. } if !self.is_up_to_date(now) => {}
            Message::Join { claim } => {
                let outcome = if is_member { Ok(()) } else { self.admit(*claim, session.channel.peer, verifier, now) };
                let admitted = |()| Message::Admitted { records: self.records_head() };
                let reply = outcome.map_or_else(|reason| Message::Refused { reason }, admitted);
                self.outbox.push(session.channel.seal(&reply));
                return outcome;
            }
            Message::Gather { since, until } => self.handle_gather(session, [since, until], now),
            Message::Piece { log: LogKind::Evidence, .. }
            | Message::Gathered { .. }
            | Message::Admitted { .. }
            | Message::Refused { .. } => return Err(Rejection::Malformed),
        }
        Ok(())
    }

    fn admit(
        &mut self,
        claim: KeySigned<Claim>,
        caller: RealmId,
        verifier: &mut Verifier,
        now: Moment,
    ) -> Result<(), Rejection> {
        // The session has proved that the caller has this key.
        (claim.key == caller).then_some(()).ok_or(Rejection::Forged)?;
        let admission = self.signer.sign(Admission { claim, time: now.time }).into();
        self.add_record(&Change::Admission { admission }.to_bytes(), verifier)
    }
}
