//! Outgoing packets: announces the guest's flows, and applies their destinations' filters (RBF §9.3.2).

use std::time::Duration;

use waybill_wire::drop::DropReason;
use waybill_wire::flow::TCP;
use waybill_wire::police::{Filter, FlowPorts, Message, Opening};
use waybill_wire::time::UnixTime;

use super::{Direction, Disposition, GuestPolicer, PolicerOutput};
use crate::filters::FilterMatch;
use crate::flows::{FlowFlag, FlowKey, is_opening};
use crate::peers::{AddressPair, PeerId};

/// The limit on queued packets, for all destinations together.
const MAX_QUEUED: usize = 4096;
/// For this long after a restart or a migration, TCP that the guest sends in mid-stream counts as locally initiated.
const MIDSTREAM_PICKUP: Duration = Duration::from_secs(600);

impl GuestPolicer {
    #[inline(always)]
    pub(super) fn pass_out(&mut self, at: usize, packet: &[u8], now: UnixTime) -> Disposition {
        let (peer, queue) = (self.flows.list[at].peer, self.flows.list[at].queue);
        if queue.is_some_and(|queue| !self.peers[peer].filters.queues[usize::from(queue)].admits(packet.len(), now)) {
            return self.enqueue(peer, queue.unwrap_or(0), packet);
        }
        self.count_sent(peer, packet.len());
        Disposition::Passes
    }

    #[inline(always)]
    fn count_sent(&mut self, peer: PeerId, len: usize) {
        self.counts.sent_bytes += len as u64;
        if self.is_metered {
            self.peers[peer].bytes_out += len as u64;
        }
    }

    #[inline(never)]
    fn enqueue(&mut self, peer: PeerId, queue: u8, packet: &[u8]) -> Disposition {
        if self.queued == MAX_QUEUED || !self.peers[peer].filters.queues[usize::from(queue)].enqueue(packet) {
            return Disposition::Dropped(DropReason::RateLimit);
        }
        self.queued += 1;
        if !self.backlogged.contains(&peer) {
            self.backlogged.push(peer);
        }
        Disposition::Waits
    }

    /// Releases the queued packets that are due, and returns how long until the next one is.
    pub fn release(&mut self, now: UnixTime) -> Option<Duration> {
        let (mut backlogged, mut soonest) = (std::mem::take(&mut self.backlogged), None);
        backlogged.retain(|&peer| {
            for queue in 0..self.peers[peer].filters.queues.len() {
                while let Some(packet) = self.peers[peer].filters.queues[queue].release(now) {
                    self.queued -= 1;
                    self.count_sent(peer, packet.len());
                    self.policer_outputs.push(PolicerOutput::Release(packet));
                }
            }
            let next = self.peers[peer].filters.queues.iter().filter_map(|queue| queue.due_in(now)).min();
            soonest = soonest.into_iter().chain(next).min();
            next.is_some()
        });
        self.backlogged = backlogged;
        soonest
    }

    /// A flow that is blocked here gets no table entry.
    pub(super) fn evaluate_outgoing(
        &mut self,
        key: FlowKey,
        tcp_flags: u8,
        known: Option<usize>,
        now: UnixTime,
    ) -> Result<usize, DropReason> {
        let peer = match known {
            Some(at) => self.flows.list[at].peer,
            None if self.is_guest(key.remote()) => self.peers.find_or_add(key.pair()).ok_or(DropReason::FlowsFull)?,
            None => PeerId::EXTERNAL_OUTBOUND,
        };
        let filters = &mut self.peers[peer].filters;
        if peer.is_guest() && filters.is_fresh() && now < self.confirm_group_until {
            filters.await_confirmation(now);
        }
        let answers = known.is_some_and(|at| self.flows.list[at].has(FlowFlag::RemotelyInitiated));
        let filter_match = filters.filter_match(key.point(Direction::Out, answers));
        let outcome = match (filter_match, known) {
            _ if filters.is_unconfirmed() => Err(DropReason::UnknownSource),
            (FilterMatch::Blocked, _) => Err(DropReason::BlockedAtSource),
            (_, Some(at)) => Ok(at),
            (_, None) => self.add_flow(key, peer),
        };
        let is_midstream = key.protocol() == TCP && !is_opening(tcp_flags);
        let opened = outcome.ok().filter(|at| self.track_outgoing(*at, filter_match, is_midstream, now));
        if opened.is_some() || self.peers[peer].filters.must_announce(now) {
            self.announce(peer, opened, now);
        }
        outcome
    }

