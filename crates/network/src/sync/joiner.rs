//! A new site's call to one endpoint: it shows its claim, and fetches the records.

use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::envelope::KeySigned;
use waybill_linux::udp::PeerAddress;
use waybill_wire::time::Moment;

use super::client::Client;
use super::message::{LogKind, Message, Nonce};
use crate::records::change::{Claim, Subject};
use crate::records::rejection::Rejection;
use crate::records::{MAX_CHANGE_LEN, MAX_MANIFEST_LEN, Records, Verifier};

pub enum JoinProgress {
    Waiting,
    Refused(Rejection),
    Joined(Box<Records>),
}

pub struct Joiner {
    pub client: Client,
    subject: Subject,
    records: Option<Records>,
    refusal: Option<Rejection>,
}

impl Joiner {
    /// The nonce must be random.
    pub fn new(secret: RealmSecret, claim: KeySigned<Claim>, endpoint: String, nonce: Nonce) -> Self {
        let (subject, request) = (claim.invitation.subject, Message::Join { claim: claim.into() });
        let client = Client::new(secret, (subject.network, endpoint), (request, LogKind::Records), nonce);
        Self { client, subject, records: None, refusal: None }
    }

    /// Only records that lead back to the token's network, and give this key the invited site, count as having joined.
    pub fn progress(&self) -> JoinProgress {
        let (subject, Client { secret, download, .. }) = (self.subject, &self.client);
        let has_joined = |it: &&Records| it.site_with(secret.id()).is_some_and(|site| it.subject(site) == subject);
        match (self.records.as_ref().filter(|it| download.is_complete() && has_joined(it)), self.refusal) {
            (Some(records), _) => JoinProgress::Joined(records.clone().into()),
            (_, Some(reason)) => JoinProgress::Refused(reason),
            _ => JoinProgress::Waiting,
        }
    }

    pub fn handle_datagram(&mut self, from: PeerAddress, datagram: &[u8], verifier: &mut Verifier, now: Moment) {
        if let Some(message) = self.client.handle_datagram(from, datagram, now) {
            self.refusal = self.handle_message(message, verifier).err().or(self.refusal);
        }
    }

    fn handle_message(&mut self, message: Message, verifier: &mut Verifier) -> Result<(), Rejection> {
        match message {
            Message::Admitted { records } => self.client.download.set_head(records),
            Message::Refused { reason } => return Err(reason),
            Message::Piece { epoch, offset, bytes, .. } => {
                for item in
                    self.client.download.handle_piece((epoch, offset), bytes, [MAX_MANIFEST_LEN, MAX_CHANGE_LEN])?
                {
                    match &mut self.records {
                        // After a new manifest the log starts again, with records that have come before.
                        Some(records) => _ = records.add(&item, verifier),
                        None => self.records = Some(Records::new(self.subject.network, &item, verifier)?),
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}
