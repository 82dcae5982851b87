//! Classify: sorts packets by kind, checks their lengths and fields, and cuts off link headers and padding.
//!
//! Outputs: ICING packets, hellos, and the gateway's IP packets. Drops: `malformed`, `other_protocol`.

use arrayvec::ArrayVec;

use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::io::{Packets, prefetch};
use crate::pipeline::batch::Parsed;
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;
use crate::wire::icing::Layout;
use crate::wire::{ethernet, link};

const USUAL_HEADERS_LEN: usize = 256;

#[derive(Default)]
pub struct Classified {
    pub icing: ArrayVec<Parsed, BATCH>,
    pub hellos: Packets,
    pub local: Packets,
}

pub fn run(context: &mut Context, packets: &mut Packets, outputs: &mut Classified) {
    context.enter(Element::Classify, packets.len());
    packets.iter().for_each(|packet| prefetch::start_of(&packet[..], USUAL_HEADERS_LEN));
    for mut packet in packets.drain(..) {
        if packet.ingress() == PortId::LOCAL {
            outputs.local.push(packet);
            continue;
        }
        let ether_type = ethernet::ether_type(&packet);
        if ether_type != Some(ethernet::ICING) {
            let reason = ether_type.map_or(DropReason::Malformed, |_| DropReason::OtherProtocol);
            context.discard(Element::Classify, packet, reason);
            continue;
        }
        packet.advance(ethernet::HEADER_LEN);
        match Layout::parse(&packet) {
            Ok(layout) => {
                packet.truncate(layout.packet_len());
                // The hash kernel copies the last block before it starts on the first.
                prefetch::start_of(&packet[packet.len() - 1..], 1);
                outputs.icing.push(Parsed { packet, layout });
            }
            Err(_) if link::is_link_frame(&packet) => outputs.hellos.push(packet),
            Err(malformed) => context.discard(Element::Classify, packet, malformed.into()),
        }
    }
}
