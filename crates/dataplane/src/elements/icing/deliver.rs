//! Deliver: hands the IP packet inside to the gateway, if its addresses are ones that this path may carry.
//!
//! The path must start at a realm to which the gateway routes the packet's source. Any other payload, and everything at a
//! router without a gateway, is counted as delivered and goes no further.
//!
//! Segments wait here for the rest of their packet, sprayed packets for their turn, and a packet from an unknown source for
//! the control plane to find its owner. An RBF packet goes on to the rule elements, and a control packet to the control plane.
//!
//! Drops: `malformed`, `wrong_destination`, `wrong_source`, `no_rule`, `bad_segment`, `lost_segment`, `too_big`, `policy`,
//! `handover_full`, `congestion`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waybill_config::gateway::{Origin, Route};
use waybill_config::router::RouterConfig;
use waybill_icing::cache::CachedPath;
use waybill_icing::reassembly::{Reassembly, TIMEOUT};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ecn::Ecn;
use waybill_wire::flow::Flow;
use waybill_wire::icing::PayloadType;
use waybill_wire::ip::{IpSummary, IpView};
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::sealed_probe::{self, PathEntry};
use waybill_wire::segment::Segment;
use waybill_wire::spray::{TAG_LEN, Tag};
use waybill_wire::time::UnixTime;
use waybill_wire::trial::{self, Obstacle};
use waybill_wire::{BATCH, ethernet, mss, pattern, rbf, return_request, translation};

use super::path_choice::{PathChoice, least_room};
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn};
use crate::items::{Carrier, Delivery, ForReport, Hops, OnPath, Received};
use crate::queue::Queue;
use crate::shared::control_queue::Incoming;
use crate::shared::flow_tally::Outcome;
use crate::shared::reorder_buffer;

/// Packets from sources that the control plane has yet to confirm: for one worker, and of those for one sender.
pub const MAX_UNCONFIRMED: usize = BATCH;
const MAX_UNCONFIRMED_FROM_ONE: usize = 8;
const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Deliver {
    reassembly: Reassembly,
    /// Each with the time at which it came, the oldest first.
    unconfirmed: Vec<(UnixTime, Delivery)>,
    last_allowed: Option<Allowed>,
    /// The last flow of this batch to be recorded for `whois`, and the address of its hops.
    last_arrival: Option<(Flow, usize)>,
}

/// A sender and a source and destination that it may use, with the place of the route back. It lasts for one batch.
type Allowed = ((RealmId, [IpAddr; 2]), usize);

pub struct Outputs<'a> {
    pub ip: &'a mut Queue<Packet>,
    pub rbf: &'a mut Queue<Received>,
    pub probes: &'a mut Queue<ForReport>,
}

enum Disposition {
    Host,
    Rules,
    /// It counts as delivered, and goes no further.
    Consumed,
    /// A segment whose bytes have been copied.
    Reassembling,
    /// The realm that owns this source is not known yet.
    Unconfirmed(IpAddr),
}

impl Element for Deliver {
    const JOB: &'static str = "unwrap packets that end here";
    type Input = Queue<OnPath>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            reassembly: Reassembly::new(max_len(context)),
            unconfirmed: Vec::new(),
            last_allowed: None,
            last_arrival: None,
        }
    }

    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        (self.last_allowed, self.last_arrival) = (None, None);
        for item in input.drain() {
            self.deliver(context, &state.paths[item.slot], item, &mut outputs);
        }
    }

    fn handle(&mut self, event: &Event, Turn { context, mut outputs, .. }: Turn<'_, Self>) {
        if let Event::Configuration | Event::ControlState = event {
            self.reassembly.max_len = max_len(context);
            self.check_unconfirmed(context, &mut outputs);
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, mut outputs, .. }: Turn<'_, Self>) -> Polled {
        self.expire_segments(context);
        if self.unconfirmed.first().is_some_and(|(oldest, _)| context.now.distance(*oldest) >= CONFIRMATION_TIMEOUT) {
            self.check_unconfirmed(context, &mut outputs);
        }
        if !context.router.reorder_buffer.has_work_for(context.worker) {
            return Polled::NOTHING;
        }
        let in_order = context.router.reorder_buffer.take(context.now);
        let polled = Polled::packets(in_order.len());
        in_order.into_iter().for_each(|delivery| self.check_and_settle(context, delivery, context.now, &mut outputs));
        polled
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        let own = (self.reassembly.is_waiting() || !self.unconfirmed.is_empty()).then_some(TIMEOUT / 4);
        own.into_iter().chain(context.router.reorder_buffer.due_in(context.worker)).min()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        let reordering =
            config.gateway.as_ref().map_or(0, |_| reorder_buffer::MAX_PACKETS.div_ceil(config.pipeline.workers));
        if config.routing.is_some() { MAX_UNCONFIRMED + reordering } else { 0 }
    }
}

