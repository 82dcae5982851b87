//! A whole datagram on its way through a chain of functions, and the packets that carry it.

use waybill_functions::{Call, Chain, Direction, Invocation, Purpose};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::PayloadType;
use waybill_wire::port::PortId;
use waybill_wire::refusal::{self, DETAILS_LEN};
use waybill_wire::report::ErrorPayload;
use waybill_wire::tcp::TcpSegment;
use waybill_wire::{sealed, time::UnixTime};

use crate::context::Context;
use crate::items::{ForFunction, FunctionInput, Inspected, OnPath, WithRule};
use crate::shared::flow_tally::Outcome;

pub enum Carried {
    Rbf(WithRule),
    /// The last packet of the datagram to arrive, and its other segments or fragments.
    Icing(Inspected, Vec<OnPath>),
    Outbound(Packet),
}

pub struct Subject {
    pub carried: Carried,
    /// The functions after the one that it is at.
    pub rest: Chain,
    pub invoker: [u8; 16],
    /// While a function's thread has it, this is a blank with the same purpose.
    pub call: Call,
}

impl Subject {
    /// Copies the packet, or opens its payload, into `buffer`. Gives the type of what the call then holds, for ICING.
    #[inline]
    pub fn new(
        item: ForFunction,
        mut buffer: Vec<u8>,
        now: UnixTime,
    ) -> (Self, Result<Option<PayloadType>, DropReason>) {
        let (mut call, mut payload_type) = (Call { now, ..Call::default() }, Ok(None));
        buffer.clear();
        let carried = match item.input {
            FunctionInput::Rbf { item, arrived_from, router_address } => {
                buffer.extend_from_slice(&item.packet);
                call.invocation = item.rules.clone().map(|rules| Invocation {
                    layout: item.layout,
                    rules,
                    arrived_from,
                    router_address,
                });
                call.inner = item.layout.payload();
                let outcome = item.layout.validate_inner(&mut buffer).map_err(DropReason::from);
                payload_type = call.invocation.as_ref().ok_or(DropReason::UnknownRule).and(outcome).map(|_| None);
                Carried::Rbf(item)
            }
            FunctionInput::Icing(inspected, position) => {
                payload_type = copy_plaintext(&inspected, &mut buffer).map(Some);
                call.direction =
                    if inspected.item.egress == PortId::LOCAL { Direction::Inbound } else { Direction::Transit };
                call.position = Some(position);
                Carried::Icing(inspected, Vec::new())
            }
            FunctionInput::Outbound(packet) => {
                buffer.extend_from_slice(&packet);
                call.direction = Direction::Outbound;
                Carried::Outbound(packet)
            }
        };
        call.packet = buffer;
        (Self { carried, rest: item.chain, invoker: item.invoker, call }, payload_type)
    }

    /// The segments or fragments that it holds besides its last.
    pub fn earlier_pieces(&self) -> usize {
        if let Carried::Icing(_, earlier) = &self.carried { earlier.len() } else { 0 }
    }

    /// The packets that count for a function. A probe or a primer is no traffic.
    pub fn traffic(&self) -> usize {
        if self.call.purpose == Purpose::Traffic { 1 + self.earlier_pieces() } else { 0 }
    }

    /// Counts it for the audit records, if it is traffic on a path.
    #[inline]
    pub fn audit(&self, context: &Context, outcome: impl FnOnce() -> Outcome) {
        if let Some(position) = self.call.position.as_ref().filter(|_| context.is_audited() && self.traffic() > 0) {
            context.audit(&position.hops, outcome(), (&self.call.packet, self.traffic()));
        }
    }

    /// What to tell the sender's gateway, if the function has asked for a remedy.
    pub fn refusal(&self) -> Option<ErrorPayload> {
        let details = refusal::emit(self.call.remedy?, &TcpSegment::parse(self.call.payload())?);
        self.masked(details).map(|details| ErrorPayload::Refused { details })
    }

    /// Hides an error's details from all but the path's readers.
    pub fn masked(&self, details: [u8; DETAILS_LEN]) -> Option<[u8; DETAILS_LEN]> {
        let Carried::Icing(Inspected { item, key, .. }, _) = &self.carried else { return None };
        let (hop, counter) = (item.layout.index(), item.layout.counter(&item.packet));
        Some(key.as_ref().map_or(details, |key| key.mask(hop, counter, details)))
    }
}

#[inline]
fn copy_plaintext(
    Inspected { item: OnPath { packet, layout, .. }, key, .. }: &Inspected,
    buffer: &mut Vec<u8>,
) -> Result<PayloadType, DropReason> {
    match (layout.payload_type(packet), key) {
        (PayloadType::SEALED, Some(key)) => {
            key.open_into(layout.counter(packet), layout.payload(packet), buffer)?;
            sealed::type_of(buffer).ok_or(DropReason::Malformed)
        }
        (payload_type, _) => {
            buffer.extend_from_slice(layout.payload(packet));
            Ok(payload_type)
        }
    }
}
