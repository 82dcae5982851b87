//! Fetches another site's audit records of the paths that end at this one.

use waybill_crypto::realm::RealmSecret;
use waybill_linux::udp::PeerAddress;
use waybill_wire::time::{Moment, UnixTime};

use super::client::Client;
use super::message::{LogKind, Message, Nonce};
use crate::records::authority::NetworkId;
use crate::records::log::framed;
use crate::records::rejection::Rejection;

/// The most that one site gives another at once.
pub const MAX_EVIDENCE_LEN: usize = 64 << 20;

pub struct Gatherer {
    pub client: Client,
    /// `None` until the other site has answered the request.
    items: Option<Result<Vec<u8>, Rejection>>,
}

impl Gatherer {
    /// The nonce must be random.
    pub fn new(secret: RealmSecret, at: (NetworkId, String), [since, until]: [UnixTime; 2], nonce: Nonce) -> Self {
        Self {
            client: Client::new(secret, at, (Message::Gather { since, until }, LogKind::Evidence), nonce),
            items: None,
        }
    }

    pub fn handle_datagram(&mut self, from: PeerAddress, datagram: &[u8], now: Moment) {
        match (self.client.handle_datagram(from, datagram, now), &mut self.items) {
            (Some(Message::Gathered { evidence }), None) if evidence.len as usize <= MAX_EVIDENCE_LEN => {
                self.client.download.set_head(evidence);
                self.items = Some(Ok(Vec::new()));
            }
            (Some(Message::Refused { reason }), _) => self.items = Some(Err(reason)),
            (Some(Message::Piece { epoch, offset, bytes, .. }), Some(Ok(items))) => {
                match self.client.download.handle_piece((epoch, offset), bytes, [MAX_EVIDENCE_LEN; 2]) {
                    Ok(new) => new.iter().for_each(|item| items.extend(framed(item))),
                    Err(malformed) => self.items = Some(Err(malformed.into())),
                }
            }
            _ => {}
        }
    }

    /// Gives the items, each framed, once they have all come.
    pub fn take_outcome(&mut self) -> Option<Result<Vec<u8>, Rejection>> {
        self.items.take_if(|items| items.is_err() || self.client.download.is_complete())
    }
}
