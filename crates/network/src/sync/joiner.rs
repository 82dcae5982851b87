//! A new site's call to one endpoint: it shows its claim, and fetches the records.

use std::time::Duration;

use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::udp::PeerAddress;
use waybill_wire::time::Moment;

use super::channel::Channel;
use super::download::Download;
use super::message::{Destination, Frame, LogKind, Message, Nonce, Transmit};
use crate::records::change::Claim;
use crate::records::rejection::Rejection;
use crate::records::{MAX_CHANGE_LEN, MAX_MANIFEST_LEN, Records, Verifier};

const RETRY: Duration = Duration::from_millis(300);

pub enum JoinProgress {
    /// Nothing has answered.
    Calling,
    /// It has this many bytes of the records.
    Fetching(u32),
    Refused(Rejection),
    Joined(Box<Records>),
}

pub struct Joiner {
    secret: RealmSecret,
    claim: KeySigned<Claim>,
    endpoint: String,
    nonce: Nonce,
    channel: Option<Channel>,
    download: Download,
    records: Option<Records>,
    refusal: Option<Rejection>,
    retry_at: Duration,
}

impl Joiner {
    /// The nonce must be random.
    pub fn new(secret: RealmSecret, claim: KeySigned<Claim>, endpoint: String, nonce: Nonce) -> Self {
        let (download, retry_at) = (Download::new(LogKind::Records), Duration::ZERO);
        Self { secret, claim, endpoint, nonce, channel: None, download, records: None, refusal: None, retry_at }
    }

    /// Only records that lead back to the token's network, and give this key the invited site, count as having joined.
    pub fn progress(&self) -> JoinProgress {
        let subject = self.claim.invitation.subject;
        let has_joined = |it: &&Records| it.site_with(self.secret.id()).is_some_and(|site| it.subject(site) == subject);
        match (self.records.as_ref().filter(|it| self.download.is_complete() && has_joined(it)), self.refusal) {
            (Some(records), _) => JoinProgress::Joined(records.clone().into()),
            (_, Some(reason)) => JoinProgress::Refused(reason),
            _ if self.channel.is_some() => JoinProgress::Fetching(self.download.offset()),
            _ => JoinProgress::Calling,
        }
    }

    pub fn poll(&mut self, now: Moment) -> Vec<Transmit> {
        let is_due = now.steady >= self.retry_at;
        if is_due {
            self.retry_at = now.steady + RETRY;
        }
        let Some(channel) = &mut self.channel else {
            let bytes = Frame::call(self.claim.invitation.subject.network, self.nonce).emit();
            return is_due
                .then(|| Transmit { to: Destination::Endpoint(self.endpoint.clone()), bytes })
                .into_iter()
                .collect();
        };
        let join = is_due.then(|| Message::Join { claim: self.claim.clone().into() });
        join.into_iter().chain(self.download.poll(now.steady)).map(|message| channel.seal(&message)).collect()
    }

    pub fn handle_datagram(&mut self, from: PeerAddress, datagram: &[u8], verifier: &mut Verifier, now: Moment) {
        match (Frame::parse(datagram), &mut self.channel) {
            (Ok(Frame::Answer { ticket, realm }), None) if ticket.nonce == self.nonce => {
                self.channel = Channel::new(&self.secret, (realm, from), ticket, now.time).ok();
                self.retry_at = now.steady;
            }
            (Ok(Frame::Reset { nonce }), _) if nonce == self.nonce => self.channel = None,
            (Ok(Frame::Sealed { bytes, .. }), Some(channel)) => {
                if let Ok(message) = channel.open(&bytes) {
                    self.refusal = self.handle_message(message, verifier).err().or(self.refusal);
                }
            }
            _ => {}
        }
    }

    fn handle_message(&mut self, message: Message, verifier: &mut Verifier) -> Result<(), Rejection> {
        match message {
            Message::Admitted { records } => self.download.set_head(records),
            Message::Refused { reason } => return Err(reason),
            Message::Piece { epoch, offset, bytes, .. } => {
                for item in self.download.handle_piece((epoch, offset), bytes, [MAX_MANIFEST_LEN, MAX_CHANGE_LEN])? {
                    match &mut self.records {
                        // After a new manifest the log starts again, with records that have come before.
                        Some(records) => _ = records.add(&item, verifier),
                        None => {
                            self.records = Some(Records::new(self.claim.invitation.subject.network, &item, verifier)?)
                        }
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}
