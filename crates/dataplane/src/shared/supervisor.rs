//! Runs one function on its own thread, and keeps it running.
//!
//! Every call gets exactly one verdict, whether the function answers, fails, panics or sticks.
//! A stuck thread cannot be ended, so a watchdog leaves it behind and starts another.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TryRecvError, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use hashbrown::HashSet;
use tracing::{info, warn};
use waybill_functions::{Attributes, Call, Function, FunctionConfig, FunctionId, Outbox, Purpose, Ticket, Verdict};
use waybill_linux::priority;
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;
use waybill_linux::wake::{Waker, Watched};

use super::mailbox::Mailboxes;

/// The calls that one worker may have open with one function. The rest wait in its fair queue.
pub fn window(config: &FunctionConfig) -> usize {
    // With the queue, the larger is still within the next hop's replay window, which an empty packet may overtake.
    if config.traits.is_asynchronous || config.traits.is_passive { 512 } else { 64 }
}

/// The start of the name of each thread that may panic without ending the daemon.
pub const THREAD_PREFIX: &str = "function-";
/// Both keep a batch within a socket's buffer, so that a program never waits for us while we wait for it.
const MAX_BATCH: usize = 32;
const MAX_BATCH_BYTES: usize = 48 * 1024;
/// This includes stuck threads. The last one allowed only fails calls, until a stuck one returns.
const MAX_THREADS: usize = 5;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A function that has failed twice within this time is not started again until it is over.
const RESTART_PAUSE: Duration = Duration::from_secs(1);

pub type Factory = Box<dyn Fn() -> io::Result<Box<dyn Function>> + Send + Sync>;

/// The factory runs on the function's own thread, so that is the thread whose privileges it drops.
pub fn factory(config: &Arc<FunctionConfig>, attributes: &Attributes) -> Factory {
    let (config, attributes) = (Arc::clone(config), Arc::clone(attributes));
    Box::new(move || {
        privileges::keep_only(config.traits.thread_role.unwrap_or(ThreadRole::Packets));
        (config.start)(&attributes)
    })
}

pub enum FunctionMessage {
    /// The call is lost if the function has failed with it.
    Verdict(FunctionId, Ticket, Verdict, Option<Call>),
    /// RBF packets that a function, or the daemon, has made.
    Packets(Outbox),
}

#[derive(Default)]
pub struct FunctionHealth {
    pub is_running: AtomicBool,
    pub restarts: AtomicU64,
    /// Why it last stopped running.
    pub problem: ArcSwapOption<String>,
}

/// The workers' end of a function's thread.
#[derive(Clone)]
pub struct CallSender {
    pub calls: SyncSender<Call>,
    /// An asynchronous function sleeps on its own descriptor, and not on the channel.
    pub waker: Arc<Waker>,
}

#[derive(Default)]
struct PendingCalls {
    /// Only the thread of this generation may answer.
    generation: u64,
    awaiting: HashSet<Ticket>,
    busy_since: Option<Instant>,
    is_closed: bool,
}

struct Supervisor {
    id: FunctionId,
    name: String,
    factory: Factory,
    jobs: Mutex<Receiver<Call>>,
    waker: Arc<Waker>,
    mailboxes: Arc<Mailboxes<FunctionMessage>>,
    calls: Mutex<PendingCalls>,
    threads: AtomicUsize,
    health: Arc<FunctionHealth>,
}

/// It runs until every sender is dropped.
pub fn start(
    config: &FunctionConfig,
    factory: Factory,
    mailboxes: Arc<Mailboxes<FunctionMessage>>,
) -> io::Result<(CallSender, Arc<FunctionHealth>)> {
    let ((sender, jobs), health) =
        (sync_channel(mailboxes.workers() * window(config)), Arc::<FunctionHealth>::default());
    let sender = CallSender { calls: sender, waker: Arc::new(Waker::new()?) };
    // An external function has a timeout of its own, which should end first because its error is more exact.
    let (id, name, time_limit) = (config.id, config.name.clone(), config.timeout * 3 / 2);
    let (jobs, calls, threads) = (Mutex::new(jobs), Mutex::default(), AtomicUsize::new(0));
    let supervisor = Arc::new(Supervisor {
        id,
        name,
        factory,
        jobs,
        waker: sender.waker.clone(),
        mailboxes,
        calls,
        threads,
        health: health.clone(),
    });
    supervisor.spawn(0)?;
    threads::spawn(&format!("watchdog-{}", id.index()), move || supervisor.watch(time_limit))?;
    Ok((sender, health))
}

