//! The peers with which one guest has flows.

use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use waybill_wire::bucket::Bucket;
use waybill_wire::time::UnixTime;

use super::filters::Filters;
use crate::counters::Group;
use crate::direction::Direction;
use crate::requested_filters::RequestedFilters;

pub const MAX_PEERS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerId(u16);

impl PeerId {
    /// All addresses outside the network count as two peers, so that inbound flows leave room for outbound ones.
    pub const EXTERNAL_INBOUND: Self = Self(0);
    pub const EXTERNAL_OUTBOUND: Self = Self(1);

    pub const fn is_guest(self) -> bool {
        self.0 > Self::EXTERNAL_OUTBOUND.0
    }
}

/// One of the guest's addresses, and a peer's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AddressPair {
    /// An index into the guest's addresses.
    pub address_index: u8,
    pub remote: IpAddr,
}

/// A rate limit on ICMP errors in each direction. Policies do not apply to them, so they could be a covert channel.
pub struct ErrorBudget([Bucket; 2]);

impl Default for ErrorBudget {
    fn default() -> Self {
        Self([(); 2].map(|()| Bucket::for_events(100, 100)))
    }
}

impl ErrorBudget {
    pub fn take(&mut self, direction: Direction, now: UnixTime) -> bool {
        self.0[direction as usize].take_one(now)
    }
}

/// How many entries of a guest's tables one group occupies.
#[derive(Clone, Copy, Default)]
pub struct GroupOccupancy {
    pub peers: usize,
    pub flows: usize,
}

#[derive(Default)]
pub struct Peer {
    pub pair: Option<AddressPair>,
    pub flows: usize,
    /// `None` until its host has sent a source message.
    pub group: Option<Group>,
    /// The timestamp of its latest source message, and when that arrived.
    pub last_source_message: (UnixTime, UnixTime),
    /// Traffic that has not yet been added to the statistics.
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub flows_out: u64,
    pub icmp_errors: ErrorBudget,
    /// The filters that the peer has requested of this guest.
    pub filters: Filters,
    /// The filters that this guest has requested of the peer.
    pub requested: RequestedFilters,
}

pub struct Peers {
    list: Vec<Peer>,
    by_pair: HashMap<AddressPair, PeerId>,
    free: Vec<PeerId>,
}

impl Default for Peers {
    fn default() -> Self {
        let outside = || Peer { group: Some(Group::default()), ..Peer::default() };
        Self { list: vec![outside(), outside()], by_pair: HashMap::new(), free: Vec::new() }
    }
}

impl Peers {
    pub fn find(&self, pair: AddressPair) -> Option<PeerId> {
        self.by_pair.get(&pair).copied()
    }

    /// `None` if there is no room.
    pub fn find_or_add(&mut self, pair: AddressPair) -> Option<PeerId> {
        if let known @ Some(_) = self.find(pair) {
            return known;
        }
        if self.free.is_empty() && self.count() < MAX_PEERS {
            self.free.push(PeerId(self.list.len() as u16));
            self.list.push(Peer::default());
        }
        let id = self.free.pop()?;
        self[id].pair = Some(pair);
        self.by_pair.insert(pair, id);
        Some(id)
    }

    pub fn remove(&mut self, id: PeerId) {
        std::mem::take(&mut self[id]).pair.into_iter().for_each(|pair| _ = self.by_pair.remove(&pair));
        self.free.push(id);
        if self.by_pair.is_empty() {
            self.list.truncate(2);
            self.free.clear();
        }
    }

    /// The number of peers that are guests.
    pub fn count(&self) -> usize {
        self.by_pair.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        (0..).map(PeerId).zip(&self.list).filter(|(id, peer)| !id.is_guest() || peer.pair.is_some())
    }

    pub fn occupancy(&self) -> HashMap<Group, GroupOccupancy> {
        let mut occupancy = HashMap::<_, GroupOccupancy>::new();
        for (group, flows) in
            self.iter().filter(|(id, _)| id.is_guest()).filter_map(|(_, peer)| Some((peer.group.clone()?, peer.flows)))
        {
            let entry = occupancy.entry(group).or_default();
            entry.peers += 1;
            entry.flows += flows;
        }
        occupancy
    }

    pub fn ids(&self) -> Vec<PeerId> {
        self.iter().map(|(id, _)| id).collect()
    }
}

impl Index<PeerId> for Peers {
    type Output = Peer;

    #[inline]
    fn index(&self, id: PeerId) -> &Peer {
        &self.list[usize::from(id.0)]
    }
}

impl IndexMut<PeerId> for Peers {
    #[inline]
    fn index_mut(&mut self, id: PeerId) -> &mut Peer {
        &mut self.list[usize::from(id.0)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_refuses_a_new_peer_and_keeps_the_old() {
        let (mut peers, pair) =
            (Peers::default(), |number: u32| AddressPair { address_index: 0, remote: number.to_be_bytes().into() });
        assert_eq!((0..20_000).filter_map(|number| peers.find_or_add(pair(number))).count(), MAX_PEERS);
        let first = peers.find_or_add(pair(0)).unwrap();
        peers.remove(first);
        assert_eq!([20_000, 20_001].map(|number| peers.find_or_add(pair(number))), [Some(first), None]);
    }
}
