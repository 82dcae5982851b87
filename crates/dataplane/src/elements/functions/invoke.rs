//! Invoke: keeps each function's packets in a fair queue, and shows the function copies of a few at a time.
//!
//! A function that runs on the workers needs no queue, and is called at once.
//!
//! It never waits for a function's thread. Packets that pass go on from where they left the graph.
//!
//! Drops: `function_full`, `function_drop`, `function_failed`, `malformed`, `bad_seal`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use waybill_config::router::RouterConfig;
use waybill_functions::{Call, Direction, Function, FunctionId, Invocation, Outbox, Verdict};
use waybill_linux::frames::Packet;
use waybill_wire::drop::DropReason;
use waybill_wire::icing::PayloadType;
use waybill_wire::ip::{self, IpView};
use waybill_wire::port::PortId;
use waybill_wire::{BATCH, rbf, sealed};

use crate::context::Context;
use crate::element::{Element, Event, Polled, Turn, Waiting};
use crate::items::{Carrier, ForFunction, FunctionInput, OnPath, Received, WithRule};
use crate::queue::Queue;
use crate::router::RunningFunction;
use crate::scheduler::{QueueKey, Scheduler};
use crate::shared::mailbox::Inbox;
use crate::shared::supervisor::{FunctionJob, FunctionMessage, WINDOW};
use crate::worker_state::WorkerState;

/// For each function, on each worker.
pub const QUEUE_LEN: usize = 256;

impl FunctionInput {
    const fn packet(&mut self) -> &mut Packet {
        match self {
            Self::Rbf { item, .. } => &mut item.packet,
            Self::Icing(item, ..) => &mut item.packet,
            Self::Outbound(packet) => packet,
        }
    }

    fn into_packet(self) -> Packet {
        match self {
            Self::Rbf { item, .. } => item.packet,
            Self::Icing(item, ..) => item.packet,
            Self::Outbound(packet) => packet,
        }
    }

    fn direction(&self) -> Direction {
        match self {
            Self::Icing(item, ..) if item.egress == PortId::LOCAL => Direction::Inbound,
            Self::Outbound(_) => Direction::Outbound,
            _ => Direction::Transit,
        }
    }

    fn call(&self, mut packet: Vec<u8>, context: &Context) -> Result<Call, DropReason> {
        packet.clear();
        let (layout, invocation) = match self {
            Self::Rbf { item, arrived_from, router_address } => {
                packet.extend_from_slice(&item.packet);
                let (layout, rules) = (item.layout, item.rules.clone().ok_or(DropReason::UnknownRule)?);
                (
                    Some(layout),
                    Some(Invocation { layout, rules, arrived_from: *arrived_from, router_address: *router_address }),
                )
            }
            Self::Icing(OnPath { packet: whole, layout, .. }, _, key) => {
                let payload_type = match key {
                    Some(key) => {
                        key.open_into(layout.counter(whole), layout.payload(whole), &mut packet)?;
                        sealed::type_of(&packet)
                    }
                    None => {
                        packet.extend_from_slice(layout.payload(whole));
                        Some(layout.payload_type(whole))
                    }
                };
                if !matches!(payload_type, Some(PayloadType::IPV4 | PayloadType::IPV6)) {
                    return Err(DropReason::FunctionDrop);
                }
                (is_rbf(&packet).then(|| rbf::Layout::parse(&packet)).transpose()?.map(|(layout, _)| layout), None)
            }
            Self::Outbound(whole) => {
                packet.extend_from_slice(whole);
                (None, None)
            }
        };
        layout.map(|layout| layout.validate_inner(&mut packet)).transpose()?;
        Ok(Call {
            packet,
            inner: layout.map_or(0, rbf::Layout::payload),
            now: context.now,
            invocation,
            direction: self.direction(),
        })
    }
}

fn is_rbf(packet: &[u8]) -> bool {
    ip::header_len(packet).is_some() && IpView(packet).protocol() == rbf::PROTOCOL
}

struct FunctionQueue {
    backlog: Scheduler<FunctionInput>,
    /// The packets whose copies the function has, the oldest first.
    open: VecDeque<FunctionInput>,
    function: RunningFunction,
    /// This worker's instance, if the function runs on the workers.
    own: Option<Box<dyn Function>>,
    /// A reload has removed it, and it ends once it has judged what it was given.
    is_retired: bool,
}

pub struct Invoke {
    queues: Vec<FunctionQueue>,
    spare_buffers: Vec<Vec<u8>>,
    held: usize,
    inbox: Inbox<FunctionMessage>,
    /// Packets that a function has made, and that have yet to be given frames.
    made: std::vec::IntoIter<Vec<u8>>,
}

