//! Steer: hands each packet to the worker that owns its path or flow, so that order and replay windows hold.
//!
//! AF_PACKET's fanout has mostly done this already, and so have the queues of the gateway's device. AF_XDP, TAP and UDP
//! cannot.
//!
//! Drops: `handover_full`.

use std::time::Duration;

use waybill_config::gateway::Origin;
use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::{IpSummary, IpView};
use waybill_wire::path::PathId;
use waybill_wire::port::PortId;
use waybill_wire::rbf::FlowLabel;
use waybill_wire::{ethernet, icing, link};

use crate::context::Context;
use crate::element::{Element, Polled, Turn};
use crate::queue::Queue;
use crate::shared::handover::Handover;

pub struct Steer(Handover);

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
}

impl Element for Steer {
    const JOB: &'static str = "hand each packet to the worker that owns its path or flow";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self(context.router.handover.claim(context.worker))
    }

    #[inline]
    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        let workers = context.router.wakers.len();
        if workers == 1 {
            return input.pass_on(outputs.next);
        }
        let are_flows_spread = context.ports.get_mut(PortId::LOCAL).is_some_and(|port| port.spreads_flows());
        for packet in input.drain() {
            let owner = owner(context, &packet, workers, are_flows_spread).unwrap_or(context.worker);
            if owner == context.worker {
                outputs.next.push(packet);
            } else if let Err(packet) = self.0.send(owner, packet) {
                context.count_arrival(&packet);
                context.record_arrival(&packet);
                context.discard(packet, DropReason::HandoverFull);
            }
        }
        self.0.wake(&context.router.wakers);
    }

    #[inline]
    fn poll(&mut self, Turn { context, state, outputs, .. }: Turn<'_, Self>) -> Polled {
        state.backed_up_since = self.0.is_backed_up().then(|| state.backed_up_since.unwrap_or(context.now));
        let mut has_more = false;
        let packets = outputs.next.fill(|batch| has_more = self.0.receive(batch));
        Polled { packets, has_more }
    }

    fn due_in(&self, _: &Context, _: &Self::Input) -> Option<Duration> {
        self.0.has_waiting().then_some(Duration::ZERO)
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.pipeline.workers > 1
    }

    fn frames_held(config: &RouterConfig) -> usize {
        Handover::capacity(config.pipeline.workers)
    }
}

/// `None` for a packet that any worker may take.
#[inline]
fn owner(context: &Context, packet: &Packet, workers: usize, are_flows_spread: bool) -> Option<usize> {
    if packet.ingress() == PortId::LOCAL {
        if context.guest_list.claims(packet) {
            return Some(context.guest_list.find(IpView(&packet[..]).destination())?.0.owner(workers));
        }
        let (ip, gateway) = (IpSummary::parse(packet).ok()?, context.router.gateway.as_ref()?);
        let (_, mut route) = gateway.route_between([ip.source, ip.destination])?;
        if route.is_refusal() {
            let destination = context.router.handles.load().get(&ip.destination)?.destination;
            (_, route) = gateway.route_between([ip.source, destination])?;
        }
        // Each worker mints its own consent to a written path, and so has a path ID, a counter and a key of its own.
        return if route.origin == Origin::Configured && are_flows_spread { None } else { route.worker(workers) };
    }
    if ethernet::ether_type(packet)? != ethernet::ICING {
        return Some(FlowLabel::peek(&packet[ethernet::HEADER_LEN..])?.0 as usize % workers);
    }
    if link::is_link_frame(&packet[ethernet::HEADER_LEN..]) {
        return Some(0);
    }
    Some(PathId(*packet.get(ethernet::HEADER_LEN + icing::PATH_ID_OFFSET..)?.first_chunk()?).owner(workers))
}
