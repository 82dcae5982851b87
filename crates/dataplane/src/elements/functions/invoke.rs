//! Invoke: takes whole datagrams through their chains of functions. Each function has a fair queue, and is shown copies.
//!
//! It never waits for a function's thread, and a function that runs on the workers is called at once. Packets that pass
//! go on from where they left the graph. So does a probe, once each function has shown that it works.
//!
//! Drops: `function_full`, `function_drop`, `function_failed`, `malformed`, `bad_seal`, `bad_segment`, `lost_segment`.

use std::sync::Arc;
use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_functions::{Call, Direction, FunctionId, Outbox, Purpose, Ticket, Verdict};
use waybill_linux::frames::Packet;
use waybill_wire::BATCH;
use waybill_wire::bucket::Bucket;
use waybill_wire::drop::DropReason;
use waybill_wire::ip::IpView;
use waybill_wire::port::PortId;
use waybill_wire::report::ErrorPayload;
use waybill_wire::text::printable;
use waybill_wire::trial;

use super::assembly::{Assembled, Assembly};
use super::function_queue::{FunctionQueue, QUEUE_LEN};
use super::subject::{Carried, Subject};
use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::{Carrier, ForFunction, ForReport, Inspected, OnPath, Received, WithRule};
use crate::queue::Queue;
use crate::shared::flow_tally::Outcome;
use crate::shared::mailbox::Inbox;
use crate::shared::supervisor::{self, FunctionMessage};
use crate::worker_state::WorkerState;

/// On each worker: the segments and fragments that wait for the rest of their datagram, or with it for a function.
const MAX_PIECES: usize = 512;
const MAX_SPARE_BUFFERS: usize = 1024;
/// A longer buffer, as of a reassembled datagram, is not kept.
const MAX_SPARE_LEN: usize = 1 << 14;

pub struct Invoke {
    queues: Vec<FunctionQueue>,
    assembly: Assembly,
    pieces: usize,
    /// The datagrams that wait for other threads.
    queued: usize,
    spare_buffers: Vec<Vec<u8>>,
    last_ticket: u32,
    inbox: Inbox<FunctionMessage>,
    /// Packets that a function has made, and that have yet to be given frames.
    made: std::vec::IntoIter<Vec<u8>>,
    /// For those under RBF. On ICING, `report` limits them.
    remedies: Bucket,
    unnamed_rule: Arc<str>,
}

pub struct Outputs<'a> {
    pub onward: &'a mut Queue<OnPath>,
    pub ends_here: &'a mut Queue<OnPath>,
    pub outbound: &'a mut Queue<Packet>,
    pub rerun: &'a mut Queue<WithRule>,
    pub delivered: &'a mut Queue<WithRule>,
    pub made: &'a mut Queue<Received>,
    pub to_report: &'a mut Queue<ForReport>,
}

impl Element for Invoke {
    const JOB: &'static str = "show whole datagrams to functions, fairly";
    type Input = Queue<ForFunction>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            queues: Vec::new(),
            assembly: Assembly::new(),
            pieces: 0,
            queued: 0,
            spare_buffers: Vec::new(),
            last_ticket: 0,
            inbox: context.router.function_mail.inboxes.claim(context.worker),
            made: Default::default(),
            remedies: Bucket::for_events(1000, 200),
            unnamed_rule: "it named no rule".into(),
        }
    }

    fn run(&mut self, Turn { context, state, input, outputs }: Turn<'_, Self>) {
        let exits = &mut Exits { context, state, outputs };
        input.drain().for_each(|item| self.admit(exits, item));
        self.dispatch(exits);
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            self.reconfigure(turn.context);
        }
    }

    #[inline]
    fn poll(&mut self, Turn { context, state, outputs, .. }: Turn<'_, Self>) -> Polled {
        while self.pieces > 0 && self.assembly.due_in(context.now) == Some(Duration::ZERO) {
            self.give_up_oldest(context);
        }
        if self.has_mail() { self.read_mail(&mut Exits { context, state, outputs }) } else { Polled::NOTHING }
    }

    fn due_in(&self, context: &Context, _: &Self::Input) -> Option<Duration> {
        self.has_mail().then_some(Duration::ZERO).or_else(|| self.assembly.due_in(context.now))
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(self.queued > 0).max(Waiting::Network.when(self.pieces > 0))
    }

    fn is_used(config: &RouterConfig) -> bool {
        !config.functions.is_empty()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        let queued = config.functions.iter().filter(|it| !it.traits.runs_on_workers && !it.traits.is_passive);
        let pieces = if config.vnode_functions.is_empty() { 0 } else { MAX_PIECES };
        pieces + queued.map(|function| QUEUE_LEN + supervisor::window(function)).sum::<usize>()
    }

    fn threads(config: &RouterConfig) -> Vec<String> {
        let functions = config.functions.iter().filter(|function| !function.traits.runs_on_workers);
        functions.map(|function| format!("{} ({})", function.name, function.kind.name)).collect()
    }
}

