//! Probes the paths of routes that have several or were found, and those that a command names. A probed path is also
//! kept ready to seal, so that failover need not wait for a handshake.

use std::sync::Arc;
use std::time::Duration;

use waybill_admin::paths::{Echo, ProbeAnswer};
use waybill_config::gateway::{Origin, Route};
use waybill_icing::health::PROBE_INTERVAL;
use waybill_wire::icing::PayloadType;
use waybill_wire::time::UnixTime;

use super::{Encapsulate, PathSender};
use crate::context::Context;
use crate::elements::icing::path_choice::PathChoice;
use crate::port_queues::PortQueues;
use crate::shared::own_paths::Probe;

/// How long after its last packet a route is still probed.
const LINGER: Duration = Duration::from_secs(5);
/// A found route that has carried fewer is left to the control plane, since probes would be most of its traffic.
const PACKETS_BEFORE_PROBES: u64 = 64;

/// The routes that are worth probing, on which this worker has lately sent.
#[derive(Default)]
pub struct Prober {
    /// By the routes' indices.
    last_used: Vec<Option<UnixTime>>,
    active: Vec<usize>,
    last_round: UnixTime,
}

impl Prober {
    pub fn new(routes: usize) -> Self {
        Self { last_used: vec![None; routes], ..Self::default() }
    }

    #[inline]
    pub fn record_use(&mut self, context: &Context, place: usize, route: &Route) {
        let carried = || route.paths.iter().map(|path| context.router.path_states[*path].traffic()[0]).sum::<u64>();
        let is_due = || route.origin == Origin::Configured || carried() >= PACKETS_BEFORE_PROBES;
        if context.environment.is_real_time
            && (self.last_used[place].is_some() || is_due())
            && self.last_used[place].replace(context.now).is_none()
        {
            self.active.push(place);
        }
    }

    #[inline]
    pub fn due_in(&self, now: UnixTime) -> Option<Duration> {
        (!self.active.is_empty()).then(|| PROBE_INTERVAL.saturating_sub(now.distance(self.last_round)))
    }
}

impl Encapsulate {
    /// Each counts as received from the local port.
    #[cold]
    pub(super) fn send_due_probes(&mut self, context: &mut Context, output: &mut PortQueues) {
        let (router, now, Prober { last_used, active, last_round }) =
            (Arc::clone(&context.router), context.now, &mut self.prober);
        active.retain(|route| last_used[*route].take_if(|time| now.distance(*time) > LINGER).is_none());
        *last_round = now;
        let Some(gateway) = &router.gateway else { return };
        for route in active.clone().into_iter().map(|route| &gateway.route_list[route]) {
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
                for hop in (1..state.names.len()).filter(|_| is_traced) {
                    self.probe_hop(context, choice, Some(hop as u8), output);
                }
            }
        }
        self.prove(context, output);
    }

    /// Sends one probe for `waybill ping` and its kin.
    pub(super) fn send_probe(
        &mut self,
        context: &mut Context,
        &Probe { path: place, hop, ref reply }: &Probe,
        output: &mut PortQueues,
    ) {
        let router = Arc::clone(&context.router);
        let Some(gateway) = &router.gateway else { return };
        let choice = match PathChoice::by(context, gateway, place, false) {
            Some(choice) if choice.room > 0 => choice,
            choice => {
                let outcome = choice.map_or(ProbeAnswer::NoRoute, |_| ProbeAnswer::TooBig);
                let _ = reply.try_send(Echo { hop: 0, outcome, ms: 0.0 });
                return;
            }
        };
        let hop = Some(hop as u8).filter(|_| hop < gateway.paths[place].names.len());
        if let Some(PathSender { session, state, .. }) = self.probe_hop(context, choice, hop, output) {
            state.await_echo(
                session.sender.digest().id(),
                session.sender.next_counter().wrapping_sub(1),
                reply.clone(),
            );
        }
        self.prove(context, output);
    }

    /// Without a hop, it probes the last. `None` if there was no frame for it.
    fn probe_hop(
        &mut self,
        context: &mut Context,
        choice: PathChoice,
        hop: Option<u8>,
        output: &mut PortQueues,
    ) -> Option<&PathSender> {
        let probe = context.originate(hop.as_slice())?;
        self.put_for_one_hop(context, probe, PayloadType::PROBE, choice, output);
        self.senders[choice.path].as_ref()
    }
}
