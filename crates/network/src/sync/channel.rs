//! Seals one session's messages, under a key from the two realms' own keys and the session's ticket.

use waybill_crypto::Key;
use waybill_crypto::realm::RealmSecret;
use waybill_icing::control::datagram;
use waybill_linux::udp::PeerAddress;
use waybill_wire::codec::Codec;
use waybill_wire::path::RealmId;
use waybill_wire::replay::ReplayWindow;
use waybill_wire::time::UnixTime;
use zeroize::Zeroizing;

use super::message::{Destination, Frame, Message, Ticket, Transmit};
use crate::records::rejection::Rejection;

pub struct Channel {
    pub ticket: Ticket,
    pub peer: RealmId,
    pub address: PeerAddress,
    own: RealmId,
    key: Key,
    /// It starts at the time, so that a session which is opened again with its old ticket repeats none.
    counter: u64,
    window: ReplayWindow,
}

impl Channel {
    /// This costs an ECDH.
    pub fn new(
        secret: &RealmSecret,
        (peer, address): (RealmId, PeerAddress),
        ticket: Ticket,
        now: UnixTime,
    ) -> Result<Self, Rejection> {
        let shared = secret.provenance_key(peer).ok().filter(|_| peer != secret.id()).ok_or(Rejection::Forged)?;
        let mut hasher = Zeroizing::new(blake3::Hasher::new_derive_key("waybill 1 network session"));
        let key =
            Key::new(hasher.update(shared.expose()).update(&ticket.to_bytes()).finalize().as_bytes().as_chunks().0[0]);
        Ok(Self { ticket, peer, address, own: secret.id(), key, counter: now.0, window: ReplayWindow::default() })
    }

    pub fn seal(&mut self, message: &Message) -> Transmit {
        self.counter += 1;
        let bytes = datagram::seal(&self.key, self.own, u128::from(self.counter).to_be_bytes(), &message.to_bytes());
        let bytes = Frame::Sealed { ticket: self.ticket, from: self.own, bytes }.emit();
        Transmit { to: Destination::Address(self.address), bytes }
    }

    pub fn open(&mut self, sealed: &[u8]) -> Result<Message, Rejection> {
        let plain = datagram::open(&self.key, self.peer, sealed).map_err(|_| Rejection::Forged)?;
        let salt = sealed[1..].first_chunk().ok_or(Rejection::Malformed)?;
        self.window.accept(u128::from_be_bytes(*salt) as u64).map_err(|_| Rejection::Replayed)?;
        Ok(Message::from_bytes(&plain)?)
    }
}
