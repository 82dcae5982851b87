//! The payload of an ICING error (ICING §3.5): the hash of the original packet, a code, and details.

use super::handshake::EPHEMERAL_LEN;
use super::refusal::DETAILS_LEN;
use super::sealed::KeyId;
use super::trial::Obstacle;
use std::ops::RangeInclusive;

use arrayvec::ArrayVec;

use super::array_at;

const HASH_LEN: usize = 32;
pub const PAYLOAD_LENS: RangeInclusive<usize> = HASH_LEN + 1..=HASH_LEN + 33;
/// The longest payload that Waybill itself writes.
pub const MAX_WRITTEN_LEN: usize = HASH_LEN + 1 + EPHEMERAL_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorPayload {
    NoRoute,
    Policy,
    TooBig {
        mtu: u16,
    },
    /// A probe has reached the last hop.
    Answer,
    /// The hop lacks this traffic key, and needed it.
    NoKey {
        key: KeyId,
    },
    HasKey {
        key: KeyId,
    },
    /// A reader's first message of the handshake.
    Offer {
        ephemeral: [u8; EPHEMERAL_LEN],
        has_aes: bool,
    },
    /// The hop has no record of what it passed before this time, and so takes only higher counters.
    Stale {
        floor: u64,
    },
    /// A probe has met a function that is down or hung.
    FunctionDown,
    /// A probe has reached a hop that asks its senders to use other paths.
    Draining,
    /// The last hop has opened a sealed probe.
    Opened,
    /// A function has dropped a TCP segment. See [`super::refusal`].
    Refused {
        details: [u8; DETAILS_LEN],
    },
    /// A function has dropped a trial. The details are its name and its rule.
    TrialDropped {
        details: [u8; DETAILS_LEN],
    },
    Undeliverable {
        obstacle: Obstacle,
    },
}

impl ErrorPayload {
    /// `None` for a code that is not known.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (code, details) = payload.get(HASH_LEN..)?.split_first()?;
        Some(match code {
            1 => Self::NoRoute,
            2 => Self::Policy,
            3 => Self::TooBig { mtu: u16::from_be_bytes(*details.first_chunk()?) },
            4 => Self::Answer,
            5 => Self::NoKey { key: KeyId(*details.first_chunk()?) },
            6 => Self::HasKey { key: KeyId(*details.first_chunk()?) },
            7 | 8 => Self::Offer { ephemeral: *details.first_chunk()?, has_aes: *code == 7 },
            9 => Self::Stale { floor: u64::from_be_bytes(*details.first_chunk()?) },
            10 => Self::FunctionDown,
            11 => Self::Draining,
            12 => Self::Opened,
            13 => Self::Refused { details: *details.first_chunk()? },
            14 => Self::TrialDropped { details: *details.first_chunk()? },
            15 => Self::Undeliverable { obstacle: Obstacle::of(*details.first()?) },
            _ => return None,
        })
    }

    pub fn emit(self, hash: &[u8; HASH_LEN]) -> ArrayVec<u8, MAX_WRITTEN_LEN> {
        let join = |code: u8, details: &[u8]| hash.iter().chain(&[code]).chain(details).copied().collect();
        match self {
            Self::NoRoute => join(1, &[]),
            Self::Policy => join(2, &[]),
            Self::TooBig { mtu } => join(3, &mtu.to_be_bytes()),
            Self::Answer => join(4, &[]),
            Self::NoKey { key } => join(5, &key.0),
            Self::HasKey { key } => join(6, &key.0),
            Self::Offer { ephemeral, has_aes } => join(if has_aes { 7 } else { 8 }, &ephemeral),
            Self::Stale { floor } => join(9, &floor.to_be_bytes()),
            Self::FunctionDown => join(10, &[]),
            Self::Draining => join(11, &[]),
            Self::Opened => join(12, &[]),
            Self::Refused { details } => join(13, &details),
            Self::TrialDropped { details } => join(14, &details),
            Self::Undeliverable { obstacle } => join(15, &[obstacle as u8]),
        }
    }
}

/// The payload must have one of [`PAYLOAD_LENS`].
pub fn original_hash(payload: &[u8]) -> &[u8; HASH_LEN] {
    array_at(payload, 0)
}
