//! One guest's flow table. Flows are never evicted: they expire when idle.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};

use hashbrown::{DefaultHashBuilder, HashTable};
use waybill_wire::flow::{TCP, UDP};
use waybill_wire::police::FlowTuple;

use super::peers::{AddressPair, PeerId};
use crate::classifier::EntryId;
use crate::direction::Direction;

/// Idle timeouts, in seconds. The longest outlasts TCP's default keep-alive interval of two hours (RFC 1122 §4.2.3.6).
const ESTABLISHED_TIMEOUT: u16 = 3 * 3600;
const REPLIED_TIMEOUT: u16 = 120;
const UNREPLIED_TIMEOUT: u16 = 30;
const CLOSED_TIMEOUT: u16 = 5;

pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;
pub const ACK: u8 = 16;

pub const fn is_opening(tcp_flags: u8) -> bool {
    tcp_flags & (SYN | ACK | RST) == SYN
}

/// Packed in whole words, since a wide read of bytes that were just written in pieces stalls the CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowKey {
    remote: [u64; 2],
    /// From the low end, 16 bits each: the guest's port, the remote port, the protocol, and the guest's address index.
    rest: u64,
}

impl FlowKey {
    #[inline(always)]
    pub const fn new(address_index: u8, remote: IpAddr, protocol: u8, [own, other]: [u16; 2]) -> Self {
        let remote = match remote {
            IpAddr::V4(address) => [0, 0xffff << 32 | address.to_bits() as u64],
            IpAddr::V6(address) => [(address.to_bits() >> 64) as u64, address.to_bits() as u64],
        };
        Self {
            remote,
            rest: own as u64 | (other as u64) << 16 | (protocol as u64) << 32 | (address_index as u64) << 48,
        }
    }

    pub const fn remote(&self) -> IpAddr {
        Ipv6Addr::from_bits((self.remote[0] as u128) << 64 | self.remote[1] as u128).to_canonical()
    }

    pub const fn address_index(&self) -> u8 {
        (self.rest >> 48) as u8
    }

    pub const fn pair(&self) -> AddressPair {
        AddressPair { address_index: self.address_index(), remote: self.remote() }
    }

    pub const fn protocol(&self) -> u8 {
        (self.rest >> 32) as u8
    }

    /// The source and destination ports of a packet in this direction.
    pub fn ports(&self, direction: Direction) -> [u16; 2] {
        let (own, other) = (self.rest as u16, (self.rest >> 16) as u16);
        if direction == Direction::Out { [own, other] } else { [other, own] }
    }

    /// The flow as a policy sees it. Only TCP and UDP have ports there.
    pub fn point(&self, direction: Direction, answers: bool) -> FlowTuple {
        let [source, destination] = if matches!(self.protocol(), TCP | UDP) { self.ports(direction) } else { [0; 2] };
        [self.protocol().into(), source, destination, answers.into()]
    }

    #[inline]
    fn hash(&self, hasher: &DefaultHashBuilder) -> u64 {
        hasher.hash_one((self.remote[0], self.remote[1], self.rest))
    }
}

/// What is known of a flow.
#[derive(Clone, Copy)]
pub enum FlowFlag {
    Sent,
    Delivered,
    LocallyInitiated,
    RemotelyInitiated,
    /// The source's host has announced it in a source message.
    Announced,
    /// It has been counted in the statistics as admitted, or as rejected.
    Admitted,
    Rejected,
    /// It stays allowed until the policy changes.
    AlwaysAllowed,
    /// It is only presumed to be locally initiated, since it may be older than the policer.
    Presumed,
    /// The remote host saw its guest initiate the flow, and does not only presume that.
    ConfirmedRemote,
    /// The TCP handshake is complete. This flag and those below are for TCP only.
    Established,
    ClosedLocally,
    ClosedRemotely,
    /// The guest has sent a packet since the connection ended. A second one shows that it ignored the reset.
    SentAfterClose,
}

pub struct FlowEntry {
    pub key: FlowKey,
    flags: u16,
    pub peer: PeerId,
    /// The policy entry that rate-limits its incoming packets.
    pub limit: Option<EntryId>,
    /// When its last packet passed, in seconds of the policer's own clock.
    pub seen: u16,
    /// The epoch in which each direction was last evaluated. During that epoch, packets skip evaluation.
    pub checked: [u32; 2],
    /// The queue for its outgoing packets, if the destination has rate-limited it.
    pub queue: Option<u8>,
}

impl FlowEntry {
    pub const fn has(&self, flag: FlowFlag) -> bool {
        self.flags >> flag as u16 & 1 == 1
    }

    /// Returns whether the flag was clear before.
    pub const fn set(&mut self, flag: FlowFlag) -> bool {
        let is_new = !self.has(flag);
        self.flags |= 1 << flag as u16;
        is_new
    }

