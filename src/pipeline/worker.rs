//! One worker: it takes each batch from a port, through the elements, to the next port.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::batch::{Batch, Item, Parsed};
use super::context::Context;
use super::elements::classify::{self, Classified};
use super::elements::hello::Hello;
use super::elements::invoke::{Invoke, Waiting};
use super::elements::lookup::Lookup;
use super::elements::output::Output;
use super::elements::steer::Steer;
use super::elements::wrap::Wrap;
use super::elements::{deliver, hash, route, stamp, verify};
use super::router::{LinkState, Wiring};
use super::rules::{Admitted, Carrier, Exits, Rules};
use crate::base::BATCH;
use crate::base::drop::DropReason;
use crate::base::port::PortId;
use crate::base::time::UnixTime;
use crate::crypto::hash::HashEngine;
use crate::crypto::prf::PrfEngine;
use crate::functions::mail::{Inbox, Letter};
use crate::icing::cache::PathKey;
use crate::io::frames::{Packet, Pool};
use crate::io::wake::Watched;
use crate::io::{Packets, Port};
use crate::telemetry::element::Element;
use crate::wire::path::MAX_HOPS;

/// How soon to try again when a port has no room, or no frame is free.
const RETRY: Duration = Duration::from_millis(1);
/// How often a worker with traffic asks the kernel what it missed.
const MISSED_INTERVAL: Duration = Duration::from_millis(100);
/// How often it looks for packets that have waited too long for a neighbour.
const NEIGHBOR_INTERVAL: Duration = Duration::from_millis(100);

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
    /// Missing where RBF is off.
    rules: Option<Rules>,
    /// What rules have sent by ICING, until the wrap element takes it.
    to_icing: Vec<Packet>,
    invoke: Invoke,
    inbox: Inbox,
    output: Output,
    watched: Watched<PortId>,
    /// The time of the first packet since the kernel's drop counts were read.
    missed_unread_since: Option<UnixTime>,
}

