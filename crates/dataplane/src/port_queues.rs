//! The input of `output`: a queue for each port, which gives each packet its Ethernet header.
//!
//! While a port keeps up, packets leave in the order in which they came. Once it has a backlog, or if it has a
//! rate, they go through a [`Scheduler`].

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
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::PATH_ID_OFFSET;
use waybill_wire::ip::IpView;
use waybill_wire::path::{Path, Vnode};
use waybill_wire::port::{Direction, PORT_SLOTS, PortId, PortSet};
use waybill_wire::rbf::FlowLabel;

use crate::context::{Context, link_header_len};
use crate::counters::ElementId;
use crate::queue::InputQueue;
use crate::scheduler::{MAX_DEPTH, QueueKey, Scheduler};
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
}

impl HopInfo<'_> {
    /// Queues are nested by vnode prefix, by vnode, by each realm back towards the sender, and last by path.
    fn queue_key(&self, context: &Context, packet: &[u8]) -> (QueueKey, Option<Vnode>) {
        let word = |bytes: &[u8]| bytes.first_chunk().map_or(0, |word| u64::from_be_bytes(*word));
        let rule = self.rule.map(|rule| &context.router.config.realm.policy[rule]);
        let prefix = rule.map_or(0, |rule| u64::from(rule.prefix.first().0) << 8 | u64::from(rule.prefix.bit_len()));
        let vnode = self.path.hop(self.index).map(|hop| hop.vnode);
        let upstream = self.path.0[..self.index].iter().rev().take(MAX_DEPTH - 3).map(|hop| word(hop));
        let keys = [prefix, vnode.map_or(0, |vnode| vnode.0.into())].into_iter().chain(upstream);
        let class = rule.map_or_else(Class::default, |rule| rule.class);
        (
            QueueKey { class, keys: keys.chain([word(&packet[PATH_ID_OFFSET..])]).collect(), reserved: self.reserved },
            vnode,
        )
    }
}

struct PortQueue {
    /// The packets that leave next, in order.
    ready: VecDeque<Packet>,
    backlog: Scheduler<Queued>,
    shaper: Option<Arc<Shaper>>,
    /// Whether new packets must wait their turn.
    is_scheduled: bool,
}

pub struct PortQueues {
    queues: Box<[PortQueue; PORT_SLOTS]>,
    /// The ports that may have something to send.
    busy: PortSet,
    queue_len: usize,
    uncounted: VecDeque<Packet>,
    /// The packets added since `output` last ran.
    added: usize,
    /// The ID of `output`, against which drops here are counted.
    element: ElementId,
}

