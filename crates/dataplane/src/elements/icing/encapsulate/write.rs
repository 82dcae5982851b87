//! Writes a packet onto the path that was chosen for it: cut to fit, sealed, with its header and its proofs.
//!
//! Packets take the short form. When the full form is due, a packet that has room takes it, and one
//! that has not is preceded by an empty one. So is a path's first packet that has no room, since a later hop
//! may have to give it the full form. An empty one, and each piece after a packet's first, counts as
//! received from the local port.

use std::time::Duration;

use arrayvec::ArrayVec;
use waybill_icing::sender::Unproved;
use waybill_icing::session::SenderSession;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::ecn::Ecn;
use waybill_wire::icing::{Form, Layout, PayloadType};
use waybill_wire::ip::IpView;
use waybill_wire::port::PortId;
use waybill_wire::segment::{self, Segment};
use waybill_wire::spray::TAG_LEN;
use waybill_wire::{BATCH, fragment, report, sealed};

use super::{Encapsulate, PathSender};
use crate::context::Context;
use crate::elements::icing::path_choice::{PathChoice, flow_hash};
use crate::port_queues::{HopInfo, InnerFlow, PortQueues};

/// How often a sent packet is copied, for an ICMP error to quote or to be resent. An error that takes twice this
/// to come back may find no copy.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Encapsulated {
    packet: Packet,
    layout: Layout,
    choice: PathChoice,
    /// The flow whose queue it joins, if its port has a backlog. All other packets share the queue of 0.
    flow: u64,
}

impl Encapsulate {
    /// The far gateway may have no room to put together more than the usual MTU.
    #[cold]
    pub(super) fn put_in_fragments(
        &mut self,
        context: &mut Context,
        packet: Packet,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        let fragments = fragment::split(&packet, choice.room.clamp(fragment::MIN_LEN, DEFAULT_MTU));
        context.count_received(PortId::LOCAL, fragments.len() - 1, 0);
        context.pool.release(packet);
        for fragment in fragments {
            match context.copy(&fragment, 0) {
                Ok(piece) if piece.len() <= choice.room => self.put(context, piece, PayloadType::IPV4, choice, output),
                Ok(piece) => self.put_in_segments(context, piece, choice, output),
                Err(reason) => context.discard_unframed(PortId::LOCAL, &fragment, reason),
            }
        }
    }

    #[cold]
    pub(super) fn put_in_segments(
        &mut self,
        context: &mut Context,
        packet: Packet,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        self.segmented = self.segmented.wrapping_add(1);
        let count = packet.len().div_ceil(choice.room - segment::HEADER_LEN);
        context.count_received(PortId::LOCAL, count - 1, 0);
        for segment in Segment::split(self.segmented, &packet, packet.len().div_ceil(count)) {
            match context.copy(&[&segment.header()[..], segment.bytes].concat(), 0) {
                Ok(piece) => self.put(context, piece, PayloadType::SEGMENT, choice, output),
                Err(reason) => context.discard_unframed(PortId::LOCAL, &packet, reason),
            }
        }
        context.pool.release(packet);
    }

