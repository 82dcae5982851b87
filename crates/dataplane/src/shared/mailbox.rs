//! How other threads send messages to a worker's elements.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use waybill_linux::wake::Waker;

use super::per_worker::PerWorker;

/// A sender waits when this many are unread.
const MAX_MESSAGES: usize = 1024;

/// One for each worker.
pub struct Mailboxes<T> {
    senders: Box<[(SyncSender<T>, Arc<AtomicBool>)]>,
    wakers: Arc<[Waker]>,
    pub(crate) inboxes: PerWorker<Inbox<T>>,
}

pub(crate) struct Inbox<T> {
    messages: Receiver<T>,
    /// Set when there is mail, so that a worker need not poll the channel in every step.
    flag: Arc<AtomicBool>,
    is_draining: bool,
}

impl<T> Mailboxes<T> {
    pub(crate) fn new(wakers: &Arc<[Waker]>) -> Self {
        let pair = |_| {
            let ((sender, messages), flag) = (sync_channel(MAX_MESSAGES), Arc::<AtomicBool>::default());
            ((sender, Arc::clone(&flag)), Inbox { messages, flag, is_draining: false })
        };
        let (senders, inboxes): (Vec<_>, Vec<_>) = wakers.iter().map(pair).unzip();
        Self { senders: senders.into(), wakers: Arc::clone(wakers), inboxes: inboxes.into_iter().collect() }
    }

    pub(crate) fn workers(&self) -> usize {
        self.senders.len()
    }

    /// A message to a worker that has stopped is lost.
    pub fn send(&self, worker: usize, message: T) {
        if self.senders[worker].0.send(message).is_ok() {
            self.announce(worker);
        }
    }

    /// For a worker, which must not wait. The message is lost if the mailbox is full.
    pub(crate) fn try_send(&self, worker: usize, message: T) {
        if self.senders[worker].0.try_send(message).is_ok() {
            self.announce(worker);
        }
    }

    fn announce(&self, worker: usize) {
        self.senders[worker].1.store(true, Ordering::Release);
        self.wakers[worker].wake_if_asleep();
    }
}

impl<T> Inbox<T> {
    #[inline]
    pub fn has_mail(&self) -> bool {
        self.is_draining || self.flag.load(Ordering::Relaxed)
    }

    pub fn take(&mut self) -> Option<T> {
        if !self.is_draining && !self.flag.swap(false, Ordering::Acquire) {
            return None;
        }
        let message = self.messages.try_recv().ok();
        self.is_draining = message.is_some();
        message
    }
}
