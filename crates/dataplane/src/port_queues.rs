//! The input of `output`: a queue for each port, which gives each packet its Ethernet header.
//!
//! While a port keeps up, packets leave in the order in which they came. Once it has a backlog, or if it has a
//! rate, they go through a [`Scheduler`], which also keeps each flow's queue short.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use pnet_packet::ethernet::EtherType;
use waybill_icing::cache::Account;
use waybill_icing::policy::{Class, VnodeRuleId};
use waybill_linux::Sent;
use waybill_linux::frames::Packet;
use waybill_rbf::value::Value;
use waybill_reservations::booking::Reserved;
use waybill_wire::drop::DropReason;
use waybill_wire::ecn::Ecn;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::PATH_ID_OFFSET;
use waybill_wire::ip::IpView;
use waybill_wire::path::{Path, Vnode};
use waybill_wire::port::{Direction, PORT_SLOTS, PortId};
use waybill_wire::rbf::FlowLabel;

use crate::context::{Context, link_header_len};
use crate::counters::ElementId;
use crate::queue::InputQueue;
use crate::router::MAX_BACKLOG;
use crate::scheduler::{Fate, MAX_DEPTH, QueueKey, Scheduler, Ticket};
use crate::shared::shaper::{Queued, Shaper};

/// How soon to try again when a port has no room.
pub const RETRY: Duration = Duration::from_millis(1);
/// How many packets a scheduler gives a port at a time. Few, since a more urgent packet cannot overtake those.
const RELEASED_AT_ONCE: usize = 16;
/// The first key of the queues that belong to no vnode prefix.
const RBF: u64 = u64::MAX;

/// An ICING packet's place on its path, which decides its queue and its account.
pub struct HopInfo<'a> {
    pub path: Path<'a>,
    pub index: usize,
    pub rule: Option<VnodeRuleId>,
    pub account: Account,
    pub reserved: Reserved,
    /// Only a packet's own gateway knows this, since other hops see sealed bytes.
    pub flow: Option<InnerFlow>,
}

#[derive(Clone, Copy)]
pub struct InnerFlow {
    pub hash: u64,
    pub counter: u64,
}

struct Placement {
    key: QueueKey,
    /// The vnode that is charged when the packet leaves.
    vnode: Option<Vnode>,
    counter: Option<u64>,
}

impl HopInfo<'_> {
    /// Queues are nested by vnode prefix, by vnode, by each realm back towards the sender, by path, and last by flow.
    fn queue_key(&self, context: &Context, packet: &[u8]) -> Placement {
        let word = |bytes: &[u8]| bytes.first_chunk().map_or(0, |word| u64::from_be_bytes(*word));
        let rule = self.rule.map(|rule| &context.router.config.realm.policy[rule]);
        let prefix = rule.map_or(0, |rule| u64::from(rule.prefix.first().0) << 8 | u64::from(rule.prefix.bit_len()));
        let vnode = self.path.hop(self.index).map(|hop| hop.vnode);
        let upstream = self.path.0[..self.index].iter().rev().take(MAX_DEPTH - 3).map(|hop| word(hop));
        let keys = [prefix, vnode.map_or(0, |vnode| vnode.0.into())].into_iter().chain(upstream);
        let class = rule.map_or_else(Class::default, |rule| rule.class);
        Placement {
            key: QueueKey {
                class,
                keys: keys.chain([word(&packet[PATH_ID_OFFSET..])]).chain(self.flow.map(|it| it.hash)).collect(),
                reserved: self.reserved,
            },
            vnode,
            counter: self.flow.map(|it| it.counter),
        }
    }
}

#[derive(Default)]
struct PortQueue {
    /// The packets that leave next, in order.
    ready: VecDeque<Packet>,
    /// Made when it is first needed.
    backlog: Option<Box<Scheduler<Queued>>>,
    shaper: Option<Arc<Shaper>>,
    /// Whether new packets must wait their turn.
    is_scheduled: bool,
    /// Whether it is listed in `busy`.
    is_busy: bool,
}

pub struct PortQueues {
    queues: Box<[PortQueue; PORT_SLOTS]>,
    /// The ports that may have something to send.
    busy: Vec<PortId>,
    queue_len: usize,
    uncounted: VecDeque<Packet>,
    /// The packets added since `output` last ran.
    added: usize,
    /// The ID of `output`, against which drops here are counted.
    element: ElementId,
}

impl InputQueue for PortQueues {
    fn new(context: &Context) -> Self {
        Self {
            queues: Box::new(std::array::from_fn(|_| PortQueue::default())),
            busy: Vec::new(),
            queue_len: context.router.config.port_queue_len(),
            uncounted: VecDeque::with_capacity(1),
            added: 0,
            element: context.element,
        }
    }

    #[inline]
    fn waiting(&self) -> usize {
        self.added
    }

