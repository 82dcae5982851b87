//! The thread that checks rules' signatures, in batches.
//!
//! Ports take turns, and a batch holds one port's requests. So a bad signature, which makes a batch be
//! checked again one by one, slows only the port that it came in by.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use waybill_crypto::signature::{Claim, check_all};
use waybill_linux::wake::Waker;
use waybill_rbf::cache::DigestCache;
use waybill_wire::port::PortId;
use waybill_wire::rbf::{Digest, FlowLabel};

use super::per_worker::PerWorker;
use super::side_thread::{self, Client, Inbox};
use crate::counters::Counter;

/// A full batch takes about 5 ms, and smaller ones cost more for each signature.
const MAX_BATCH: usize = 256;
/// The most packets, and so flows, that a worker can park.
pub const MAX_PARKED: usize = 4096;
/// Many flows often ask about one rule before the first has its answer.
const RECENT_RESULTS: usize = 4096;

pub struct SignatureRequest {
    pub port: PortId,
    pub label: FlowLabel,
    pub claims: Vec<(Digest, Claim)>,
}

pub struct SignatureResult {
    pub port: PortId,
    pub label: FlowLabel,
    pub results: Vec<(Digest, bool)>,
}

/// It has one request open for each parked flow.
pub type SignatureClient = Client<SignatureRequest, SignatureResult>;

/// `count` is of the signatures checked.
pub fn start(wakers: &Arc<[Waker]>, count: &Arc<Counter>) -> io::Result<PerWorker<SignatureClient>> {
    let (wakers, count) = (Arc::clone(wakers), Arc::clone(count));
    side_thread::start("signatures", wakers.len(), MAX_PARKED, move |inbox, outboxes| {
        Checker { wakers, count, outboxes, recent: DigestCache::new(RECENT_RESULTS) }.serve(&inbox);
    })
}

struct Checker {
    wakers: Arc<[Waker]>,
    count: Arc<Counter>,
    outboxes: Vec<SyncSender<SignatureResult>>,
    recent: DigestCache<bool>,
}

impl Checker {
    fn serve(&mut self, inbox: &Inbox<SignatureRequest>) {
        let mut queues: Vec<_> = PortId::all().map(|_| VecDeque::new()).collect();
        // The ports whose queues hold requests, in the order of their turns.
        let mut turns = VecDeque::new();
        loop {
            let first = match turns.is_empty().then(|| inbox.recv()) {
                Some(Err(_)) => return,
                first => first.and_then(Result::ok),
            };
            for (worker, request) in first.into_iter().chain(inbox.try_iter()) {
                let queue = &mut queues[request.port.index()];
                turns.extend(queue.is_empty().then_some(request.port));
                queue.push_back((worker, request));
            }
            let Some(port) = turns.pop_front() else { continue };
            let queue = &mut queues[port.index()];
            self.answer(queue.drain(..queue.len().min(MAX_BATCH)).collect());
            turns.extend((!queue.is_empty()).then_some(port));
        }
    }

    fn answer(&mut self, requests: Vec<(usize, SignatureRequest)>) {
        let (mut results, mut digests, mut claims) = (hashbrown::HashMap::new(), Vec::new(), Vec::new());
        for (digest, claim) in requests.iter().flat_map(|(_, request)| &request.claims) {
            let known = self.recent.get(*digest).copied();
            if results.insert(*digest, known == Some(true)).is_none() && known.is_none() {
                digests.push(*digest);
                claims.push(claim);
            }
        }
        self.count.add(claims.len());
        for (digest, holds) in digests.into_iter().zip(check_all(&claims)) {
            self.recent.insert(digest, holds);
            results.insert(digest, holds);
        }
        let mut to_wake = 0u64;
        for (worker, SignatureRequest { port, label, claims }) in requests {
            let results = claims.iter().map(|(digest, _)| (*digest, results[digest])).collect();
            to_wake |=
                u64::from(self.outboxes[worker].send(SignatureResult { port, label, results }).is_ok()) << worker;
        }
        (0..self.outboxes.len())
            .filter(|worker| to_wake >> worker & 1 == 1)
            .for_each(|worker| self.wakers[worker].wake());
    }
}
