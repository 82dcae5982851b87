//! Lookup: finds each packet's path in the cache, or admits a new one.
//!
//! A new path that names unknown realms is parked while the slow path agrees their keys, and all its
//! later packets are parked behind it. Parking places, and the work spent on new paths that fail, are shared
//! out by ingress port and vnode.
//!
//! Drops: `malformed`, `unknown_path`, `wrong_realm`, `wrong_ingress`, `expired`, `table_full`, `slow_path_full`
//! and, for the first packet of a path, `bad_consent` and `bad_provenance`.

use std::cell::LazyCell;

use hashbrown::HashMap;
use waybill_config::router::RouterConfig;
use waybill_crypto::hash::Hash;
use waybill_icing::admission::{Candidate, Refusal};
use waybill_icing::cache::{PathKey, Slot};
use waybill_icing::failed_paths::FailedPathLimiter;
use waybill_icing::shares::{ChargedTo, Shares};
use waybill_linux::frames::Packet;
use waybill_linux::prefetch;
use waybill_reservations::booking::Reserved;
use waybill_wire::BATCH;
use waybill_wire::drop::DropReason;
use waybill_wire::path::Path;
use waybill_wire::port::PortId;
use waybill_wire::time::{Expiry, UnixTime};

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::{ForReport, OnPath, Parsed, ToHash};
use crate::parking::Parking;
use crate::queue::Queue;
use crate::shared::slow_path::{AgreementRequest, MAX_PARKED_PATHS, SlowPathClient};
use crate::worker_state::WorkerState;

/// For one worker: the packets that wait behind the first of their paths.
pub const MAX_PARKED_BEHIND: usize = 3072;

pub struct Lookup {
    failed_paths: FailedPathLimiter,
    parking: Parking<PathKey, Parsed>,
    parked_paths: HashMap<PathKey, ChargedTo>,
    places: Shares,
    places_behind: Shares,
    /// The path whose keys have just come. It has passed the limit on failed paths once, and is not checked against it
    /// again.
    resumed: Option<PathKey>,
    slow_path: SlowPathClient,
    /// The realm's generation when the vnodes' keys were last derived.
    generation: u32,
}

pub struct Outputs<'a> {
    pub next: &'a mut Queue<OnPath, ToHash>,
    pub errors: &'a mut Queue<ForReport>,
}

impl Element for Lookup {
    const JOB: &'static str = "find the path, or admit a new one";
    type Input = Queue<Parsed>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            failed_paths: FailedPathLimiter::default(),
            parking: Parking::new(),
            parked_paths: HashMap::new(),
            places: Shares::new(MAX_PARKED_PATHS),
            places_behind: Shares::new(MAX_PARKED_BEHIND),
            resumed: None,
            slow_path: context.router.slow_path.claim(context.worker),
            generation: context.router.realm.generation,
        }
    }

    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        state.paths.begin_batch(context.now);
        // Finding every path before reading any lets their cache misses overlap.
        let mut found = [None; BATCH];
        for (Parsed { packet, layout }, found) in input.iter().zip(&mut found) {
            *found = state.paths.find(&PathKey::of(*layout, packet));
        }
        found.iter().flatten().for_each(|&slot| prefetch::start_of(&state.paths[slot], usize::MAX));

        let mut has_missed = false;
        for (Parsed { packet, layout }, found) in input.drain().zip(found) {
            // A miss may have admitted this packet's path, or evicted it.
            let found = if has_missed { state.paths.find(&PathKey::of(layout, &packet)) } else { found };
            let check = |slot| match state.review_path(context, slot, layout.index()) {
                Ok(()) => Some((slot, state.paths.check(slot, layout, &packet, packet.ingress(), context.now)?)),
                refusal => Some((slot, refusal)),
            };
            match found.and_then(check) {
                Some((slot, Ok(()))) => outputs.send(Parsed { packet, layout }, slot),
                Some((slot, Err(reason))) => {
                    context.count_vnode_drop(state.paths[slot].account, reason);
                    refuse(context, packet, reason, Some(state.paths[slot].expiry));
                }
                None => {
                    has_missed = true;
                    self.miss(context, state, Parsed { packet, layout }, &mut outputs);
                }
            }
        }
    }

    /// Each cached path is checked against a new configuration when its next packet comes.
    fn handle(&mut self, event: &Event, Turn { context, state, .. }: Turn<'_, Self>) {
        let (router, pipeline) = (&context.router, &context.router.config.pipeline);
        if let Event::Configuration = event {
            state.paths.resize(pipeline.path_cache, pipeline.replay_table);
            state.admission.reconfigure(pipeline.realm_cache, pipeline.kernels.aes);
        }
        if std::mem::replace(&mut self.generation, router.realm.generation) != self.generation {
            state.admission.forget_vnode_keys();
        }
    }

    /// Resumes one path whose keys have come, so that a crowd of new paths cannot keep the worker from its ports.
    #[inline]
    fn poll(&mut self, Turn { context, state, input, .. }: Turn<'_, Self>) -> Polled {
        let Some(answer) = (self.parking.count() > 0).then(|| self.slow_path.answer()).flatten() else {
            return Polled::NOTHING;
        };
        answer
            .agreements
            .into_iter()
            .for_each(|agreement| state.admission.realm_keys.learn(answer.identity, agreement));
        let Some(owner) = self.parked_paths.remove(&answer.path) else { return Polled::NOTHING };
        let packets = self.parking.release(&answer.path);
        self.places.give_back(owner);
        (1..packets.len()).for_each(|_| self.places_behind.give_back(owner));
        self.resumed = Some(answer.path);
        self.publish_sizes(context, state);
        let polled = Polled::packets(packets.len());
        input.extend(packets);
        polled
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(self.parking.count() > 0)
    }

    fn frames_held(_: &RouterConfig) -> usize {
        MAX_PARKED_PATHS + MAX_PARKED_BEHIND
    }

    fn threads(_: &RouterConfig) -> Vec<String> {
        vec!["slow path: ECDH".into()]
    }
}