/// A turn without its input.
struct Exits<'a> {
    context: &'a mut Context,
    state: &'a mut WorkerState,
    outputs: Outputs<'a>,
}

impl Invoke {
    #[inline]
    fn has_mail(&self) -> bool {
        self.made.len() > 0 || self.inbox.has_mail()
    }

    /// Takes a batch of verdicts and of made packets. No verdict overtakes the packets that were made before it.
    fn read_mail(&mut self, exits: &mut Exits<'_>) -> Polled {
        let mut count = 0;
        while count < BATCH
            && self.made.len() == 0
            && let Some(message) = self.inbox.take()
        {
            count += 1;
            match message {
                FunctionMessage::Packets(packets) => self.made = packets.into_iter(),
                FunctionMessage::Verdict(id, ticket, verdict, call) => {
                    self.handle_verdict(exits, (id, ticket), verdict, call)
                }
            }
        }
        count += self.made.by_ref().take(BATCH).map(|bytes| exits.originate(&bytes)).count();
        self.dispatch(exits);
        self.queues.retain(|queue| !queue.is_retired || !queue.is_idle());
        Polled::packets(count)
    }

    fn reconfigure(&mut self, context: &Context) {
        let functions = &context.router.functions;
        let is_in_force =
            |queue: &FunctionQueue| functions.iter().any(|it| Arc::ptr_eq(&queue.function.config, &it.config));
        self.queues.iter_mut().for_each(|queue| queue.is_retired = !is_in_force(queue));
        for function in functions {
            if !self.queues.iter().any(|queue| Arc::ptr_eq(&queue.function.config, &function.config)) {
                self.queues.push(FunctionQueue::new(function, context));
            }
        }
        self.queues.retain(|queue| !queue.is_retired || !queue.is_idle());
    }

    #[inline]
    fn admit(&mut self, exits: &mut Exits<'_>, item: ForFunction) {
        let assembled = match Subject::new(item, self.spare_buffers.pop().unwrap_or_default(), exits.context.now) {
            (subject, Ok(None)) => Assembled::Whole(subject),
            (subject, Ok(Some(payload_type))) => self.assembly.add(subject, payload_type),
            (subject, Err(reason)) => Assembled::Refused(subject, reason),
        };
        match assembled {
            Assembled::Whole(subject) => self.advance(exits, subject, None),
            Assembled::Refused(subject, reason) => self.discard(exits, subject, None, reason),
            Assembled::Held(buffer) => {
                self.keep_buffer(buffer);
                self.pieces += 1;
                while self.pieces > MAX_PIECES && self.give_up_oldest(exits.context) {}
            }
        }
    }

    /// Says whether there was an incomplete datagram.
    #[cold]
    fn give_up_oldest(&mut self, context: &mut Context) -> bool {
        let Some((packets, account)) = self.assembly.give_up() else { return false };
        self.pieces -= packets.len();
        for item in packets {
            context.count_vnode_drop(account, DropReason::LostSegment);
            context.discard(item.packet, DropReason::LostSegment);
        }
        true
    }

    /// Takes a datagram down its chain, until it must wait or has passed. `passed` is the queue that it comes from.
    #[inline]
    fn advance(&mut self, exits: &mut Exits<'_>, mut subject: Subject, mut passed: Option<usize>) {
        while let Some(id) = subject.rest.next() {
            let Some(at) = self.queues.iter().position(|queue| queue.id() == id && !queue.is_retired) else {
                return self.start_again(exits, subject);
            };
            let (queue, counters) = (&mut self.queues[at], exits.context.counters().function(id));
            if !queue.is_shown(&subject.call) {
                continue;
            }
            counters.packets.add(subject.traffic());
            passed = Some(at);
            if queue.traits().is_passive {
                let is_sent =
                    queue.send_copy(exits.context, &subject.call, self.spare_buffers.pop().unwrap_or_default());
                counters.missed.add((!is_sent).into());
            } else if let Some(own) = &mut queue.own {
                match own.process(&mut subject.call, &mut Outbox::new()).unwrap_or(Verdict::Failed) {
                    Verdict::Pass => {}
                    verdict => return self.conclude(exits, subject, at, verdict),
                }
            } else if subject.call.purpose == Purpose::HealthCheck && queue.is_stalled(exits.context.now) {
                return self.discard(exits, subject, Some(at), DropReason::FunctionFailed);
            } else {
                counters.queued.add(subject.traffic());
                self.queued += 1;
                if let Some(evicted) = queue.push(Box::new(subject)) {
                    self.count_departure(exits.context, at, &evicted);
                    self.discard(exits, *evicted, Some(at), DropReason::FunctionFull);
                }
                return;
            }
        }
        // One that ends here is counted when it is delivered.
        if subject.call.direction == Direction::Transit {
            subject.audit(exits.context, || Outcome::Passed);
        }
        let delivers = passed.is_some_and(|at| self.queues[at].traits().delivers);
        match self.take_apart(subject) {
            Carried::Rbf(item) if delivers => exits.outputs.delivered.push(item),
            Carried::Rbf(item) => exits.outputs.rerun.push(item),
            Carried::Outbound(packet) => exits.outputs.outbound.push(packet),
            Carried::Icing(last, earlier) => {
                earlier.into_iter().chain([last.item]).for_each(|item| exits.forward(item))
            }
        }
    }

