//! Translate: gives the host's packets to handles their real destinations. `host` does the reverse for the answers.
//!
//! Drops: `flows_full`, `stray_fragment`, `malformed`.

use std::sync::Arc;

use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Flow;
use waybill_wire::ip::IpSummary;
use waybill_wire::translation;

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::queue::Queue;
use crate::shared::handles::Handle;

pub struct Translate;

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
}

impl Element for Translate {
    const JOB: &'static str = "give packets to handles their real destinations";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    #[inline]
    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        let handles = context.router.handles.load();
        if handles.is_empty() && context.router.pinned_flows.count() == 0 {
            return input.pass_on(outputs.next);
        }
        for mut packet in input.drain() {
            let handle = IpSummary::parse(&packet).ok().and_then(|ip| handles.get(&ip.destination));
            match translate(context, &mut packet, handle) {
                Ok(()) => outputs.next.push(packet),
                Err(reason) => context.discard(packet, reason),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.as_ref().is_some_and(|gateway| !gateway.handle_pools.is_empty())
    }
}

fn translate(context: &Context, packet: &mut [u8], handle: Option<&Arc<Handle>>) -> Result<(), DropReason> {
    let Some(datagram) = translation::parse(packet) else {
        return handle.map_or(Ok(()), |_| Err(DropReason::Malformed));
    };
    let (router, now) = (&context.router, context.now);
    handle.into_iter().for_each(|handle| handle.record_use(now));
    let is_taken = |flow: &Flow| router.arrivals.is_live(&flow.reversed(), now);
    match router.pinned_flows.outbound(&datagram, handle, is_taken, now)? {
        Some(wire) => translation::rewrite(packet, wire).ok_or(DropReason::Malformed),
        None => Ok(()),
    }
}