    #[inline]
    fn advance(&mut self) {
        self.added = 0;
    }
}

impl PortQueues {
    pub fn reconfigure(&mut self, context: &mut Context) {
        self.queue_len = context.router.config.port_queue_len();
        for (id, port) in PortId::all().zip(self.queues.iter_mut()) {
            let shaper = context.router.shapers.get(&id).filter(|_| context.environment.is_real_time).cloned();
            let old = std::mem::replace(&mut port.shaper, shaper);
            if let Some(old) = old.filter(|old| port.shaper.as_ref().is_none_or(|new| !Arc::ptr_eq(old, new))) {
                let mut queue = old.queue();
                port.ready.extend(std::iter::from_fn(|| queue.pop()).map(|queued| release(context, queued)));
            }
            port.is_scheduled |= port.shaper.is_some();
        }
        for id in PortId::all() {
            if self.queues[id.index()].is_scheduled {
                self.set_busy(id);
            }
        }
        self.flush(context);
    }

    #[inline(always)]
    fn set_busy(&mut self, id: PortId) {
        if !std::mem::replace(&mut self.queues[id.index()].is_busy, true) {
            self.busy.push(id);
        }
    }

    /// Whether a packet for this port would go through its scheduler, until the next flush.
    #[inline]
    pub fn is_scheduled(&self, id: PortId) -> bool {
        self.queues[id.index()].is_scheduled
    }

    #[inline(always)]
    pub fn queue_for_guest(&mut self, context: &mut Context, header: ethernet::Header, mut packet: Packet) {
        self.added += 1;
        if let Err(reason) = context.make_headroom(&mut packet, 0) {
            return context.discard(packet, reason);
        }
        packet.prepend(header.len()).copy_from_slice(&header);
        self.queue_ready(context, PortId::GUESTS, packet);
    }

    #[inline(always)]
    pub fn queue_for_host(&mut self, context: &mut Context, packet: Packet) {
        self.added += 1;
        self.queue_ready(context, PortId::LOCAL, packet);
    }

    #[inline(always)]
    pub fn queue_icing(&mut self, context: &mut Context, egress: PortId, packet: Packet, hop_info: &HopInfo<'_>) {
        let len = packet.len();
        let mac = context.router.neighbor_mac(egress);
        if self
            .queue(context, egress, mac, ethernet::ICING, packet, |context, packet| hop_info.queue_key(context, packet))
        {
            context.charge(hop_info.account, len);
        }
    }

    /// For an error, or a packet that another forwarder has charged. It takes its path's class, so that traffic of a
    /// lower class cannot starve the answers to that path's probes.
    pub fn queue_uncharged(&mut self, context: &mut Context, egress: PortId, packet: Packet, hop_info: &HopInfo<'_>) {
        let mac = context.router.neighbor_mac(egress);
        self.queue(context, egress, mac, ethernet::ICING, packet, |context, packet| Placement {
            vnode: None,
            ..hop_info.queue_key(context, packet)
        });
    }

    #[inline(always)]
    pub fn queue_ip(&mut self, context: &mut Context, egress: PortId, next_hop: Mac, packet: Packet) {
        let (kind, ingress) = (ethernet::ether_type_of_ip(&packet), packet.ingress().index() as u64);
        self.queue(context, egress, next_hop, kind, packet, |_, packet| {
            let (source, label) =
                (Value::from(IpView(packet).source()).0, FlowLabel::peek(packet).map_or(0, |it| it.0));
            // An IPv6 host can use any address of its /64, so that counts as one source.
            let host = if source >> 64 == 0 { source as u64 } else { (source >> 64) as u64 };
            let keys = [RBF, ingress, host, label.into()].into_iter().collect();
            Placement { key: QueueKey { keys, ..QueueKey::default() }, vnode: None, counter: None }
        });
    }

    /// Says whether the packet is next to leave, with no scheduler in its way.
    #[inline(always)]
    fn queue(
        &mut self,
        context: &mut Context,
        egress: PortId,
        mac: Mac,
        kind: EtherType,
        mut packet: Packet,
        key: impl FnOnce(&Context, &[u8]) -> Placement,
    ) -> bool {
        self.added += 1;
        let header = ethernet::header(mac, context.link(egress).mac, kind);
        packet.prepend(header.len()).copy_from_slice(&header);
        if packet.ecn() == Ecn::Ce && !context.ports.carries_ecn(egress) {
            // The mark would be lost, and the router that set it would otherwise have dropped the packet.
            drop_at_port(context, self.element, egress, packet, DropReason::Congestion);
            return false;
        }
        if !self.queues[egress.index()].is_scheduled {
            return self.queue_ready(context, egress, packet);
        }
        let placement = key(context, &packet[ethernet::HEADER_LEN..]);
        self.schedule(context, egress, placement, packet);
        false
    }

