//! A sealed payload: a key ID, a tag, and the ciphertext. `docs/spec/sealing.md` has the format.

use std::fmt;

use super::icing::PayloadType;

pub const KEY_ID_LEN: usize = 16;
pub const TAG_LEN: usize = 16;
/// What sealing adds to a payload. All of it comes first, since a frame has room only before its packet.
pub const OVERHEAD: usize = KEY_ID_LEN + TAG_LEN;

const SEGMENT_MARK: u8 = 1;
const SPRAYED_MARK: u8 = 2;
const PROBE_MARK: u8 = 3;
const PRIMER_MARK: u8 = 5;
const TRIAL_MARK: u8 = 7;
const RETURN_REQUEST_MARK: u8 = 8;

/// A hash that commits to one traffic key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId(pub [u8; KEY_ID_LEN]);

impl KeyId {
    /// `None` if the payload is too short to hold any ciphertext.
    #[inline]
    pub fn of(payload: &[u8]) -> Option<Self> {
        payload.first_chunk().filter(|_| payload.len() > OVERHEAD).copied().map(Self)
    }
}

impl std::hash::Hash for KeyId {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from_ne_bytes(self.0));
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&hex::encode(self.0))
    }
}

/// Puts a plaintext's type into its first four bits, where an IP packet has its version already.
///
/// A segment and a sprayed packet start with an ID, which loses those bits.
#[inline]
pub fn mark(payload_type: PayloadType, plaintext: &mut [u8]) {
    let mark = match payload_type {
        PayloadType::SEGMENT => SEGMENT_MARK,
        PayloadType::SPRAYED => SPRAYED_MARK,
        PayloadType::SEALED_PROBE => PROBE_MARK,
        PayloadType::PRIMER => PRIMER_MARK,
        PayloadType::TRIAL => TRIAL_MARK,
        PayloadType::RETURN_REQUEST => RETURN_REQUEST_MARK,
        _ => return,
    };
    plaintext[0] = mark << 4 | plaintext[0] & 0xf;
}

#[inline]
pub fn type_of(plaintext: &[u8]) -> Option<PayloadType> {
    match plaintext.first()? >> 4 {
        4 => Some(PayloadType::IPV4),
        6 => Some(PayloadType::IPV6),
        SEGMENT_MARK => Some(PayloadType::SEGMENT),
        SPRAYED_MARK => Some(PayloadType::SPRAYED),
        PROBE_MARK => Some(PayloadType::SEALED_PROBE),
        PRIMER_MARK => Some(PayloadType::PRIMER),
        TRIAL_MARK => Some(PayloadType::TRIAL),
        RETURN_REQUEST_MARK => Some(PayloadType::RETURN_REQUEST),
        _ => None,
    }
}