fn max_len(context: &Context) -> usize {
    context.pool.max_len() - ethernet::HEADER_LEN
}

impl Deliver {
    #[inline(always)]
    fn deliver(&mut self, context: &mut Context, path: &CachedPath, item: OnPath, outputs: &mut Outputs<'_>) {
        context.charge(path.account, item.packet.len());
        let payload_type = item.layout.payload_type(&item.packet);
        if matches!(payload_type, PayloadType::PROBE | PayloadType::SEALED_PROBE | PayloadType::TRIAL)
            && !path.policy.is_control
        {
            return answer_probe(context, path, item, outputs);
        }
        let OnPath { mut packet, layout, .. } = item;
        packet.advance(layout.header_len());
        let (sender, account) = (path.sender(), path.account);
        let disposition = match payload_type {
            PayloadType::CONTROL if path.policy.is_control => {
                let (realms, ingress, payload) = (path.path().realms().collect(), packet.ingress(), packet.to_vec());
                context.router.control_queue.put(Incoming { realms, path: path.digest.id(), ingress, payload });
                Ok(Disposition::Consumed)
            }
            // The control vnode's key is public, so it may carry only control messages.
            _ if path.policy.is_control => Err(DropReason::Policy),
            _ if context.router.gateway.is_none() => Ok(Disposition::Consumed),
            PayloadType::IPV4 | PayloadType::IPV6 => {
                check(context, sender, Some(path), &mut packet, Some(payload_type), &mut self.last_allowed)
            }
            // Only a router with a control plane is sent sprayed packets, and only it has frames for reordering them.
            PayloadType::SPRAYED if context.router.config.routing.is_some() => match Tag::parse(&packet) {
                Ok(tag) => {
                    let hops = Some(Arc::clone(path.shared_hops()));
                    return reorder(context, tag, Delivery { packet, sender, account, hops });
                }
                Err(malformed) => Err(malformed.into()),
            },
            PayloadType::SEGMENT => self.reassemble(context, path, sender, &mut packet),
            PayloadType::RETURN_REQUEST => pin_answers(context, path, &packet).map(|()| Disposition::Consumed),
            _ => Ok(Disposition::Consumed),
        };
        let hops = Some(path.shared_hops());
        self.finish(
            context,
            (Delivery { packet, sender, account, hops: None }, hops),
            context.now,
            disposition,
            outputs,
        );
    }

    /// `since` is when the packet came. With its path's hops, it is recorded for `whois` and for the audit.
    #[inline(always)]
    fn finish(
        &mut self,
        context: &mut Context,
        (delivery, hops): (Delivery, Option<&Hops>),
        since: UnixTime,
        disposition: Result<Disposition, DropReason>,
        outputs: &mut Outputs<'_>,
    ) {
        let audit = |outcome| {
            if let Some(hops) = hops.filter(|_| context.is_audited()) {
                context.audit(hops, outcome, (&delivery.packet, 1));
            }
        };
        if let Ok(Disposition::Host | Disposition::Rules) = disposition {
            audit(Outcome::Delivered);
            hops.and_then(|hops| self.record_arrival(context, hops, &delivery.packet));
        }
        match disposition {
            Ok(Disposition::Host) => outputs.ip.push(delivery.packet),
            Ok(Disposition::Rules) => outputs.rbf.push(Received { packet: delivery.packet, carrier: Carrier::Icing }),
            Ok(Disposition::Consumed) => context.consume(delivery.packet),
            Ok(Disposition::Reassembling) => context.pool.release(delivery.packet),
            Ok(Disposition::Unconfirmed(source)) if self.may_wait(context, since, delivery.sender) => {
                context.router.control_queue.check_source(delivery.sender, source);
                self.unconfirmed.push((since, Delivery { hops: hops.cloned(), ..delivery }));
            }
            Ok(Disposition::Unconfirmed(_)) | Err(_) => {
                let reason = disposition.err().unwrap_or(DropReason::WrongSource);
                audit(Outcome::Dropped(reason, None));
                context.count_vnode_drop(delivery.account, reason);
                context.discard(delivery.packet, reason);
            }
        }
    }

    #[inline]
    fn record_arrival(&mut self, context: &Context, hops: &Hops, packet: &[u8]) -> Option<()> {
        let mut datagram = translation::parse(packet)?;
        if datagram.flow.protocol == rbf::PROTOCOL {
            // Only the outer source is known to be the sending realm's.
            let inner = translation::parse(&packet[rbf::Layout::parse_start(packet).ok()?.payload()..]);
            datagram = inner.filter(|inner| inner.flow.source == datagram.flow.source)?;
        }
        // An ICMP error can name any flow, and a later fragment names none.
        (!datagram.is_later_fragment() && datagram.flow.source == IpView(packet).source()).then_some(())?;
        let arrival = (datagram.flow, hops.as_ptr().addr());
        if self.last_arrival.replace(arrival) != Some(arrival) {
            context.router.arrivals.record((context.worker, context.now), datagram.flow, |it| it.set_path(hops));
        }
        Some(())
    }

