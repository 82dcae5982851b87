//! Which of a route's paths a packet takes, and how long it may be.

use std::hash::BuildHasher;
use std::net::IpAddr;

use waybill_config::gateway::{GatewayConfig, GatewayPath, Route};
use waybill_icing::reassembly::MAX_SEGMENTS;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_multipath::spray::WeightedChoice;
use waybill_wire::drop::DropReason;
use waybill_wire::flow::Datagram;
use waybill_wire::icing::Form;
use waybill_wire::ip::{self, IPV6_MIN_MTU, IpView};
use waybill_wire::path::RealmId;
use waybill_wire::port::PortId;
use waybill_wire::rbf::{FlowLabel, Layout};
use waybill_wire::spray::TAG_LEN;
use waybill_wire::{sealed, segment};

use crate::context::Context;
use crate::shared::path_standing::Standing;
use crate::shared::pinned_flows::Pin;

#[derive(Clone, Copy)]
pub struct PathChoice {
    /// Its place among the gateway's paths.
    pub path: usize,
    pub egress: PortId,
    pub mtu: usize,
    /// The longest payload of a packet in the short form.
    pub room: usize,
    /// Whether IP packets get a sequence tag, for which `room` has already been reduced.
    pub is_sprayed: bool,
    /// `room` has been reduced for this too.
    pub is_sealed: bool,
}

impl PathChoice {
    /// The choice of one given path. `None` while its first link is down.
    #[inline]
    pub fn by(context: &Context, gateway: &GatewayConfig, place: usize, is_sealed: bool) -> Option<Self> {
        let path = &gateway.paths[place];
        let egress = context.first_up(&path.egress)?;
        let limits = path.mtu.into_iter().chain(context.router.path_states[place].learned_mtu(context.now));
        let mtu = limits.fold(context.link(egress).mtu, usize::min);
        let room = if path.header_len(Form::Full) <= mtu { mtu - path.header_len(Form::Short) } else { 0 };
        let room = room.saturating_sub(if is_sealed { sealed::OVERHEAD } else { 0 });
        Some(Self { path: place, egress, mtu, room, is_sprayed: false, is_sealed })
    }

    /// The choice as it is now, for an IP packet that has had one before.
    pub fn again(context: &Context, packet: &[u8]) -> Option<Self> {
        let gateway = context.router.gateway.as_ref()?;
        Self::of(context, gateway, gateway.route_between(IpView(packet).map_addresses(|it| it))?.1, packet).ok()
    }

    /// The choice for this IP packet.
    #[inline]
    pub fn of(context: &Context, gateway: &GatewayConfig, route: &Route, packet: &[u8]) -> Result<Self, DropReason> {
        Self::with_pin(
            context,
            gateway,
            route,
            packet,
            context.router.pinned_flows.find(packet).map(|it| it.1).as_ref(),
        )
    }

    /// A handle's packets take its path or none. Answers take the usual paths while the one that was asked for fails.
    #[inline]
    pub fn with_pin(
        context: &Context,
        gateway: &GatewayConfig,
        route: &Route,
        packet: &[u8],
        pin: Option<&Pin>,
    ) -> Result<Self, DropReason> {
        match pin.map(|pin| (pin, pin.path())) {
            Some((Pin::Handle(_), Some(path))) => {
                return Self::through(context, gateway, route, path).ok_or(DropReason::NoPath);
            }
            Some((Pin::Return(..), Some(path))) => {
                if let Some(choice) = Self::through(context, gateway, route, path).filter(|it| it.works(context)) {
                    return Ok(choice);
                }
            }
            _ => {}
        }
        match &route.split {
            None => Self::along(context, gateway, route),
            Some(split) => Self::by_share(context, gateway, route, split, packet),
        }
    }

    /// The route's path through exactly these realms.
    #[inline(never)]
    fn through(context: &Context, gateway: &GatewayConfig, route: &Route, realms: &[RealmId]) -> Option<Self> {
        let choices =
            places_of(gateway, route, realms).filter_map(|it| Self::by(context, gateway, it, route.is_sealed));
        choices.min_by_key(|choice| !choice.works(context))
    }