    #[inline(always)]
    fn queue_ready(&mut self, context: &mut Context, egress: PortId, packet: Packet) -> bool {
        let ready = &mut self.queues[egress.index()].ready;
        let has_room = ready.len() < self.queue_len;
        if has_room {
            ready.push_back(packet)
        } else {
            drop_at_port(context, self.element, egress, packet, DropReason::OutputFull)
        }
        self.set_busy(egress);
        has_room
    }

    #[inline(never)]
    fn schedule(&mut self, context: &mut Context, egress: PortId, placement: Placement, frame: Packet) {
        let (Placement { key, vnode, counter }, port, len) = (placement, &mut self.queues[egress.index()], frame.len());
        let takes_mark = frame.ecn() != Ecn::NotEct && context.ports.carries_ecn(egress);
        let queued = Queued { frame, vnode, ticket: Ticket { queued: context.now, counter, takes_mark } };
        let refused = match &port.shaper {
            None => {
                let backlog = port.backlog.get_or_insert_with(|| Box::new(Scheduler::new(0)));
                backlog.capacity = self.queue_len.min(MAX_BACKLOG / self.busy.len().max(1));
                backlog.push(&key, len, queued)
            }
            Some(shaper) => {
                let mut queue = shaper.queue();
                if queue.count() == 0 {
                    context.router.shaping.set(egress, true);
                    if shaper.sender != context.worker {
                        context.router.wake(shaper.sender);
                    }
                }
                queue.push(&key, len, queued)
            }
        };
        refused.into_iter().for_each(|it| drop_queued(context, self.element, egress, it, DropReason::OutputFull));
        self.set_busy(egress);
    }

    /// How full the fullest queue is, in percent. Between batches, a queue holds only what its port could not take.
    #[inline]
    pub fn fullness(&self, context: &Context) -> u64 {
        let percent = |queue: &Scheduler<_>| (queue.count() * 100).div_ceil(queue.capacity).min(100) as u64;
        let backlogs = self.busy.iter().filter_map(|id| self.queues[id.index()].backlog.as_deref()).map(percent);
        backlogs.chain(self.shapers_in_use(context).map(|shaper| percent(&shaper.queue()))).max().unwrap_or(0)
    }

    /// The shapers that hold packets.
    #[inline]
    fn shapers_in_use(&self, context: &Context) -> impl Iterator<Item = &Shaper> {
        shaping_ports(context).filter_map(|id| self.queues[id.index()].shaper.as_deref())
    }

    /// Sends a frame of the router's own ahead of the queue, or not at all.
    pub fn send_uncounted(&mut self, context: &mut Context, egress: PortId, mac: Mac, mut packet: Packet) {
        let header = ethernet::header(mac, context.link(egress).mac, ethernet::ICING);
        packet.prepend(header.len()).copy_from_slice(&header);
        self.send_frame(context, egress, packet);
    }

    /// Like [`Self::send_uncounted`], for a frame that has its Ethernet header.
    pub fn send_frame(&mut self, context: &mut Context, egress: PortId, frame: Packet) {
        self.uncounted.push_back(frame);
        let count = record(context, egress, &self.uncounted);
        let sent = context.ports.get_mut(egress).map(|port| port.transmit(&mut context.pool, &mut self.uncounted));
        context
            .recorder
            .iter_mut()
            .for_each(|recorder| recorder.record_sent(count, sent.map_or(0, |it| it.accepted), 0));
        self.uncounted.drain(..).for_each(|unsent| context.pool.release(unsent));
    }

    /// An element that adds more than a batch in one turn calls this between batches, so that no queue overflows.
    #[inline]
    pub fn flush(&mut self, context: &mut Context) {
        if !context.router.shapers.is_empty() {
            shaping_ports(context).for_each(|id| self.set_busy(id));
        }
        context.ports.iter().filter(|(_, port)| port.has_unfinished_work()).for_each(|(id, _)| self.set_busy(id));
        self.busy.retain(|&id| self.queues[id.index()].flush(context, id, self.element));
    }

    /// How soon it must be flushed again even if no packet arrives.
    pub fn due_in(&self, context: &Context) -> Option<Duration> {
        let is_blocked = self.busy.iter().any(|id| !self.queues[id.index()].ready.is_empty())
            || context.ports.iter().any(|(_, port)| port.has_unfinished_work());
        let shapers = self.shapers_in_use(context).filter(|it| it.sender == context.worker && it.queue().count() > 0);
        is_blocked.then_some(RETRY).or_else(|| shapers.map(|shaper| shaper.bucket.wait(context.now)).min())
    }
}

#[inline]
fn shaping_ports(context: &Context) -> impl Iterator<Item = PortId> + use<> {
    (!context.router.shapers.is_empty()).then(|| context.router.shaping.get().iter()).into_iter().flatten()
}

