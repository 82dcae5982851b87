//! Deliver: hands the IP packet inside to the gateway, if its addresses are ones that this path may carry.
//!
//! A source belongs to the realm at which the gateway's route to it ends. Any other payload, and
//! everything at a router without a gateway, is counted as delivered and goes no further.
//!
//! An RBF packet goes on to the rule elements instead.
//!
//! Drops: `malformed`, `wrong_destination`, `wrong_source`, `no_rule`.

use super::output::Output;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::gateway::GatewayConfig;
use crate::icing::cache::CachedPath;
use crate::io::Packets;
use crate::io::frames::Packet;
use crate::pipeline::batch::Item;
use crate::pipeline::context::Context;
use crate::telemetry::element::Element;
use crate::wire::icing::PayloadType;
use crate::wire::ip::{IpSummary, IpView};
use crate::wire::{ethernet, pattern};

#[inline]
pub fn run(
    context: &mut Context,
    path: &CachedPath,
    Item { mut packet, layout, .. }: Item,
    output: &mut Output,
    rbf: &mut Packets,
) {
    context.enter(Element::Deliver, 1);
    let payload_type = layout.payload_type(&packet);
    let gateway = context
        .router
        .config
        .gateway
        .as_ref()
        .filter(|_| matches!(payload_type, PayloadType::IPV4 | PayloadType::IPV6));
    match gateway.map(|gateway| check(gateway, path, payload_type, layout.payload(&packet))) {
        Some(Ok(ip)) => {
            packet.advance(layout.header_len());
            packet.truncate(ip.len);
            match context.router.config.rbf.as_ref().map(|rbf| rbf.ports[packet.ingress().index()].requires_rule) {
                Some(_) if pattern::is_rbf_traffic(ethernet::ether_type_of_ip(&packet), &packet) => rbf.push(packet),
                Some(true) if !is_exempt(context, &packet) => {
                    context.discard(Element::Deliver, packet, DropReason::NoRule)
                }
                _ => output.queue(context, PortId::LOCAL, packet),
            }
        }
        Some(Err(reason)) => context.discard(Element::Deliver, packet, reason),
        None => context.consume(packet),
    }
}

/// By the port's `plain_to`. What is exempt only for being the link's own talk cannot come by a path.
fn is_exempt(context: &Context, packet: &Packet) -> bool {
    context.port_rules(packet.ingress()).plain_to.find(IpView(&packet[..]).destination()).is_some()
}

#[inline]
fn check(
    gateway: &GatewayConfig,
    path: &CachedPath,
    payload_type: PayloadType,
    payload: &[u8],
) -> Result<IpSummary, DropReason> {
    let ip =
        IpSummary::parse(payload).ok().filter(|ip| ip.payload_type() == payload_type).ok_or(DropReason::Malformed)?;
    gateway.served.find(ip.destination).ok_or(DropReason::WrongDestination)?;
    let way_back = gateway.routes.find(ip.source).ok_or(DropReason::WrongSource)?;
    if gateway.paths[*way_back].last_realm() == path.path().realms().next() {
        Ok(ip)
    } else {
        Err(DropReason::WrongSource)
    }
}
