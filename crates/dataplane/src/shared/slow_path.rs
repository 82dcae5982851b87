//! The thread that does ECDH, so that a new realm never delays a cached path. Its queue is fair among ingress ports,
//! and within each among prefixes and vnodes. So a flood of new realms slows only the vnode that it names.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use lru::LruCache;
use waybill_crypto::realm::RealmSecret;
use waybill_icing::cache::PathKey;
use waybill_icing::keys::KeyAgreement;
use waybill_icing::shares::ChargedTo;
use waybill_linux::wake::Waker;
use waybill_wire::path::RealmId;

use super::per_worker::PerWorker;
use super::side_thread::{self, Client, Inbox};
use crate::counters::Counter;
use crate::scheduler::{QueueKey, Scheduler};

/// The new paths that one worker may have waiting for keys.
pub const MAX_PARKED_PATHS: usize = 2048;
/// Several paths and workers often ask for the same realm before the first has its answer.
const RECENT_AGREEMENTS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// The fair queue counts each key agreement as this many bytes.
const COST: usize = 500;

pub struct AgreementRequest {
    pub path: PathKey,
    pub owner: ChargedTo,
    pub identity: RealmSecret,
    pub realms: Vec<RealmId>,
}

pub struct AgreementResult {
    pub path: PathKey,
    pub identity: RealmId,
    pub agreements: Vec<KeyAgreement>,
}

/// It has one request open for each parked path. They are boxed, so that no queue is left with a copy of the secret.
pub type SlowPathClient = Client<Box<AgreementRequest>, AgreementResult>;

/// `count` is of the keys agreed.
pub fn start(wakers: &Arc<[Waker]>, count: &Arc<Counter>) -> io::Result<PerWorker<SlowPathClient>> {
    let (wakers, count) = (Arc::clone(wakers), Arc::clone(count));
    side_thread::start("slow-path", wakers.len(), MAX_PARKED_PATHS, move |inbox, outboxes| {
        serve(&inbox, &outboxes, &wakers, &count);
    })
}

fn serve(
    inbox: &Inbox<Box<AgreementRequest>>,
    outboxes: &[SyncSender<AgreementResult>],
    wakers: &[Waker],
    count: &Counter,
) -> Option<()> {
    let (mut agreed, mut turns) = (LruCache::sparse(RECENT_AGREEMENTS), Scheduler::new(usize::MAX));
    loop {
        let first = (turns.count() == 0).then(|| inbox.recv()).transpose().ok()?;
        for (worker, request) in first.into_iter().chain(inbox.try_iter()) {
            let keys = request.owner.levels().into_iter().collect();
            turns.push(&QueueKey { keys, ..QueueKey::default() }, COST * request.realms.len(), (worker, request));
        }
        let (worker, request) = turns.pop()?;
        let agree = |&realm| {
            let key = agreed.get_or_insert([request.identity.id(), realm], || {
                count.add(1);
                request.identity.provenance_key(realm)
            });
            (realm, key.clone())
        };
        let agreements = request.realms.iter().map(agree).collect();
        if outboxes[worker]
            .send(AgreementResult { path: request.path, identity: request.identity.id(), agreements })
            .is_ok()
        {
            wakers[worker].wake();
        }
        // A worker on this CPU would otherwise wait for the kernel's next tick, in which its ring can overflow.
        std::thread::yield_now();
    }
}