    /// Returns whether this is the flow's first outgoing packet.
    fn track_outgoing(&mut self, at: usize, filter_match: FilterMatch, is_midstream: bool, now: UnixTime) -> bool {
        let flow = &mut self.flows.list[at];
        flow.queue = if let FilterMatch::LimitQueue(queue) = filter_match { Some(queue) } else { None };
        let is_first = flow.set(FlowFlag::Sent);
        let may_be_older = now.distance(self.created) < MIDSTREAM_PICKUP && !flow.has(FlowFlag::ConfirmedRemote);
        if is_first
            && !flow.has(FlowFlag::Delivered)
            && (!is_midstream || may_be_older)
            && flow.set(FlowFlag::LocallyInitiated)
        {
            is_midstream.then(|| flow.set(FlowFlag::Presumed));
            flow.clear(FlowFlag::AlwaysAllowed);
            self.peers[flow.peer].flows_out += 1;
        }
        is_first
    }

    fn announce(&mut self, peer: PeerId, opened: Option<usize>, now: UnixTime) {
        let peer = &mut self.peers[peer];
        let Some(pair) = peer.pair else { return };
        let opening = opened.map(|at| &self.flows.list[at]).map(|flow| {
            let [source_port, destination_port] = flow.key.ports(Direction::Out);
            Opening {
                flow: FlowPorts { protocol: flow.key.protocol(), source_port, destination_port },
                is_begun_here: flow.has(FlowFlag::LocallyInitiated),
                is_presumed: flow.has(FlowFlag::Presumed),
                answers: peer.group.as_deref().filter(|_| flow.has(FlowFlag::RemotelyInitiated)).map(String::from),
            }
        });
        peer.filters.record_announcement(now);
        let message = Message::Source { group: self.config.group.to_string(), holds: peer.filters.serial, opening };
        self.send_message(pair, message, now);
    }

    /// Answers only for a flow on which the guest has really sent.
    pub(super) fn handle_query(&mut self, pair: AddressPair, flow: FlowPorts, now: UnixTime) -> Option<()> {
        let key =
            FlowKey::new(pair.address_index, pair.remote, flow.protocol, [flow.source_port, flow.destination_port]);
        let at = self.flows.find(&key).filter(|at| self.flows.list[*at].has(FlowFlag::Sent))?;
        self.announce(self.flows.list[at].peer, Some(at), now);
        Some(())
    }

    pub(super) fn handle_action(
        &mut self,
        pair: AddressPair,
        time: UnixTime,
        group: &str,
        serial: u64,
        list: Vec<Filter>,
        now: UnixTime,
    ) -> Option<()> {
        let peer = self
            .peers
            .find(pair)
            .filter(|peer| *group == *self.config.group && self.peers[*peer].filters.is_newer(time, now))?;
        self.peers[peer].filters.record_action_message(time, now);
        self.install_filters(peer, serial, list);
        Some(())
    }

    pub(super) fn install_filters(&mut self, peer: PeerId, serial: u64, list: Vec<Filter>) {
        if let Some(waiting) = self.peers[peer].filters.replace(serial, list) {
            self.next_epoch();
            self.queued -= waiting.len();
            self.backlogged.retain(|other| *other != peer);
            self.policer_outputs.extend(waiting.into_iter().map(|packet| PolicerOutput::Retry(Direction::Out, packet)));
        }
    }
}
