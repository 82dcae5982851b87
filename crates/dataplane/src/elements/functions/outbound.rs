//! Outbound: shows the gateway's packets to the firewall on their own vnode, which would otherwise refuse the answers.

use waybill_config::router::RouterConfig;
use waybill_functions::FunctionId;
use waybill_linux::frames::Packet;
use waybill_wire::ip::IpSummary;

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::items::{ForFunction, FunctionInput};
use crate::queue::Queue;

pub struct Outbound;

pub struct Outputs<'a> {
    pub next: &'a mut Queue<Packet>,
    pub for_firewall: &'a mut Queue<ForFunction>,
}

impl Element for Outbound {
    const JOB: &'static str = "show the gateway's own packets to its firewall";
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
            match outbound_firewall(context, &packet) {
                Some(function) => outputs.for_firewall.push(ForFunction {
                    function,
                    invoker: [0; _],
                    subject: FunctionInput::Outbound(packet),
                }),
                None => outputs.next.push(packet),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.is_some() && !config.vnode_functions.is_empty()
    }
}

/// The firewall on this realm's own vnode of the packet's route.
fn outbound_firewall(context: &Context, packet: &[u8]) -> Option<FunctionId> {
    let (config, gateway) = (&context.router.config, context.router.gateway.as_ref()?);
    let (_, route) = gateway.route_to(IpSummary::parse(packet).ok()?.destination)?;
    let id = *config.vnode_functions.get(&gateway.paths[*route.paths.first()?].rule?)?;
    config.functions.iter().any(|it| it.id == id && it.traits.sees_outbound).then_some(id)
}
