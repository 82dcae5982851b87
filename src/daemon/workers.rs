//! The worker threads, and the commands that reach them between batches.

use super::replay_journal::Journals;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tokio::sync::mpsc;
use waybill_admin::spool::Spool;
use waybill_dataplane::environment::Environment;
use waybill_dataplane::router::{LinkState, Router};
use waybill_dataplane::shared::guest_list::GuestList;
use waybill_dataplane::shared::own_paths::Probe;
use waybill_dataplane::worker::Worker;
use waybill_groups::policer::{FlowReport, PeerReport};
use waybill_linux::guests::GuestId;
use waybill_linux::priority::pin_to;
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::{Port, PortEnds, clock, threads};
use waybill_wire::port::{MAX_PORTS, PortId};

use super::idle::{IdlePolicy, NAP, Pause};

const MAX_WAITING_COMMANDS: usize = 256;

type GuestDetailsReply = Box<dyn FnOnce((Vec<FlowReport>, Vec<PeerReport>)) + Send>;

enum Command {
    SetPort(PortId, Option<Box<dyn Port + Send>>),
    SetLink(PortId, LinkState),
    /// Dropping the sender says that it is done.
    Reconfigure(Arc<Router>, SyncSender<()>),
    SetControlState(Arc<Router>),
    Capture(Arc<Spool>, SyncSender<()>),
    Probe(Probe),
    SetGuestList(Arc<GuestList>, SyncSender<()>),
    /// How many of its flows to list, and who wants them.
    AskAboutGuest(GuestId, usize, GuestDetailsReply),
    /// Dropping it shows that the worker still turns.
    Roll(Arc<()>),
}

/// Dropping this stops the workers, and waits for them.
pub struct Workers {
    router: Arc<Router>,
    commands: Vec<SyncSender<Command>>,
    threads: Vec<JoinHandle<()>>,
    roll: Arc<()>,
}

impl Workers {
    /// Also gives the channel on which workers name a port whose device is gone.
    pub fn start(router: &Arc<Router>, journals: Journals) -> Result<(Self, mpsc::Receiver<PortId>)> {
        let (report_lost, lost_ports) = mpsc::channel(MAX_PORTS + 1);
        let mut workers =
            Self { router: Arc::clone(router), commands: Vec::new(), threads: Vec::new(), roll: Arc::default() };
        let (pipeline, environment) = (&router.config.pipeline, Environment::system());
        let (floor, mut journals) = (journals.floor, journals.workers.into_iter());
        for number in 0..pipeline.workers {
            let (router, journal) = (Arc::clone(router), journals.next());
            let (commands, inbox) = sync_channel(MAX_WAITING_COMMANDS);
            let (report_pinned, pinned) = sync_channel(1);
            let (cpu, busy_poll, report_lost) =
                (pipeline.cpus.get(number).copied(), pipeline.busy_poll, report_lost.clone());
            let thread = threads::spawn(&format!("worker-{number}"), move || {
                privileges::keep_only(ThreadRole::Packets);
                let _ = report_pinned.send(cpu.map_or(Ok(()), pin_to));
                let mut worker = Worker::new(router, number, environment);
                worker.keep_journal(journal, floor);
                work(number, worker, &inbox, busy_poll, &report_lost);
            })?;
            workers.commands.push(commands);
            workers.threads.push(thread);
            pinned.recv()?.map_err(|error| {
                anyhow!("worker {number} cannot have its CPU: {error}; change `cpus` in [pipeline]")
            })?;
        }
        Ok((workers, lost_ports))
    }

    /// Gives each worker its end of a port. With no ends, it takes the port away.
    pub fn set_port(&self, port: PortId, ends: PortEnds) {
        let mut ends = ends.into_iter();
        self.send_to_each(|| Command::SetPort(port, ends.next()));
    }

    pub fn set_link(&self, port: PortId, state: LinkState) {
        self.send_to_each(|| Command::SetLink(port, state));
    }

    /// Returns once every worker has taken it up.
    pub fn reconfigure(&mut self, router: &Arc<Router>) {
        self.router = Arc::clone(router);
        self.await_each(|done| Command::Reconfigure(Arc::clone(router), done));
    }

