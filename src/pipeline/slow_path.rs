//! The thread that does ECDH, so that a new realm never delays a cached path.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use lru::LruCache;

use super::parking::MAX_PARKED_PATHS;
use super::router::Router;
use crate::icing::cache::PathKey;
use crate::icing::keys::Agreement;
use crate::wire::path::RealmId;

struct Request {
    worker: usize,
    path: PathKey,
    realms: Vec<RealmId>,
}

pub struct Answer {
    pub path: PathKey,
    pub agreements: Vec<Agreement>,
}

/// One worker's line to the slow path. It has one request open for each parked path, so neither queue overflows.
pub struct SlowPathClient {
    worker: usize,
    requests: SyncSender<Request>,
    answers: Receiver<Answer>,
}

impl SlowPathClient {
    /// `false` means that no answer will come.
    pub fn ask(&self, path: PathKey, realms: Vec<RealmId>) -> bool {
        self.requests.try_send(Request { worker: self.worker, path, realms }).is_ok()
    }

    pub fn answer(&self) -> Option<Answer> {
        self.answers.try_recv().ok()
    }
}

/// Gives a client for each worker. The thread ends when all are dropped.
pub fn start(router: &Arc<Router>) -> io::Result<Vec<SlowPathClient>> {
    let workers = router.config.pipeline.workers;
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

fn serve(router: &Router, inbox: &Receiver<Request>, outboxes: &[SyncSender<Answer>]) {
    // Several paths and workers often ask for the same realm before the first has its answer.
    let mut agreed = LruCache::sparse(router.config.pipeline.realm_cache);
    for Request { worker, path, realms } in inbox {
        let agree = |realm| {
            let key = agreed.get_or_insert(realm, || {
                router.key_agreements.add(1);
                router.config.secret.provenance_key(realm)
            });
            (realm, key.clone())
        };
        let answer = Answer { path, agreements: realms.into_iter().map(agree).collect() };
        if outboxes[worker].send(answer).is_ok() {
            router.wake(worker);
        }
    }
}