    fn check_and_settle(
        &mut self,
        context: &mut Context,
        mut delivery: Delivery,
        since: UnixTime,
        outputs: &mut Outputs<'_>,
    ) {
        let disposition = check(context, delivery.sender, None, &mut delivery.packet, None, &mut None);
        let hops = delivery.hops.take();
        self.finish(context, (delivery, hops.as_ref()), since, disposition, outputs);
    }

    #[cold]
    fn may_wait(&self, context: &Context, since: UnixTime, sender: RealmId) -> bool {
        context.environment.is_real_time
            && context.now.distance(since) < CONFIRMATION_TIMEOUT
            && self.unconfirmed.len() < MAX_UNCONFIRMED
            && self.unconfirmed.iter().filter(|(_, other)| other.sender == sender).count() < MAX_UNCONFIRMED_FROM_ONE
    }

    #[cold]
    fn check_unconfirmed(&mut self, context: &mut Context, outputs: &mut Outputs<'_>) {
        for (since, delivery) in std::mem::take(&mut self.unconfirmed) {
            self.check_and_settle(context, delivery, since, outputs);
        }
    }

    /// The last segment to arrive becomes the whole packet, and the others count as delivered.
    #[cold]
    fn reassemble(
        &mut self,
        context: &mut Context,
        path: &CachedPath,
        sender: RealmId,
        packet: &mut Packet,
    ) -> Result<Disposition, DropReason> {
        let whole = self.reassembly.add(path.digest.id(), Segment::parse(packet)?, packet.ingress(), context.now);
        self.expire_segments(context);
        let Some((bytes, segments)) = whole? else { return Ok(Disposition::Reassembling) };
        context.counters().port(PortId::LOCAL).sent.add(segments - 1);
        context.replace(packet, &bytes)?;
        check(context, sender, Some(path), packet, None, &mut None)
    }

    #[inline]
    fn expire_segments(&mut self, context: &mut Context) {
        while let Some((ingress, segments)) = self.reassembly.give_up(context.now) {
            (0..segments).for_each(|_| context.discard_unframed(ingress, &[], DropReason::LostSegment));
        }
    }
}

#[cold]
fn answer_probe(context: &mut Context, path: &CachedPath, item: OnPath, outputs: &mut Outputs<'_>) {
    if item.layout.payload_type(&item.packet) == PayloadType::PROBE {
        return outputs.probes.push(ForReport::Probe(item, ErrorPayload::Answer));
    } else if item.layout.payload_type(&item.packet) == PayloadType::TRIAL {
        let answer = try_delivery(context, path, &item)
            .map_or_else(|obstacle| ErrorPayload::Undeliverable { obstacle }, |()| ErrorPayload::Opened);
        return outputs.probes.push(ForReport::Probe(item, answer));
    }
    let read = sealed_probe::parse(item.layout.payload(&item.packet)).map(|entries| {
        for PathEntry { tag, is_avoided } in entries {
            for place in context.router.reverse_paths.get(&(path.sender(), tag)).into_iter().flatten() {
                context.router.path_states[*place].standing.set_avoided_by_peer(is_avoided, context.now);
            }
        }
    });
    match read {
        Ok(()) => outputs.probes.push(ForReport::Probe(item, ErrorPayload::Opened)),
        Err(malformed) => context.discard(item.packet, malformed.into()),
    }
}

/// Takes a return request for a flow that its realm may send.
#[cold]
fn pin_answers(context: &Context, path: &CachedPath, request: &[u8]) -> Result<(), DropReason> {
    let (answers, router) = (return_request::parse(request)?.reversed(), &context.router);
    let gateway = router.gateway.as_ref().ok_or(DropReason::WrongDestination)?;
    gateway.served.find(answers.source).ok_or(DropReason::WrongDestination)?;
    let (_, route) = gateway.route_between([answers.source, answers.destination]).ok_or(DropReason::WrongSource)?;
    // A source whose realm is not known yet has no packet delivered before it is.
    if !route.owners.contains(&path.sender()) && route.origin != Origin::Reach {
        return Err(DropReason::WrongSource);
    }
    let mut way_back: Vec<_> = path.path().realms().collect();
    way_back.reverse();
    if route.origin != Origin::Configured {
        router.control_queue.want_return(&way_back, answers.destination);
    }
    router.pinned_flows.pin_answers(answers, &way_back, context.now)
}

