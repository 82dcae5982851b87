//! The datagrams of the rule services: one request, and one reply.

use std::net::SocketAddr;

use waybill_icing::control::envelope::KeySigned;
use waybill_wire::Malformed;
use waybill_wire::codec::{Codec, choice, record};
use waybill_wire::reader::Reader;

use super::domain::Domain;
use super::refusal::Refusal;
use super::statements::{Application, BindRequest, Binding, GrantPolicy, Listing, Party, Proposal};

pub const PORT: u16 = 7253;
pub const MAX_LEN: usize = 16 << 10;
const VERSION: u8 = 1;

/// Whether the sender has a port that only root, or a program with `CAP_NET_BIND_SERVICE`, can send from.
pub const fn is_privileged(sender: SocketAddr) -> bool {
    sender.port() < 1024
}

/// A token by which a service checks that a sender can receive at its source address.
pub type Cookie = [u8; 20];

record! {
    #[derive(Copy)]
    pub struct Head {
        /// The caller's choice, which the reply repeats.
        pub id: u64,
        pub cookie: Cookie,
    }
}

choice! {
    pub enum Request {
        1 => Bind { bind_request: KeySigned<BindRequest> },
        2 => Endorse { proposal: Proposal },
        /// A template comes with its policy.
        3 => Certify { application: Application, policy: Option<KeySigned<GrantPolicy>> },
        4 => SetGrantPolicy { policy: KeySigned<GrantPolicy> },
        5 => Grant { name: Domain },
        6 => List { listing: KeySigned<Listing> },
    }

    pub enum Reply {
        /// Repeat the request, with the cookie in this reply's head.
        128 => AskAgain,
        129 => Refused { refusal: Refusal },
        130 => Bound { binding: KeySigned<Binding> },
        131 => Endorsed { party: Party },
        132 => Certified { rule: Vec<u8> },
        133 => Named { listing: KeySigned<Listing> },
        134 => Done,
    }
}

impl Request {
    /// How many endorsements and bindings its parties have attached.
    pub fn signatures(&self) -> usize {
        let Self::Certify { application, .. } = self else { return 0 };
        application.parties.iter().map(|party| 1 + party.bindings.len()).sum()
    }
}

impl Head {
    pub fn encapsulate(self, body: &impl Codec) -> Vec<u8> {
        let mut bytes = (VERSION, self).to_bytes();
        body.write(&mut bytes);
        bytes
    }

    /// Parses the head, and returns it with the body, which is never empty.
    pub fn split(bytes: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        let mut reader = Reader(bytes);
        match Codec::read(&mut reader)? {
            (VERSION, head) if !reader.0.is_empty() && bytes.len() <= MAX_LEN => Ok((head, reader.0)),
            _ => Err(Malformed),
        }
    }
}

/// Replies must never be answered, or two services could answer each other for ever.
pub const fn is_reply(body: &[u8]) -> bool {
    matches!(body, [128..=255, ..])
}
