//! Host: gives IP packets to this host's kernel, but for those that are addressed to a guest.
//!
//! The answers of a flow to a handle are made to come from that handle.
//!
//! Drops: `no_route`, for an address in the guests' prefixes that no guest has.

use waybill_config::router::RouterConfig;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::{self, IpView};
use waybill_wire::translation;

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::port_queues::PortQueues;
use crate::queue::Queue;

pub struct Host;

pub struct Outputs<'a> {
    pub for_kernel: &'a mut PortQueues,
    pub for_guests: &'a mut Queue<Packet>,
}

impl Element for Host {
    const JOB: &'static str = "give IP packets to the kernel, or to a guest";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    #[inline]
    fn run(&mut self, Turn { context, input, outputs, .. }: Turn<'_, Self>) {
        let has_pins = context.router.pinned_flows.count() > 0;
        for mut packet in input.drain() {
            if has_pins && let Some(local) = context.router.pinned_flows.inbound(&packet, context.now) {
                translation::rewrite(&mut packet, local);
            }
            if context.guest_list.claims(&packet) {
                outputs.for_guests.push(packet);
            } else if is_for_absent_guest(context, &packet) {
                context.discard(packet, DropReason::NoRoute);
            } else {
                outputs.for_kernel.queue_for_host(context, packet);
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.gateway.is_some()
    }
}

/// A kernel that forwards would send such a packet on by its default route.
#[inline]
fn is_for_absent_guest(context: &Context, packet: &[u8]) -> bool {
    let mut prefixes = context.router.gateway.iter().flat_map(|gateway| &gateway.guest_prefixes);
    prefixes.any(|prefix| ip::header_len(packet).is_some() && prefix.contains(&IpView(packet).destination()))
}