    /// A reload has replaced the next function, so the datagram goes through its vnode's new chain from the start.
    #[cold]
    fn start_again(&mut self, exits: &mut Exits<'_>, mut subject: Subject) {
        let Carried::Icing(Inspected { item, .. }, _) = &subject.carried else {
            return self.discard(exits, subject, None, DropReason::NoFunction);
        };
        match exits.state.find_again(exits.context, item) {
            Ok(slot) => {
                let rule = exits.state.paths[slot].policy.rule;
                subject.rest = rule
                    .and_then(|it| exits.context.router.config.vnode_functions.get(&it))
                    .copied()
                    .unwrap_or_default();
                self.advance(exits, subject, None);
            }
            Err(reason) => self.discard(exits, subject, None, reason),
        }
    }

    #[inline]
    fn dispatch(&mut self, exits: &mut Exits<'_>) {
        for at in 0..if self.queued > 0 { self.queues.len() } else { 0 } {
            while let Some(failed) = self.queues[at].dispatch(exits.context, &mut self.last_ticket) {
                self.count_departure(exits.context, at, &failed);
                self.discard(exits, *failed, Some(at), DropReason::FunctionFailed);
            }
        }
    }

    fn handle_verdict(
        &mut self,
        exits: &mut Exits<'_>,
        (id, ticket): (FunctionId, Ticket),
        verdict: Verdict,
        call: Option<Call>,
    ) {
        let mut queues = self.queues.iter_mut().enumerate().filter(|(_, queue)| queue.id() == id);
        match queues.find_map(|(at, queue)| Some((at, queue.close(ticket, exits.context.now)?))) {
            Some((at, mut subject)) => {
                self.count_departure(exits.context, at, &subject);
                call.into_iter().for_each(|call| subject.call = call);
                self.conclude(exits, *subject, at, verdict);
            }
            // It is about a passive function's copy.
            None => {
                exits.context.counters().function(id).missed.add((verdict != Verdict::Pass).into());
                self.keep_buffer(call.unwrap_or_default().packet);
            }
        }
    }

    fn conclude(&mut self, exits: &mut Exits<'_>, mut subject: Subject, at: usize, verdict: Verdict) {
        let outcome = match (verdict, &mut subject.carried) {
            (Verdict::Pass, _) => Ok(()),
            (Verdict::Changed, Carried::Rbf(item)) => replace(exits.context, &mut item.packet, &subject.call.packet),
            (Verdict::Failed, _) => Err(DropReason::FunctionFailed),
            // A primer that is refused stands for a packet that has gone another way, and so is no loss.
            _ if verdict == Verdict::Consumed || subject.call.purpose == Purpose::Primer => {
                let packet = match self.take_apart(subject) {
                    Carried::Rbf(WithRule { packet, .. }) | Carried::Outbound(packet) => packet,
                    Carried::Icing(last, _) => last.item.packet,
                };
                return exits.context.consume(packet);
            }
            _ => Err(DropReason::FunctionDrop),
        };
        match outcome {
            Ok(()) => self.advance(exits, subject, Some(at)),
            Err(reason) => self.discard(exits, subject, Some(at), reason),
        }
    }

    fn count_departure(&mut self, context: &Context, at: usize, subject: &Subject) {
        self.queued -= 1;
        context.counters().function(self.queues[at].id()).queued.subtract(subject.traffic());
    }

    #[inline]
    fn take_apart(&mut self, subject: Subject) -> Carried {
        self.pieces -= subject.earlier_pieces();
        self.keep_buffer(subject.call.packet);
        subject.carried
    }

