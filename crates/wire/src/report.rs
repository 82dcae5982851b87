//! The payload of an ICING error (ICING §3.5): the hash of the original packet, a code, and details.

use std::ops::RangeInclusive;

use arrayvec::ArrayVec;

use super::array_at;

const HASH_LEN: usize = 32;
pub const PAYLOAD_LENS: RangeInclusive<usize> = HASH_LEN + 1..=HASH_LEN + 33;
/// The longest payload that Waybill itself writes.
pub const MAX_WRITTEN_LEN: usize = HASH_LEN + 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorPayload {
    NoRoute,
    Policy,
    TooBig {
        mtu: u16,
    },
    /// A probe has reached the last hop.
    Answer,
}

impl ErrorPayload {
    /// `None` for a code that is not known.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        match *payload.get(HASH_LEN..)? {
            [1, ..] => Some(Self::NoRoute),
            [2, ..] => Some(Self::Policy),
            [3, high, low, ..] => Some(Self::TooBig { mtu: u16::from_be_bytes([high, low]) }),
            [4, ..] => Some(Self::Answer),
            _ => None,
        }
    }

    pub fn emit(self, hash: &[u8; HASH_LEN]) -> ArrayVec<u8, MAX_WRITTEN_LEN> {
        let details: &[u8] = match self {
            Self::NoRoute => &[1],
            Self::Policy => &[2],
            Self::TooBig { mtu } => &[3, (mtu >> 8) as u8, mtu as u8],
            Self::Answer => &[4],
        };
        hash.iter().chain(details).copied().collect()
    }
}

/// The payload must have one of [`PAYLOAD_LENS`].
pub fn original_hash(payload: &[u8]) -> &[u8; HASH_LEN] {
    array_at(payload, 0)
}
