//! One guest's flows. None is ever evicted: each ends by being idle.

use std::hash::BuildHasher;
use std::net::IpAddr;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::peers::PeerId;
use super::rulebook::EntryId;
use crate::wire::flow::{TCP, UDP};
use crate::wire::police::Point;

/// Seconds without a packet. The longest outlasts TCP's usual two hours between keep-alives.
const ESTABLISHED_LIFE: u16 = 3 * 3600;
const ANSWERED_LIFE: u16 = 120;
const UNANSWERED_LIFE: u16 = 30;
const ENDED_LIFE: u16 = 5;

pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    In,
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    remote: [u8; 16],
    /// The guest's port, the other's, the protocol, and the place of the guest's address.
    rest: [u8; 6],
}

impl Key {
    #[inline]
    pub const fn new(place: u8, remote: IpAddr, protocol: u8, [own, other]: [u16; 2]) -> Self {
        let remote = match remote {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        let ([a, b], [c, d]) = (own.to_le_bytes(), other.to_le_bytes());
        Self { remote, rest: [a, b, c, d, protocol, place] }
    }

    pub fn remote(&self) -> IpAddr {
        IpAddr::from(self.remote).to_canonical()
    }

    pub const fn place(&self) -> u8 {
        self.rest[5]
    }

    pub const fn protocol(&self) -> u8 {
        self.rest[4]
    }

    /// The source's and the destination's, for a packet that goes this way.
    pub fn ports(&self, way: Way) -> [u16; 2] {
        let [own, other] = [0, 2].map(|at| u16::from_le_bytes([self.rest[at], self.rest[at + 1]]));
        if way == Way::Out { [own, other] } else { [other, own] }
    }

    /// As a policy sees it, to which a ping has no ports.
    pub fn point(&self, way: Way, answers: bool) -> Point {
        let [source, destination] = if matches!(self.protocol(), TCP | UDP) { self.ports(way) } else { [0; 2] };
        [self.protocol().into(), source, destination, answers.into()]
    }

    #[inline]
    fn hash(&self, hasher: &DefaultHashBuilder) -> u64 {
        let [a, b, c, d, e, f] = self.rest;
        let (remote, rest) = (u128::from_ne_bytes(self.remote), u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]));
        hasher.hash_one((remote, rest))
    }
}

/// What is known of a flow.
#[derive(Clone, Copy)]
pub enum Mark {
    Sent,
    Delivered,
    BegunHere,
    BegunThere,
    /// Its source's host has named it in a message.
    Vouched,
    /// It has gone into the statistics as admitted, or as rejected.
    Admitted,
    Rejected,
    /// It is allowed for as long as the policy stays.
    Settled,
    EndedHere,
    EndedThere,
}

pub struct Flow {
    pub key: Key,
    marks: u16,
    pub peer: PeerId,
    /// The entry that limits what comes in.
    pub limit: Option<EntryId>,
    /// The second of its last packet, by the warden's own count.
    pub seen: u16,
    /// The epoch in which each way was last looked into. Packets pass unlooked at while it lasts.
    pub checked: [u32; 2],
    /// The lane of what goes out, if its destination has limited it.
    pub lane: Option<u8>,
}

impl Flow {
    pub const fn has(&self, mark: Mark) -> bool {
        self.marks >> mark as u16 & 1 == 1
    }

    /// Says whether that is new.
    pub const fn set(&mut self, mark: Mark) -> bool {
        let is_new = !self.has(mark);
        self.marks |= 1 << mark as u16;
        is_new
    }

    pub const fn clear(&mut self, mark: Mark) {
        self.marks &= !(1 << mark as u16);
    }

    pub fn note_tcp(&mut self, way: Way, flags: u8) {
        let both = [Mark::EndedHere, Mark::EndedThere];
        if flags & RST != 0 {
            both.into_iter().for_each(|mark| _ = self.set(mark));
        } else if flags & SYN != 0 {
            both.into_iter().for_each(|mark| self.clear(mark));
        } else if flags & FIN != 0 {
            self.set(both[usize::from(way == Way::In)]);
        }
    }

    fn is_over(&self, second: u16) -> bool {
        let life = match (self.has(Mark::Sent), self.has(Mark::Delivered)) {
            _ if self.has(Mark::EndedHere) && self.has(Mark::EndedThere) => ENDED_LIFE,
            (false, false) => ENDED_LIFE,
            (true, true) if self.key.protocol() == TCP => ESTABLISHED_LIFE,
            (true, true) => ANSWERED_LIFE,
            _ => UNANSWERED_LIFE,
        };
        second.wrapping_sub(self.seen) > life
    }
}

/// The flows lie side by side, so that the index, which has slack, costs only five bytes a bucket.
#[derive(Default)]
pub struct Flows {
    pub list: Vec<Flow>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    swept: usize,
}

impl Flows {
    #[inline]
    pub fn find(&self, key: &Key) -> Option<usize> {
        self.index.find(key.hash(&self.hasher), |at| self.list[*at as usize].key == *key).map(|at| *at as usize)
    }

    pub fn add(&mut self, key: Key, peer: PeerId, seen: u16) -> usize {
        let Self { list, index, hasher, .. } = self;
        list.push(Flow { key, marks: 0, peer, limit: None, seen, checked: [0; 2], lane: None });
        index.insert_unique(key.hash(hasher), list.len() as u32 - 1, |at| list[*at as usize].key.hash(hasher));
        list.len() - 1
    }

    fn remove(&mut self, at: usize) -> Flow {
        let Self { list, index, hasher, .. } = self;
        let (flow, moved_from) = (list.swap_remove(at), list.len() as u32);
        let _ = index.find_entry(flow.key.hash(hasher), |it| *it as usize == at).map(|entry| entry.remove());
        if let Some(place) =
            list.get(at).and_then(|moved| index.find_mut(moved.key.hash(hasher), |it| *it == moved_from))
        {
            *place = at as u32;
        }
        flow
    }

    pub fn remove_of(&mut self, peer: PeerId) {
        (0..self.list.len()).rev().for_each(|at| _ = (self.list[at].peer == peer).then(|| self.remove(at)));
    }

    /// Looks at the next `count`, and removes those that are over.
    pub fn sweep(&mut self, count: usize, second: u16, mut ended: impl FnMut(PeerId)) {
        for _ in 0..count {
            match self.list.get(self.swept) {
                Some(flow) if flow.is_over(second) => ended(self.remove(self.swept).peer),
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
