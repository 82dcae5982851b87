//! Probes the paths of routes that have several or were found, and those that a command names. A probed path is also
//! kept ready to seal, so that failover need not wait for a handshake.
//!
//! A sealed path also gets sealed probes as long as its route's packets, so that one which drops those is found.

use std::sync::Arc;
use std::time::Duration;

use waybill_admin::paths::{Echo, ProbeAnswer};
use waybill_config::gateway::{GatewayConfig, Origin, Route};
use waybill_icing::health::{PROBE_INTERVAL, PathHealth};
use waybill_wire::icing::PayloadType;
use waybill_wire::sealed_probe::{self, PathEntry};
use waybill_wire::time::UnixTime;

use super::{Encapsulate, PathSender};
use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::port_queues::PortQueues;
use crate::shared::own_paths::Probe;
use crate::shared::path_standing;

/// How long after its last packet a route is still probed.
const LINGER: Duration = Duration::from_secs(5);
/// A found route that has carried fewer is left to the control plane, since probes would be most of its traffic.
const PACKETS_BEFORE_PROBES: u64 = 64;

/// The routes that are worth probing, on which this worker has lately sent.
#[derive(Default)]
pub struct Prober {
    /// By the routes' indices.
    uses: Vec<Option<RouteUse>>,
    active: Vec<usize>,
    last_round: UnixTime,
}

#[derive(Clone, Copy)]
struct RouteUse {
    last_packet: UnixTime,
    longest_packet: usize,
    is_priming: bool,
}

impl Prober {
    pub fn new(routes: usize) -> Self {
        Self { uses: vec![None; routes], ..Self::default() }
    }

    #[inline]
    pub fn record_use(&mut self, context: &Context, place: usize, route: &Route, len: usize) {
        let carried = || route.paths.iter().map(|path| context.router.path_states[*path].traffic()[0]).sum::<u64>();
        match &mut self.uses[place] {
            Some(used) => (used.last_packet, used.longest_packet) = (context.now, used.longest_packet.max(len)),
            None if context.environment.is_real_time
                && (route.origin == Origin::Configured || carried() >= PACKETS_BEFORE_PROBES) =>
            {
                self.uses[place] = Some(RouteUse { last_packet: context.now, longest_packet: len, is_priming: false });
                self.active.push(place);
            }
            None => {}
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
    let entry = |&place: &usize| {
        let works = PathChoice::by(context, gateway, place, true).is_some_and(|choice| choice.works(context));
        let is_avoided = !works || context.router.path_states[place].standing.is_drained(context.now);
        PathEntry { tag: path_standing::tag(gateway.paths[place].keyed.hops.iter().map(|hop| hop.realm)), is_avoided }
    };
    if path_standing::is_inspected(gateway, route) { route.paths.iter().map(entry).collect() } else { Vec::new() }
}

impl Encapsulate {
    /// Each counts as received from the local port.
    #[cold]
    pub(super) fn send_due_probes(&mut self, context: &mut Context, output: &mut PortQueues) {
        let (router, now, Prober { uses, active, last_round }) =
            (Arc::clone(&context.router), context.now, &mut self.prober);
        active.retain(|route| uses[*route].take_if(|used| now.distance(used.last_packet) > LINGER).is_none());
        *last_round = now;
        let Some(gateway) = &router.gateway else { return };
        for (index, route) in active.clone().into_iter().map(|index| (index, &gateway.route_list[index])) {
            let Some(used) = &mut self.prober.uses[index] else { continue };
            let is_moving = route.paths.iter().any(|place| router.path_states[*place].standing.is_in_handover(now));
            used.is_priming = (is_moving || route.is_in_handover) && path_standing::is_inspected(gateway, route);
            let len = used.longest_packet;
            for (&place, state) in route.paths.iter().map(|place| (place, &router.path_states[*place])) {
                let is_due = state.update("its probes get no answer", |health| health.probe(now));
                let is_traced = is_due && route.split.is_some() && state.trace();
                let Some(choice) =
                    PathChoice::by(context, gateway, place, false).filter(|choice| is_due && choice.room > 0)
                else {
                    continue;
                };
                if route.is_sealed {
                    let keys = &mut self.sender(context, choice).keys;
                    keys.keep_ready(now);
                    if keys.due_in(now).is_none() {
                        self.key_timer.expire();
                    }
                }
                if let Some(probe) = context.originate(&[]) {
                    self.put(context, probe, PayloadType::PROBE, choice, output);
                }
                if route.is_sealed && route.split.is_none() {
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
        state.await_echo(session.sender.digest().id(), session.sender.next_counter().wrapping_sub(1), reply.clone());
        self.prove(context, output);
    }
}
