//! The thread that does ECDH, so that a new realm never delays a cached path.
//!
//! Ingress ports take turns at it, and within each the prefixes and vnodes, so a flood of new realms slows only its own.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use lru::LruCache;

use super::elements::lookup::MAX_PARKED_PATHS;
use super::router::Shared;
use super::scheduler::{Lane, Scheduler};
use crate::crypto::realm::RealmSecret;
use crate::icing::cache::PathKey;
use crate::icing::keys::Agreement;
use crate::icing::shares::Owner;
use crate::io::priority;
use crate::io::privileges::{self, Duty};
use crate::wire::path::RealmId;

/// Several paths and workers often ask for the same realm before the first has its answer.
const RECENT_AGREEMENTS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// What the scheduler takes each realm's work for, in its bytes.
const COST: usize = 500;

pub struct Request {
    pub path: PathKey,
    pub owner: Owner,
    pub identity: RealmSecret,
    pub realms: Vec<RealmId>,
}

pub struct Answer {
    pub path: PathKey,
    pub identity: RealmId,
    pub agreements: Vec<Agreement>,
}

/// One worker's line to the slow path. It has one request open for each parked path, so neither queue overflows.
pub struct SlowPathClient {
    worker: usize,
    /// Boxed, so that no queue is left with a copy of the secret.
    requests: SyncSender<(usize, Box<Request>)>,
    answers: Receiver<Answer>,
}

impl SlowPathClient {
    /// `false` means that no answer will come.
    pub fn ask(&self, request: Request) -> bool {
        self.requests.try_send((self.worker, Box::new(request))).is_ok()
    }

    pub fn answer(&self) -> Option<Answer> {
        self.answers.try_recv().ok()
    }
}

/// Gives a client for each worker. The thread ends when all are dropped.
pub fn start(router: &Arc<Shared>) -> io::Result<Vec<SlowPathClient>> {
    let workers = router.wakers.len();
    let (requests, inbox) = sync_channel(workers * MAX_PARKED_PATHS);
    let client = |worker| {
        let (outbox, answers) = sync_channel(MAX_PARKED_PATHS);
        (SlowPathClient { worker, requests: requests.clone(), answers }, outbox)
    };
    let (clients, outboxes): (_, Vec<_>) = (0..workers).map(client).unzip();
    let router = Arc::clone(router);
    std::thread::Builder::new().name("slow-path".into()).spawn(move || serve(&router, &inbox, &outboxes))?;
    Ok(clients)
}

fn serve(router: &Shared, inbox: &Receiver<(usize, Box<Request>)>, outboxes: &[SyncSender<Answer>]) -> Option<()> {
    priority::yield_to_workers();
    privileges::keep_only(Duty::Packets);
    let (mut agreed, mut turns) = (LruCache::sparse(RECENT_AGREEMENTS), Scheduler::new(usize::MAX));
    loop {
        let first = (turns.count() == 0).then(|| inbox.recv()).transpose().ok()?;
        for (worker, request) in first.into_iter().chain(inbox.try_iter()) {
            let keys = request.owner.levels().into_iter().collect();
            turns.push(&Lane { keys, ..Lane::default() }, COST * request.realms.len(), (worker, request));
        }
        let (worker, request) = turns.pop()?;
        let agree = |&realm| {
            let key = agreed.get_or_insert([request.identity.id(), realm], || {
                router.key_agreements.add(1);
                request.identity.provenance_key(realm)
            });
            (realm, key.clone())
        };
        let agreements = request.realms.iter().map(agree).collect();
        if outboxes[worker].send(Answer { path: request.path, identity: request.identity.id(), agreements }).is_ok() {
            router.wake(worker);
        }
        // A worker on this CPU would otherwise wait for the kernel's next tick, in which its ring can overflow.
        std::thread::yield_now();
    }
}
