//! The packets that the kernel has been given, and has not sent back.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::time::Instant;

use hashbrown::DefaultHashBuilder;
use waybill_wire::flow::{Datagram, TCP, UDP_HEADER_LEN};
use waybill_wire::ip::IpView;

use crate::function::Call;

/// Of a packet's start, this much tells it from nearly every other: its IP and transport headers, with the checksum.
const FINGERPRINT_LEN: usize = 64;

struct Entry {
    call: Call,
    since: Instant,
    fingerprint: u64,
}

/// Each has a serial number, in the order in which they were given.
#[derive(Default)]
pub struct Pending {
    entries: BTreeMap<u64, Entry>,
    by_fingerprint: BTreeSet<(u64, u64)>,
    hasher: DefaultHashBuilder,
}

impl Pending {
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn insert(&mut self, serial: u64, call: Call, since: Instant) {
        let fingerprint = self.fingerprint(call.inner_packet());
        self.by_fingerprint.insert((fingerprint, serial));
        self.entries.insert(serial, Entry { call, since, fingerprint });
    }

    pub fn oldest(&self) -> Option<(u64, Instant)> {
        self.entries.first_key_value().map(|(serial, entry)| (*serial, entry.since))
    }

    pub fn remove(&mut self, serial: u64) -> Option<Call> {
        let entry = self.entries.remove(&serial)?;
        self.by_fingerprint.remove(&(entry.fingerprint, serial));
        Some(entry.call)
    }

    /// The oldest that differs from this packet only as forwarding makes it.
    pub fn find_same(&self, packet: &[u8]) -> Option<u64> {
        let fingerprint = self.fingerprint(packet);
        let mut serials = self.by_fingerprint.range((fingerprint, 0)..=(fingerprint, u64::MAX)).map(|(_, it)| *it);
        serials.find(|serial| fixed_parts(self.entries[serial].call.inner_packet()) == fixed_parts(packet))
    }

    /// The oldest of which this packet is probably a changed form: NAT leaves the data alone, and other changes the flow.
    pub fn find_changed(&self, packet: &[u8]) -> Option<u64> {
        let returned = Datagram::parse_whole(packet).ok()?;
        let is_similar = |(_, Entry { call, .. }): &(&u64, &Entry)| {
            call.datagram().is_some_and(|given| {
                let (one, other) = (given.segment(call.payload()), returned.segment(packet));
                match given.flow.protocol {
                    protocol if protocol != returned.flow.protocol => false,
                    TCP => one.get(4..12) == other.get(4..12),
                    _ => given.flow == returned.flow || one.get(UDP_HEADER_LEN..) == other.get(UDP_HEADER_LEN..),
                }
            })
        };
        self.entries.iter().find(is_similar).map(|(serial, _)| *serial)
    }

    fn fingerprint(&self, packet: &[u8]) -> u64 {
        self.hasher.hash_one(fixed_parts(&packet[..packet.len().min(FINGERPRINT_LEN)]))
    }
}

/// All but the TTL and the header's checksum.
fn fixed_parts(packet: &[u8]) -> [&[u8]; 3] {
    let part = |range: std::ops::Range<usize>| packet.get(range).unwrap_or_default();
    if !packet.is_empty() && IpView(packet).is_ipv4() {
        [part(0..8), part(9..10), part(12..packet.len())]
    } else {
        [part(0..7), &[], part(8..packet.len())]
    }
}
