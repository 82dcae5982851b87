//! The IDS's state for one connection. A packet that the receiver would ignore must not reset it.

use std::sync::Arc;
use std::time::Duration;

use pnet_packet::tcp::TcpFlags::{ACK, FIN, RST, SYN};
use waybill_wire::flow::Fragment;
use waybill_wire::path::RealmId;
use waybill_wire::time::UnixTime;

use crate::decode::event::Event;
use crate::decode::http::Exchange;
use crate::detect::detector::Detector;
use crate::detect::scanner::{Piece, Scanner};
use crate::finding::{Decision, Remedy};
use crate::reader::Reader;
use crate::rules::flowbits::{Bits, NAME_MEMORY};
use crate::tcp::reassembler::{Arrival, Reassembler};
use crate::tcp::segment::Segment;
use crate::tcp::stream::{Stream, after};

/// After this long without a packet, a SYN reopens a connection even if no answer to it is seen.
const ABANDONED_AFTER: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Unproved,
    Site(RealmId),
    ThisRouter,
}

/// The fragments so far of a datagram that is not TCP.
struct Fragmented {
    id: u32,
    stream: Stream,
    scanner: Scanner,
}

#[derive(Default)]
struct Side {
    sender: Option<Sender>,
    /// Forged packets can make both sides the client.
    is_client: bool,
    reassembler: Reassembler<Reader>,
    fragmented: Option<Box<Fragmented>>,
}

/// Everything but the flowbits, which a detector borrows meanwhile.
#[derive(Default)]
pub struct Transport {
    sides: [Side; 2],
    exchange: Exchange,
}

#[derive(Default)]
pub struct Connection {
    pub transport: Transport,
    pub bits: Bits,
    /// Why the connection is blocked, if it is.
    pub blocked: Option<Arc<str>>,
    last_seen: UnixTime,
}

impl Connection {
    pub const fn is_client(&self, side: usize) -> Option<bool> {
        let sides = &self.transport.sides;
        if sides[0].is_client == sides[1].is_client { None } else { Some(sides[side].is_client) }
    }

    /// Binds a side to its first sender. Returns whether this sender's ACKs speak for the side.
    fn bind(&mut self, side: usize, sender: Sender) -> bool {
        let peer = self.transport.sides[1 - side].sender;
        let (own, is_peer) =
            (&mut self.transport.sides[side].sender, |it| Some(it) == peer && matches!(it, Sender::Site(_)));
        // A site that has sent for both sides may have forged one, so it yields to any other.
        if own.is_none_or(is_peer) || sender == Sender::ThisRouter {
            *own = Some(sender);
        }
        let is_bound = *own == Some(sender);
        if is_bound && is_peer(sender) {
            self.transport.sides.iter_mut().for_each(|it| it.reassembler.forget_ack());
        }
        is_bound && !is_peer(sender)
    }

    /// Follows the handshake and the ACKs. Returns whether the segment's payload belongs to the stream.
    pub fn handle_tcp_header(&mut self, side: usize, segment: &Segment<'_>, sender: Sender, now: UnixTime) -> bool {
        let is_abandoned = now.distance(std::mem::replace(&mut self.last_seen, now)) >= ABANDONED_AFTER;
        if segment.has(RST) {
            return false;
        }
        if segment.has(SYN) && is_abandoned {
            *self = Self { last_seen: now, ..Self::default() };
        }
        let is_acknowledging = self.bind(side, sender) && segment.has(ACK);
        if segment.has(SYN) && is_acknowledging && self.transport.sides[1 - side].reassembler.has_offered(segment.ack) {
            // The receiver has accepted a new connection on the same ports.
            let sides = self.transport.sides.each_ref().map(|it| Side { sender: it.sender, ..Side::default() });
            *self = Self { transport: Transport { sides, ..Transport::default() }, last_seen: now, ..Self::default() };
            self.transport.sides[1 - side].reassembler.handle_syn(segment.ack);
        }
        let sides = &mut self.transport.sides;
        let is_in_stream = !segment.has(SYN) || sides[side].reassembler.handle_syn(segment.start);
        if segment.has(SYN) {
            sides[side ^ usize::from(segment.has(ACK))].is_client = true;
        }
        if is_acknowledging {
            sides[1 - side].reassembler.handle_ack(segment.ack, now);
        }
        is_in_stream
    }

