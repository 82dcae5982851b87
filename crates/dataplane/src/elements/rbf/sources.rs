//! Whether a source address can lie behind the port that its packet came in by (BCP 38).

use std::net::IpAddr;

use waybill_config::rbf::Sources;
use waybill_linux::frames::Packet;
use waybill_rbf::route_cache::RouteCache;
use waybill_rbf::routes::Place;
use waybill_wire::drop::DropReason;
use waybill_wire::ip;
use waybill_wire::port::PortId;

use crate::context::Context;
use crate::items::Carrier;

#[inline(always)]
pub fn check_source(
    context: &Context,
    routes: &RouteCache,
    source: IpAddr,
    ingress: PortId,
    carrier: Carrier,
) -> Result<(), DropReason> {
    let is_plausible = carrier != Carrier::Link
        || match &context.port_rules(ingress).sources {
            Sources::Any => true,
            Sources::Routed => {
                matches!(routes.place_of(source.into()), Place::Behind(links) if links.has_port(ingress))
            }
            Sources::Listed(sources) => sources.find(source).is_some() && *routes.find(source) != Place::Own,
        };
    if is_plausible && ip::is_routable(source) { Ok(()) } else { Err(DropReason::SpoofedSource) }
}

/// Whether a router still has to count this hop.
#[inline(always)]
pub fn is_in_transit(packet: &Packet) -> bool {
    packet.ingress() != PortId::LOCAL
}
