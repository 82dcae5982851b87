//! One worker: it takes each batch from a port, through the elements, to the next port.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::batch::{Batch, Parsed};
use super::context::Context;
use super::elements::classify::{self, Classified};
use super::elements::hello::Hello;
use super::elements::lookup::Lookup;
use super::elements::output::Output;
use super::elements::steer::Steer;
use super::elements::wrap::Wrap;
use super::elements::{deliver, hash, route, stamp, verify};
use super::router::{LinkState, Wiring};
use crate::base::BATCH;
use crate::base::port::PortId;
use crate::base::time::UnixTime;
use crate::crypto::hash::HashEngine;
use crate::crypto::prf::PrfEngine;
use crate::crypto::random;
use crate::io::frames::Pool;
use crate::io::wake::Watched;
use crate::io::{Packets, Port};
use crate::wire::path::MAX_HOPS;

/// How soon to try again when a port has no room, or no frame is free.
const RETRY: Duration = Duration::from_millis(1);
/// How often a worker with traffic asks the kernel what it missed.
const MISSED_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Live,
    /// Sends no hellos and uses no randomness, so the same input gives the same output.
    Offline,
}

pub struct Worker {
    context: Context,
    steer: Steer,
    hello: Hello,
    lookup: Lookup,
    hash: HashEngine,
    prf: PrfEngine,
    wrap: Wrap,
    output: Output,
    watched: Watched<PortId>,
    /// The time of the first packet since the kernel's drop counts were read.
    missed_unread_since: Option<UnixTime>,
}

impl Worker {
    /// A worker with no ports, and with every link down.
    pub fn new(Wiring { router, number, steer, slow_path }: Wiring, mode: Mode) -> Self {
        let context = Context::new(router, number);
        let config = &context.router.config;
        Self {
            steer,
            hello: Hello::new(&context, mode == Mode::Live),
            lookup: Lookup::new(&config.pipeline, slow_path),
            hash: HashEngine::new(config.pipeline.kernels.hash),
            prf: PrfEngine::new(config.pipeline.kernels.aes, BATCH * MAX_HOPS),
            wrap: Wrap::new(&context, if mode == Mode::Live { u64::from_ne_bytes(random()) } else { 0 }),
            output: Output::new(config.port_count()),
            watched: Watched::new([]),
            missed_unread_since: None,
            context,
        }
    }

    pub fn set_port(&mut self, id: PortId, port: Option<Box<dyn Port>>) {
        self.output.replace_port(id, port);
        let descriptors =
            self.output.ports().flat_map(|(id, port)| port.descriptors().into_iter().map(move |each| (each, id)));
        self.watched = Watched::new(descriptors);
    }

    pub fn set_link(&mut self, id: PortId, state: LinkState) {
        self.context.set_link(id, state);
        self.hello.link_changed(&self.context, id);
    }

    pub const fn pool(&mut self) -> &mut Pool {
        &mut self.context.pool
    }

    pub const fn has_parked(&self) -> bool {
        self.lookup.has_parked()
    }

    /// Takes one batch from each source of packets. Gives the number of packets.
    pub fn step(&mut self, now: UnixTime) -> usize {
        self.context.now = now;
        let count = self.resume_parked() + self.take_from_ports();
        self.hello.poll(&mut self.context, &mut self.output);
        self.output.flush(&mut self.context);
        self.count_missed(count > 0);
        count
    }

    /// And from the other workers.
    pub(super) fn take_from_ports(&mut self) -> usize {
        let mut count = 0;
        let mut packets = Packets::new();
        for id in PortId::all().take(self.context.router.config.port_count()) {
            let Some(port) = self.output.port_mut(id) else { continue };
            port.receive(&mut self.context.pool, &mut packets);
            if !packets.is_empty() {
                count += packets.len();
                packets.iter_mut().for_each(|packet| packet.set_ingress(id));
                self.context.counters().port(id).frames.add(packets.len());
                self.steer.run(&mut self.context, &mut packets);
                self.process(&mut packets);
            }
        }
        for inbox in 0..self.steer.inbox_count() {
            self.steer.collect(inbox, &mut packets);
            if !packets.is_empty() {
                count += packets.len();
                self.process(&mut packets);
            }
        }
        count
    }

    fn process(&mut self, packets: &mut Packets) {
        let mut classified = Classified::default();
        classify::run(&mut self.context, packets, &mut classified);
        if !classified.hellos.is_empty() {
            self.hello.run(&mut self.context, &mut classified.hellos, &mut self.output);
        }
        if !classified.local.is_empty() {
            self.wrap.run(&mut self.context, &mut classified.local, &mut self.output);
        }
        if !classified.icing.is_empty() {
            self.forward(&mut classified.icing);
        }
        self.output.flush(&mut self.context);
    }

    /// The forwarder's steps, in the order in which the wire format gives them.
    fn forward(&mut self, packets: &mut ArrayVec<Parsed, BATCH>) {
        let context = &mut self.context;
        let mut batch = Batch::new();
        self.lookup.run(context, packets, &mut batch);
        let cache = &mut self.lookup.cache;
        hash::run(context, &mut self.hash, cache, &mut batch);
        verify::run(context, &mut self.prf, cache, &mut batch);
        route::run(context, cache, &mut batch);
        stamp::run(context, &mut self.prf, cache, &mut batch);
        for item in batch.drain(..) {
            match item.egress {
                PortId::LOCAL => deliver::run(context, &cache[item.slot], item, &mut self.output),
                egress => self.output.queue(context, egress, item.packet),
            }
        }
    }

    /// One path in each round, so that a crowd of new paths cannot keep the worker from its ports.
    fn resume_parked(&mut self) -> usize {
        let Some(mut parked) = self.lookup.resume(&self.context) else { return 0 };
        let count = parked.len();
        while !parked.is_empty() {
            self.forward(&mut parked.drain(..parked.len().min(BATCH)).collect());
            self.output.flush(&mut self.context);
        }
        count
    }

    fn count_missed(&mut self, was_busy: bool) {
        let now = self.context.now;
        if self.missed_unread_since.take_if(|since| now.distance(*since) >= MISSED_INTERVAL).is_some() {
            for id in PortId::all().take(self.context.router.config.port_count()) {
                let missed = self.output.port_mut(id).map_or(0, Port::take_missed);
                self.context.counters().port(id).missed.add(missed as usize);
            }
        }
        if was_busy {
            self.missed_unread_since.get_or_insert(now);
        }
    }

    /// Sleeps until there may be work. Call it only after a step that found none.
    pub fn sleep(&mut self) {
        let is_exhausted = self.context.pool.is_exhausted();
        let retry = (is_exhausted || self.output.is_unfinished()).then_some(RETRY);
        let timers = [retry, self.hello.due_in(&self.context), self.missed_unread_since.map(|_| MISSED_INTERVAL)];
        // Without a free frame a readable port cannot be drained, and would end every sleep at once.
        let watched = if is_exhausted { &mut Watched::new([]) } else { &mut self.watched };
        self.context.router.wakers[self.context.worker]
            .sleep(watched, timers.into_iter().flatten().min(), || self.steer.has_waiting());
        if let Some(port) = watched.failed().and_then(|id| self.output.port_mut(id)) {
            port.clear_error();
        }
    }

    /// Closes a port whose device is gone, and gives its number.
    pub fn close_lost_port(&mut self) -> Option<PortId> {
        let (gone, _) = self.output.ports().find(|(_, port)| port.is_gone())?;
        self.set_port(gone, None);
        Some(gone)
    }
}