impl Supervisor {
    fn calls(&self) -> MutexGuard<'_, PendingCalls> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn spawn(self: &Arc<Self>, generation: u64) -> io::Result<()> {
        let runner = Runner { supervisor: Arc::clone(self), generation, failures: [None; 2], last_logged: None };
        threads::spawn(&format!("{THREAD_PREFIX}{}", self.id.index()), move || {
            let supervisor = Arc::clone(&runner.supervisor);
            supervisor.threads.fetch_add(1, Ordering::Relaxed);
            priority::yield_to_workers();
            runner.run();
            supervisor.threads.fetch_sub(1, Ordering::Relaxed);
        })?;
        Ok(())
    }

    fn watch(self: &Arc<Self>, time_limit: Duration) {
        let mut lacks_thread = false;
        loop {
            std::thread::sleep(time_limit / 4);
            let mut calls = self.calls();
            if calls.is_closed {
                return;
            }
            if calls.busy_since.take_if(|since| since.elapsed() > time_limit).is_some() {
                warn!(function = %self.name, "function {:?}: it has been stuck for {time_limit:?}, and is started again", self.name);
                self.set_down("it is stuck");
                (calls.generation, lacks_thread) = (calls.generation + 1, true);
                self.fail_all(&mut calls);
            }
            lacks_thread = lacks_thread && self.spawn(calls.generation).is_err();
        }
    }

    fn fail_all(&self, calls: &mut PendingCalls) {
        calls.awaiting.drain().for_each(|ticket| self.answer(ticket, Verdict::Failed, None));
    }

    fn answer(&self, ticket: Ticket, verdict: Verdict, call: Option<Call>) {
        self.mailboxes.send(ticket.worker, FunctionMessage::Verdict(self.id, ticket, verdict, call));
    }

    fn set_down(&self, problem: &str) {
        self.health.problem.store(Some(Arc::new(problem.into())));
        self.health.is_running.store(false, Ordering::Relaxed);
    }
}

/// The watchdog has given this thread up, or the router has stopped.
struct Abandoned;

struct Runner {
    supervisor: Arc<Supervisor>,
    generation: u64,
    /// The times of the last two failures, the later first.
    failures: [Option<Instant>; 2],
    /// The last failure that was logged, and when, so that a function which keeps failing does not fill the log.
    last_logged: Option<(String, Instant)>,
}

impl Runner {
    fn run(mut self) {
        let (mut function, mut jobs) = (None, Vec::with_capacity(MAX_BATCH));
        while self.turn(&mut function, &mut jobs).is_ok() {}
    }

    fn turn(&mut self, function: &mut Option<Box<dyn Function>>, jobs: &mut Vec<Call>) -> Result<(), Abandoned> {
        let may_start = self.failures[1].is_none_or(|earlier| earlier.elapsed() >= RESTART_PAUSE);
        if function.is_none() && may_start && self.supervisor.threads.load(Ordering::Relaxed) < MAX_THREADS {
            *function = self.start()?;
        }
        if function.as_mut().is_some_and(|function| function.as_asynchronous().is_some()) {
            return self.asynchronous_turn(function, jobs);
        }
        let mut outbox = Outbox::new();
        let wants_turn = self.guarded(function, |function| function.poll(&mut outbox))?;
        self.send(0, &mut outbox);
        self.collect(jobs, wants_turn.unwrap_or(true))?;
        self.guarded(function, |function| function.announce(&mut jobs.iter()))?;
        for mut call in jobs.drain(..) {
            let verdict = self.guarded(function, |function| match call.purpose {
                Purpose::HealthCheck => function.check_health(&mut call),
                _ => function.process(&mut call, &mut outbox),
            })?;
            self.calls()?.awaiting.remove(&call.ticket);
            self.send(call.ticket.worker, &mut outbox);
            self.supervisor.answer(call.ticket, verdict.unwrap_or(Verdict::Failed), Some(call));
        }
        Ok(())
    }

    fn asynchronous_turn(
        &mut self,
        slot: &mut Option<Box<dyn Function>>,
        jobs: &mut Vec<Call>,
    ) -> Result<(), Abandoned> {
        let supervisor = Arc::clone(&self.supervisor);
        if let Some((descriptor, wait)) = slot.as_mut().and_then(|it| Some(it.as_asynchronous()?.wakes_on())) {
            let mut outcome = self.take_waiting(jobs);
            if jobs.is_empty() && outcome.is_ok() {
                supervisor.waker.sleep(&mut Watched::new([(descriptor, ())]), || {
                    outcome = self.take_waiting(jobs);
                    Some(if jobs.is_empty() { wait } else { Duration::ZERO })
                });
            }
            outcome.and_then(|()| self.take_waiting(jobs))?;
        }
        self.calls()?.awaiting.extend(jobs.iter().map(|call| call.ticket));
        let mut judged = Vec::new();
        let problem = self.guarded(slot, |function| {
            let function = function.as_asynchronous().ok_or(io::ErrorKind::Unsupported)?;
            function.exchange(jobs, &mut judged).map(|()| function.problem().map(str::to_owned))
        })?;
        jobs.clear();
        let mut calls = self.calls()?;
        judged.iter().for_each(|(call, _)| _ = calls.awaiting.remove(&call.ticket));
        if slot.is_none() {
            supervisor.fail_all(&mut calls);
        }
        drop(calls);
        judged.into_iter().for_each(|(call, verdict)| supervisor.answer(call.ticket, verdict, Some(call)));
        match (problem, supervisor.health.is_running.load(Ordering::Relaxed)) {
            (Some(Some(problem)), true) => self.note_down(problem, ""),
            (Some(None), false) => supervisor.health.is_running.store(true, Ordering::Relaxed),
            _ => {}
        }
        Ok(())
    }

