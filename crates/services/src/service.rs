//! A thread of services, and the commands that the control socket brings it.

use std::io;
use std::thread::JoinHandle;

use tokio::runtime::{Handle, Runtime};
use tokio::sync::{mpsc, oneshot};
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;

const MAX_WAITING_COMMANDS: usize = 64;

pub type ReplySender = oneshot::Sender<Result<serde_json::Value, String>>;
pub type ReplyReceiver = oneshot::Receiver<Result<serde_json::Value, String>>;

/// Dropping this ends the commands, and waits for the thread.
pub struct ServiceThread<E> {
    name: &'static str,
    commands: Option<mpsc::Sender<(E, ReplySender)>>,
    thread: Option<JoinHandle<()>>,
}

/// Starts a thread that has a runtime of its own.
pub fn spawn_runtime(
    name: &str,
    duty: ThreadRole,
    run: impl FnOnce(&Runtime) + Send + 'static,
) -> io::Result<(JoinHandle<()>, Handle)> {
    // The thread comes first. If it failed to start with its runtime, dropping that in a task would panic.
    let (sender, receiver) = std::sync::mpsc::sync_channel(1);
    let thread = threads::spawn(name, move || {
        privileges::keep_only(duty);
        if let Ok(runtime) = receiver.recv() {
            run(&runtime);
        }
    })?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let _ = sender.send(runtime);
    Ok((thread, handle))
}

impl<E: Send + 'static> ServiceThread<E> {
    /// `run` must return when its commands end. It may spawn local tasks.
    pub fn start(
        name: &'static str,
        duty: ThreadRole,
        run: impl AsyncFnOnce(mpsc::Receiver<(E, ReplySender)>) + Send + 'static,
    ) -> io::Result<Self> {
        let (commands, asked) = mpsc::channel(MAX_WAITING_COMMANDS);
        let (thread, _) =
            spawn_runtime(name, duty, |runtime| tokio::task::LocalSet::new().block_on(runtime, run(asked)))?;
        Ok(Self { name, commands: Some(commands), thread: Some(thread) })
    }

    pub fn client(&self) -> ServiceClient<E> {
        ServiceClient { name: self.name, commands: self.commands.as_ref().map(mpsc::Sender::downgrade) }
    }

    pub fn ask(&self, command: E) -> ReplyReceiver {
        self.client().ask(command)
    }
}

/// For other threads. It does not keep the service running.
pub struct ServiceClient<E> {
    name: &'static str,
    commands: Option<mpsc::WeakSender<(E, ReplySender)>>,
}

impl<E> ServiceClient<E> {
    pub fn ask(&self, command: E) -> ReplyReceiver {
        let ((reply, outcome), commands) = (oneshot::channel(), self.commands.as_ref().and_then(|it| it.upgrade()));
        if let Some(Err(refused)) = commands.map(|commands| commands.try_send((command, reply))) {
            let _ = refused.into_inner().1.send(Err(format!("the daemon's {} thread is busy; try again", self.name)));
        }
        outcome
    }
}

impl<E> Drop for ServiceThread<E> {
    fn drop(&mut self) {
        self.commands = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}
