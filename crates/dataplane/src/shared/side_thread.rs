//! A thread that does public-key work for the workers, and each one's channels to and from it.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use waybill_linux::priority;
use waybill_linux::privileges::{self, ThreadRole};
use waybill_linux::threads;

use super::per_worker::PerWorker;

/// Half the default. Public-key work does not recurse, and takes a few kilobytes.
const STACK_LEN: usize = 1 << 20;

/// Questions, each with its worker's number.
pub type Inbox<Q> = Receiver<(usize, Q)>;

pub struct Client<Q, A> {
    worker: usize,
    questions: SyncSender<(usize, Q)>,
    answers: Receiver<A>,
}

impl<Q, A> Client<Q, A> {
    /// `false` means that no answer will come.
    pub fn ask(&self, question: Q) -> bool {
        self.questions.try_send((self.worker, question)).is_ok()
    }

    pub fn answer(&self) -> Option<A> {
        self.answers.try_recv().ok()
    }
}

/// Gives a client for each worker, which has at most `most_open` questions open, so that no queue overflows.
/// The inbox ends when all are dropped.
pub fn start<Q: Send + 'static, A: Send + 'static>(
    name: &str,
    workers: usize,
    most_open: usize,
    serve: impl FnOnce(Inbox<Q>, Vec<SyncSender<A>>) + Send + 'static,
) -> io::Result<PerWorker<Client<Q, A>>> {
    let (questions, inbox) = sync_channel(workers * most_open);
    let client = |worker| {
        let (outbox, answers) = sync_channel(most_open);
        (Client { worker, questions: questions.clone(), answers }, outbox)
    };
    let (clients, outboxes): (Vec<_>, _) = (0..workers).map(client).unzip();
    threads::builder(name, STACK_LEN)?.spawn(move || {
        priority::yield_to_workers();
        privileges::keep_only(ThreadRole::Packets);
        serve(inbox, outboxes);
    })?;
    Ok(clients.into_iter().collect())
}
