//! Frames that cross one link and are never forwarded. By hellos, neighbours learn each other's address, and that
//! the other is alive. By sync frames, which go only over UDP, the sites of a network exchange its records.

use super::ethernet::Mac;
use super::icing::VERSION;
use super::path::RealmId;
use super::{Malformed, array_at};

/// A form byte of this value or more marks a link frame.
const FIRST_FORM: u8 = 128;
const HELLO_FORM: u8 = 128;
const PREAMBLE: [u8; 2] = [VERSION, HELLO_FORM];
pub const SYNC_PREAMBLE: [u8; 2] = [VERSION, 129];
const BODY_LEN: usize = 46;
pub const TAG_LEN: usize = 16;
pub const HELLO_LEN: usize = BODY_LEN + TAG_LEN;
/// Over UDP, the start of the sender's realm ID follows the tag.
pub const UDP_HELLO_LEN: usize = HELLO_LEN + size_of::<SenderHint>();

/// Tells a socket with many neighbours whose key to try on a hello. It proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SenderHint(pub [u8; 16]);

impl SenderHint {
    pub fn of(realm: RealmId) -> Self {
        Self(*array_at(&realm.0, 0))
    }

    pub fn in_hello(packet: &[u8]) -> Option<Self> {
        packet.get(HELLO_LEN..)?.first_chunk().copied().map(Self)
    }
}

#[inline]
pub fn is_link_frame(packet: &[u8]) -> bool {
    packet.get(1).is_some_and(|&form| form >= FIRST_FORM)
}

/// A number that a router has never sent before. All zeros on the wire stands for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nonce(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The sender's clock, in Unix milliseconds.
    pub millis: u64,
    /// The address at which the sender receives.
    pub mac: Mac,
    /// Asks the neighbour for a hello that echoes this.
    pub challenge: Option<Nonce>,
    pub echo: Option<Nonce>,
}

impl Hello {
    /// The bytes that the tag covers.
    pub fn body(&self) -> [u8; BODY_LEN] {
        let bytes = |nonce: Option<Nonce>| nonce.map_or([0; 16], |nonce| nonce.0);
        let mut body = [0; BODY_LEN];
        body[..2].copy_from_slice(&PREAMBLE);
        body[2..8].copy_from_slice(&self.millis.to_be_bytes()[2..]);
        body[8..14].copy_from_slice(&self.mac.0);
        body[14..30].copy_from_slice(&bytes(self.challenge));
        body[30..].copy_from_slice(&bytes(self.echo));
        body
    }

    pub fn emit(&self, tag: &[u8; TAG_LEN]) -> [u8; HELLO_LEN] {
        let mut frame = [0; HELLO_LEN];
        frame[..BODY_LEN].copy_from_slice(&self.body());
        frame[BODY_LEN..].copy_from_slice(tag);
        frame
    }

    /// The hello and its tag, which is still to be checked.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8; TAG_LEN]), Malformed> {
        if packet.len() < HELLO_LEN || !packet.starts_with(&PREAMBLE) {
            return Err(Malformed);
        }
        let nonce = |offset| Some(Nonce(*array_at(packet, offset))).filter(|nonce| nonce.0 != [0; 16]);
        let millis = u64::from_be_bytes(*array_at(packet, 0)) & u64::MAX >> 16;
        let hello = Self { millis, mac: Mac(*array_at(packet, 8)), challenge: nonce(14), echo: nonce(30) };
        Ok((hello, array_at(packet, BODY_LEN)))
    }
}
