//! Route: chooses the port to the next hop, or the local one at the end of the path, and holds vnodes and
//! the senders of control packets to their rates. What exceeds a reservation goes on as best effort.
//!
//! Drops: `no_route`, `policy`, `too_big`, which are reported, and `rate_limit`.

use waybill_functions::FunctionId;
use waybill_icing::cache::CachedPath;
use waybill_icing::quotas::Quotas;
use waybill_wire::drop::DropReason;
use waybill_wire::port::PortId;
use waybill_wire::rbf;

use crate::context::Context;
use crate::element::{Element, Event, Turn};
use crate::items::{ForFunction, ForReport, FunctionInput, OnPath, ToRoute};
use crate::queue::Queue;

pub struct Route {
    /// The rate limit for each sender of control packets.
    quotas: Quotas,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<OnPath>,
    pub ends_here: &'a mut Queue<OnPath>,
    pub for_function: &'a mut Queue<ForFunction>,
    pub to_report: &'a mut Queue<ForReport>,
}

/// Where a packet goes in place of the next element.
enum Exit {
    Deliver,
    Function(FunctionId),
    AnswerProbe,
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
        let exits = input.check_each(|item| {
            let path = &mut state.paths[item.slot];
            if item.layout.probed_hop(&item.packet) == Some(item.layout.index()) {
                return Err(Exit::AnswerProbe);
            }
            self.route(context, path, item).map_err(Exit::Drop)?;
            if has_functions && let Some(function) = function_for(context, path, item) {
                return Err(Exit::Function(function));
            }
            if item.egress == PortId::LOCAL { Err(Exit::Deliver) } else { Ok(()) }
        });
        input.pass_on_except(outputs.next, exits, |item, exit| match exit {
            Exit::Deliver => outputs.ends_here.push(item),
            Exit::Function(function) => {
                let path = &state.paths[item.slot];
                let sender = path.path().realms().next().and_then(|realm| realm.0.first_chunk().copied());
                let (invoker, subject) = (sender.unwrap_or_default(), FunctionInput::Icing(item, path.account));
                outputs.for_function.push(ForFunction { function, invoker, subject });
            }
            Exit::AnswerProbe => outputs.to_report.push(ForReport::Probe(item)),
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
        item.egress = policy.passes.choose(item.packet.ingress(), policy.egress & context.up())?;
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

/// The function that the packet's vnode names. Packets that carry nothing for a host need none.
fn function_for(context: &Context, path: &CachedPath, item: &OnPath) -> Option<FunctionId> {
    let (config, payload) = (&context.router.config, item.layout.payload(&item.packet));
    let function = config.vnode_functions.get(&path.policy.rule?)?;
    // Anyone can make bytes look like an introduction, so only a router that runs RBF exempts one.
    let is_introduction = config.rbf.is_some()
        && rbf::Layout::parse(payload).is_ok_and(|(it, len)| len == payload.len() && it.introducer(payload).is_some());
    (!payload.is_empty() && !is_introduction && item.layout.probed_hop(&item.packet).is_none()).then_some(*function)
}
