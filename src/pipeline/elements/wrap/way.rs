//! Which of a route's paths a packet takes, and how long it may be.

use std::net::IpAddr;

use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::config::gateway::{GatewayConfig, GatewayPath, Route};
use crate::config::router::DEFAULT_MTU;
use crate::icing::reassembly::MAX_SEGMENTS;
use crate::pipeline::context::Context;
use crate::wire::icing::Form;
use crate::wire::ip::{self, IPV6_MIN_MTU, IpView};
use crate::wire::rbf::Layout;
use crate::wire::segment;

#[derive(Clone, Copy)]
pub struct Way {
    /// Its place among the gateway's paths.
    pub path: usize,
    pub egress: PortId,
    pub mtu: usize,
    /// The longest payload of a packet in the short form.
    pub room: usize,
}

impl Way {
    /// `None` while its first link is down.
    #[inline]
    pub fn by(context: &Context, gateway: &GatewayConfig, place: usize) -> Option<Self> {
        let path = &gateway.paths[place];
        let egress = (path.egress & context.up()).first()?;
        let limits = path.mtu.into_iter().chain(context.router.path_states[place].learned_mtu(context.now));
        let mtu = limits.fold(context.link(egress).mtu, usize::min);
        let room = if path.header_len(Form::Full) <= mtu { mtu - path.header_len(Form::Short) } else { 0 };
        Some(Self { path: place, egress, mtu, room })
    }

    /// By the first path that is not known to be dead, or else the first that answers again, or that can be tried.
    #[inline]
    pub fn along(context: &Context, gateway: &GatewayConfig, route: &Route) -> Result<Self, DropReason> {
        let ways = || route.paths.iter().filter_map(|place| Self::by(context, gateway, *place));
        let is_hopeless = |way: &Self| way.room == 0 || context.router.path_states[way.path].is_silent();
        ways().find(|way| way.works(context)).or_else(|| ways().min_by_key(is_hopeless)).ok_or(DropReason::NoRoute)
    }

    #[inline]
    pub fn works(&self, context: &Context) -> bool {
        self.room > 0 && !context.router.path_states[self.path].is_dead()
    }

    /// The longest that this IP packet may be, if it is sent in segments where its sender could not make it shorter.
    #[inline]
    pub fn limit_for(&self, packet: &[u8]) -> usize {
        if packet.len() <= self.room {
            return self.room;
        }
        let start = Layout::parse_start(packet).map_or(0, Layout::payload);
        let inner = Some(&packet[start..]).filter(|inner| ip::header_len(inner).is_some()).map(IpView);
        let owed = match inner {
            Some(inner) if inner.forbids_fragments() => {
                if inner.is_ipv4() {
                    0
                } else {
                    start + IPV6_MIN_MTU
                }
            }
            _ => usize::MAX,
        };
        self.room.max(owed.min(MAX_SEGMENTS * self.room.saturating_sub(segment::HEADER_LEN)))
    }
}

/// The longest that this IP packet may be on its path, and the most that may be put before it.
pub fn room_for(context: &Context, destination: IpAddr, packet: &[u8]) -> Result<(usize, usize), DropReason> {
    let gateway = context.router.gateway.as_ref().ok_or(DropReason::NoPath)?;
    let (_, route) = gateway.route_to(destination).ok_or(DropReason::NoPath)?;
    if route.is_unasked() {
        // It will be held, and measured against its path once there is one.
        return Ok((packet.len().max(DEFAULT_MTU), 0));
    }
    let way = Way::along(context, gateway, route)?;
    let path: &GatewayPath = &gateway.paths[way.path];
    Ok((way.limit_for(packet), path.header_len(Form::Full).min(way.mtu.saturating_sub(packet.len()))))
}
