//! Probes the paths of the routes in use, and those that a command or a program names. A route that has several paths, or was
//! found, is also kept ready to seal on each, so that failover need not wait for a handshake.
//!
//! Its sealed paths also get sealed probes as long as its packets, so that one which drops those is found.

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use ipnet::IpNet;
use waybill_admin::paths::{Echo, ProbeAnswer};
use waybill_config::gateway::{GatewayConfig, Origin, Route};
use waybill_icing::health::{PROBE_INTERVAL, PathHealth};
use waybill_wire::icing::PayloadType;
use waybill_wire::sealed_probe::{self, PathEntry};
use waybill_wire::time::UnixTime;

use super::{Encapsulate, PathSender, quality};
use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::port_queues::PortQueues;
use crate::shared::own_paths::Probe;
use crate::shared::path_standing;

/// How long after its last packet a route is still probed.
const LINGER: Duration = Duration::from_secs(5);
/// A found route that has carried fewer is left to the control plane, since probes would be most of its traffic.
const PACKETS_BEFORE_PROBES: u64 = 64;
/// Before that, it is probed for this long after each packet, if the gateway has only a few such routes.
const EARLY_LINGER: Duration = Duration::from_millis(1250);
/// Probing more at once, as after a start or in a scan, would cost their realms far more than their traffic does.
const MAX_EARLY_ROUTES: usize = 4;
/// A route with one written path has no use for probes but to show its delay and loss, which a handle's program may want.
const PACKETS_BEFORE_SPARSE_PROBES: u64 = 1024;
const SPARSE_INTERVAL: Duration = Duration::from_secs(1);
/// In each round, for a path that may have begun or ceased to lose packets.
const PROBES_WHEN_SUSPECT: usize = 4;

/// The routes that are worth probing, on which this worker has lately sent.
#[derive(Default)]
pub struct Prober {
    /// By the routes' indices.
    uses: Vec<Option<RouteUse>>,
    active: Vec<usize>,
    last_round: UnixTime,
    early_routes: EarlyRoutes,
}

/// The found routes that have lately been used, and have carried little.
#[derive(Default)]
struct EarlyRoutes {
    /// Each one's first prefix, and its last packet.
    recent: ArrayVec<(IpNet, UnixTime), MAX_EARLY_ROUTES>,
    last_crowded: UnixTime,
}

impl EarlyRoutes {
    /// Says whether they are few enough to be probed.
    fn record_use(&mut self, prefix: IpNet, now: UnixTime) -> bool {
        self.recent.retain(|(other, last)| *other != prefix && now.distance(*last) <= LINGER);
        if self.recent.try_push((prefix, now)).is_err() {
            self.last_crowded = now;
        }
        now.distance(self.last_crowded) > LINGER
    }
}

#[derive(Clone, Copy)]
struct RouteUse {
    /// Set once it has carried enough to be probed for as long as it is used.
    last_packet: Option<UnixTime>,
    /// It is probed until then, with or without traffic.
    measured_until: UnixTime,
    longest_packet: usize,
    is_priming: bool,
}

impl RouteUse {
    fn is_busy(&self, now: UnixTime) -> bool {
        self.last_packet.is_some_and(|last| now.distance(last) <= LINGER)
    }

    fn is_measured(&self, now: UnixTime) -> bool {
        (Duration::from_nanos(1)..=LINGER).contains(&now.until(self.measured_until))
    }
}

/// Nothing depends on its path's health.
fn has_no_choice(route: &Route) -> bool {
    route.origin == Origin::Configured && route.paths.len() == 1
}

impl Prober {
    /// For another list of routes.
    pub fn reset(&mut self, routes: usize) {
        *self =
            Self { uses: vec![None; routes], early_routes: std::mem::take(&mut self.early_routes), ..Self::default() };
    }

    fn activate(&mut self, place: usize) -> &mut RouteUse {
        self.uses[place].get_or_insert_with(|| {
            self.active.push(place);
            RouteUse { last_packet: None, measured_until: UnixTime::default(), longest_packet: 0, is_priming: false }
        })
    }

    #[inline]
    pub fn record_use(&mut self, context: &Context, place: usize, route: &Route, len: usize) {
        match &mut self.uses[place] {
            Some(RouteUse { last_packet: Some(last), longest_packet, .. }) => {
                (*last, *longest_packet) = (context.now, len.max(*longest_packet));
            }
            _ if context.environment.is_real_time => self.record_early_use(context, place, route, len),
            _ => {}
        }
    }