impl PortQueue {
    /// Says whether the port has pushed back.
    #[inline]
    fn flush(&mut self, context: &mut Context, id: PortId, element: ElementId) -> bool {
        self.transmit(context, id, element);
        while self.is_scheduled && self.ready.is_empty() && self.release_scheduled(context, id, element) {
            self.transmit(context, id, element);
        }
        self.is_busy = !self.ready.is_empty();
        if self.is_scheduled || self.is_busy {
            context.counters().port(id).queued.set(self.ready.len() + self.backlog.as_ref().map_or(0, |it| it.count()));
        }
        self.is_scheduled = self.is_busy || self.shaper.is_some();
        self.is_busy
    }

    #[inline]
    fn transmit(&mut self, context: &mut Context, id: PortId, element: ElementId) {
        let bytes_in = |queue: &VecDeque<Packet>| queue.iter().map(|packet| packet.len()).sum::<usize>();
        let (offered, count) = (bytes_in(&self.ready), record(context, id, &self.ready));
        let sent = match context.ports.get_mut(id) {
            Some(port) => port.transmit(&mut context.pool, &mut self.ready),
            None => {
                Sent { accepted: 0, refused: self.ready.drain(..).map(|packet| context.pool.release(packet)).count() }
            }
        };
        // A port says how many it refused, and not which. It is nearly always none, or all.
        context.recorder.iter_mut().for_each(|recorder| recorder.record_sent(count, sent.accepted, sent.refused));
        if sent.accepted > 0 {
            let (counters, headers) =
                (context.counters().port(id), (sent.accepted + sent.refused) * link_header_len(id));
            counters.sent.add(sent.accepted);
            counters.sent_bytes.add(offered - bytes_in(&self.ready) - headers);
        }
        if sent.refused > 0 {
            context.count_drops(element, id, DropReason::SendFailed, sent.refused);
        }
    }

    /// Makes a few scheduled packets ready, and says whether there were any.
    #[inline(never)]
    fn release_scheduled(&mut self, context: &mut Context, id: PortId, element: ElementId) -> bool {
        let (now, ticket_of) = (context.now, |queued: &Queued| queued.ticket);
        let mut shaped =
            self.shaper.as_ref().filter(|it| it.sender == context.worker).map(|it| (&it.bucket, it.queue()));
        let mut next = || {
            self.backlog.as_mut().and_then(|backlog| backlog.pop_managed(now, ticket_of)).or_else(|| {
                let (bucket, queue) = shaped.as_mut().filter(|(bucket, _)| bucket.wait(now).is_zero())?;
                let (queued, fate) = queue.pop_managed(now, ticket_of)?;
                if fate != Fate::Drop {
                    bucket.take(now, queued.frame.len());
                }
                Some((queued, fate))
            })
        };
        while self.ready.len() < RELEASED_AT_ONCE
            && let Some((mut queued, fate)) = next()
        {
            match fate {
                Fate::Drop => drop_queued(context, element, id, queued, DropReason::Congestion),
                Fate::Mark => {
                    queued.frame.set_ecn(Ecn::Ce);
                    self.ready.push_back(release(context, queued));
                }
                Fate::Send => self.ready.push_back(release(context, queued)),
            }
        }
        if shaped.as_ref().is_some_and(|(_, queue)| queue.count() == 0) {
            context.router.shaping.set(id, false);
        }
        !self.ready.is_empty()
    }
}

fn release(context: &mut Context, Queued { frame, vnode, .. }: Queued) -> Packet {
    if let Some(vnode) = vnode {
        let account = context.account_of(vnode);
        context.charge(account, frame.len() - ethernet::HEADER_LEN);
    }
    frame
}

/// Copies packets that are about to be sent, if anyone captures. Gives how many copies there were before.
#[inline]
fn record(context: &mut Context, egress: PortId, packets: &VecDeque<Packet>) -> usize {
    let Some(recorder) = &mut context.recorder else { return 0 };
    let count = recorder.count();
    packets.iter().for_each(|packet| recorder.record(context.now, egress, Direction::Out, packet, None));
    count
}

fn drop_queued(context: &mut Context, element: ElementId, egress: PortId, queued: Queued, reason: DropReason) {
    queued.vnode.into_iter().for_each(|vnode| context.count_drop_if_vnode_in_use(vnode, reason));
    drop_at_port(context, element, egress, queued.frame, reason);
}

#[cold]
fn drop_at_port(context: &mut Context, element: ElementId, egress: PortId, packet: Packet, reason: DropReason) {
    context.count_drops(element, egress, reason, 1);
    if let Some(recorder) = &mut context.recorder {
        recorder.record(context.now, egress, Direction::Out, &packet, Some(reason));
    }
    context.pool.release(packet);
}
