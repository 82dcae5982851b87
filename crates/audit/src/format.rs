//! Flow records, the pages that hold them, and the signed blocks that list the pages. `docs/spec/audit-format.md` has the bytes.

use std::net::IpAddr;

use waybill_icing::control::envelope::Signable;
use waybill_wire::codec::record;
use waybill_wire::flow::Flow;
use waybill_wire::path::{RealmId, Vnode};
use waybill_wire::time::UnixTime;

/// The verdict at a path's end, and at a site that has inspected a packet and sent it on. Any other is a drop reason.
pub const DELIVERED: &str = "delivered";
pub const PASSED: &str = "passed";

pub type Digest = [u8; 32];
/// The start of a realm's ID.
pub type ShortId = [u8; 8];

record! {
    #[derive(Copy)]
    pub struct Counts {
        pub first: UnixTime,
        pub last: UnixTime,
        pub packets: u64,
        pub bytes: u64,
    }

    /// One direction of a connection, for a while.
    #[derive(Copy)]
    pub struct FlowRecord {
        pub addresses: (IpAddr, IpAddr),
        pub protocol: u8,
        pub ports: (u16, u16),
        pub counts: Counts,
    }

    /// What a page's flows have in common.
    #[derive(Eq, Hash)]
    pub struct Heading {
        pub path: Vec<(RealmId, Vnode)>,
        pub verdict: String,
        /// The function that dropped them, and its rule.
        pub rule: Option<String>,
    }

    pub struct Page {
        pub heading: Heading,
        pub flows: Vec<FlowRecord>,
    }

    pub struct PageEntry {
        pub sender: ShortId,
        pub receiver: ShortId,
        pub flows: u16,
        pub digest: Digest,
    }

    pub struct Block {
        pub number: u64,
        pub previous: Digest,
        pub from: UnixTime,
        pub until: UnixTime,
        /// Whether it is the first after a start, and whether it is the last before a stop.
        pub is_first: bool,
        pub is_last: bool,
        /// That of the latest description, or zero outside a network.
        pub serial: u64,
        /// The digests of the network's records that were in force at any time in it.
        pub policies: Vec<Digest>,
        pub pages: Vec<PageEntry>,
        /// The packets for whose flows there was no room, by sender.
        pub unrecorded: Vec<(ShortId, u64)>,
        /// The records that could not be written.
        pub lost: u64,
        /// The guard's counters, by reason.
        pub guard: Vec<(String, u64)>,
    }
}

impl Signable for Block {
    const CONTEXT: &str = "waybill 1 audit block";
}

pub fn short_id(realm: RealmId) -> ShortId {
    realm.0.as_chunks().0[0]
}

pub fn page_digest(bytes: &[u8]) -> Digest {
    blake3::derive_key("waybill 1 audit page", bytes)
}

impl Counts {
    pub fn add(&mut self, other: Self) {
        (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
        (self.packets, self.bytes) =
            (self.packets.saturating_add(other.packets), self.bytes.saturating_add(other.bytes));
    }
}

impl FlowRecord {
    pub fn new(Flow { source, destination, protocol, ports }: Flow, counts: Counts) -> Self {
        Self { addresses: (source, destination), protocol, ports: ports.into(), counts }
    }

    pub fn flow(&self) -> Flow {
        Flow {
            source: self.addresses.0,
            destination: self.addresses.1,
            protocol: self.protocol,
            ports: self.ports.into(),
        }
    }
}

impl Heading {
    /// The sender and the receiver.
    pub fn ends(&self) -> [ShortId; 2] {
        [self.path.first(), self.path.last()].map(|hop| hop.map(|(realm, _)| short_id(*realm)).unwrap_or_default())
    }
}