    #[inline(never)]
    fn record_early_use(&mut self, context: &Context, place: usize, route: &Route, len: usize) {
        let states = || route.all_paths().map(|path| &context.router.path_states[path]);
        let needed = match route.origin {
            _ if has_no_choice(route) && context.router.pinned_flows.count() == 0 => PACKETS_BEFORE_SPARSE_PROBES,
            Origin::Configured => 0,
            _ => PACKETS_BEFORE_PROBES,
        };
        if states().map(|state| state.traffic()[0]).sum::<u64>() >= needed {
            let used = self.activate(place);
            (used.last_packet, used.longest_packet) = (Some(context.now), len);
        } else if context.router.gateway.as_ref().is_some_and(|gateway| quality::chooses_by_delay(gateway, route))
            && route.prefixes.first().is_some_and(|prefix| self.early_routes.record_use(*prefix, context.now))
        {
            let used = self.activate(place);
            used.measured_until = used.measured_until.max(context.now + EARLY_LINGER);
        }
    }

    #[inline]
    pub fn is_priming(&self, route: usize) -> bool {
        self.uses[route].is_some_and(|used| used.is_priming)
    }

    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        (!self.active.is_empty()).then(|| PROBE_INTERVAL.saturating_sub(now.distance(self.last_round)))
    }
}

/// For the far gateway: which of an inspected route's paths this one avoids for reasons of its own.
fn path_entries(context: &Context, gateway: &GatewayConfig, route: &Route) -> Vec<PathEntry> {
    let taken = PathChoice::along(context, gateway, route).map(|choice| choice.path);
    let entry = |&place: &usize| {
        let works = PathChoice::by(context, gateway, place, true).is_some_and(|choice| choice.works(context));
        let standing = &context.router.path_states[place].standing;
        let is_left = standing.is_drained(context.now) || standing.is_lossy(context.now) && taken != Ok(place);
        PathEntry { tag: path_standing::tag(gateway.paths[place].realms()), is_avoided: !works || is_left }
    };
    if path_standing::is_inspected(gateway, route) { route.paths.iter().map(entry).collect() } else { Vec::new() }
}

impl Encapsulate {
    #[cold]
    pub(super) fn start_measuring(&mut self, context: &Context) {
        while let Some(ends) = self.routes_to_measure.take() {
            if let Some((place, _)) = context.router.gateway.as_ref().and_then(|gateway| gateway.route_between(ends)) {
                self.prober.activate(place).measured_until = context.now + LINGER;
            }
        }
    }

    fn put_measuring_probe(&mut self, context: &mut Context, choice: PathChoice, output: &mut PortQueues) {
        let Some(probe) = context.originate(&[]) else { return };
        self.put(context, probe, PayloadType::PROBE, choice, output);
        let (now, PathSender { session, state, .. }) = (context.now, self.sender(context, choice));
        state.quality(|quality| quality.record_probe(session.sender.next_counter().wrapping_sub(1), now));
    }

    /// Each counts as received from the local port.
    #[cold]
    pub(super) fn send_due_probes(&mut self, context: &mut Context, output: &mut PortQueues) {
        let (router, now, Prober { uses, active, last_round, .. }) =
            (Arc::clone(&context.router), context.now, &mut self.prober);
        active.retain(|route| uses[*route].take_if(|used| !used.is_busy(now) && !used.is_measured(now)).is_none());
        *last_round = now;
        let Some(gateway) = &router.gateway else { return };
        for (index, route) in active.clone().into_iter().map(|index| (index, &gateway.route_list[index])) {
            let Some(used) = &mut self.prober.uses[index] else { continue };
            let is_moving = route.paths.iter().any(|place| router.path_states[*place].standing.is_in_handover(now));
            used.is_priming = (is_moving || route.is_in_handover) && path_standing::is_inspected(gateway, route);
            let (len, is_busy) = (used.longest_packet, used.is_busy(now));
            let interval = if used.is_measured(now) { PROBE_INTERVAL } else { SPARSE_INTERVAL } * 9 / 10;
            quality::assess(context, gateway, route);
            for (place, state) in route.all_paths().map(|place| (place, &router.path_states[place])) {
                let is_due = match has_no_choice(route) {
                    true => state.quality(|it| it.last_probe()).is_none_or(|last| now.distance(last) >= interval),
                    false => {
                        let is_lossy = state.quality(|quality| quality.is_losing(now));
                        state.update("its probes get no answer", |health| {
                            health.set_lossy(is_lossy);
                            health.probe(now)
                        })
                    }
                };
                let is_kept_ready = is_busy && route.is_sealed && !has_no_choice(route) && route.paths.contains(&place);
                let is_traced = is_due && route.split.is_some() && state.trace();
                let Some(choice) =
                    PathChoice::by(context, gateway, place, false).filter(|choice| is_due && choice.room > 0)
                else {
                    continue;
                };
                if is_kept_ready {
                    let keys = &mut self.sender(context, choice).keys;
                    keys.keep_ready(now);
                    if keys.due_in(now).is_none() {
                        self.key_timer.expire();
                    }
                }
                let is_suspect = !state.is_dead() && state.quality(|quality| quality.is_suspect());
                for _ in 0..if is_suspect { PROBES_WHEN_SUSPECT } else { 1 } {
                    self.put_measuring_probe(context, choice, output);
                }
                if is_kept_ready && route.split.is_none() {
                    self.send_due_sealed_probe(context, gateway, (route, place), len, output);
                }
                for hop in (1..state.names.len()).filter(|_| is_traced) {
                    let Some(probe) = context.originate(&[hop as u8]) else { break };
                    self.put_for_one_hop(context, probe, PayloadType::PROBE, choice, output);
                }
            }
        }
        self.prove(context, output);
    }