impl InputQueue for PortQueues {
    fn new(context: &Context) -> Self {
        let queue =
            |_| PortQueue { ready: VecDeque::new(), backlog: Scheduler::new(0), shaper: None, is_scheduled: false };
        Self {
            queues: Box::new(std::array::from_fn(queue)),
            busy: PortSet::EMPTY,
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
            (port.backlog.capacity, port.is_scheduled) = (self.queue_len, true);
        }
        self.busy = PortId::all().collect();
        self.flush(context);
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
        self.queue(context, egress, mac, ethernet::ICING, packet, |context, packet| {
            (hop_info.queue_key(context, packet).0, None)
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
            (QueueKey { keys: [RBF, ingress, host, label.into()].into_iter().collect(), ..QueueKey::default() }, None)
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
        key: impl FnOnce(&Context, &[u8]) -> (QueueKey, Option<Vnode>),
    ) -> bool {
        self.added += 1;
        let header = ethernet::header(mac, context.link(egress).mac, kind);
        packet.prepend(header.len()).copy_from_slice(&header);
        if !self.queues[egress.index()].is_scheduled {
            return self.queue_ready(context, egress, packet);
        }
        let (key, vnode) = key(context, &packet[ethernet::HEADER_LEN..]);
        self.schedule(context, egress, &key, Queued { frame: packet, vnode });
        false
    }

    #[inline(always)]
    fn queue_ready(&mut self, context: &mut Context, egress: PortId, packet: Packet) -> bool {
        let ready = &mut self.queues[egress.index()].ready;
        let has_room = ready.len() < self.queue_len;
        if has_room {
            ready.push_back(packet)
        } else {
            drop_for_room(context, self.element, egress, packet)
        }
        self.busy = self.busy | PortSet::only(egress);
        has_room
    }

    #[inline(never)]
    fn schedule(&mut self, context: &mut Context, egress: PortId, key: &QueueKey, queued: Queued) {
        let (port, len) = (&mut self.queues[egress.index()], queued.frame.len());
        let refused = match &port.shaper {
            None => port.backlog.push(key, len, queued),
            Some(shaper) => {
                let mut queue = shaper.queue();
                if queue.count() == 0 && shaper.sender != context.worker {
                    context.router.wake(shaper.sender);
                }
                queue.push(key, len, queued)
            }
        };
        if let Some(Queued { frame, vnode }) = refused {
            vnode.into_iter().for_each(|vnode| context.count_drop_if_vnode_in_use(vnode, DropReason::OutputFull));
            drop_for_room(context, self.element, egress, frame);
        }
        self.busy = self.busy | PortSet::only(egress);
    }

    /// How full the fullest queue is, in percent. Between batches, a queue holds only what its port could not take.
    pub fn fullness(&self) -> u64 {
        let percent = |queue: &Scheduler<_>| (queue.count() * 100).div_ceil(queue.capacity).min(100) as u64;
        let of =
            |port: &PortQueue| port.shaper.as_ref().map_or_else(|| percent(&port.backlog), |it| percent(&it.queue()));
        self.busy.iter().map(|id| of(&self.queues[id.index()])).max().unwrap_or(0)
    }

    /// Sends a frame of the router's own ahead of the queue, or not at all.
    pub fn send_uncounted(&mut self, context: &mut Context, egress: PortId, mac: Mac, mut packet: Packet) {
        let header = ethernet::header(mac, context.link(egress).mac, ethernet::ICING);
        packet.prepend(header.len()).copy_from_slice(&header);
        self.uncounted.push_back(packet);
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
        for id in (self.busy | context.ports.open()).iter() {
            let port = &mut self.queues[id.index()];
            if !port.ready.is_empty() || context.ports.has_unfinished_work(id) {
                port.transmit(context, id, self.element);
            }
            while port.is_scheduled && port.ready.is_empty() && port.release_scheduled(context) {
                port.transmit(context, id, self.element);
            }
            if port.is_scheduled || !port.ready.is_empty() {
                context.counters().port(id).queued.set(port.ready.len() + port.backlog.count());
            }
            port.is_scheduled = !port.ready.is_empty() || port.shaper.is_some();
            if !port.is_scheduled {
                self.busy = self.busy.without(PortSet::only(id));
            }
        }
    }

    /// How soon it must be flushed again even if no packet arrives.
    pub fn due_in(&self, context: &Context) -> Option<Duration> {
        let due_in = |id: PortId, port: &PortQueue| match &port.shaper {
            _ if !port.ready.is_empty() || context.ports.has_unfinished_work(id) => Some(RETRY),
            Some(shaper) if shaper.sender == context.worker && shaper.queue().count() > 0 => {
                Some(shaper.bucket.wait(context.now))
            }
            _ => None,
        };
        (self.busy | context.ports.open()).iter().filter_map(|id| due_in(id, &self.queues[id.index()])).min()
    }
}

impl PortQueue {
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
    fn release_scheduled(&mut self, context: &mut Context) -> bool {
        let now = context.now;
        let mut shaped =
            self.shaper.as_ref().filter(|it| it.sender == context.worker).map(|it| (&it.bucket, it.queue()));
        let mut next = || {
            self.backlog.pop().or_else(|| {
                let (bucket, queue) = shaped.as_mut().filter(|(bucket, _)| bucket.wait(now).is_zero())?;
                queue.pop().inspect(|queued| _ = bucket.take(now, queued.frame.len()))
            })
        };
        self.ready.extend(std::iter::from_fn(&mut next).take(RELEASED_AT_ONCE).map(|queued| release(context, queued)));
        !self.ready.is_empty()
    }
}

fn release(context: &mut Context, Queued { frame, vnode }: Queued) -> Packet {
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

fn drop_for_room(context: &mut Context, element: ElementId, egress: PortId, packet: Packet) {
    context.count_drops(element, egress, DropReason::OutputFull, 1);
    if let Some(recorder) = &mut context.recorder {
        recorder.record(context.now, egress, Direction::Out, &packet, Some(DropReason::OutputFull));
    }
    context.pool.release(packet);
}
