//! A command's session with one endpoint: it repeats one request, and fetches the log that the answer names.

use std::time::Duration;

use waybill_crypto::realm::RealmSecret;
use waybill_linux::udp::PeerAddress;
use waybill_wire::time::Moment;

use super::channel::Channel;
use super::download::Download;
use super::message::{Destination, Frame, LogKind, Message, Nonce, Transmit};
use crate::records::authority::NetworkId;

const RETRY: Duration = Duration::from_millis(200);

pub struct Client {
    pub(super) secret: RealmSecret,
    pub(super) download: Download,
    pub endpoint: String,
    network: NetworkId,
    request: Message,
    nonce: Nonce,
    channel: Option<Channel>,
    retry_at: Duration,
}

impl Client {
    /// The nonce must be random.
    pub(super) fn new(
        secret: RealmSecret,
        (network, endpoint): (NetworkId, String),
        (request, log): (Message, LogKind),
        nonce: Nonce,
    ) -> Self {
        Self {
            secret,
            download: Download::new(log),
            endpoint,
            network,
            request,
            nonce,
            channel: None,
            retry_at: Duration::ZERO,
        }
    }

    /// How many bytes it has. `None` until something answers.
    pub fn fetched(&self) -> Option<u32> {
        self.channel.as_ref().map(|_| self.download.offset())
    }

    pub fn poll(&mut self, now: Moment) -> Vec<Transmit> {
        let is_due = now.steady >= self.retry_at;
        if is_due {
            self.retry_at = now.steady + RETRY;
        }
        let Some(channel) = &mut self.channel else {
            let (to, bytes) =
                (Destination::Endpoint(self.endpoint.clone()), Frame::call(self.network, self.nonce).emit());
            return is_due.then_some(Transmit { to, bytes }).into_iter().collect();
        };
        let request = is_due.then(|| self.request.clone());
        request.into_iter().chain(self.download.poll(now.steady)).map(|message| channel.seal(&message)).collect()
    }

    /// Lets the other end forget the session at once.
    pub fn close(&self) -> Option<Transmit> {
        let to = Destination::Address(self.channel.as_ref()?.address);
        Some(Transmit { to, bytes: Frame::Reset { nonce: self.nonce }.emit() })
    }

    pub(super) fn handle_datagram(&mut self, from: PeerAddress, datagram: &[u8], now: Moment) -> Option<Message> {
        match (Frame::parse(datagram).ok()?, &mut self.channel) {
            (Frame::Answer { ticket, realm }, None) if ticket.nonce == self.nonce => {
                self.channel = Channel::new(&self.secret, (realm, from), ticket, now.time).ok();
                self.retry_at = now.steady;
            }
            (Frame::Reset { nonce }, _) if nonce == self.nonce => self.channel = None,
            (Frame::Sealed { bytes, .. }, Some(channel)) => return channel.open(&bytes).ok(),
            _ => {}
        }
        None
    }
}
