//! Incoming packets: learns the source's group, applies the policy, and sends filters to the source (RBF §9.3.2).

use std::sync::Arc;

use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::TCP;
use waybill_wire::police::{FlowPorts, FlowTuple, Message, Opening};
use waybill_wire::rate::Rate;
use waybill_wire::time::UnixTime;

use super::{
    Direction, Disposition, EarlyPacket, GROUP_ENTRIES_PER_FREE, GuestPolicer, LEASE, PolicerOutput, RateAllocation,
};
use crate::classifier::{Decision, EntryId, PairContext};
use crate::counters::Group;
use crate::flows::{FlowFlag, FlowKey};
use crate::intervals::REFRESH;
use crate::peers::{AddressPair, MAX_PEERS, PeerId};
use crate::policy::{Action, Count, Limit};
use crate::requested_filters::RequestedFilters;
use crate::sharing::{BURST, Share, as_rate};

const MAX_HELD: usize = 128;
const MAX_HELD_FROM_ONE: usize = 32;

impl GuestPolicer {
    #[inline(always)]
    pub(super) fn pass_in(&mut self, at: usize, len: usize, now: UnixTime) -> Disposition {
        let (peer, limit) = (self.flows.list[at].peer, self.flows.list[at].limit);
        if limit.is_some_and(|entry| !self.charge_limit(peer, entry, len, now)) {
            return Disposition::Dropped(DropReason::RateLimit);
        }
        self.counts.received_bytes += len as u64;
        if self.is_metered {
            self.peers[peer].bytes_in += len as u64;
        }
        Disposition::Passes
    }

    #[inline(never)]
    fn charge_limit(&mut self, peer: PeerId, entry: EntryId, len: usize, now: UnixTime) -> bool {
        let Some(share) = self.peers[peer].requested.share(entry) else { return false };
        share.bytes += len;
        let is_within = (peer.is_guest() || share.bucket.take(now, len))
            && self.allocations.get(&entry).is_some_and(|allocation| allocation.bucket.take(now, len));
        if !is_within && share.is_far_exceeded() {
            self.peers[peer].requested.handle_violation(now);
            self.send_filters(peer, now);
        }
        is_within
    }

    pub(super) fn evaluate_incoming(
        &mut self,
        key: FlowKey,
        known: Option<usize>,
        packet: &[u8],
        now: UnixTime,
    ) -> Result<usize, Disposition> {
        let is_announced = |at: &usize| {
            let flow = &self.flows.list[*at];
            !flow.peer.is_guest()
                || (flow.has(FlowFlag::Announced) && now.distance(self.peers[flow.peer].last_source_message.1) <= LEASE)
        };
        let at = match known.filter(is_announced) {
            Some(at) => at,
            None if self.is_guest(key.remote()) => return Err(self.hold(key, known, packet, now)),
            None => self.admit_external(key, now).map_err(Disposition::Dropped)?,
        };
        if !self.apply_policy(at, now) {
            let peer = self.flows.list[at].peer;
            self.peers[peer].requested.handle_violation(now);
            self.send_filters(peer, now);
            return Err(Disposition::Dropped(DropReason::Blocked));
        }
        self.flows.list[at].set(FlowFlag::Delivered);
        Ok(at)
    }

    /// A blocked flow from outside the network gets no table entry, since anyone can forge such flows.
    fn admit_external(&mut self, key: FlowKey, now: UnixTime) -> Result<usize, DropReason> {
        let (pair, group) = (key.pair(), Group::default());
        if self.decide(pair, &group, key.point(Direction::In, false), false, now).action == Action::Block {
            self.count_new_flow(&group, Action::Block, now);
            return Err(DropReason::Blocked);
        }
        self.add_flow(key, PeerId::EXTERNAL_INBOUND)
    }

    pub(super) fn decide(
        &self,
        pair: AddressPair,
        group: &Group,
        point: FlowTuple,
        is_admitted: bool,
        now: UnixTime,
    ) -> Decision {
        let statistic = &|measure, level| self.statistics.read(group, measure, level, now);
        let (source, destination) = (pair.remote, self.config.addresses[usize::from(pair.address_index)]);
        self.config.classifier.decide(point, is_admitted, &PairContext { group, source, destination, now, statistic })
    }

