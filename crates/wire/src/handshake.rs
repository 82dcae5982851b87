//! The messages by which a sender gives a traffic key to one reader. Their answers are [errors](super::report).

use super::Malformed;
use super::reader::Reader;
use super::sealed::{KEY_ID_LEN, KeyId, TAG_LEN};

/// The most readers that one path may have, with its last hop.
pub const MAX_READERS: usize = 8;
pub const EPHEMERAL_LEN: usize = 32;
/// How much of each reader's ephemeral key goes into the key ID.
pub const NONCE_LEN: usize = 16;
/// The cipher's number and the secret, which the readers' nonces follow.
pub const SECRET_LEN: usize = 1 + 32;

/// Requests and checks are padded to the length of their answers, so that they amplify nothing.
const REQUEST_LEN: usize = 32 + 1 + EPHEMERAL_LEN;
const CHECK_LEN: usize = 32 + 1 + KEY_ID_LEN;

/// One run of the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Attempt {
    /// Random, and the same for all of one sender's keys on a path.
    pub session: u64,
    /// It rises with each key in use that is to have a successor. A key replaces any other of its generation.
    pub generation: u32,
    pub number: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// Asks for an offer, which is Noise's first message.
    Request { attempt: Attempt },
    /// Noise's second message, which holds the key.
    Delivery { key: KeyId, attempt: Attempt, noise: &'a [u8] },
    /// Asks whether the reader still has a key.
    Check { key: KeyId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handshake<'a> {
    /// The reader's index on the path. The packet ends there.
    pub hop: u8,
    pub body: Body<'a>,
}

impl Attempt {
    pub const fn to_bytes(self) -> [u8; 16] {
        ((self.session as u128) << 64 | (self.generation as u128) << 32 | self.number as u128).to_be_bytes()
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { session: reader.number(8)?, generation: reader.number(4)? as u32, number: reader.number(4)? as u32 })
    }
}

impl<'a> Handshake<'a> {
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(payload);
        let (hop, kind) = (reader.byte()?, reader.byte()?);
        let is_padded_to = |len, rest: &[u8]| payload.len() == len && rest.iter().all(|byte| *byte == 0);
        let (body, is_valid) = match kind {
            1 => (Body::Request { attempt: Attempt::read(&mut reader)? }, is_padded_to(REQUEST_LEN, reader.0)),
            2 => {
                let (key, attempt, noise) = (KeyId(reader.array()?), Attempt::read(&mut reader)?, reader.0);
                (Body::Delivery { key, attempt, noise }, (1..=MAX_READERS).any(|it| noise_len(it) == noise.len()))
            }
            3 => (Body::Check { key: KeyId(reader.array()?) }, is_padded_to(CHECK_LEN, reader.0)),
            _ => return Err(Malformed),
        };
        is_valid.then_some(Self { hop, body }).ok_or(Malformed)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let (mut bytes, least_len) = match self.body {
            Body::Request { attempt } => ([&[self.hop, 1][..], &attempt.to_bytes()].concat(), REQUEST_LEN),
            Body::Delivery { key, attempt, noise } => {
                ([&[self.hop, 2][..], &key.0, &attempt.to_bytes(), noise].concat(), 0)
            }
            Body::Check { key } => ([&[self.hop, 3][..], &key.0].concat(), CHECK_LEN),
        };
        bytes.resize(bytes.len().max(least_len), 0);
        bytes
    }
}

/// The length of Noise's second message, on a path with so many readers.
pub const fn noise_len(readers: usize) -> usize {
    EPHEMERAL_LEN + SECRET_LEN + NONCE_LEN * readers + TAG_LEN
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::report::ErrorPayload;

    proptest! {
        #![proptest_config(waybill_testing::seeded(256))]

        #[test]
        fn a_message_parses_back_and_is_as_long_as_its_answer(hop: u8, session: u64, key: [u8; 16], readers in 1..=MAX_READERS) {
            let (attempt, key, noise) = (Attempt { session, generation: 3, number: 7 }, KeyId(key), vec![9; noise_len(readers)]);
            let offer = ErrorPayload::Offer { ephemeral: [1; _], has_aes: true };
            for (body, answer) in [
                (Body::Request { attempt }, offer),
                (Body::Delivery { key, attempt, noise: &noise }, ErrorPayload::HasKey { key }),
                (Body::Check { key }, ErrorPayload::NoKey { key }),
            ] {
                let bytes = Handshake { hop, body }.to_bytes();
                prop_assert_eq!(Handshake::parse(&bytes), Ok(Handshake { hop, body }));
                prop_assert!(Handshake::parse(&bytes[..bytes.len() - 1]).is_err());
                prop_assert!(Handshake::parse(&[&bytes[..], &[0]].concat()).is_err());
                prop_assert!(answer.emit(&[0; 32]).len() <= bytes.len());
                prop_assert_eq!(ErrorPayload::parse(&answer.emit(&[0; 32])), Some(answer));
            }
        }
    }
}