    fn take_waiting(&self, jobs: &mut Vec<Call>) -> Result<(), Abandoned> {
        let receiver = self.supervisor.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            match receiver.try_recv() {
                Ok(call) => jobs.push(call),
                Err(TryRecvError::Empty) => return Ok(()),
                Err(TryRecvError::Disconnected) => return self.close(),
            }
        }
    }

    fn close(&self) -> Result<(), Abandoned> {
        self.calls()?.is_closed = true;
        Err(Abandoned)
    }

    fn start(&mut self) -> Result<Option<Box<dyn Function>>, Abandoned> {
        let supervisor = Arc::clone(&self.supervisor);
        let function = self.attempt(&supervisor.factory)?;
        if function.is_some() {
            let is_restart = self.generation > 0 || self.failures[0].is_some();
            supervisor.health.restarts.fetch_add(is_restart.into(), Ordering::Relaxed);
            supervisor.health.is_running.store(true, Ordering::Relaxed);
            if self.last_logged.as_ref().is_none_or(|(_, time)| Some(*time) >= self.failures[0]) {
                info!(function = %supervisor.name, "function {:?}: running", supervisor.name);
            }
        }
        Ok(function)
    }

    fn collect(&self, jobs: &mut Vec<Call>, is_brief: bool) -> Result<(), Abandoned> {
        let receiver = self.supervisor.jobs.lock().unwrap_or_else(PoisonError::into_inner);
        match receiver.recv_timeout(if is_brief { POLL_INTERVAL } else { Duration::MAX }) {
            Ok(job) => jobs.push(job),
            Err(RecvTimeoutError::Timeout) => return Ok(()),
            Err(RecvTimeoutError::Disconnected) => return self.close(),
        }
        let mut bytes = jobs[0].packet.len();
        while jobs.len() < MAX_BATCH
            && bytes < MAX_BATCH_BYTES
            && let Ok(job) = receiver.try_recv()
        {
            bytes += job.packet.len();
            jobs.push(job);
        }
        self.calls()?.awaiting.extend(jobs.iter().map(|call| call.ticket));
        Ok(())
    }

    fn send(&self, worker: usize, outbox: &mut Outbox) {
        if !outbox.is_empty() {
            self.supervisor.mailboxes.send(worker, FunctionMessage::Packets(std::mem::take(outbox)));
        }
    }

    fn calls(&self) -> Result<MutexGuard<'_, PendingCalls>, Abandoned> {
        Some(self.supervisor.calls()).filter(|calls| calls.generation == self.generation).ok_or(Abandoned)
    }

    /// Runs some of the function's code, if there is a function, and gives it up if that fails.
    fn guarded<T>(
        &mut self,
        slot: &mut Option<Box<dyn Function>>,
        work: impl FnOnce(&mut dyn Function) -> io::Result<T>,
    ) -> Result<Option<T>, Abandoned> {
        let Some(mut function) = slot.take() else { return Ok(None) };
        let outcome = self.attempt(move || work(&mut *function).map(|outcome| (function, outcome)))?;
        let (function, outcome) = outcome.unzip();
        *slot = function;
        Ok(outcome)
    }

    fn attempt<T>(&mut self, work: impl FnOnce() -> io::Result<T>) -> Result<Option<T>, Abandoned> {
        self.calls()?.busy_since = Some(Instant::now());
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(io::Error::other("it crashed")));
        self.calls()?.busy_since = None;
        Ok(outcome.map_err(|error| self.note_failure(error.to_string())).ok())
    }

    fn note_failure(&mut self, reason: String) {
        self.failures = [Some(Instant::now()), self.failures[0]];
        self.note_down(reason, "; its packets are dropped until it has started again");
    }

    fn note_down(&mut self, reason: String, effect: &str) {
        const REPEAT_AFTER: Duration = Duration::from_secs(60);
        self.supervisor.set_down(&reason);
        if self.last_logged.as_ref().is_none_or(|(last, time)| *last != reason || time.elapsed() > REPEAT_AFTER) {
            warn!(function = %self.supervisor.name, "function {:?}: {reason}{effect}", self.supervisor.name);
            self.last_logged = Some((reason, Instant::now()));
        }
    }
}