    fn send_due_sealed_probe(
        &mut self,
        context: &mut Context,
        gateway: &GatewayConfig,
        (route, place): (&Route, usize),
        len: usize,
        output: &mut PortQueues,
    ) {
        let (state, now) = (Arc::clone(&context.router.path_states[place]), context.now);
        let choice = PathChoice::by(context, gateway, place, true).filter(|choice| choice.room > 0);
        // A draining hop that does not read would take it for traffic.
        match choice.filter(|it| self.sender(context, *it).keys.key().is_some() && !state.standing.is_drained(now)) {
            Some(choice) if state.update("it answers probes, and drops sealed packets", |it| it.sealed_probe(now)) => {
                let bytes = sealed_probe::emit(path_entries(context, gateway, route).into_iter(), len.min(choice.room));
                if let Some(probe) = (bytes.len() <= choice.room).then(|| context.originate(&bytes)).flatten() {
                    return self.put(context, probe, PayloadType::SEALED_PROBE, choice, output);
                }
            }
            Some(_) => return,
            None => {}
        }
        state.update("", PathHealth::settle_sealed_probes);
    }

    /// Sends one probe for `waybill ping` and its kin.
    pub(super) fn send_probe(&mut self, context: &mut Context, probe: &Probe, output: &mut PortQueues) {
        let &Probe { path: place, hop, is_sealed, ref trial, ref reply } = probe;
        let refuse = |outcome| _ = reply.try_send(Echo { hop: 0, outcome, ms: 0.0 });
        let choice = match context.router.gateway.as_ref().and_then(|it| PathChoice::by(context, it, place, is_sealed))
        {
            Some(choice) if choice.room > 0 => choice,
            choice => return refuse(choice.map_or(ProbeAnswer::NoRoute, |_| ProbeAnswer::TooBig)),
        };
        let now = context.now;
        if is_sealed && !self.sender(context, choice).keys.want(now) {
            self.key_timer.expire();
            return refuse(ProbeAnswer::NoKey);
        }
        let (bytes, payload_type) = match trial {
            Some(trial) => (trial.clone(), PayloadType::TRIAL),
            None if is_sealed => (sealed_probe::emit(std::iter::empty(), choice.room), PayloadType::SEALED_PROBE),
            None => (vec![hop as u8], PayloadType::PROBE),
        };
        let Some(packet) = context.originate(&bytes) else { return };
        self.put_for_one_hop(context, packet, payload_type, choice, output);
        let PathSender { session, state, .. } = self.sender(context, choice);
        let counter = session.sender.next_counter().wrapping_sub(1);
        state.await_echo(session.sender.digest().id(), counter, reply.clone());
        if payload_type == PayloadType::PROBE && hop == state.names.len() {
            state.quality(|quality| quality.record_probe(counter, now));
        }
        self.prove(context, output);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;

    #[test]
    fn early_routes_are_probed_only_while_they_are_few() {
        let mut routes = EarlyRoutes::default();
        let mut is_probed = |route: u32, second: u64| {
            routes.record_use(IpAddr::from(Ipv4Addr::from_bits(route)).into(), UnixTime::from_seconds(1000 + second))
        };
        assert!((0..20).all(|packet| is_probed(packet % 4, u64::from(packet) / 4)));
        assert_eq!(
            [(4, 5), (0, 6), (0, 10), (4, 11)].map(|(route, second)| is_probed(route, second)),
            [false, false, false, true]
        );
    }
}