impl Worker {
    /// A worker with no ports, and with every link down.
    pub fn new(Wiring { router, number, steer, slow_path, signatures, functions, inbox }: Wiring, mode: Mode) -> Self {
        let context = Context::new(router, number, mode);
        let config = &context.router.config;
        Self {
            steer,
            hello: Hello::new(&context, mode == Mode::Live),
            lookup: Lookup::new(&config.pipeline, slow_path),
            hash: HashEngine::new(config.pipeline.kernels.hash),
            prf: PrfEngine::new(config.pipeline.kernels.aes, BATCH * MAX_HOPS),
            // Rules can send on one path from several workers, whose seeds must differ for their path IDs to.
            wrap: Wrap::new(&context, number as u64 + if mode == Mode::Live { context.router.seed.into() } else { 0 }),
            rules: config.rbf.as_ref().zip(signatures).map(|(rbf, signatures)| Rules::new(&context, rbf, signatures)),
            to_icing: Vec::new(),
            invoke: Invoke::new(functions),
            inbox,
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

    /// Applies the limits that only a live clock can, and still sends no hellos.
    #[cfg(test)]
    pub(super) const fn go_live(&mut self) {
        self.context.mode = Mode::Live;
    }

    /// Whether another thread still owes it an answer.
    pub fn has_parked(&self) -> bool {
        self.lookup.has_parked() || self.invoke.is_holding() || self.rules.as_ref().is_some_and(Rules::has_parked)
    }

    /// Takes one batch from each source of packets. Gives the number of packets.
    pub fn step(&mut self, now: UnixTime) -> usize {
        self.context.now = now;
        let resumed = self.with_rules(Rules::resume).unwrap_or(0) + self.resume_parked();
        let count = resumed + self.read_mail() + self.take_from_ports();
        self.invoke.dispatch(&mut self.context);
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
        if !classified.rbf.is_empty() {
            self.with_rules(|rules, context, exits| rules.receive(context, &mut classified.rbf, Carrier::Link, exits));
        }
        if !classified.local.is_empty() {
            self.with_rules(|rules, context, exits| rules.attach(context, &mut classified.local, exits));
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
        if !context.router.config.vnode_functions.is_empty() {
            self.invoke.divert(context, cache, &mut batch);
        }
        self.send_on(&mut batch);
    }

    /// The steps after any function's verdict.
    #[inline]
    fn send_on(&mut self, batch: &mut Batch) {
        let (context, cache, mut rbf) = (&mut self.context, &self.lookup.cache, Packets::new());
        stamp::run(context, &mut self.prf, cache, batch);
        for item in batch.drain(..) {
            match item.egress {
                PortId::LOCAL => deliver::run(context, &cache[item.slot], item, &mut self.output, &mut rbf),
                egress => self.output.queue(context, egress, item.packet),
            }
        }
        if !rbf.is_empty() {
            self.with_rules(|rules, context, exits| rules.receive(context, &mut rbf, Carrier::Icing, exits));
        }
    }

    /// Does some work of the RBF elements, if there are any, and wraps what they send by ICING.
    #[inline]
    fn with_rules<T>(&mut self, work: impl FnOnce(&mut Rules, &mut Context, &mut Exits<'_>) -> T) -> Option<T> {
        let mut exits = Exits { output: &mut self.output, invoke: &mut self.invoke, to_icing: &mut self.to_icing };
        let outcome = work(self.rules.as_mut()?, &mut self.context, &mut exits);
        while !self.to_icing.is_empty() {
            let mut packets = self.to_icing.drain(..self.to_icing.len().min(BATCH)).collect();
            self.wrap.run(&mut self.context, &mut packets, &mut self.output);
            self.output.flush(&mut self.context);
        }
        Some(outcome)
    }

    /// Takes a batch of verdicts, and of packets that other threads have made. Gives their number.
    fn read_mail(&mut self) -> usize {
        if !self.inbox.has_mail() {
            return 0;
        }
        let (mut count, mut passed, mut batch) = (0, ArrayVec::<_, BATCH>::new(), Batch::new());
        self.lookup.cache.begin_batch();
        while count < BATCH
            && let Some(letter) = self.inbox.take()
        {
            count += 1;
            let (id, waiting) = match letter {
                Letter::Verdict(id, verdict, copy) => (id, self.invoke.conclude(&mut self.context, id, verdict, copy)),
                Letter::Packets(outbox) => {
                    self.take_back(&mut passed);
                    self.with_rules(|rules, context, exits| rules.originate(context, &outbox, exits));
                    count += outbox.len();
                    continue;
                }
            };
            match waiting {
                Some(Waiting::Rbf { item, .. }) => {
                    passed.push((item, self.context.router.config.functions[id.index()].delivers))
                }
                Some(Waiting::Icing(item)) => match self.lookup.cache.find(&PathKey::of(item.layout, &item.packet)) {
                    Some(slot) => batch.push(Item { slot, ..item }),
                    None => self.context.discard(Element::Invoke, item.packet, DropReason::UnknownPath),
                },
                None => {}
            }
        }
        self.take_back(&mut passed);
        self.send_on(&mut batch);
        self.output.flush(&mut self.context);
        count
    }

    fn take_back(&mut self, passed: &mut ArrayVec<(Admitted, bool), BATCH>) {
        self.with_rules(|rules, context, exits| {
            passed.drain(..).for_each(|(item, delivers)| rules.take_back(context, item, delivers, exits));
        });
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
        let timers = [
            retry,
            self.hello.due_in(&self.context),
            self.missed_unread_since.map(|_| MISSED_INTERVAL),
            self.rules.as_ref().is_some_and(Rules::awaits_neighbors).then_some(NEIGHBOR_INTERVAL),
        ];
        // Without a free frame a readable port cannot be drained, and would end every sleep at once.
        let watched = if is_exhausted { &mut Watched::new([]) } else { &mut self.watched };
        self.context.router.wakers[self.context.worker]
            .sleep(watched, timers.into_iter().flatten().min(), || self.steer.has_waiting() || self.inbox.has_mail());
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