    /// The side that sends first is the client. Returns whether the other has yet to reply.
    pub fn handle_datagram_header(&mut self, side: usize, sender: Sender) -> bool {
        let sides = &mut self.transport.sides;
        sides[side].sender.get_or_insert(sender);
        sides[side].is_client = !sides[1 - side].is_client;
        sides[1 - side].sender.is_none()
    }

    /// Beyond its own size. It is zero while there is nothing but a handshake to forget.
    pub fn memory(&self) -> usize {
        let of_fragments = |it: &Fragmented| size_of::<Fragmented>() + it.stream.memory() + it.scanner.memory();
        let of_side = |side: &Side| side.reassembler.memory() + side.fragmented.as_deref().map_or(0, of_fragments);
        self.transport.sides.iter().map(of_side).sum::<usize>()
            + self.bits.len() * NAME_MEMORY
            + self.blocked.as_ref().map_or(0, |cause| cause.len())
    }
}

impl Transport {
    pub fn observe_payload(&mut self, side: usize, segment: &Segment<'_>, now: UnixTime) {
        let mut deliver = |reader: &mut Reader, bytes: &[u8]| reader.read(bytes, &mut self.exchange, None);
        self.sides[side].reassembler.handle_data((segment.start, segment.payload), true, now, &mut deliver);
    }

    /// The decision is about the segment's place in the stream. What matches is left in the detector.
    pub fn inspect_payload(&mut self, side: usize, segment: &Segment<'_>, detector: &mut Detector<'_>) -> Decision {
        let (reassembler, now) = (&mut self.sides[side].reassembler, detector.packet.now);
        if segment.payload.is_empty() {
            detector.inspect_alone(&[]);
        } else {
            let mut deliver =
                |reader: &mut Reader, bytes: &[u8]| reader.read(bytes, &mut self.exchange, Some(detector));
            match reassembler.handle_data((segment.start, segment.payload), false, now, &mut deliver) {
                Arrival::Delivered => {}
                Arrival::Undelivered => detector.inspect_out_of_order(segment.payload),
                Arrival::Contradiction => {
                    return Decision::drop("TCP segment contradicts an earlier one", Remedy::AskReceiver);
                }
                Arrival::AfterHole => return Decision::drop("TCP segment out of order", Remedy::AskReceiver),
                Arrival::NoRoom => return Decision::drop("too many TCP segments out of order", Remedy::None),
            }
        }
        if segment.has(FIN)
            && reassembler.ends_at(segment.end())
            && let Some(reader) = reassembler.consumer()
        {
            reader.handle_fin(detector);
        }
        Decision::Pass
    }

    /// Treats the fragments of one datagram as a stream. `offset` is that of `data` in the datagram.
    pub fn inspect_fragment(
        &mut self,
        side: usize,
        fragment: Fragment,
        (offset, data): (u32, &[u8]),
        detector: &mut Detector<'_>,
    ) -> Decision {
        let slot = &mut self.sides[side].fragmented;
        if fragment.offset == 0 {
            let (stream, scanner) = (Stream::starting_at(offset), Scanner::default());
            *slot = Some(Box::new(Fragmented { id: fragment.id, stream, scanner }));
        }
        let is_next = |it: &Fragmented| it.id == fragment.id && after(offset, it.stream.next()) <= 0;
        let Some(Fragmented { stream, scanner, .. }) = slot.as_deref_mut().filter(|it| is_next(it)) else {
            return Decision::drop("fragment out of order", Remedy::None);
        };
        if !stream.is_in_history(offset) || stream.contradicts(offset, data) {
            return Decision::drop("fragment contradicts an earlier one", Remedy::None);
        }
        let new = stream.append(offset, data);
        let mut piece = Piece::new(new);
        scanner.handle(Event::Raw(new), &mut piece, detector);
        scanner.flush(&mut piece, detector);
        if new.is_empty() {
            detector.inspect_out_of_order(data);
        }
        // Otherwise a second copy of the fragment would pass, as one that has been seen.
        if detector.outcome.cause.is_some() {
            *slot = None;
        }
        Decision::Pass
    }
}