    /// The router differs from the last only in the control plane's state.
    pub fn set_control_state(&mut self, router: &Arc<Router>) {
        self.router = Arc::clone(router);
        self.send_to_each(|| Command::SetControlState(Arc::clone(router)));
    }

    /// Returns once every worker records.
    pub fn capture(&self, spool: &Arc<Spool>) {
        self.await_each(|done| Command::Capture(Arc::clone(spool), done));
    }

    /// Returns once every worker has taken it up.
    pub fn set_guest_list(&self, guest_list: &Arc<GuestList>) {
        self.await_each(|done| Command::SetGuestList(Arc::clone(guest_list), done));
    }

    pub fn ask_about_guest(&self, guest: GuestId, most: usize, asker: GuestDetailsReply) {
        self.send(guest.owner(self.commands.len()), Command::AskAboutGuest(guest, most, asker));
    }

    pub fn probe(&self, probe: Probe) {
        self.send(probe.path % self.commands.len(), Command::Probe(probe));
    }

    /// Says whether every worker has answered the last call, and if so calls again.
    pub fn check_liveness(&self) -> bool {
        let is_answered = Arc::strong_count(&self.roll) == 1;
        if is_answered {
            self.send_to_each(|| Command::Roll(Arc::clone(&self.roll)));
        }
        is_answered
    }

    fn await_each(&self, command: impl Fn(SyncSender<()>) -> Command) {
        let (sender, done) = sync_channel(0);
        self.send_to_each(|| command(sender.clone()));
        drop(sender);
        let _ = done.recv();
    }

    fn send_to_each(&self, mut command: impl FnMut() -> Command) {
        (0..self.commands.len()).for_each(|number| self.send(number, command()));
    }

    fn send(&self, number: usize, command: Command) {
        self.commands[number].send(command).expect("a worker ends only when this sender is dropped");
        self.router.wake(number);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.commands.clear();
        (0..self.threads.len()).for_each(|number| self.router.wake(number));
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Without a CPU of its own, a worker may use all that the process may.
fn move_to(cpu: Option<usize>) -> nix::Result<()> {
    cpu.map_or_else(|| sched_setaffinity(Pid::from_raw(0), &sched_getaffinity(Pid::this())?), pin_to)
}

fn work(
    number: usize,
    mut worker: Worker,
    inbox: &Receiver<Command>,
    busy_poll: Duration,
    report_lost: &mpsc::Sender<PortId>,
) {
    let mut pace = IdlePolicy::new(busy_poll);
    loop {
        let (command, now) = (inbox.try_recv(), clock::now());
        worker.set_time(now);
        match command {
            Ok(Command::SetPort(id, port)) => worker.set_port(id, port.map(|port| port as _)),
            Ok(Command::SetLink(id, state)) => worker.set_link(id, state),
            Ok(Command::Reconfigure(router, _done)) => {
                pace = IdlePolicy::new(router.config.pipeline.busy_poll);
                if let Err(error) = move_to(router.config.pipeline.cpus.get(number).copied()) {
                    tracing::warn!("worker {number} cannot have its CPU: {error}; change `cpus` in [pipeline]");
                }
                worker.reconfigure(router);
            }
            Ok(Command::SetControlState(router)) => worker.set_control_state(router),
            Ok(Command::Capture(spool, _done)) => worker.capture(&spool),
            Ok(Command::Probe(probe)) => worker.probe(probe),
            Ok(Command::SetGuestList(guest_list, _done)) => worker.set_guest_list(guest_list),
            Ok(Command::AskAboutGuest(guest, most, asker)) => asker(worker.guest_details(guest, most)),
            Ok(Command::Roll(roll)) => drop(roll),
            Err(TryRecvError::Disconnected) => return,
            Err(TryRecvError::Empty) => {
                let packets = worker.step(now);
                // There is room for every port, and a port is reported once.
                let _ = worker.close_lost_port().map(|lost| report_lost.try_send(lost));
                match pace.after_step(now, packets) {
                    Pause::None => {}
                    Pause::Nap => std::thread::sleep(NAP),
                    Pause::Sleep if worker.is_holding_back() => std::thread::sleep(NAP),
                    Pause::Sleep => worker.sleep(),
                }
            }
        }
    }
}