pub struct Outputs<'a> {
    pub onward: &'a mut Queue<OnPath>,
    pub ends_here: &'a mut Queue<OnPath>,
    pub outbound: &'a mut Queue<Packet>,
    pub rerun: &'a mut Queue<WithRule>,
    pub delivered: &'a mut Queue<WithRule>,
    pub made: &'a mut Queue<Received>,
}

impl Element for Invoke {
    const JOB: &'static str = "queue for a function, fairly";
    type Input = Queue<ForFunction>;
    type Outputs<'a> = Outputs<'a>;

    fn new(context: &Context) -> Self {
        Self {
            queues: Vec::new(),
            spare_buffers: Vec::new(),
            held: 0,
            inbox: context.router.function_mail.inboxes.claim(context.worker),
            made: Default::default(),
        }
    }

    fn run(&mut self, Turn { context, state, input, mut outputs }: Turn<'_, Self>) {
        for item in input.drain() {
            if let Some((subject, delivers)) = self.submit(context, item) {
                outputs.send(context, state, subject, delivers);
            }
        }
        self.dispatch(context);
    }

    fn handle(&mut self, event: &Event, turn: Turn<'_, Self>) {
        if let Event::Configuration = event {
            self.reconfigure(turn.context);
        }
    }

    #[inline]
    fn poll(&mut self, turn: Turn<'_, Self>) -> Polled {
        if self.has_mail() { self.read_mail(turn) } else { Polled::NOTHING }
    }

    fn due_in(&self, _: &Context, _: &Self::Input) -> Option<Duration> {
        self.has_mail().then_some(Duration::ZERO)
    }

    fn waiting(&self) -> Waiting {
        Waiting::Thread.when(self.held > 0)
    }

    fn is_used(config: &RouterConfig) -> bool {
        !config.functions.is_empty()
    }

    fn frames_held(config: &RouterConfig) -> usize {
        config.functions.len() * (QUEUE_LEN + WINDOW)
    }

    fn threads(config: &RouterConfig) -> Vec<String> {
        let functions = config.functions.iter().filter(|function| !function.traits.runs_on_workers);
        functions.map(|function| format!("{} ({})", function.name, function.kind.name)).collect()
    }
}

impl Invoke {
    #[inline]
    fn has_mail(&self) -> bool {
        self.made.len() > 0 || self.inbox.has_mail()
    }

    /// Takes a batch of verdicts and of made packets. No verdict overtakes the packets that were made before it.
    fn read_mail(&mut self, Turn { context, state, mut outputs, .. }: Turn<'_, Self>) -> Polled {
        let mut count = 0;
        while count < BATCH
            && self.made.len() == 0
            && let Some(message) = self.inbox.take()
        {
            count += 1;
            match message {
                FunctionMessage::Packets(packets) => self.made = packets.into_iter(),
                FunctionMessage::Verdict(id, verdict, copy) => {
                    if let Some((subject, delivers)) = self.apply_verdict(context, id, verdict, copy) {
                        outputs.send(context, state, subject, delivers);
                    }
                }
            }
        }
        for bytes in self.made.by_ref().take(BATCH) {
            count += 1;
            outputs.made.extend(context.originate(&bytes).map(|packet| Received { packet, carrier: Carrier::Local }));
        }
        self.dispatch(context);
        Polled::packets(count)
    }

    fn reconfigure(&mut self, context: &Context) {
        let functions = &context.router.functions;
        let is_same =
            |queue: &FunctionQueue, function: &RunningFunction| Arc::ptr_eq(&queue.function.config, &function.config);
        self.queues.iter_mut().for_each(|queue| queue.is_retired = !functions.iter().any(|it| is_same(queue, it)));
        for function in functions {
            if !self.queues.iter().any(|queue| is_same(queue, function)) {
                let (backlog, open) = (Scheduler::new(QUEUE_LEN), VecDeque::with_capacity(WINDOW));
                let start = || (function.config.start)(&context.router.tables.attributes).ok();
                let own = function.config.traits.runs_on_workers.then(start).flatten();
                self.queues.push(FunctionQueue { backlog, open, function: function.clone(), own, is_retired: false });
            }
        }
        self.remove_idle_queues();
    }

    fn remove_idle_queues(&mut self) {
        self.queues.retain(|queue| !queue.is_retired || !queue.open.is_empty() || queue.backlog.count() > 0);
    }

    /// If a retired function's ID has been reused, this gives the older queue.
    fn queue(&mut self, id: FunctionId) -> Option<&mut FunctionQueue> {
        self.queues.iter_mut().find(|queue| queue.function.config.id == id)
    }

