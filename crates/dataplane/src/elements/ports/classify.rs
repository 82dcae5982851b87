//! Classify: sorts packets by kind, checks their lengths and fields, and cuts off link headers and padding.
//!
//! Drops: `malformed`, `other_protocol`, `no_rule`.

use waybill_linux::frames::Packet;
use waybill_linux::prefetch;
use waybill_wire::drop::DropReason;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing::Layout;
use waybill_wire::pattern::{self, Receiver};
use waybill_wire::port::PortId;
use waybill_wire::{ip, link};

use crate::context::{Context, link_header_len};
use crate::element::{Element, Turn};
use crate::items::{Carrier, Parsed, Received};
use crate::queue::Queue;

const USUAL_HEADERS_LEN: usize = 256;

pub struct Classify;

pub struct Outputs<'a> {
    /// ICING packets and errors.
    pub next: &'a mut Queue<Parsed>,
    /// With their Ethernet headers.
    pub hellos: &'a mut Queue<Packet>,
    pub rbf: &'a mut Queue<Received>,
    pub from_host: &'a mut Queue<Packet>,
    pub for_guests: &'a mut Queue<Packet>,
}

/// Packets in a row from one port, which are counted at once. Only a batch from another worker has several.
struct Run {
    port: PortId,
    packets: usize,
    bytes: usize,
}

impl Run {
    #[inline]
    fn count(self, context: &Context) {
        let headers = self.packets * link_header_len(self.port);
        context.count_received(self.port, self.packets, self.bytes.saturating_sub(headers));
    }
}

impl Element for Classify {
    const JOB: &'static str = "check lengths and fields";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    fn run(&mut self, Turn { context, input: packets, outputs, .. }: Turn<'_, Self>) {
        packets.iter().for_each(|packet| prefetch::start_of(&packet[..], USUAL_HEADERS_LEN));
        if let Some(recorder) = &mut context.recorder {
            packets.iter().for_each(|packet| recorder.arrive(context.now, packet));
        }
        let mut run = Run { port: PortId::LOCAL, packets: 0, bytes: 0 };
        for mut packet in packets.drain() {
            let is_icing = packet.ingress() != PortId::LOCAL && ethernet::ether_type(&packet) == Some(ethernet::ICING);
            if is_icing && link::is_link_frame(&packet[ethernet::HEADER_LEN..]) {
                outputs.hellos.push(packet);
                continue;
            }
            if packet.ingress() != run.port {
                std::mem::replace(&mut run, Run { port: packet.ingress(), packets: 0, bytes: 0 }).count(context);
            }
            (run.packets, run.bytes) = (run.packets + 1, run.bytes + packet.len());
            if packet.ingress() == PortId::LOCAL {
                if context.guest_list.claims(&packet) {
                    outputs.for_guests.push(packet)
                } else {
                    outputs.from_host.push(packet)
                }
                continue;
            }
            if !is_icing {
                match check_rbf(context, &packet) {
                    Ok(()) => {
                        packet.advance(ethernet::HEADER_LEN);
                        outputs.rbf.push(Received { packet, carrier: Carrier::Link });
                    }
                    Err(reason) => context.discard(packet, reason),
                }
                continue;
            }
            packet.advance(ethernet::HEADER_LEN);
            match Layout::parse(&packet) {
                Ok(layout) => {
                    packet.truncate(layout.packet_len());
                    // The hash kernel copies the last block before it starts on the first.
                    prefetch::start_of(&packet[packet.len() - 1..], 1);
                    outputs.next.push(Parsed { packet, layout });
                }
                Err(malformed) => context.discard(packet, malformed.into()),
            }
        }
        run.count(context);
    }
}

#[inline]
fn check_rbf(context: &Context, frame: &Packet) -> Result<(), DropReason> {
    let (ether_type, packet) =
        (ethernet::ether_type(frame).ok_or(DropReason::Malformed)?, &frame[ethernet::HEADER_LEN..]);
    let config = context.router.config.rbf.as_ref().ok_or(DropReason::OtherProtocol)?;
    // A switch floods frames that are for other hosts.
    let is_ours = [context.link(frame.ingress()).mac, Mac::BROADCAST].iter().any(|mac| frame.starts_with(&mac.0));
    if !is_ours && !context.link(frame.ingress()).is_simulated {
        return Err(DropReason::OtherProtocol);
    }
    if pattern::is_rbf_traffic(ether_type, packet) {
        return Ok(());
    }
    match pattern::owner(&config.ports[frame.ingress().index()].patterns, ether_type, packet) {
        Receiver::Waybill if ip::header_len(packet).is_none() || ether_type != ethernet::ether_type_of_ip(packet) => {
            Err(DropReason::Malformed)
        }
        Receiver::Waybill => Err(DropReason::NoRule),
        Receiver::Kernel => Err(DropReason::OtherProtocol),
    }
}
