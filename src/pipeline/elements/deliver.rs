//! Deliver: hands the IP packet inside to the gateway, if its addresses are ones that this path may carry.
//!
//! A source belongs to the realms at which the gateway's route to it ends. Any other payload, and
//! everything at a router without a gateway, is counted as delivered and goes no further.
//!
//! Segments wait here for the rest of their packet. An RBF packet goes on to the rule elements, and a control
//! packet to the control plane.
//!
//! Drops: `malformed`, `wrong_destination`, `wrong_source`, `no_rule`, `bad_segment`, `lost_segment`, `too_big`, `policy`.

use std::time::Duration;

use super::output::Output;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::gateway::Origin;
use crate::icing::cache::CachedPath;
use crate::icing::reassembly::{PATIENCE, Reassembly};
use crate::io::Packets;
use crate::io::frames::Packet;
use crate::pipeline::batch::Item;
use crate::pipeline::context::Context;
use crate::pipeline::switchboard::Incoming;
use crate::telemetry::element::Element;
use crate::wire::icing::PayloadType;
use crate::wire::ip::IpSummary;
use crate::wire::segment::Segment;
use crate::wire::{ethernet, pattern};

enum Fate {
    Host,
    Rules,
    Nowhere,
    Held,
}

pub struct Deliver(Reassembly);

impl Deliver {
    pub fn new(context: &Context) -> Self {
        Self(Reassembly::new(Self::max_len(context)))
    }

    pub fn reconfigure(&mut self, context: &Context) {
        self.0.max_len = Self::max_len(context);
    }

    fn max_len(context: &Context) -> usize {
        context.pool.max_len() - ethernet::HEADER_LEN
    }

    #[inline]
    pub fn run(
        &mut self,
        context: &mut Context,
        path: &CachedPath,
        item: Item,
        output: &mut Output,
        rbf: &mut Packets,
    ) {
        context.enter(Element::Deliver, 1);
        let Item { mut packet, layout, .. } = item;
        context.charge(path.account, packet.len());
        let payload_type = layout.payload_type(&packet);
        packet.advance(layout.header_len());
        let fate = match payload_type {
            PayloadType::CONTROL if path.standing.is_control => {
                let (realms, ingress) = (path.path().realms().collect(), packet.ingress());
                context.router.switchboard.put(Incoming {
                    realms,
                    path: path.digest.id(),
                    ingress,
                    payload: packet.to_vec(),
                });
                Ok(Fate::Nowhere)
            }
            // Anyone has the key of that vnode.
            _ if path.standing.is_control => Err(DropReason::Policy),
            _ if context.router.gateway.is_none() => Ok(Fate::Nowhere),
            PayloadType::IPV4 | PayloadType::IPV6 => check(context, path, &mut packet, Some(payload_type)),
            PayloadType::SEGMENT => self.reassemble(context, path, &mut packet),
            _ => Ok(Fate::Nowhere),
        };
        match fate {
            Ok(Fate::Host) => output.queue_for_host(context, packet),
            Ok(Fate::Rules) => rbf.push(packet),
            Ok(Fate::Nowhere) => context.consume(packet),
            Ok(Fate::Held) => context.pool.release(packet),
            Err(reason) => {
                context.blame(path.account, reason);
                context.discard(Element::Deliver, packet, reason);
            }
        }
    }

    /// The last segment to come stands for the whole packet, and the others then count as delivered.
    #[cold]
    fn reassemble(
        &mut self,
        context: &mut Context,
        path: &CachedPath,
        packet: &mut Packet,
    ) -> Result<Fate, DropReason> {
        let whole = self.0.add(path.digest.id(), Segment::parse(packet)?, packet.ingress(), context.now);
        self.expire(context);
        let Some((bytes, segments)) = whole? else { return Ok(Fate::Held) };
        context.counters().port(PortId::LOCAL).sent.add(segments - 1);
        context.replace(packet, &bytes)?;
        check(context, path, packet, None)
    }

    #[inline]
    pub fn expire(&mut self, context: &mut Context) {
        while let Some((ingress, segments)) = self.0.give_up(context.now) {
            (0..segments)
                .for_each(|_| context.discard_unframed(Element::Deliver, ingress, &[], DropReason::LostSegment));
        }
    }

    pub fn due_in(&self) -> Option<Duration> {
        self.0.is_waiting().then_some(PATIENCE / 4)
    }
}

#[inline]
fn check(
    context: &Context,
    path: &CachedPath,
    packet: &mut Packet,
    stated: Option<PayloadType>,
) -> Result<Fate, DropReason> {
    let config = &context.router.config;
    let ip = IpSummary::parse(packet).ok().filter(|ip| stated.is_none_or(|it| it == ip.payload_type()));
    let (ip, gateway) = ip.zip(context.router.gateway.as_ref()).ok_or(DropReason::Malformed)?;
    gateway.served.find(ip.destination).ok_or(DropReason::WrongDestination)?;
    let ((_, way_back), sender) =
        gateway.route_to(ip.source).zip(path.path().realms().next()).ok_or(DropReason::WrongSource)?;
    if !way_back.owners.contains(&sender) {
        // After a restart, this is how the sender's proof of its prefixes is fetched again.
        if way_back.origin == Origin::Reach {
            context.router.switchboard.doubt(sender, ip.source);
        }
        return Err(DropReason::WrongSource);
    }
    packet.truncate(ip.len);
    match config.rbf.as_ref().map(|rbf| &rbf.ports[packet.ingress().index()]) {
        Some(_) if pattern::is_rbf_traffic(ethernet::ether_type_of_ip(packet), packet) => Ok(Fate::Rules),
        // What is exempt only for being the link's own talk cannot come by a path.
        Some(port) if port.requires_rule && port.plain_to.find(ip.destination).is_none() => Err(DropReason::NoRule),
        _ => Ok(Fate::Host),
    }
}
