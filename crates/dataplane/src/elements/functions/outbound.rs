//! Outbound: shows the gateway's packets to those functions of their own vnode that follow both directions.

use waybill_config::router::RouterConfig;
use waybill_functions::Chain;
use waybill_linux::frames::Packet;
use waybill_wire::ip::IpSummary;

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::items::{ForFunction, FunctionInput};
use crate::queue::Queue;

pub struct Outbound;

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
    pub for_function: &'a mut Queue<ForFunction>,
}

impl Element for Outbound {
    const JOB: &'static str = "show the gateway's own packets to its functions";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    #[inline]
    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        if context.router.config.vnode_functions.is_empty() {
            return input.pass_on(outputs.next);
        }
        for packet in input.drain() {
            match outbound_chain(context, &packet) {
                Some(chain) => outputs.for_function.push(ForFunction {
                    chain,
                    invoker: [0; _],
                    input: FunctionInput::Outbound(packet),
                }),
                None => outputs.next.push(packet),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.is_some() && !config.vnode_functions.is_empty()
    }
}

/// The functions on this realm's own vnode of the packet's route.
fn outbound_chain(context: &Context, packet: &[u8]) -> Option<Chain> {
    let (config, gateway) = (&context.router.config, context.router.gateway.as_ref()?);
    let ip = IpSummary::parse(packet).ok()?;
    let (_, route) = gateway.route_between([ip.source, ip.destination])?;
    config.vnode_functions.get(&gateway.paths[*route.paths.first()?].rule?).copied()
}
