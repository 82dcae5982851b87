//! Forward: what an IP router does. It finds the next hop and its MAC address, and counts the hop in the TTL.
//!
//! A packet whose next hop is not yet known waits while the kernel asks for it.
//!
//! Drops: `no_route`, `ttl_exceeded`, `too_big`, `no_neighbor`.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_rbf::routes::{NextHop, Place, Via};
use waybill_rbf::value::Value;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::Mac;
use waybill_wire::icmp::Problem;
use waybill_wire::ip::{self, IpView};
use waybill_wire::port::{PORT_SLOTS, PortId};
use waybill_wire::rbf::FlowLabel;
use waybill_wire::time::UnixTime;

use super::errors::refuse;
use super::sources::is_in_transit;
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::elements::icing::path_choice;
use crate::items::{ForErrors, Routed};
use crate::port_queues::PortQueues;
use crate::queue::Queue;
use crate::shared::rbf_tables::{NeighborRequest, View};

/// For one worker.
pub const MAX_AWAITING_NEIGHBORS: usize = 512;
const MAX_AWAITING_ONE: usize = 128;
/// As long as the kernel itself goes on asking.
const NEIGHBOR_TIMEOUT: Duration = Duration::from_secs(3);
const ASK_INTERVAL: Duration = Duration::from_secs(1);

/// How often the packets that wait for a neighbour are looked at.
const WAIT_INTERVAL: Duration = Duration::from_millis(100);

/// Why a packet is dropped, and what its sender should be told.
type Undeliverable = (DropReason, Option<Problem>);
const NO_ROUTE: Undeliverable = (DropReason::NoRoute, Some(Problem::NoRoute));

enum Egress<'a> {
    Link(&'a NextHop),
    Icing,
}

struct Awaiting {
    packet: Packet,
    neighbor: NeighborRequest,
    since: UnixTime,
}

pub struct Forward {
    awaiting: VecDeque<Awaiting>,
    asked: LruCache<NeighborRequest, UnixTime>,
    /// Each port's last next hop, which is usually its only one.
    latest: Box<[Option<(Value, Mac)>; PORT_SLOTS]>,
}

pub struct Outputs<'a> {
    pub by_link: &'a mut PortQueues,
    pub by_icing: &'a mut Queue<Packet>,
    pub refused: &'a mut Queue<ForErrors>,
}

impl Element for Forward {
    const JOB: &'static str = "choose the next hop by IP routes";
    type Input = Queue<Routed>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        let capacity = const { NonZeroUsize::new(2 * MAX_AWAITING_NEIGHBORS).unwrap() };
        Self { awaiting: VecDeque::new(), asked: LruCache::sparse(capacity), latest: Box::new([None; _]) }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let view = &state.view;
        for Routed { mut packet, place, label } in input.drain() {
            match choose_egress(context, &mut packet, view.routes.place(place), label) {
                Ok(Egress::Link(hop)) => self.by_link(context, view, packet, hop, outputs.by_link),
                Ok(Egress::Icing) => outputs.by_icing.push(count_hop(packet)),
                Err((reason, problem)) => refuse(context, packet, reason, problem, outputs.refused),
            }
        }
    }

    /// Sends the packets whose neighbours have answered.
    fn handle(&mut self, event: &Event, Turn { context, state, outputs, .. }: Turn<'_, Self>) {
        if !matches!(event, Event::RbfTables) {
            return;
        }
        self.latest.fill(None);
        for awaiting in std::mem::take(&mut self.awaiting) {
            match state.view.neighbors.get(&awaiting.neighbor) {
                Some(neighbor) => {
                    send(context, awaiting.packet, awaiting.neighbor.0, neighbor.mac, outputs.by_link);
                    outputs.by_link.flush(context);
                }
                None => self.awaiting.push_back(awaiting),
            }
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, outputs, .. }: Turn<'_, Self>) -> Polled {
        while self.awaiting.front().is_some_and(|oldest| context.now.distance(oldest.since) >= NEIGHBOR_TIMEOUT)
            && let Some(Awaiting { packet, .. }) = self.awaiting.pop_front()
        {
            refuse(context, packet, DropReason::NoNeighbor, Some(Problem::NoNeighbor), outputs.refused);
        }
        Polled::NOTHING
    }

    fn due_in(&self, _: &Context, _: &Self::Input) -> Option<Duration> {
        (!self.awaiting.is_empty()).then_some(WAIT_INTERVAL)
    }

    fn waiting(&self) -> Waiting {
        Waiting::Network.when(!self.awaiting.is_empty())
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.rbf.is_some()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        if config.rbf.is_some() { MAX_AWAITING_NEIGHBORS } else { 0 }
    }
}

