//! Guests: takes the guests' frames, answers ARP and neighbour discovery, and checks each packet's source.
//!
//! Drops: `malformed`, `other_protocol`, `spoofed_source`, `bad_control`.

use pnet_packet::ethernet::EtherTypes;
use waybill_config::router::RouterConfig;
use waybill_groups::policer::{Direction, FlowKey, GuestPolicer};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Datagram;
use waybill_wire::neighbor::NeighborMessage;
use waybill_wire::port::PortId;
use waybill_wire::{ethernet, ip, police};

use crate::context::Context;
use crate::element::{Element, Turn};
use crate::guest_state::GuestState;
use crate::items::GuestPacket;
use crate::port_queues::PortQueues;
use crate::queue::Queue;

pub struct Guests;

pub struct Outputs<'a> {
    pub checked: &'a mut Queue<GuestPacket>,
    pub answers: &'a mut PortQueues,
}

impl Element for Guests {
    const JOB: &'static str = "answer ARP and neighbour discovery, and check guests' addresses";
    type Input = Queue<Packet>;
    type Outputs<'a> = Outputs<'a>;

    fn new(_: &Context) -> Self {
        Self
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let bytes: usize = input.iter().map(|frame| frame.len().saturating_sub(ethernet::HEADER_LEN)).sum();
        context.count_received(PortId::GUESTS, input.len(), bytes);
        state.has_guest_traffic = true;
        for mut frame in input.drain() {
            context.record_arrival(&frame);
            // The guests' port puts the guest's ID in the last byte of the destination.
            let sender = ethernet::source(&frame)
                .and_then(|mac| Some((mac, state.guests[usize::from(frame[5])].as_deref_mut()?)));
            let Some((mac, guest_state)) = sender else {
                context.discard(frame, DropReason::Malformed);
                continue;
            };
            guest_state.learn_mac(context, mac, outputs.answers);
            if let Some(discovery) = NeighborMessage::parse(&frame) {
                context.consume(frame);
                guest_state.discover(context, discovery, mac, outputs.answers);
                continue;
            }
            match check_outgoing(guest_state, &mut frame) {
                Ok((place, datagram)) => {
                    let (guest, direction) = (guest_state.guest.id, Direction::Out);
                    let key = fast_path_key(context, direction, place, &datagram, &frame);
                    outputs.checked.push(GuestPacket { packet: frame, guest, direction, place, key });
                }
                Err(reason) => guest_state.discard(context, frame, reason),
            }
        }
    }

    fn is_used(config: &RouterConfig) -> bool {
        config.groups.is_some()
    }
}

#[inline(always)]
pub fn fast_path_key(
    context: &Context,
    direction: Direction,
    place: u8,
    datagram: &Datagram,
    packet: &[u8],
) -> Option<FlowKey> {
    if context.guest_list.is_unpoliced { None } else { GuestPolicer::fast_path_key(direction, place, datagram, packet) }
}

/// Checks an IP packet as a router does, and cuts off its padding.
#[inline(always)]
pub fn parse(packet: &mut Packet) -> Result<Datagram, DropReason> {
    packet.truncate(ip::checked_len(packet)?);
    Ok(Datagram::parse(packet)?)
}

/// Cuts off the Ethernet header, and gives the place of the source among the guest's addresses.
#[inline(always)]
fn check_outgoing(guest_state: &GuestState, frame: &mut Packet) -> Result<(u8, Datagram), DropReason> {
    let kind = ethernet::ether_type(frame).filter(|kind| matches!(*kind, EtherTypes::Ipv4 | EtherTypes::Ipv6));
    frame.advance(ethernet::HEADER_LEN);
    kind.filter(|kind| *kind == ethernet::ether_type_of_ip(frame)).ok_or(DropReason::OtherProtocol)?;
    let datagram = parse(frame)?;
    match guest_state.place_of(datagram.flow.source) {
        _ if datagram.flow.protocol == police::PROTOCOL => Err(DropReason::BadControl),
        _ if !ip::is_routable(datagram.flow.destination) => Err(DropReason::OtherProtocol),
        place => Ok((place.ok_or(DropReason::SpoofedSource)?, datagram)),
    }
}
