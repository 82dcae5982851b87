//! Route: chooses the port to the next hop, or the local one at the end of the path, and holds vnodes and
//! the senders of control packets to their rates. What exceeds a reservation goes on as best effort.
//!
//! Drops: `no_route`, `policy`, `too_big`, which are reported, and `rate_limit`.

use std::sync::atomic::Ordering;
use waybill_wire::report::ErrorPayload;

use waybill_functions::Chain;
use waybill_icing::cache::CachedPath;
use waybill_icing::quotas::Quotas;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::PayloadType;
use waybill_wire::port::PortId;

use super::vnode_function::chain_for;
use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::{ForFunction, ForReport, OnPath, ToRoute};
use crate::queue::Queue;

pub struct Route {
    /// The rate limit for each sender of control packets.
    quotas: Quotas,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<OnPath>,
    pub ends_here: &'a mut Queue<OnPath>,
    pub for_reader: &'a mut Queue<OnPath>,
    pub for_function: &'a mut Queue<ForFunction>,
    pub to_report: &'a mut Queue<ForReport>,
}

/// Where a packet goes in place of the next element.
enum Exit {
    Deliver,
    Open,
    Function(Chain),
    Answer(ErrorPayload),
    Drop(DropReason),
}

impl Element for Route {
    const JOB: &'static str = "choose the next port";
    type Input = Queue<OnPath, ToRoute>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self { quotas: Quotas::default() }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let has_functions = !context.router.config.vnode_functions.is_empty();
        let (is_capturing, is_draining) =
            (context.captures_opened(), context.router.is_draining.load(Ordering::Relaxed));
        let exits = input.check_each(|item| {
            let path = &mut state.paths[item.slot];
            if item.layout.probed_hop(&item.packet) == Some(item.layout.index())
                && item.layout.index() + 1 < item.layout.hops()
            {
                return Err(Exit::Answer(ErrorPayload::Answer));
            }
            self.route(context, path, item).map_err(Exit::Drop)?;
            if is_draining && turns_away(context, path, item) {
                return Err(Exit::Answer(ErrorPayload::Draining));
            }
            let chain = if has_functions { chain_for(context, path, item) } else { None };
            if is_for_reader(context, item, chain.is_some(), is_capturing) && !path.policy.is_control {
                return Err(Exit::Open);
            }
            if let Some(chain) = chain {
                return Err(Exit::Function(chain));
            }
            if item.egress == PortId::LOCAL { Err(Exit::Deliver) } else { Ok(()) }
        });
        input.pass_on_except(outputs.next, exits, |item, exit| match exit {
            Exit::Deliver => outputs.ends_here.push(item),
            Exit::Function(chain) => {
                let path = &state.paths[item.slot];
                outputs.for_function.push(ForFunction::icing(chain, item, path, None));
            }
            Exit::Open => outputs.for_reader.push(item),
            Exit::Answer(answer) => outputs.to_report.push(ForReport::Probe(item, answer)),
            Exit::Drop(reason) => {
                context.count_vnode_drop(state.paths[item.slot].account, reason);
                context.count_drop(&item.packet, reason);
                outputs.to_report.push(ForReport::Refused(item, reason));
            }
        });
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            *self = Self::new(turn.context);
        }
    }
}

impl Route {
    #[inline(always)]
    fn route(&mut self, context: &Context, path: &mut CachedPath, item: &mut OnPath) -> Result<(), DropReason> {
        let policy = &path.policy;
        item.egress = policy.choose(item.packet.ingress(), |port| context.is_up(port))?;
        if item.egress != PortId::LOCAL && item.packet.len() > context.link(item.egress).mtu {
            return Err(DropReason::TooBig);
        }
        if policy.is_booked {
            let (policer, hops) = path.policer();
            item.reserved = context.router.bookings.reserved(policer, hops, item.layout, &item.packet, context.now);
            context.counters().count_booked(item.reserved);
        }
        let policy = &path.policy;
        if !policy.is_limited {
            return Ok(());
        }
        let config = &context.router.config;
        if let Some((routing, sender)) = config.routing.as_ref().filter(|_| policy.is_control).zip(path.path().hop(0)) {
            let is_neighbor = item.layout.index() == 1;
            self.quotas.take(
                item.packet.ingress(),
                sender.realm,
                is_neighbor,
                routing.packets_per_second,
                context.now,
            )?;
        }
        config.realm.policy.police(policy.rule, item.packet.len(), context.now)
    }
}

/// At a draining router: whether it is a gateway's own probe. Traffic still passes, and is counted.
#[cold]
fn turns_away(context: &Context, path: &CachedPath, item: &OnPath) -> bool {
    match item.layout.payload_type(&item.packet) {
        _ if item.layout.index() + 1 == item.layout.hops() || path.policy.is_control => {}
        PayloadType::PROBE => return item.layout.payload(&item.packet).is_empty(),
        PayloadType::HANDSHAKE | PayloadType::NOTHING => {}
        _ => context.counters().vnode(path.account).while_draining.add(1),
    }
    false
}

/// Whether it is a handshake for this hop, or a sealed packet that something here would read.
#[inline(always)]
fn is_for_reader(context: &Context, item: &OnPath, has_function: bool, is_capturing: bool) -> bool {
    let (layout, ends_here) = (item.layout, item.egress == PortId::LOCAL);
    match layout.payload_type(&item.packet) {
        PayloadType::SEALED if ends_here => context.router.gateway.is_some() || has_function,
        PayloadType::SEALED => has_function || is_capturing,
        // At the last hop, the reader is the forwarder where the path ends.
        PayloadType::HANDSHAKE => {
            let is_named = layout.payload(&item.packet).first() == Some(&(layout.index() as u8));
            ends_here || is_named && layout.index() + 1 < layout.hops()
        }
        _ => false,
    }
}