/// Puts a copy of a trial's SYN through the checks of a real one, and looks for a working path for its answer.
fn try_delivery(context: &mut Context, path: &CachedPath, item: &OnPath) -> Result<(), Obstacle> {
    let syn = trial::syn_of(item.layout.payload(&item.packet)).ok_or(Obstacle::Other)?;
    let (ip, mut copy) =
        IpSummary::parse(syn).ok().and_then(|ip| Some((ip, context.copy(syn, 0).ok()?))).ok_or(Obstacle::Other)?;
    copy.set_ingress(item.packet.ingress());
    let disposition = check(context, path.sender(), Some(path), &mut copy, None, &mut None);
    context.pool.release(copy);
    let gateway = context.router.gateway.as_ref().ok_or(Obstacle::Destination)?;
    // The control plane finds the way back when the first answer needs it.
    let works = |(_, route): (_, &Route)| {
        route.needs_lookup() || PathChoice::of(context, gateway, route, syn).is_ok_and(|choice| choice.works(context))
    };
    match disposition {
        Ok(_) if !context.link(PortId::LOCAL).is_up => Err(Obstacle::GatewayDown),
        Ok(Disposition::Unconfirmed(_)) => Ok(()),
        Ok(_) => gateway
            .route_between([ip.destination, ip.source])
            .is_some_and(works)
            .then_some(())
            .ok_or(Obstacle::NoWayBack),
        Err(DropReason::WrongDestination) => Err(Obstacle::Destination),
        Err(DropReason::WrongSource) => Err(Obstacle::Source),
        Err(DropReason::Policy) => Err(Obstacle::Path),
        Err(_) => Err(Obstacle::Other),
    }
}

fn reorder(context: &mut Context, tag: Tag, mut delivery: Delivery) {
    delivery.packet.advance(TAG_LEN);
    match context.router.reorder_buffer.put(tag, delivery, context.now) {
        Ok(true) if context.worker != reorder_buffer::OWNER => context.router.wake(reorder_buffer::OWNER),
        Ok(_) => {}
        Err(delivery) => context.discard(delivery.packet, DropReason::HandoverFull),
    }
}

#[inline]
fn check(
    context: &Context,
    sender: RealmId,
    path: Option<&CachedPath>,
    packet: &mut Packet,
    stated: Option<PayloadType>,
    last_allowed: &mut Option<Allowed>,
) -> Result<Disposition, DropReason> {
    let config = &context.router.config;
    let ip = IpSummary::parse(packet).ok().filter(|ip| stated.is_none_or(|it| it == ip.payload_type()));
    let (ip, gateway) = ip.zip(context.router.gateway.as_ref()).ok_or(DropReason::Malformed)?;
    let key = (sender, [ip.source, ip.destination]);
    let way_back = match last_allowed.as_ref().filter(|(allowed, _)| *allowed == key) {
        Some((_, place)) => &gateway.route_list[*place],
        None => {
            if gateway.served.find(ip.destination).is_none() && context.guest_list.find(ip.destination).is_none() {
                return Err(DropReason::WrongDestination);
            }
            let (place, way_back) =
                gateway.route_between([ip.destination, ip.source]).ok_or(DropReason::WrongSource)?;
            if !way_back.owners.contains(&sender) {
                return (way_back.origin == Origin::Reach)
                    .then_some(Disposition::Unconfirmed(ip.source))
                    .ok_or(DropReason::WrongSource);
            }
            *last_allowed = Some((key, place));
            way_back
        }
    };
    if way_back.accepted.as_ref().is_some_and(|accepted| !path.is_some_and(|path| accepted.contains(path.path()))) {
        return Err(DropReason::Policy);
    }
    packet.truncate(ip.len);
    if packet.ecn() != Ecn::NotEct {
        let (inner, outer) = (IpView(&packet[..]).ecn(), packet.ecn());
        if inner != outer {
            IpView(&mut packet[..]).set_ecn(inner.decapsulated(outer)?);
        }
        packet.set_ecn(Ecn::NotEct);
    }
    // What this site's hosts send in reply must fit the way back, also where ICMP does not reach them.
    if mss::is_syn(packet) {
        least_room(context, gateway, way_back).and_then(|room| mss::clamp(packet, room));
    }
    match config.rbf.as_ref().map(|rbf| &rbf.ports[packet.ingress().index()]) {
        Some(_) if pattern::is_rbf_traffic(ethernet::ether_type_of_ip(packet), packet) => Ok(Disposition::Rules),
        // ARP, neighbour discovery and their like need no rule on a link, but cannot come by a path.
        Some(port) if port.requires_rule && port.plain_to.find(ip.destination).is_none() => Err(DropReason::NoRule),
        _ => Ok(Disposition::Host),
    }
}
