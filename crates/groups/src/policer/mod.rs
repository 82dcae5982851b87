//! Polices one guest, in both directions. It is given packets, messages and the time, and says what to do.
//!
//! A flow is evaluated once a tick, or when something has changed. Its other packets cost one lookup.

mod incoming;
mod outgoing;
mod report;
#[cfg(any(test, feature = "fuzzing"))]
pub mod tests;
mod timers;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::{Datagram, Flow, ICMP, ICMPV6, TCP, UDP};
use waybill_wire::fragment_flows::Fragments;
use waybill_wire::icmp;
use waybill_wire::ip::IPV6_MIN_MTU;
use waybill_wire::ip_table::IpTable;
use waybill_wire::police::Message;
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

pub use self::report::{Counts, FlowReport, PeerReport, Summary};
pub use super::flows::FlowKey;
use super::flows::{FIN, FlowFlag, Flows, RST, SYN, is_opening};
use super::peers::{AddressPair, GroupOccupancy, PeerId, Peers};
use crate::classifier::{Classifier, EntryId};
use crate::counters::{Group, Statistics};
pub use crate::direction::Direction;
use crate::guest_usage::Claim;
pub use crate::intervals::{LEASE, TICK};

/// One group may occupy this many table entries for each free one, however many addresses it has.
const GROUP_ENTRIES_PER_FREE: usize = 3;

#[derive(Clone)]
pub struct PolicerConfig {
    pub group: Group,
    pub addresses: Vec<IpAddr>,
    /// The rate that relative limits share.
    pub capacity: Rate,
    pub max_flows: usize,
    /// The prefixes of all guests. A source outside them has no group.
    pub network: Arc<IpTable<()>>,
    pub classifier: Arc<Classifier>,
}

/// What the caller must do, in order, before it forwards the current packet.
#[derive(Debug)]
pub enum PolicerOutput {
    /// Send a message, with its source and destination addresses and its timestamp.
    Send((IpAddr, IpAddr), UnixTime, Message),
    /// Send a packet that was queued by a rate limit.
    Release(Vec<u8>),
    /// Give a held or queued packet to the policer again.
    Retry(Direction, Vec<u8>),
    Drop(Vec<u8>, DropReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Passes,
    /// The policer has kept a copy.
    Waits,
    Dropped(DropReason),
}

/// A flow that has been evaluated in this epoch. Flows keep their indexes within an epoch.
#[derive(Clone, Copy)]
pub struct CachedDecision {
    at: u32,
    epoch: u32,
}

/// A packet that waits for the source message of its flow.
struct EarlyPacket {
    since: UnixTime,
    key: FlowKey,
    packet: Vec<u8>,
}

/// An entry's limit at this guest.
struct RateAllocation {
    /// Polices what sources send before they get their filters, and all that comes from outside the network.
    bucket: Bucket,
    sources: u64,
}

pub struct GuestPolicer {
    config: PolicerConfig,
    flows: Flows,
    /// Starts at 1, and advances whenever a cached decision may have become invalid.
    epoch: u32,
    /// The epoch in which the policy last changed.
    policy_epoch: u32,
    /// Whether the policy reads statistics, so that bytes must be counted for each peer.
    is_metered: bool,
    peers: Peers,
    /// As of the last tick, with what has been added since.
    occupancy: HashMap<Group, GroupOccupancy>,
    statistics: Statistics,
    allocations: HashMap<EntryId, RateAllocation>,
    /// The claims on group-level limits: the other guests', and then this guest's.
    other_claims: Vec<Claim>,
    claims: Vec<Claim>,
    held: VecDeque<EarlyPacket>,
    /// The peers that have queued packets, and the total number of those packets.
    backlogged: Vec<PeerId>,
    queued: usize,
    fragments: [Fragments; 2],
    created: UnixTime,
    /// Until then, peers may still associate this guest's addresses with another group.
    confirm_group_until: UnixTime,
    last_timestamp: UnixTime,
    last_tick: UnixTime,
    /// The clock by which flows age. It stops while there are none, and does not follow the time of day.
    age: Duration,
    bytes_at_last_tick: u64,
    counts: Counts,
    pub policer_outputs: Vec<PolicerOutput>,
}

impl GuestPolicer {
    /// `has_reused_address` if one of its addresses has lately been another group's.
    pub fn new(config: PolicerConfig, has_reused_address: bool, now: UnixTime) -> Self {
        Self {
            is_metered: !config.classifier.measures.is_empty(),
            config,
            flows: Flows::default(),
            epoch: 1,
            policy_epoch: 1,
            peers: Peers::default(),
            occupancy: HashMap::new(),
            statistics: Statistics::default(),
            allocations: HashMap::new(),
            other_claims: Vec::new(),
            claims: Vec::new(),
            held: VecDeque::new(),
            backlogged: Vec::new(),
            queued: 0,
            fragments: Default::default(),
            created: now,
            confirm_group_until: if has_reused_address { now + LEASE } else { UnixTime::default() },
            last_timestamp: UnixTime::default(),
            last_tick: now,
            age: Duration::ZERO,
            bytes_at_last_tick: 0,
            counts: Counts::default(),
            policer_outputs: Vec::new(),
        }
    }