    #[inline]
    pub(super) fn put(
        &mut self,
        context: &mut Context,
        mut packet: Packet,
        mut payload_type: PayloadType,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        if self.encapsulated.remaining_capacity() < 2 {
            self.prove(context, output);
            output.flush(context);
        }
        let (now, sender) =
            (context.now, self.senders[choice.path].get_or_insert_with(|| PathSender::new(context, choice)));
        sender.prepare(context, choice);
        let mut write = |session: &mut SenderSession, mut packet: Packet, form, payload_type, flow| {
            packet.prepend(session.sender.header_len(form));
            let layout = session.sender.write_header(form, payload_type, &mut packet);
            if form == Form::Full {
                session.sent_full_form(now);
            }
            self.encapsulated.push(Encapsulated { packet, layout, choice, flow });
        };
        let (session, mut form) = (&mut sender.session, Form::Short);
        let is_ip = matches!(payload_type, PayloadType::IPV4 | PayloadType::IPV6);
        let tag_len = if is_ip && choice.is_sprayed { TAG_LEN } else { 0 };
        let is_sealed = choice.is_sealed
            && (is_ip
                || matches!(
                    payload_type,
                    PayloadType::SEGMENT
                        | PayloadType::SEALED_PROBE
                        | PayloadType::PRIMER
                        | PayloadType::TRIAL
                        | PayloadType::RETURN_REQUEST
                ));
        let added_len = tag_len + if is_sealed { sealed::OVERHEAD } else { 0 };
        let is_due = session.full_form_is_due(now);
        if is_due || !sender.has_sent_empty {
            // An error about it must fit too, or a probe would get no answer.
            if session.sender.header_len(Form::Full) + (added_len + packet.len()).max(report::MAX_WRITTEN_LEN)
                <= choice.mtu
            {
                form = if is_due { Form::Full } else { Form::Short };
            } else if let Some(empty) = context.originate(&[]) {
                write(session, empty, Form::Full, PayloadType::NOTHING, 0);
                sender.has_sent_empty = true;
            }
        }
        // A rule element may have made room for another of the route's paths.
        if let Err(reason) = context.make_headroom(&mut packet, session.sender.header_len(form) + added_len) {
            return context.discard(packet, reason);
        }
        if is_ip && now.distance(sender.last_sample) >= SAMPLE_INTERVAL {
            sender.last_sample = now;
            sender.state.keep_sample(session.sender.next_counter(), &packet);
        }
        packet.set_ecn(if is_ip { IpView(&packet[..]).ecn() } else { Ecn::NotEct });
        // A reserved path's packets and a sprayed stream's stay in order.
        let is_apart = is_ip && output.is_scheduled(choice.egress) && sender.policer.is_none() && !choice.is_sprayed;
        let flow = if is_apart && !sender.keys.is_unconfirmed() { flow_hash(context, &packet) as u64 } else { 0 };
        if tag_len > 0 {
            payload_type = tag(context, &mut packet).unwrap_or(payload_type);
        }
        if is_sealed {
            let Some(key) = sender.keys.key() else { return context.discard(packet, DropReason::NoKey) };
            sealed::mark(std::mem::replace(&mut payload_type, PayloadType::SEALED), &mut packet);
            packet.prepend(sealed::OVERHEAD);
            key.seal(session.sender.next_counter(), &mut packet);
        }
        write(session, packet, form, payload_type, flow);
    }

    /// Puts a probe or a handshake message. It must not depend on what the hops have cached, and the hops after its own
    /// will not see it.
    #[cold]
    pub(super) fn put_for_one_hop(
        &mut self,
        context: &mut Context,
        packet: Packet,
        payload_type: PayloadType,
        choice: PathChoice,
        output: &mut PortQueues,
    ) {
        self.sender(context, choice).session.send_full_form_next();
        self.put(context, packet, payload_type, choice, output);
        self.sender(context, choice).session.send_full_form_next();
    }

    pub(super) fn prove(&mut self, context: &mut Context, output: &mut PortQueues) {
        let sender = |choice: &PathChoice| self.senders[choice.path].as_ref().expect("the session wrote this header");
        let unproved = self.encapsulated.iter_mut().map(|Encapsulated { packet, layout, choice, .. }| Unproved {
            sender: &sender(choice).session.sender,
            layout: *layout,
            packet,
        });
        self.prover.prove(&mut unproved.collect::<ArrayVec<_, BATCH>>());
        // The workers share these counters, so they are written once for a run of packets.
        for run in self.encapsulated.chunk_by(|one, next| one.choice.path == next.choice.path) {
            // A path that seems busy gets probes, and its backups get handshakes, so handshakes must not make it seem so.
            let traffic = run.iter().filter(|it| it.layout.payload_type(&it.packet) != PayloadType::HANDSHAKE);
            let (packets, bytes) = traffic.fold((0, 0), |(packets, bytes), it| (packets + 1, bytes + it.packet.len()));
            sender(&run[0].choice).state.count(packets, bytes);
        }
        for Encapsulated { packet, layout, choice, flow } in self.encapsulated.drain(..) {
            let rule = context.router.gateway.as_ref().and_then(|gateway| gateway.paths[choice.path].rule);
            let PathSender { session, account, policer, .. } =
                self.senders[choice.path].as_mut().expect("the session wrote this header");
            let (path, account) = (session.sender.path(), *account);
            let reserved =
                policer.as_mut().map(|it| context.router.bookings.reserved(it, path, layout, &packet, context.now));
            reserved.into_iter().for_each(|reserved| context.counters().count_booked(reserved));
            let flow = Some(InnerFlow { hash: flow, counter: layout.counter(&packet) });
            let hop_info = HopInfo { path, index: 0, rule, account, reserved: reserved.unwrap_or_default(), flow };
            output.queue_icing(context, choice.egress, packet, &hop_info);
        }
    }
}

/// Gives an IP packet the next number of its route. It is taken last of all, so that a drop here leaves no gap.
fn tag(context: &Context, packet: &mut Packet) -> Option<PayloadType> {
    let (_, route) = context.router.gateway.as_ref()?.route_between(IpView(&packet[..]).map_addresses(|it| it))?;
    let tag = route.split.as_ref()?.stream.as_ref()?.take();
    packet.prepend(TAG_LEN).copy_from_slice(&tag.to_bytes());
    Some(PayloadType::SPRAYED)
}
