//! One worker's side of one function: the datagrams that wait for it, and those that it has.

use std::time::Duration;

use hashbrown::HashMap;
use waybill_functions::{Call, Direction, Function, FunctionId, Purpose, Ticket, Traits};
use waybill_wire::time::UnixTime;

use super::subject::Subject;
use crate::context::Context;
use crate::router::RunningFunction;
use crate::scheduler::{QueueKey, Scheduler};
use crate::shared::supervisor;

/// For each function, on each worker.
pub const QUEUE_LEN: usize = 256;
/// A function that has had calls for this long without a verdict fails the probes, however long its timeout is.
const STALL: Duration = Duration::from_millis(400);

pub struct FunctionQueue {
    pub function: RunningFunction,
    /// This worker's instance, if the function runs on the workers.
    pub own: Option<Box<dyn Function>>,
    /// A reload has removed it, and it ends once it has judged what it was given.
    pub is_retired: bool,
    backlog: Scheduler<Box<Subject>>,
    /// Those whose calls the function has, by their tickets' numbers.
    open: HashMap<u32, Box<Subject>>,
    last_progress: UnixTime,
}

impl FunctionQueue {
    pub fn new(function: &RunningFunction, context: &Context) -> Self {
        let start = || (function.config.start)(&context.router.tables.attributes).ok();
        Self {
            function: function.clone(),
            own: function.config.traits.runs_on_workers.then(start).flatten(),
            is_retired: false,
            backlog: Scheduler::new(QUEUE_LEN),
            open: HashMap::new(),
            last_progress: context.now,
        }
    }

    #[inline]
    pub fn id(&self) -> FunctionId {
        self.function.config.id
    }

    #[inline]
    pub fn traits(&self) -> &Traits {
        &self.function.config.traits
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty() && self.backlog.count() == 0
    }

    /// An asynchronous function keeps the packets that it drops for a while, and times its own health checks.
    pub fn is_stalled(&self, now: UnixTime) -> bool {
        !self.open.is_empty() && !self.traits().is_asynchronous && now.distance(self.last_progress) >= STALL
    }

    #[inline]
    pub fn is_shown(&self, call: &Call) -> bool {
        let traits = self.traits();
        match (call.purpose, call.direction) {
            (Purpose::Primer, _) => traits.sees_primers,
            (Purpose::Trial, _) if traits.is_passive => false,
            (Purpose::HealthCheck, _) if traits.runs_on_workers || traits.is_passive => false,
            (_, Direction::Outbound) => traits.sees_outbound,
            (_, Direction::Inbound) => !traits.skips_inbound,
            (_, Direction::Transit) => true,
        }
    }

    /// Gives the datagram that has to make room, if the queue is full.
    pub fn push(&mut self, subject: Box<Subject>) -> Option<Box<Subject>> {
        // Probes have a share of their own, so that an overload does not look like a failure.
        let invoker = if subject.call.purpose == Purpose::HealthCheck { [0xff; _] } else { subject.invoker };
        self.backlog.push(&QueueKey::of_user(&invoker), subject.call.packet.len(), subject)
    }

    /// Fills the function's window. It stops at a datagram that the function's thread does not take, and gives that.
    pub fn dispatch(&mut self, context: &Context, last_ticket: &mut u32) -> Option<Box<Subject>> {
        let (thread, before) = (self.function.thread.as_ref()?, self.open.len());
        while self.open.len() < supervisor::window(&self.function.config)
            && let Some(mut subject) = self.backlog.pop()
        {
            *last_ticket = last_ticket.wrapping_add(1);
            let blank = Call { purpose: subject.call.purpose, ..Call::default() };
            let ticket = Ticket { worker: context.worker, number: *last_ticket };
            let call = Call { ticket, now: context.now, ..std::mem::replace(&mut subject.call, blank) };
            if thread.calls.try_send(call).is_err() {
                return Some(subject);
            }
            self.last_progress = if self.open.is_empty() { context.now } else { self.last_progress };
            self.open.insert(ticket.number, subject);
        }
        if self.open.len() > before {
            thread.waker.wake_if_asleep();
        }
        None
    }

    /// Gives a passive function a copy, and says whether it had room.
    pub fn send_copy(&self, context: &Context, call: &Call, mut buffer: Vec<u8>) -> bool {
        call.payload().clone_into(&mut buffer);
        let copy = Call { packet: buffer, ticket: Ticket { worker: context.worker, number: 0 }, ..Call::default() };
        self.function.thread.as_ref().is_some_and(|thread| thread.calls.try_send(copy).is_ok())
    }

    /// The datagram that a verdict is about.
    pub fn close(&mut self, ticket: Ticket, now: UnixTime) -> Option<Box<Subject>> {
        self.open.remove(&ticket.number).inspect(|_| self.last_progress = now)
    }
}