    /// The flow key of a packet that can take the fast path. `address_index` says which of the guest's addresses it
    /// has.
    #[inline(always)]
    pub fn fast_path_key(
        direction: Direction,
        address_index: u8,
        datagram: &Datagram,
        packet: &[u8],
    ) -> Option<FlowKey> {
        let is_fast_path = matches!(datagram.flow.protocol, TCP | UDP) && datagram.fragment.is_none();
        (is_fast_path && tcp_flags(datagram, packet) & (FIN | SYN | RST) == 0)
            .then(|| key_of(direction, address_index, &datagram.flow))
    }

    /// Separate from [`Self::apply_cached`], so that the cache misses of a batch's lookups overlap.
    #[inline(always)]
    pub fn find_cached(&self, direction: Direction, key: &FlowKey) -> Option<CachedDecision> {
        let at = self.flows.find(key).filter(|at| self.flows.list[*at].checked[direction as usize] == self.epoch)?;
        Some(CachedDecision { at: at as u32, epoch: self.epoch })
    }

    /// `None` if the epoch has changed since the lookup.
    #[inline(always)]
    pub fn apply_cached(
        &mut self,
        direction: Direction,
        pass: CachedDecision,
        packet: &[u8],
        now: UnixTime,
    ) -> Option<Disposition> {
        (pass.epoch == self.epoch).then(|| self.pass_packet(direction, pass.at as usize, packet, now))
    }

    #[inline(always)]
    fn pass_packet(&mut self, direction: Direction, at: usize, packet: &[u8], now: UnixTime) -> Disposition {
        match direction {
            Direction::In => self.pass_in(at, packet.len(), now),
            Direction::Out => self.pass_out(at, packet, now),
        }
    }

    fn handle_flow_packet(
        &mut self,
        direction: Direction,
        key: FlowKey,
        flags: u8,
        packet: &[u8],
        now: UnixTime,
    ) -> Disposition {
        let at = match self.flows.find(&key) {
            Some(at)
                if self.flows.list[at].checked[direction as usize] == self.epoch && flags & (FIN | SYN | RST) == 0 =>
            {
                Ok(at)
            }
            known => self.evaluate(direction, key, flags, known, packet, now),
        };
        at.map_or_else(|disposition| disposition, |at| self.pass_packet(direction, at, packet, now))
    }

    fn evaluate(
        &mut self,
        direction: Direction,
        key: FlowKey,
        flags: u8,
        known: Option<usize>,
        packet: &[u8],
        now: UnixTime,
    ) -> Result<usize, Disposition> {
        if let Some(at) = known.filter(|_| is_opening(flags)) {
            self.flows.list[at].reopen(direction);
        }
        let at = match direction {
            Direction::In => self.evaluate_incoming(key, known, packet, now)?,
            Direction::Out => self.evaluate_outgoing(key, flags, known, now).map_err(Disposition::Dropped)?,
        };
        let (second, flow) = (self.second(), &mut self.flows.list[at]);
        (flow.checked[direction as usize], flow.seen) = (self.epoch, second);
        if key.protocol() == TCP {
            flow.track_tcp(direction, flags);
        }
        Ok(at)
    }

    /// Handles any packet. Later fragments follow the first, and an ICMP error passes if it quotes a flow that passed
    /// in the other direction.
    #[inline(never)]
    pub fn police(
        &mut self,
        direction: Direction,
        address_index: u8,
        datagram: &Datagram,
        packet: &[u8],
        now: UnixTime,
    ) -> Disposition {
        if let Some(quote) = icmp::quote_of(datagram, packet) {
            let (back, flag) = if direction == Direction::In {
                (Direction::Out, FlowFlag::Sent)
            } else {
                (Direction::In, FlowFlag::Delivered)
            };
            let quoted = Datagram::parse(quote).ok().map(|quoted| with_echo_ports(&quoted, quote).flow);
            let own = |flow: &Flow| if direction == Direction::In { flow.source } else { flow.destination };
            let fits = |flow: &Flow| {
                flow.source == datagram.flow.destination
                    && own(flow) == self.config.addresses[usize::from(address_index)]
            };
            let flow = quoted.filter(fits).and_then(|flow| self.flows.find(&key_of(back, address_index, &flow)));
            let peer = flow.map(|at| &self.flows.list[at]).filter(|flow| flow.has(flag)).map(|flow| flow.peer);
            return match peer.filter(|_| packet.len() <= IPV6_MIN_MTU) {
                Some(peer) if self.peers[peer].icmp_errors.take(direction, now) => Disposition::Passes,
                Some(_) => Disposition::Dropped(DropReason::OverBudget),
                None => Disposition::Dropped(DropReason::Blocked),
            };
        }
        match self.fragments[direction as usize].flow_of(&with_echo_ports(datagram, packet)) {
            Some(flow) => self.handle_flow_packet(
                direction,
                key_of(direction, address_index, &flow),
                tcp_flags(datagram, packet),
                packet,
                now,
            ),
            None => Disposition::Dropped(DropReason::StrayFragment),
        }
    }