    /// Returns whether the flow may come in, and sends its source a filter for any block or limit.
    fn apply_policy(&mut self, at: usize, now: UnixTime) -> bool {
        let flow = &self.flows.list[at];
        if flow.has(FlowFlag::AlwaysAllowed) && flow.checked[Direction::In as usize] >= self.policy_epoch {
            return true;
        }
        let (key, peer, point) =
            (flow.key, flow.peer, flow.key.point(Direction::In, flow.has(FlowFlag::LocallyInitiated)));
        let group = self.peers[peer].group.clone().unwrap_or_default();
        let decision = self.decide(key.pair(), &group, point, flow.has(FlowFlag::Admitted), now);
        let (flow, is_blocked) = (&mut self.flows.list[at], decision.action == Action::Block);
        (flow.limit, flow.checked[Direction::In as usize]) = (decision.limit(), 0);
        flow.clear(FlowFlag::AlwaysAllowed);
        if decision.action == Action::Allow && !decision.is_volatile {
            flow.set(FlowFlag::AlwaysAllowed);
        }
        if flow.set(if is_blocked { FlowFlag::Rejected } else { FlowFlag::Admitted })
            && !flow.has(FlowFlag::LocallyInitiated)
        {
            self.count_new_flow(&group, decision.action, now);
        }
        if decision.action != Action::Allow && peer.is_guest() {
            self.peers[peer].requested.request(point, decision, now);
        }
        decision.limit().into_iter().for_each(|entry| self.open_share(peer, entry));
        self.send_filters(peer, now);
        !is_blocked
    }

    fn count_new_flow(&mut self, group: &Group, action: Action, now: UnixTime) {
        let (counter, count) = match action {
            Action::Block => (&mut self.counts.blocked_flows, Count::RejectedFlows),
            Action::Allow => (&mut self.counts.allowed_flows, Count::InFlows),
            Action::Limit(..) => (&mut self.counts.limited_flows, Count::InFlows),
        };
        *counter += 1;
        self.statistics.count(&self.config.classifier.measures, group, count, 1, now);
    }

    /// A new source gets an equal share at once. The other shares shrink at the next tick.
    pub(super) fn open_share(&mut self, peer: PeerId, entry: EntryId) {
        if self.peers[peer].requested.share(entry).is_some() {
            return;
        }
        let rate = match self.config.classifier.action(entry) {
            Action::Limit(Limit::Absolute(rate), _) => {
                Rate(rate.0 / (1 + self.other_claims.iter().filter(|claim| claim.entry == entry.0).count() as u64))
            }
            _ => Rate(self.config.capacity.0 / (1 + self.allocations.len() as u64)),
        };
        let allocation = self
            .allocations
            .entry(entry)
            .or_insert_with(|| RateAllocation { bucket: Bucket::new(rate, BURST), sources: 0 });
        allocation.sources += 1;
        let rate = as_rate((allocation.bucket.rate().0 / allocation.sources) as f64);
        self.peers[peer].requested.shares.push(Share::new(entry, rate));
    }

    pub(super) fn send_filters(&mut self, id: PeerId, now: UnixTime) {
        let peer = &mut self.peers[id];
        if let (Some(pair), Some(group)) = (peer.pair, &peer.group)
            && let Some((serial, filters)) = peer.requested.poll_message(now)
        {
            let message = Message::Action { group: group.to_string(), serial, filters };
            self.send_message(pair, message, now);
        }
    }

    fn hold(&mut self, key: FlowKey, known: Option<usize>, packet: &[u8], now: UnixTime) -> Disposition {
        let peer = self.peers.find(key.pair());
        if known.is_none() && peer.is_some_and(|peer| !self.has_room_for(peer)) {
            return Disposition::Dropped(DropReason::FlowsFull);
        }
        let from_there = self.held.iter().filter(|held| held.key.remote() == key.remote()).count();
        if self.held.len() == MAX_HELD || from_there == MAX_HELD_FROM_ONE {
            return Disposition::Dropped(DropReason::UnknownSource);
        }
        // Query again with the 2nd, 3rd, 5th, 9th… packet, so that a busy flow does not wait a tick for one lost query.
        if self.held.iter().filter(|held| held.key == key).count().count_ones() <= 1 {
            self.send_query(key, now);
        }
        self.held.push_back(EarlyPacket { since: now, key, packet: packet.into() });
        Disposition::Waits
    }