impl Outputs<'_> {
    #[inline(always)]
    fn send(&mut self, Parsed { packet, layout }: Parsed, slot: Slot) {
        let item =
            OnPath { packet, layout, slot, hash: Hash::default(), egress: PortId::LOCAL, reserved: Reserved::None };
        if layout.error_hop().is_none() { self.next.push(item) } else { self.errors.push(ForReport::Error(item)) }
    }
}

impl Lookup {
    #[cold]
    fn miss(&mut self, context: &mut Context, state: &mut WorkerState, parsed: Parsed, outputs: &mut Outputs<'_>) {
        let (key, mut expiry) = (PathKey::of(parsed.layout, &parsed.packet), None);
        let outcome = match self.parked_paths.get(&key) {
            Some(&owner) if self.places_behind.has_room_for(owner) => {
                self.places_behind.take(owner);
                Ok(None)
            }
            Some(_) => Err(DropReason::SlowPathFull),
            None => self.admit(context, state, key, &parsed, &mut expiry),
        };
        match outcome {
            // It goes on with the batch like any other packet, to have its counter recorded and be stamped.
            Ok(Some(slot)) => outputs.send(parsed, slot),
            Ok(None) => self.parking.park(key, parsed),
            Err(reason) => {
                let hop = parsed.layout.path(&parsed.packet).and_then(|path| path.hop(parsed.layout.index()));
                let own_hop = hop.filter(|hop| context.router.realm.identity(hop.realm).is_some());
                own_hop.into_iter().for_each(|hop| context.count_drop_if_vnode_in_use(hop.vnode, reason));
                refuse(context, parsed.packet, reason, expiry);
            }
        }
        self.publish_sizes(context, state);
    }

    /// `None` if the packet must wait for keys, which have been asked for.
    fn admit(
        &mut self,
        context: &mut Context,
        state: &mut WorkerState,
        key: PathKey,
        &Parsed { ref packet, layout }: &Parsed,
        expiry: &mut Option<Expiry>,
    ) -> Result<Option<Slot>, DropReason> {
        let own = (layout.index() == 0).then(|| context.router.own_paths.find(layout.path_id(packet))).flatten();
        let path = layout.path(packet).or(own.as_ref().map(|own| Path(&own.hops))).ok_or(DropReason::UnknownPath)?;
        let (hop, ingress, now) =
            (path.hop(layout.index()).ok_or(DropReason::Malformed)?, packet.ingress(), context.now);
        let suspect = (ingress, state.admission.is_in_use(hop.vnode).then_some(hop.vnode));
        *expiry = Expiry::widen(hop.expiry_bits, now);
        if context.environment.is_real_time
            && self.resumed.take_if(|it| *it == key).is_none()
            && !self.failed_paths.lasts(suspect, now)
        {
            return Err(DropReason::TableFull);
        }
        let (realm, candidate) = (&context.router.realm, Candidate { layout, packet, ingress, path, hop });
        // Finding the vnode's prefix costs as much as checking consent, so it is done only when it is needed.
        let owner = LazyCell::new(|| ChargedTo::of(&realm.policy, ingress, hop.vnode));
        let outcome = match state.admission.admit(realm, candidate, now, || state.paths.has_room_for(&key, *owner, now))
        {
            Ok(mut path) => {
                let owner = *owner;
                path.account = context.account_of(hop.vnode);
                Ok(Some(state.paths.insert(key, path, owner, now)))
            }
            Err(Refusal::Drop(reason)) => Err(reason),
            Err(Refusal::AwaitKeys(hops)) => {
                let (identity, realms) =
                    (realm.identity(hop.realm).unwrap_or(realm.secret()), path.realms().take(hops));
                self.await_keys(*owner, || AgreementRequest {
                    path: key,
                    owner: *owner,
                    identity: identity.clone(),
                    realms: realms.collect(),
                })
            }
        };
        outcome.inspect_err(|reason| self.failed_paths.spend(suspect, *reason, now))
    }

    fn await_keys(
        &mut self,
        owner: ChargedTo,
        request: impl FnOnce() -> AgreementRequest,
    ) -> Result<Option<Slot>, DropReason> {
        if !self.places.has_room_for(owner) {
            return Err(DropReason::TableFull);
        }
        let request = request();
        let key = request.path;
        self.slow_path.ask(Box::new(request)).then_some(()).ok_or(DropReason::SlowPathFull)?;
        self.places.take(owner);
        self.parked_paths.insert(key, owner);
        Ok(None)
    }

    fn publish_sizes(&self, context: &Context, state: &WorkerState) {
        let counters = context.counters();
        counters.cached_paths.set(state.paths.count());
        counters.tracked_paths.set(state.paths.seen_paths.count());
        counters.cached_realms.set(state.admission.realm_keys.count());
        counters.parked.set(self.parking.count());
    }
}

#[cold]
fn refuse(context: &mut Context, packet: Packet, reason: DropReason, expiry: Option<Expiry>) {
    if let Some(expiry) = expiry.filter(|_| reason == DropReason::Expired) {
        context.expiry_log.log_expired(
            &context.router,
            context.now,
            packet.ingress(),
            "a packet's consent",
            UnixTime::from_seconds(expiry.0),
        );
    }
    context.discard(packet, reason);
}