    /// Handles an authenticated control message (RBF §9.3.2). One that is out of date or irrelevant is ignored.
    pub fn handle_message(
        &mut self,
        address_index: u8,
        remote: IpAddr,
        time: UnixTime,
        message: Message,
        now: UnixTime,
    ) {
        let pair = AddressPair { address_index, remote };
        self.counts.messages_received[message.kind()] += 1;
        let _ = match message {
            _ if !self.is_guest(remote) => None,
            Message::Source { group, holds, opening } => self.handle_source(pair, time, &group, holds, opening, now),
            Message::Action { group, serial, filters } => self.handle_action(pair, time, &group, serial, filters, now),
            Message::Query { flow } => self.handle_query(pair, flow, now),
        };
    }

    fn send_message(&mut self, pair: AddressPair, message: Message, now: UnixTime) {
        // Timestamps must differ within a batch, but must follow a clock that is set back.
        self.last_timestamp =
            if self.last_timestamp.distance(now) > TICK { now } else { now.max(UnixTime(self.last_timestamp.0 + 1)) };
        self.counts.messages_sent[message.kind()] += 1;
        self.policer_outputs.push(PolicerOutput::Send(
            (self.config.addresses[usize::from(pair.address_index)], pair.remote),
            self.last_timestamp,
            message,
        ));
    }

    fn is_guest(&self, address: IpAddr) -> bool {
        self.config.network.find(address).is_some()
    }

    const fn second(&self) -> u16 {
        self.age.as_secs() as u16
    }

    /// A peer may not have more flows than there are free entries, so a flood from one leaves half of the table free.
    fn has_room_for(&self, peer: PeerId) -> bool {
        let (peer, left) = (&self.peers[peer], self.config.max_flows.saturating_sub(self.flows.list.len()));
        peer.flows < left
            && peer.group.as_ref().is_none_or(|group| self.occupancy_of(group).flows < GROUP_ENTRIES_PER_FREE * left)
    }

    fn occupancy_of(&self, group: &str) -> GroupOccupancy {
        self.occupancy.get(group).copied().unwrap_or_default()
    }

    fn add_flow(&mut self, key: FlowKey, peer: PeerId) -> Result<usize, DropReason> {
        if !self.has_room_for(peer) {
            return Err(DropReason::FlowsFull);
        }
        self.peers[peer].flows += 1;
        if let Some(occupancy) = self.peers[peer].group.as_ref().and_then(|group| self.occupancy.get_mut(group)) {
            occupancy.flows += 1;
        }
        Ok(self.flows.add(key, peer, self.second()))
    }

    const fn next_epoch(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
        if self.epoch == 0 {
            (self.epoch, self.policy_epoch) = (1, u32::MAX);
        }
    }
}

#[inline(always)]
fn tcp_flags(datagram: &Datagram, packet: &[u8]) -> u8 {
    let has_flags = datagram.flow.protocol == TCP && !datagram.is_later_fragment();
    if has_flags { packet.get(datagram.transport + 13).copied().unwrap_or(0) } else { 0 }
}

#[inline(always)]
const fn key_of(direction: Direction, address_index: u8, flow: &Flow) -> FlowKey {
    match direction {
        Direction::In => FlowKey::new(address_index, flow.source, flow.protocol, [flow.ports[1], flow.ports[0]]),
        Direction::Out => FlowKey::new(address_index, flow.destination, flow.protocol, flow.ports),
    }
}

/// Treats an echo identifier as the requester's port, so that a ping admits its own replies and no other ping.
fn with_echo_ports(datagram: &Datagram, packet: &[u8]) -> Datagram {
    let ports = match (datagram.flow.protocol, datagram.segment(packet)) {
        _ if datagram.is_later_fragment() => datagram.flow.ports,
        (ICMP, &[8, _, _, _, high, low, ..]) | (ICMPV6, &[128, _, _, _, high, low, ..]) => {
            [u16::from_be_bytes([high, low]).max(1), 0]
        }
        (ICMP, &[0, _, _, _, high, low, ..]) | (ICMPV6, &[129, _, _, _, high, low, ..]) => {
            [0, u16::from_be_bytes([high, low]).max(1)]
        }
        _ => datagram.flow.ports,
    };
    Datagram { flow: Flow { ports, ..datagram.flow }, ..*datagram }
}