impl Forward {
    #[inline(always)]
    fn by_link(&mut self, context: &mut Context, view: &View, packet: Packet, hop: &NextHop, output: &mut PortQueues) {
        let neighbor = match hop.via {
            Via::PortNeighbor => None,
            Via::Router(address) => Some(Value::from(address)),
            Via::Link => Some(IpView(&packet[..]).map_addresses(Value::from)[1]),
        };
        let mac = match (neighbor, &self.latest[hop.port.index()]) {
            (None, _) => context.router.neighbor_mac(hop.port),
            (Some(address), Some((latest, mac))) if address == *latest => *mac,
            (Some(_), _) => return self.by_another_neighbor(context, view, packet, hop, output),
        };
        send(context, packet, hop.port, mac, output);
    }

    /// Not inlined, so that the usual packet's MAC address stays in a register.
    #[inline(never)]
    fn by_another_neighbor(
        &mut self,
        context: &mut Context,
        view: &View,
        packet: Packet,
        hop: &NextHop,
        output: &mut PortQueues,
    ) {
        let address = if let Via::Router(address) = hop.via { address } else { IpView(&packet[..]).destination() };
        let request = (hop.port, address);
        let neighbor = view.neighbors.get(&request);
        self.latest[hop.port.index()] = neighbor.filter(|it| !it.is_stale).map(|it| (address.into(), it.mac));
        if neighbor.is_none_or(|neighbor| neighbor.is_stale) {
            self.ask(context, request);
        }
        match neighbor {
            Some(neighbor) => send(context, packet, hop.port, neighbor.mac, output),
            None if self.has_room_for(request) => {
                self.awaiting.push_back(Awaiting { packet, neighbor: request, since: context.now });
            }
            None => context.discard(packet, DropReason::NoNeighbor),
        }
    }

    fn has_room_for(&self, neighbor: NeighborRequest) -> bool {
        self.awaiting.len() < MAX_AWAITING_NEIGHBORS
            && self.awaiting.iter().filter(|other| other.neighbor == neighbor).count() < MAX_AWAITING_ONE
    }

    #[cold]
    fn ask(&mut self, context: &Context, request: NeighborRequest) {
        if self.asked.peek(&request).is_none_or(|last| context.now.distance(*last) >= ASK_INTERVAL) {
            self.asked.put(request, context.now);
            context.router.tables.ask_for_neighbor(request);
        }
    }
}

#[inline(always)]
fn choose_egress<'a>(
    context: &mut Context,
    packet: &mut Packet,
    place: &'a Place,
    label: FlowLabel,
) -> Result<Egress<'a>, Undeliverable> {
    let ip = IpView(&packet[..]);
    match place {
        _ if ip.map_addresses(ip::is_routable) != [true; 2] => Err((DropReason::NoRoute, None)),
        Place::Own | Place::Blackhole => Err((DropReason::NoRoute, None)),
        Place::Unreachable => Err(NO_ROUTE),
        Place::Prohibited => Err((DropReason::NoRoute, Some(Problem::Prohibited))),
        _ if ip.ttl() <= u8::from(is_in_transit(packet)) => Err((DropReason::TtlExceeded, Some(Problem::TimeExceeded))),
        Place::Behind(links) => {
            let hop = links.choose(label, |port| context.is_up(port)).ok_or(NO_ROUTE)?;
            check_len(packet, context.link(hop.port).mtu.min(links.mtu.unwrap_or(usize::MAX)))
                .map(|()| Egress::Link(hop))
        }
        Place::Icing => {
            let (mtu, header_len) = path_choice::room_for(context, ip.destination(), packet).map_err(|_| NO_ROUTE)?;
            check_len(packet, mtu)?;
            context.make_headroom(packet, header_len).map(|()| Egress::Icing).map_err(|reason| (reason, None))
        }
    }
}

#[inline]
fn check_len(packet: &[u8], mtu: usize) -> Result<(), Undeliverable> {
    if packet.len() <= mtu { Ok(()) } else { Err((DropReason::TooBig, Some(Problem::TooBig { mtu }))) }
}

#[inline(always)]
fn count_hop(mut packet: Packet) -> Packet {
    if is_in_transit(&packet) {
        let mut ip = IpView(&mut packet[..]);
        ip.set_ttl(ip.ttl() - 1);
    }
    packet
}

#[inline(always)]
fn send(context: &mut Context, packet: Packet, port: PortId, mac: Mac, output: &mut PortQueues) {
    output.queue_ip(context, port, mac, count_hop(packet));
}
