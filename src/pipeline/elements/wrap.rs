//! Wrap: puts IP packets, the host's and those that rules send, on the paths that the gateway's routes give, as hop 0.
//!
//! Packets take the short form. When the full form is due, a packet that has room takes it, and one
//! that has not is preceded by an empty one, which counts as received from the local port.
//!
//! Drops: `malformed`, `no_path`, `no_route`, `too_big`.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use super::output::Output;
use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::gateway::GatewayPath;
use crate::icing::sender::{Sealer, Unsealed};
use crate::icing::session::Session;
use crate::io::Packets;
use crate::io::frames::Packet;
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;
use crate::wire::icing::{Form, Layout, PayloadType};
use crate::wire::ip::IpSummary;

/// Where an IP packet goes.
#[derive(Clone, Copy)]
struct Way {
    path: usize,
    egress: PortId,
    mtu: usize,
}

struct Wrapped {
    packet: Packet,
    layout: Layout,
    way: Way,
}

pub struct Wrap {
    /// For each of the gateway's paths, from its first packet on this worker.
    sessions: Vec<Option<Session>>,
    seed: u64,
    sealer: Sealer,
    wrapped: ArrayVec<Wrapped, BATCH>,
}

impl Wrap {
    pub fn new(context: &Context, seed: u64) -> Self {
        let config = &context.router.config;
        let sessions = config.gateway.iter().flat_map(|gateway| &gateway.paths).map(|_| None).collect();
        Self { sessions, seed, sealer: Sealer::new(config.pipeline.kernels), wrapped: ArrayVec::new() }
    }

    pub fn run(&mut self, context: &mut Context, packets: &mut Packets, output: &mut Output) {
        context.enter(Element::Wrap, packets.len());
        for mut packet in packets.drain(..) {
            if self.wrapped.remaining_capacity() < 2 {
                self.seal(context, output);
            }
            match find_way(context, &packet) {
                Ok((ip, way)) => {
                    remove_padding(&mut packet, ip.len);
                    self.write_headers(context, packet, ip.payload_type(), way);
                }
                Err(reason) => context.discard(Element::Wrap, packet, reason),
            }
        }
        self.seal(context, output);
    }

    fn write_headers(&mut self, context: &mut Context, packet: Packet, payload_type: PayloadType, way: Way) {
        let now = context.now;
        let session = self.sessions[way.path].get_or_insert_with(|| {
            let gateway = context.router.config.gateway.as_ref().expect("a way comes from the gateway's routes");
            Session::new(&gateway.paths[way.path].keyed, gateway.consent_lifetime, self.seed, now)
        });
        // The time stands still during a batch, so this never replaces a sender whose packets are unsealed.
        session.renew_if_due(now);
        let mut write = |session: &mut Session, mut packet: Packet, form, payload_type| {
            packet.prepend(session.sender.header_len(form));
            let layout = session.sender.write_header(form, payload_type, &mut packet);
            if form == Form::Full {
                session.sent_full_form(now);
            }
            self.wrapped.push(Wrapped { packet, layout, way });
        };
        if session.full_form_is_due(now) {
            if session.sender.header_len(Form::Full) + packet.len() <= way.mtu {
                return write(session, packet, Form::Full, payload_type);
            }
            if let Some(empty) = context.pool.allocate(0) {
                context.counters().port(PortId::LOCAL).frames.add(1);
                write(session, empty, Form::Full, PayloadType::NOTHING);
            }
        }
        write(session, packet, Form::Short, payload_type);
    }

    fn seal(&mut self, context: &mut Context, output: &mut Output) {
        let unsealed = self.wrapped.iter_mut().map(|Wrapped { packet, layout, way }| {
            let session = self.sessions[way.path].as_ref().expect("the session wrote this header");
            Unsealed { sender: &session.sender, layout: *layout, packet }
        });
        self.sealer.seal(&mut unsealed.collect::<ArrayVec<_, BATCH>>());
        self.wrapped.drain(..).for_each(|Wrapped { packet, way, .. }| output.queue(context, way.egress, packet));
    }
}

/// Keeps the packet at the end of its frame, where there is room before it for any header that the MTU allows.
#[inline]
fn remove_padding(packet: &mut Packet, len: usize) {
    let padding = packet.len() - len;
    if padding > 0 {
        packet.copy_within(..len, padding);
        packet.advance(padding);
    }
}

#[inline]
fn find_way(context: &Context, packet: &[u8]) -> Result<(IpSummary, Way), DropReason> {
    let ip = IpSummary::parse(packet)?;
    let (path, way) = way_to(context, ip.destination)?;
    if path.header_len(Form::Short) + ip.len > way.mtu || path.header_len(Form::Full) > way.mtu {
        return Err(DropReason::TooBig);
    }
    Ok((ip, way))
}

#[inline]
fn way_to(context: &Context, destination: IpAddr) -> Result<(&GatewayPath, Way), DropReason> {
    let gateway = context.router.config.gateway.as_ref().ok_or(DropReason::NoPath)?;
    let place = *gateway.routes.find(destination).ok_or(DropReason::NoPath)?;
    let path = &gateway.paths[place];
    let egress = (path.egress & context.up()).first().ok_or(DropReason::NoRoute)?;
    Ok((path, Way { path: place, egress, mtu: context.link(egress).mtu.min(path.mtu.unwrap_or(usize::MAX)) }))
}

/// The longest IP packet that the path to an address carries, and the most that may be put before one of `len` bytes.
pub fn room_for(context: &Context, destination: IpAddr, len: usize) -> Result<(usize, usize), DropReason> {
    let (path, way) = way_to(context, destination)?;
    Ok((
        way.mtu.saturating_sub(path.header_len(Form::Short)),
        path.header_len(Form::Full).min(way.mtu.saturating_sub(len)),
    ))
}
