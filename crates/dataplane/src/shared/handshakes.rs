//! The thread that does the handshakes' public-key work, for readers and for the gateway.
//!
//! It is apart from the slow path, so that handshakes never delay a new path. Its queue is fair among ingress ports,
//! prefixes and vnodes, and the gateway has a share of its own.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, SyncSender};

use waybill_crypto::realm::RealmSecret;
use waybill_icing::sealing::reader::{Handshakes, NewKey, Origin};
use waybill_icing::sealing::sender::{KeyJob, MadeKey};
use waybill_icing::sealing::{OFFER_LIFETIME, Random};
use waybill_linux::wake::Waker;
use waybill_wire::handshake::{Body, Handshake};
use waybill_wire::report::ErrorPayload;
use waybill_wire::time::UnixTime;

use super::mailbox::Mailboxes;
use super::own_paths::PathState;
use super::per_worker::PerWorker;
use super::side_thread::{self, Client, Inbox};
use crate::scheduler::{QueueKey, Scheduler};

/// The jobs that one worker may have open as a reader, and as many again as a gateway.
pub const MAX_OPEN: usize = 256;
/// The fair queue counts each reader's work as this many bytes.
const COST: usize = 1500;
/// More than a handshake uses, in a debug build too.
const STACK_TO_WIPE: usize = 128 << 10;
const JOBS_BETWEEN_YIELDS: u64 = 4;

pub enum Work {
    /// A verified request or delivery, and the worker's number for it.
    Reader {
        ticket: u64,
        origin: Origin,
        message: Vec<u8>,
    },
    Sender {
        state: Arc<PathState>,
        identity: RealmSecret,
        job: KeyJob,
    },
}

pub struct HandshakeJob {
    pub work: Work,
    pub now: UnixTime,
    pub random: Random,
}

/// For the worker's `open`.
pub enum ForReader {
    /// Every worker gets it, and before the answer that confirms it.
    Key(NewKey),
    Answer {
        ticket: u64,
        answer: Option<ErrorPayload>,
    },
}

/// Jobs are boxed, so that no queue is left with a copy of the realm's secret.
pub type HandshakeClient = Client<Box<HandshakeJob>, (Arc<PathState>, Option<MadeKey>)>;

pub fn start(wakers: &Arc<[Waker]>, readers: &Arc<Mailboxes<ForReader>>) -> io::Result<PerWorker<HandshakeClient>> {
    let (wakers, readers) = (Arc::clone(wakers), Arc::clone(readers));
    side_thread::start("handshakes", wakers.len(), 2 * MAX_OPEN, move |inbox, senders| {
        Server { handshakes: Handshakes::default(), senders, readers, wakers }.serve(&inbox);
    })
}

struct Server {
    handshakes: Handshakes,
    senders: Vec<SyncSender<(Arc<PathState>, Option<MadeKey>)>>,
    readers: Arc<Mailboxes<ForReader>>,
    wakers: Arc<[Waker]>,
}

impl Server {
    fn serve(&mut self, inbox: &Inbox<Box<HandshakeJob>>) -> Option<()> {
        let mut turns = Scheduler::new(usize::MAX);
        let (mut last, mut done) = (UnixTime::default(), 0_u64);
        loop {
            let first = if turns.count() > 0 { None } else { Some(self.wait(inbox, last)?) };
            for (worker, job) in first.into_iter().chain(inbox.try_iter()) {
                let (keys, readers) = match &job.work {
                    Work::Reader { origin, .. } => (origin.owner.levels().into_iter().collect(), 1),
                    Work::Sender { job, .. } => ([u64::MAX].into_iter().collect(), job.readers()),
                };
                turns.push(&QueueKey { keys, ..QueueKey::default() }, COST * readers, (worker, job));
            }
            let (worker, job) = turns.pop()?;
            last = job.now;
            self.run(worker, &job);
            zeroize::zeroize_stack::<STACK_TO_WIPE>();
            // A worker on this CPU would otherwise wait for the kernel's next tick, in which its ring can overflow. On a
            // busy machine a yield takes long, and one after each job would leave the senders' repeats ahead for good.
            done += 1;
            if done % JOBS_BETWEEN_YIELDS == 0 {
                std::thread::yield_now();
            }
        }
    }

    /// Wipes the open offers if no job comes in their lifetime. `last` is the time of the last job.
    fn wait(&mut self, inbox: &Inbox<Box<HandshakeJob>>, last: UnixTime) -> Option<(usize, Box<HandshakeJob>)> {
        if self.handshakes.has_offers() {
            match inbox.recv_timeout(OFFER_LIFETIME) {
                Err(RecvTimeoutError::Timeout) => self.handshakes.expire(last + OFFER_LIFETIME),
                job => return job.ok(),
            }
        }
        inbox.recv().ok()
    }

    #[inline(never)]
    fn run(&mut self, worker: usize, &HandshakeJob { ref work, now, random }: &HandshakeJob) {
        match work {
            Work::Sender { state, identity, job } => {
                if self.senders[worker].send((Arc::clone(state), job.run(identity, random))).is_ok() {
                    self.wakers[worker].wake();
                }
            }
            &Work::Reader { ticket, ref origin, ref message } => {
                let answer = match Handshake::parse(message).map(|it| it.body) {
                    Ok(Body::Request { attempt }) => self.handshakes.handle_request(origin, attempt, random, now),
                    Ok(Body::Delivery { key, attempt, noise }) => {
                        let new = self.handshakes.handle_delivery(origin, attempt, key, noise, now);
                        for (worker, new) in (0..self.wakers.len()).zip(new.iter().cycle()) {
                            self.readers.send(worker, ForReader::Key(new.clone()));
                        }
                        Some(if new.is_some() { ErrorPayload::HasKey { key } } else { ErrorPayload::NoKey { key } })
                    }
                    Ok(Body::Check { .. }) | Err(_) => None,
                };
                self.readers.send(worker, ForReader::Answer { ticket, answer });
            }
        }
    }
}