    fn by_share(
        context: &Context,
        gateway: &GatewayConfig,
        route: &Route,
        split: &WeightedChoice,
        packet: &[u8],
    ) -> Result<Self, DropReason> {
        let key = split.stream.as_ref().map_or_else(|| flow_hash(context, packet), |stream| stream.peek() as usize);
        let mut choices =
            split.choices(key).filter_map(|place| Self::by(context, gateway, route.paths[place], route.is_sealed));
        let choice =
            choices.find(|choice| choice.is_ready(context)).map_or_else(|| Self::along(context, gateway, route), Ok)?;
        let is_sprayed = split.stream.is_some();
        Ok(Self { room: choice.room.saturating_sub(if is_sprayed { TAG_LEN } else { 0 }), is_sprayed, ..choice })
    }

    /// Chooses the first path that is ready, or else the best that works, that answers again, or that can be tried.
    #[inline]
    pub fn along(context: &Context, gateway: &GatewayConfig, route: &Route) -> Result<Self, DropReason> {
        let choices = || route.paths.iter().filter_map(|place| Self::by(context, gateway, *place, route.is_sealed));
        let rank = |choice: &Self| {
            let state = &context.router.path_states[choice.path];
            if choice.works(context) {
                Ok(state.standing.get(context.now))
            } else {
                Err(choice.room == 0 || state.is_silent())
            }
        };
        choices()
            .find(|choice| choice.is_ready(context))
            .or_else(|| choices().min_by_key(rank))
            .ok_or(DropReason::NoRoute)
    }

    #[inline]
    fn is_ready(&self, context: &Context) -> bool {
        self.works(context) && context.router.path_states[self.path].standing.get(context.now) == Standing::Ready
    }

    #[inline]
    pub fn works(&self, context: &Context) -> bool {
        let state = &context.router.path_states[self.path];
        self.room > 0 && !state.is_dead() && !(self.is_sealed && state.seal_fault(context.now).is_some())
    }

    /// The length limit for this IP packet. It is higher if its sender could not make it shorter, since it is then
    /// segmented.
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

/// The places of the route's paths through exactly these realms.
pub fn places_of(gateway: &GatewayConfig, route: &Route, realms: &[RealmId]) -> impl Iterator<Item = usize> {
    route.all_paths().filter(|place| gateway.paths[*place].realms().eq(realms.iter().copied()))
}

/// A datagram's fragments go together, though only the first shows its ports.
pub fn flow_hash(context: &Context, packet: &[u8]) -> usize {
    let Ok(Datagram { mut flow, fragment, .. }) = Datagram::parse(packet) else { return 0 };
    flow.ports = if fragment.is_some() { [0; 2] } else { flow.ports };
    let label = FlowLabel::peek(packet).filter(|_| Layout::parse_start(packet).is_ok()).map(|label| label.0);
    context.router.flow_hasher.hash_one((flow, label)) as usize
}

/// The longest that this IP packet may be on its path, and the most that may be put before it.
pub fn room_for(context: &Context, destination: IpAddr, packet: &[u8]) -> Result<(usize, usize), DropReason> {
    let gateway = context.router.gateway.as_ref().ok_or(DropReason::NoPath)?;
    let (_, route) = gateway.route_between([IpView(packet).source(), destination]).ok_or(DropReason::NoPath)?;
    if route.needs_lookup() {
        // It will be held, and measured against its path once there is one.
        return Ok((packet.len().max(DEFAULT_MTU), 0));
    }
    let choice = PathChoice::of(context, gateway, route, packet)?;
    let path: &GatewayPath = &gateway.paths[choice.path];
    Ok((choice.limit_for(packet), path.overhead(Form::Full).min(choice.mtu.saturating_sub(packet.len()))))
}

/// The longest IP packet that every working path of a route carries whole.
pub fn least_room(context: &Context, gateway: &GatewayConfig, route: &Route) -> Option<usize> {
    let tag_len = route.split.as_ref().and_then(|split| split.stream.as_ref()).map_or(0, |_| TAG_LEN);
    let choices = route.paths.iter().filter_map(|place| PathChoice::by(context, gateway, *place, route.is_sealed));
    choices.filter(|choice| choice.works(context)).map(|choice| choice.room.saturating_sub(tag_len)).min()
}