    pub(super) fn send_query(&mut self, key: FlowKey, now: UnixTime) {
        let [source_port, destination_port] = key.ports(Direction::In);
        let flow = FlowPorts { protocol: key.protocol(), source_port, destination_port };
        self.send_message(key.pair(), Message::Query { flow }, now);
    }

    pub(super) fn handle_source(
        &mut self,
        pair: AddressPair,
        time: UnixTime,
        group: &str,
        holds: u64,
        opening: Option<Opening>,
        now: UnixTime,
    ) -> Option<()> {
        let has_room = self.occupancy_of(group).peers < GROUP_ENTRIES_PER_FREE * (MAX_PEERS - self.peers.count());
        let id = if has_room { self.peers.find_or_add(pair) } else { self.peers.find(pair) }?;
        if self.peers[id].group.as_deref() != Some(group) {
            self.set_group(id, Arc::from(group), time)?;
        }
        let peer = &mut self.peers[id];
        // A replayed message extends the lease only while its timestamp is still fresh.
        peer.last_source_message = (time.max(peer.last_source_message.0), now);
        peer.requested.handle_serial(holds, REFRESH, now);
        opening.into_iter().for_each(|opening| self.handle_opening(pair, id, &opening, now));
        self.send_filters(id, now);
        let flows = &self.flows;
        let is_cleared = |held: &EarlyPacket| {
            held.key.pair() == pair && flows.find(&held.key).is_some_and(|at| flows.list[at].has(FlowFlag::Announced))
        };
        if self.held.iter().any(is_cleared) {
            let (cleared, kept): (Vec<_>, Vec<_>) = self.held.drain(..).partition(is_cleared);
            self.held = kept.into();
            self.policer_outputs
                .extend(cleared.into_iter().map(|held| PolicerOutput::Retry(Direction::In, held.packet)));
        }
        Some(())
    }

    /// Sets a peer's group. An address that changes group belongs to a new guest, so its flows and filters are dropped.
    fn set_group(&mut self, id: PeerId, group: Group, time: UnixTime) -> Option<()> {
        let peer = &mut self.peers[id];
        if time <= peer.last_source_message.0 {
            return None;
        }
        self.occupancy.entry(Arc::clone(&group)).or_default().peers += 1;
        if peer.group.replace(group).is_some() {
            (peer.flows, peer.requested) = (0, RequestedFilters::default());
            self.flows.remove_if(|flow| flow.peer == id);
            self.next_epoch();
            self.install_filters(id, 0, Vec::new());
        }
        Some(())
    }

    fn handle_opening(&mut self, pair: AddressPair, peer: PeerId, opening: &Opening, now: UnixTime) {
        let FlowPorts { protocol, source_port, destination_port } = opening.flow;
        let key = FlowKey::new(pair.address_index, pair.remote, protocol, [destination_port, source_port]);
        let Ok(at) = self.flows.find(&key).map_or_else(|| self.add_flow(key, peer), Ok) else { return };
        let flow = &mut self.flows.list[at];
        flow.set(FlowFlag::Announced);
        // If both ends claim to have initiated the flow, a presumed claim yields. If both are presumed, both count.
        let is_own_connection = protocol == TCP
            && flow.has(FlowFlag::LocallyInitiated)
            && flow.has(FlowFlag::Established)
            && !flow.has(FlowFlag::Presumed);
        if opening.is_begun_here && !is_own_connection {
            if flow.set(FlowFlag::RemotelyInitiated) {
                flow.checked[Direction::Out as usize] = 0;
            }
            if !opening.is_presumed && flow.set(FlowFlag::ConfirmedRemote) && flow.has(FlowFlag::Presumed) {
                [FlowFlag::LocallyInitiated, FlowFlag::AlwaysAllowed].into_iter().for_each(|flag| flow.clear(flag));
            }
        }
        // After a restart or a migration, only the other host remembers that this guest initiated the flow.
        if opening.answers.as_deref() == Some(&self.config.group) && flow.set(FlowFlag::LocallyInitiated) {
            flow.clear(FlowFlag::AlwaysAllowed);
        }
        self.apply_policy(at, now);
    }
}
