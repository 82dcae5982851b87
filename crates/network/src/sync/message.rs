//! Sync frames, and the messages that are sealed inside them.

use std::net::SocketAddr;

use waybill_icing::control::envelope::KeySigned;
use waybill_linux::udp::PeerAddress;
use waybill_wire::Malformed;
use waybill_wire::codec::{Codec, choice, record};
use waybill_wire::link::SYNC_PREAMBLE;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::records::authority::NetworkId;
use crate::records::change::Claim;
use crate::records::log::Head;
use crate::records::manifest::Version;
use crate::records::rejection::Rejection;

/// With its headers, a piece fits IPv6's least MTU.
pub const PIECE_LEN: u32 = 1024;
/// The pieces that answer one request.
pub const WINDOW: u32 = 32;

pub type Nonce = [u8; 16];

record! {
    /// Names a session. The caller chooses the nonce, and the cookie shows that it can receive at its address.
    #[derive(Copy)]
    pub struct Ticket {
        pub nonce: Nonce,
        pub cookie: [u8; 16],
    }

    /// What a site has, so that its peer can fetch what it lacks.
    #[derive(Copy)]
    pub struct Summary {
        pub version: Version,
        pub digest: [u8; 32],
        /// Where the changes start in the log of records.
        pub manifest_len: u32,
        pub records: Head,
        pub reports: Head,
        pub wants_reports: bool,
    }
}

choice! {
    pub enum Frame {
        /// It is as long as its answer. The proof keeps those who do not know the network's ID from getting one.
        1 => Call { nonce: Nonce, proof: [u8; 16], padding: [u8; 32] },
        2 => Answer { ticket: Ticket, realm: RealmId },
        3 => Sealed { ticket: Ticket, from: RealmId, bytes: Vec<u8> },
        /// The sender has no such session.
        4 => Reset { nonce: Nonce },
    }

    #[derive(Copy)]
    pub enum LogKind {
        1 => Records,
        2 => Reports,
        3 => Evidence,
    }

    pub enum Message {
        1 => Summary { number: u64, summary: Summary },
        2 => Ack { number: u64, seen_at: SocketAddr, is_member: bool },
        3 => Fetch { log: LogKind, epoch: u64, offset: u32 },
        4 => Piece { log: LogKind, epoch: u64, offset: u32, bytes: Vec<u8> },
        5 => Join { claim: Box<KeySigned<Claim>> },
        6 => Admitted { records: Head },
        7 => Refused { reason: Rejection },
        /// Asks for the audit records of the paths that end at the caller.
        8 => Gather { since: UnixTime, until: UnixTime },
        9 => Gathered { evidence: Head },
    }
}

impl Frame {
    pub fn call(network: NetworkId, nonce: Nonce) -> Self {
        let hash = blake3::keyed_hash(&network.bytes, &nonce);
        Self::Call { nonce, proof: hash.as_bytes().as_chunks().0[0], padding: [0; _] }
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut bytes = SYNC_PREAMBLE.to_vec();
        self.write(&mut bytes);
        bytes
    }

    pub fn parse(datagram: &[u8]) -> Result<Self, Malformed> {
        Self::from_bytes(datagram.strip_prefix(&SYNC_PREAMBLE).ok_or(Malformed)?)
    }
}

pub enum Destination {
    Address(PeerAddress),
    /// An address or a name, with a port. The datagram goes to each of a name's addresses.
    Endpoint(String),
}

pub struct Transmit {
    pub to: Destination,
    pub bytes: Vec<u8>,
}
