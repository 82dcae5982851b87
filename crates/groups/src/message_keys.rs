//! Authenticates the control messages between hosts with a MAC under a shared secret, and has the keys of guests' packets.

use std::net::IpAddr;
use std::time::Duration;

use subtle::ConstantTimeEq;
use waybill_wire::codec::Codec;
use waybill_wire::flow::Datagram;
use waybill_wire::ip;
use waybill_wire::police::{Message, PROTOCOL, TAG_LEN};
use waybill_wire::time::UnixTime;
use zeroize::Zeroizing;

/// How far a message's timestamp may be from its receiver's clock.
pub const FRESHNESS: Duration = Duration::from_secs(30);
/// DSCP CS6, network control (RFC 4594).
const TRAFFIC_CLASS: u8 = 0xc0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Forged,
    Stale,
}

/// The first key authenticates outgoing messages. Incoming ones may use any of the keys.
#[derive(Clone)]
pub struct MessageKeys {
    messages: Vec<Zeroizing<[u8; 32]>>,
    packets: Vec<Zeroizing<[u8; 32]>>,
}

fn tag(key: &[u8; 32], addresses: (IpAddr, IpAddr), body: &[u8]) -> [u8; TAG_LEN] {
    let mut tag = [0; TAG_LEN];
    Zeroizing::new(blake3::Hasher::new_keyed(key))
        .update(&addresses.to_bytes())
        .update(body)
        .finalize_xof()
        .fill(&mut tag);
    tag
}

impl MessageKeys {
    pub fn new(secret: &[u8; 32], second: Option<&[u8; 32]>) -> Self {
        let derive = |context| {
            [secret]
                .into_iter()
                .chain(second)
                .map(|secret| Zeroizing::new(blake3::derive_key(context, secret)))
                .collect()
        };
        Self { messages: derive("waybill 1 police"), packets: derive("waybill 1 guest packet") }
    }

    /// The key of [envelopes](crate::envelope), and a second that is also accepted.
    #[inline]
    pub fn for_packets(&self) -> (&[u8; 32], Option<&[u8; 32]>) {
        (&self.packets[0], self.packets.get(1).map(|key| &**key))
    }

    /// Builds the IP packet that carries a message and its MAC.
    pub fn authenticate(
        &self,
        source: IpAddr,
        destination: IpAddr,
        time: UnixTime,
        message: &Message,
    ) -> Option<Vec<u8>> {
        let body = message.body(time);
        let header = ip::Header { traffic_class: TRAFFIC_CLASS, ..ip::Header::new(source, destination, PROTOCOL) };
        Some(
            [&header.emit(body.len() + TAG_LEN)?[..], &body, &tag(&self.messages[0], (source, destination), &body)]
                .concat(),
        )
    }

    pub fn open(&self, datagram: &Datagram, packet: &[u8], now: UnixTime) -> Result<(UnixTime, Message), Refusal> {
        let (body, given) = datagram.segment(packet).split_last_chunk::<TAG_LEN>().ok_or(Refusal::Forged)?;
        let addresses = (datagram.flow.source, datagram.flow.destination);
        if !self.messages.iter().any(|key| tag(key, addresses, body)[..].ct_eq(given).into()) {
            return Err(Refusal::Forged);
        }
        let (time, message) = Message::from_body(body).map_err(|_| Refusal::Forged)?;
        (time.distance(now) <= FRESHNESS).then_some((time, message)).ok_or(Refusal::Stale)
    }
}