    pub const fn clear(&mut self, flag: FlowFlag) {
        self.flags &= !(1 << flag as u16);
    }

    const fn is_closed(&self) -> bool {
        self.has(FlowFlag::ClosedLocally) && self.has(FlowFlag::ClosedRemotely)
    }

    /// A SYN on the ports of an ended connection starts a new flow. This keeps the flags that a source message for the
    /// new flow may already have set.
    pub const fn reopen(&mut self, direction: Direction) {
        if self.is_closed() {
            let there = if matches!(direction, Direction::In) {
                1 << FlowFlag::RemotelyInitiated as u16 | 1 << FlowFlag::ConfirmedRemote as u16
            } else {
                0
            };
            self.flags &= 1 << FlowFlag::Announced as u16 | there;
        }
    }

    pub fn track_tcp(&mut self, direction: Direction, flags: u8) {
        let ends = [FlowFlag::ClosedLocally, FlowFlag::ClosedRemotely];
        match flags {
            _ if flags & RST != 0 => {
                ends.into_iter().for_each(|flag| _ = self.set(flag));
                self.clear(FlowFlag::SentAfterClose);
            }
            _ if flags & FIN != 0 => _ = self.set(ends[usize::from(direction == Direction::In)]),
            // The packet after a SYN must be evaluated too, even in the same epoch.
            _ if flags & SYN != 0 => self.checked[direction as usize] = 0,
            _ if self.is_closed() && direction == Direction::Out && !self.set(FlowFlag::SentAfterClose) => {
                ends.into_iter().for_each(|flag| self.clear(flag))
            }
            _ if self.has(FlowFlag::Sent) && self.has(FlowFlag::Delivered) => _ = self.set(FlowFlag::Established),
            _ => {}
        }
    }

    fn has_expired(&self, second: u16) -> bool {
        let timeout = match (self.has(FlowFlag::Sent), self.has(FlowFlag::Delivered)) {
            _ if self.is_closed() => CLOSED_TIMEOUT,
            (false, false) => CLOSED_TIMEOUT,
            _ if self.has(FlowFlag::Established) => ESTABLISHED_TIMEOUT,
            _ if self.key.protocol() == TCP => UNREPLIED_TIMEOUT,
            (true, true) => REPLIED_TIMEOUT,
            _ => UNREPLIED_TIMEOUT,
        };
        second.wrapping_sub(self.seen) > timeout
    }
}

/// The flows are stored densely, so that the hash index, with its empty buckets, costs only five bytes a bucket.
#[derive(Default)]
pub struct Flows {
    pub list: Vec<FlowEntry>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    swept: usize,
}

impl Flows {
    #[inline(always)]
    pub fn find(&self, key: &FlowKey) -> Option<usize> {
        self.index.find(key.hash(&self.hasher), |at| self.list[*at as usize].key == *key).map(|at| *at as usize)
    }

    pub fn add(&mut self, key: FlowKey, peer: PeerId, seen: u16) -> usize {
        let Self { list, index, hasher, .. } = self;
        list.push(FlowEntry { key, flags: 0, peer, limit: None, seen, checked: [0; 2], queue: None });
        index.insert_unique(key.hash(hasher), list.len() as u32 - 1, |at| list[*at as usize].key.hash(hasher));
        list.len() - 1
    }

    fn remove(&mut self, at: usize) -> FlowEntry {
        let Self { list, index, hasher, .. } = self;
        let (flow, moved_from) = (list.swap_remove(at), list.len() as u32);
        let _ = index.find_entry(flow.key.hash(hasher), |it| *it as usize == at).map(|entry| entry.remove());
        if let Some(slot) =
            list.get(at).and_then(|moved| index.find_mut(moved.key.hash(hasher), |it| *it == moved_from))
        {
            *slot = at as u32;
        }
        flow
    }

    pub fn remove_if(&mut self, mut should_remove: impl FnMut(&FlowEntry) -> bool) {
        for at in (0..self.list.len()).rev() {
            if should_remove(&self.list[at]) {
                self.remove(at);
            }
        }
    }

    /// Examines the next `count` flows, and removes those that have expired.
    pub fn sweep(&mut self, count: usize, second: u16, mut ended: impl FnMut(PeerId)) {
        for _ in 0..count {
            match self.list.get(self.swept) {
                Some(flow) if flow.has_expired(second) => ended(self.remove(self.swept).peer),
                Some(_) => self.swept += 1,
                None => return self.finish_sweep(),
            }
        }
    }

    fn finish_sweep(&mut self) {
        let Self { list, index, hasher, swept } = self;
        *swept = 0;
        if list.len() < list.capacity() / 8 {
            list.shrink_to_fit();
            index.shrink_to_fit(|at| list[*at as usize].key.hash(hasher));
        }
    }
}