    /// Gives the packet back if it has passed already, and says whether it goes to the host.
    #[inline]
    fn submit(&mut self, context: &mut Context, item: ForFunction) -> Option<(FunctionInput, bool)> {
        let ForFunction { function: id, invoker, mut subject } = item;
        context.counters().function(id).packets.add(1);
        context.counters().function(id).queued.add(1);
        self.held += 1;
        let (refused, reason) = match self.queues.iter_mut().find(|queue| queue.function.config.id == id) {
            None => (subject, DropReason::NoFunction),
            Some(FunctionQueue { own: Some(own), function, .. }) => {
                let delivers = function.config.traits.delivers;
                match subject.call(self.spare_buffers.pop().unwrap_or_default(), context) {
                    Ok(mut call) => {
                        let verdict = own.process(&mut call, &mut Outbox::new()).unwrap_or(Verdict::Failed);
                        return self.conclude(context, id, subject, verdict, call.packet).map(|it| (it, delivers));
                    }
                    Err(reason) => (subject, reason),
                }
            }
            Some(FunctionQueue { backlog, .. }) => {
                (backlog.push(&QueueKey::of_user(&invoker), subject.packet().len(), subject)?, DropReason::FunctionFull)
            }
        };
        self.discard(context, id, refused, reason);
        None
    }

    /// Fills each function's window.
    #[inline]
    fn dispatch(&mut self, context: &mut Context) {
        for at in 0..if self.held > 0 { self.queues.len() } else { 0 } {
            while self.queues[at].open.len() < WINDOW
                && let Some(subject) = self.queues[at].backlog.pop()
            {
                let (queue, worker) = (&mut self.queues[at], context.worker);
                let id = queue.function.config.id;
                let send = |call| {
                    let jobs = queue.function.jobs.as_ref();
                    jobs.and_then(|jobs| jobs.try_send(FunctionJob { worker, call }).ok())
                        .ok_or(DropReason::FunctionFailed)
                };
                match subject.call(self.spare_buffers.pop().unwrap_or_default(), context).and_then(send) {
                    Ok(()) => queue.open.push_back(subject),
                    Err(reason) => self.discard(context, id, subject, reason),
                }
            }
        }
    }

    /// Gives back the function's oldest packet, if the verdict lets it go on, and says whether it goes to the host.
    fn apply_verdict(
        &mut self,
        context: &mut Context,
        id: FunctionId,
        verdict: Verdict,
        copy: Vec<u8>,
    ) -> Option<(FunctionInput, bool)> {
        let queue = self.queue(id)?;
        let (subject, delivers) = (queue.open.pop_front()?, queue.function.config.traits.delivers);
        self.remove_idle_queues();
        self.conclude(context, id, subject, verdict, copy).map(|subject| (subject, delivers))
    }

    #[inline]
    fn conclude(
        &mut self,
        context: &mut Context,
        id: FunctionId,
        mut subject: FunctionInput,
        verdict: Verdict,
        copy: Vec<u8>,
    ) -> Option<FunctionInput> {
        let outcome = match (verdict, &subject) {
            (Verdict::Pass | Verdict::Consumed, _) => Ok(()),
            (Verdict::Changed, FunctionInput::Rbf { .. }) => replace(context, subject.packet(), &copy),
            (Verdict::Failed, _) => Err(DropReason::FunctionFailed),
            _ => Err(DropReason::FunctionDrop),
        };
        self.spare_buffers.push(copy);
        if let Err(reason) = outcome {
            self.discard(context, id, subject, reason);
            return None;
        }
        self.count_departure(context, id);
        if verdict == Verdict::Consumed {
            context.consume(subject.into_packet());
            return None;
        }
        Some(subject)
    }

    fn count_departure(&mut self, context: &Context, id: FunctionId) {
        self.held -= 1;
        context.counters().function(id).queued.subtract(1);
    }

    fn discard(&mut self, context: &mut Context, id: FunctionId, subject: FunctionInput, reason: DropReason) {
        self.count_departure(context, id);
        if let FunctionInput::Icing(_, account, _) = subject {
            context.count_vnode_drop(account, reason);
        }
        context.counters().function(id).dropped.add(1);
        context.discard(subject.into_packet(), reason);
    }
}

impl Outputs<'_> {
    /// Sends on a packet that a function has passed.
    fn send(&mut self, context: &mut Context, state: &mut WorkerState, subject: FunctionInput, delivers: bool) {
        match subject {
            FunctionInput::Rbf { item, .. } if delivers => self.delivered.push(item),
            FunctionInput::Rbf { item, .. } => self.rerun.push(item),
            FunctionInput::Outbound(packet) => self.outbound.push(packet),
            FunctionInput::Icing(item, ..) => match state.resume(context, item) {
                Some(item) if item.egress == PortId::LOCAL => self.ends_here.push(item),
                item => self.onward.extend(item),
            },
        }
    }
}

fn replace(context: &mut Context, packet: &mut Packet, bytes: &[u8]) -> Result<(), DropReason> {
    context.replace(packet, bytes)?;
    IpView(&mut packet[..]).update_len().ok_or(DropReason::TooBig)
}