    #[inline]
    fn keep_buffer(&mut self, buffer: Vec<u8>) {
        if self.spare_buffers.len() < MAX_SPARE_BUFFERS && buffer.capacity() <= MAX_SPARE_LEN {
            self.spare_buffers.push(buffer);
        }
    }

    /// `at` is the queue of the function to blame, if any.
    #[cold]
    fn discard(&mut self, exits: &mut Exits<'_>, mut subject: Subject, at: Option<usize>, reason: DropReason) {
        let blame = || {
            let (name, rule) = (&self.queues[at?].function.config.name, subject.call.rule.as_deref());
            Some(format!("{name}: {}", rule.unwrap_or(reason.name())))
        };
        subject.audit(exits.context, || Outcome::Dropped(reason, blame().map(Arc::from)));
        if subject.call.purpose == Purpose::Trial {
            let details = subject.masked(trial::details_of(&blame().unwrap_or_else(|| reason.name().into())));
            return self.answer_trial(exits, subject, details.unwrap_or_default());
        }
        let cause = at.map(|at| self.count_for_function(exits.context, &mut subject, at, reason)).unwrap_or_default();
        let is_unhealthy = subject.call.purpose == Purpose::HealthCheck && reason == DropReason::FunctionFailed;
        let refusal = subject.refusal();
        if subject.call.invocation.is_some()
            && subject.call.remedy.is_some()
            && self.remedies.take_one(exits.context.now)
        {
            subject.call.remedy_packets().iter().flatten().for_each(|bytes| exits.originate(bytes));
        }
        let (context, state) = (&mut *exits.context, &mut *exits.state);
        let (Inspected { mut item, account, .. }, earlier) = match self.take_apart(subject) {
            Carried::Icing(last, earlier) => (last, earlier),
            Carried::Rbf(WithRule { packet, .. }) | Carried::Outbound(packet) => {
                context.count_drop_because(&packet, reason, &cause);
                return context.pool.release(packet);
            }
        };
        for packet in earlier.iter().chain([&item]).map(|item| &item.packet) {
            context.count_vnode_drop(account, reason);
            context.count_drop_because(packet, reason, &cause);
        }
        earlier.into_iter().for_each(|item| context.pool.release(item.packet));
        let slot = (is_unhealthy || refusal.is_some()).then(|| state.find_again(context, &item).ok()).flatten();
        let Some(slot) = slot else { return context.pool.release(item.packet) };
        item.slot = slot;
        exits.outputs.to_report.push(match refusal {
            Some(error) => ForReport::Segment(item, error),
            None => ForReport::Refused(item, reason),
        });
    }

    /// A trial is no traffic, so it counts as no drop.
    fn answer_trial(&mut self, exits: &mut Exits<'_>, subject: Subject, details: [u8; 32]) {
        if let Carried::Icing(Inspected { item, .. }, _) = self.take_apart(subject) {
            let answer = |item| ForReport::Probe(item, ErrorPayload::TrialDropped { details });
            exits.outputs.to_report.extend(exits.state.resume(exits.context, item).map(answer));
        }
    }

    /// Gives the words for a capture, if one is running.
    fn count_for_function(&self, context: &Context, subject: &mut Subject, at: usize, reason: DropReason) -> String {
        let function = &self.queues[at].function;
        context.counters().function(function.config.id).dropped.add(subject.traffic());
        let rule = (reason == DropReason::FunctionDrop)
            .then(|| subject.call.rule.take().unwrap_or_else(|| Arc::clone(&self.unnamed_rule)));
        let name = &function.config.name;
        let cause = context.recorder.as_ref().map(|_| match &rule {
            Some(rule) => format!("function {name}: {}", printable(rule)),
            None => format!("function {name}"),
        });
        let sender = subject.call.position.as_ref().and_then(|position| Some(position.ends()?[0]));
        rule.into_iter().for_each(|rule| function.drops.add(context.worker, (rule, sender), subject.traffic()));
        cause.unwrap_or_default()
    }
}

impl Exits<'_> {
    #[inline]
    fn forward(&mut self, item: OnPath) {
        match self.state.resume(self.context, item) {
            Some(item) if item.egress == PortId::LOCAL => self.outputs.ends_here.push(item),
            item => self.outputs.onward.extend(item),
        }
    }

    fn originate(&mut self, bytes: &[u8]) {
        self.outputs
            .made
            .extend(self.context.originate(bytes).map(|packet| Received { packet, carrier: Carrier::Local }));
    }
}

fn replace(context: &mut Context, packet: &mut Packet, bytes: &[u8]) -> Result<(), DropReason> {
    context.replace(packet, bytes)?;
    IpView(&mut packet[..]).update_len().ok_or(DropReason::TooBig)
}
