//! Control: sends the control plane's packets, which come sealed and in the full form.
//!
//! Each counts as received from the local port. Drops: `no_route`.

use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_icing::vnodes::CONTROL;
use waybill_reservations::booking::Reserved;
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::Layout;
use waybill_wire::port::PortId;

use crate::context::Context;
use crate::element::{Element, Polled, Turn};
use crate::port_queues::{HopInfo, PortQueues};
use crate::shared::mailbox::Inbox;

pub struct Control(Inbox<Vec<(PortId, Vec<u8>)>>);

pub struct Outputs<'a> {
    pub messages: &'a mut PortQueues,
}

impl Element for Control {
    const JOB: &'static str = "send the control plane's packets";
    type Input = ();
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self(context.router.control_mail.inboxes.claim(context.worker))
    }

    fn run(&mut self, _: Turn<'_, Self>) {}

    #[inline]
    fn poll(&mut self, Turn { context, outputs, .. }: Turn<'_, Self>) -> Polled {
        let mut count = 0;
        while count < BATCH
            && self.0.has_mail()
            && let Some(packets) = self.0.take()
        {
            packets.iter().for_each(|(egress, bytes)| send(context, *egress, bytes, outputs.messages));
            context.count_taken(packets.len());
            count += packets.len();
        }
        Polled::packets(count)
    }

    fn due_in(&self, _: &Context, (): &()) -> Option<Duration> {
        self.0.has_mail().then_some(Duration::ZERO)
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.routing.is_some()
    }

    fn threads(_: &RouterConfig) -> Vec<String> {
        vec!["control plane".into()]
    }
}

fn send(context: &mut Context, egress: PortId, bytes: &[u8], output: &mut PortQueues) {
    let Some(path) = Layout::parse(bytes).ok().and_then(|layout| layout.path(bytes)) else { return };
    let Some(packet) = context.originate(bytes) else { return };
    if !context.is_up(egress) {
        return context.discard(packet, DropReason::NoRoute);
    }
    let (rule, account) = (context.router.realm.policy.rule(CONTROL), context.account_of(CONTROL));
    output.queue_icing(
        context,
        egress,
        packet,
        &HopInfo { path, index: 0, rule, account, reserved: Reserved::None, flow: None },
    );
}
