//! The state of the gateway's paths. It is shared, since an error may reach another worker than the one that sent the
//! packet.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use waybill_icing::sealing::sender::SealFault;

use lru::LruCache;
use tokio::sync::mpsc::Sender;
use tracing::{info, warn};
use waybill_admin::paths::{Echo, ProbeAnswer};
use waybill_icing::health::PathHealth;
use waybill_icing::quality::PathQuality;
use waybill_wire::path::{HOP_LEN, Path, PathId};
use waybill_wire::report::ErrorPayload;
use waybill_wire::time::UnixTime;

use super::path_standing::{PathStanding, Standing};

/// After this a path is tried at its configured MTU again.
const LEARNED_MTU_SECONDS: u64 = 600;
/// After this a path that a hop could not read is tried again.
const SEAL_FAULT_SECONDS: u64 = 30;
const MAX_PATH_IDS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// The most probes of commands that one path has open. The oldest is given up.
const MAX_ASKED: usize = 64;

/// How often each hop of a silent path is probed, to find where it ends.
const TRACES: u8 = 3;

/// A probe that `waybill ping`, `trace` or `paths` asks for.
pub struct Probe {
    /// Its place among the gateway's paths.
    pub path: usize,
    /// The hop that is to answer.
    pub hop: usize,
    /// It is for the last hop, and is sealed and as long as the path carries.
    pub is_sealed: bool,
    /// The plaintext of a trial, which is sent in its place.
    pub trial: Option<Vec<u8>>,
    /// It is dropped unused if nothing comes back.
    pub reply: Sender<Echo>,
}

#[derive(Default)]
struct ProbeState {
    /// The open probes, by path ID and counter.
    asked: VecDeque<((PathId, u64), Instant, Sender<Echo>)>,
    health: PathHealth,
    quality: PathQuality,
    /// Why it last died.
    cause: String,
    /// The last hop to report that it would not, or could not, send a packet on.
    failed_hop: Option<usize>,
    /// The rounds of per-hop probes since the path fell silent, and the furthest hop that has answered them.
    traces: u8,
    furthest: usize,
    /// Two recent IP packets and their counters, since an error holds only a hash.
    samples: [Option<(u64, Vec<u8>)>; 2],
}

/// One path, through all its renewals and reloads.
#[derive(Default)]
pub struct PathState {
    pub names: Vec<String>,
    pub(crate) standing: PathStanding,
    is_dead: AtomicBool,
    is_silent: AtomicBool,
    /// The low 16 bits are the MTU, and the rest the second at which it is forgotten.
    learned_mtu: AtomicU64,
    /// The low 8 bits are the hop, the next 8 the fault, and the rest the second at which it is forgotten.
    seal_fault: AtomicU64,
    packets: AtomicU64,
    bytes: AtomicU64,
    probe_state: Mutex<ProbeState>,
}

impl PathState {
    pub fn new(names: Vec<String>) -> Self {
        Self { names, ..Self::default() }
    }

    fn probe_state(&self) -> MutexGuard<'_, ProbeState> {
        self.probe_state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn is_dead(&self) -> bool {
        self.is_dead.load(Ordering::Relaxed)
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent.load(Ordering::Relaxed)
    }

    pub fn set_failed_hop(&self, hop: usize) {
        self.probe_state().failed_hop = Some(hop);
    }

    pub fn failed_hop(&self) -> Option<usize> {
        self.probe_state().failed_hop
    }

    /// Says whether each hop is to be probed in this round.
    pub(crate) fn trace(&self) -> bool {
        let probe_state = &mut *self.probe_state();
        probe_state.traces = if probe_state.health.is_silent() { probe_state.traces.saturating_add(1) } else { 0 };
        probe_state.furthest *= usize::from(probe_state.traces > 1);
        (1..=TRACES).contains(&probe_state.traces)
    }

    pub(crate) fn reach(&self, hop: usize) {
        let furthest = &mut self.probe_state().furthest;
        *furthest = hop.max(*furthest);
    }

    /// The last hop that a dead path gets to, once that is known.
    pub fn dead_end(&self) -> Option<usize> {
        let probe_state = self.probe_state();
        probe_state
            .failed_hop
            .or((probe_state.traces > TRACES).then_some(probe_state.furthest))
            .filter(|_| probe_state.health.is_dead())
    }

    /// `cause` is logged if the change makes the path dead.
    pub fn update<T>(&self, cause: &str, change: impl FnOnce(&mut PathHealth) -> T) -> T {
        let ProbeState { health, cause: last_cause, .. } = &mut *self.probe_state();
        let outcome = change(health);
        self.is_silent.store(health.is_silent(), Ordering::Relaxed);
        match (self.is_dead.swap(health.is_dead(), Ordering::Relaxed), health.is_dead()) {
            (false, true) => {
                warn!("gateway: the path {:?} is dead: {cause}", self.names);
                cause.clone_into(last_cause);
            }
            (true, false) => info!("gateway: the path {:?} works again", self.names),
            _ => {}
        }
        outcome
    }

    pub(crate) fn quality<T>(&self, visit: impl FnOnce(&mut PathQuality) -> T) -> T {
        visit(&mut self.probe_state().quality)
    }

    /// Why it is dead, or why other paths are chosen before it.
    pub fn cause(&self, now: UnixTime) -> Option<String> {
        let cause = match self.standing.get(now) {
            _ if self.is_dead() => return Some(self.probe_state().cause.clone()),
            Standing::Ready => return None,
            Standing::Slower => "another path is quicker",
            Standing::Lossy | Standing::VeryLossy => "it loses packets",
            Standing::Returning => "it has only just come back",
            Standing::Drained => "a site on it is draining",
            Standing::AvoidedByPeer => "its far end avoids it",
        };
        Some(cause.into())
    }

    #[inline]
    pub fn learned_mtu(&self, now: UnixTime) -> Option<usize> {
        let packed = self.learned_mtu.load(Ordering::Relaxed);
        ((packed >> 16).wrapping_sub(now.seconds() + 1) < LEARNED_MTU_SECONDS).then_some(usize::from(packed as u16))
    }

    /// An error can only lower it.
    pub fn lower_mtu(&self, mtu: u16, now: UnixTime) {
        if self.learned_mtu(now).is_none_or(|known| usize::from(mtu) < known) {
            self.learned_mtu.store((now.seconds() + LEARNED_MTU_SECONDS) << 16 | u64::from(mtu), Ordering::Relaxed);
        }
    }

    /// The hop that sealed packets have lately not got through, and why.
    #[inline]
    pub fn seal_fault(&self, now: UnixTime) -> Option<(usize, SealFault)> {
        let packed = self.seal_fault.load(Ordering::Relaxed);
        let fault = SealFault::ALL.into_iter().find(|fault| *fault as u8 == (packed >> 8) as u8);
        let is_recent = || (packed >> 16).wrapping_sub(now.seconds() + 1) < SEAL_FAULT_SECONDS;
        fault.filter(|_| is_recent()).map(|fault| (usize::from(packed as u8), fault))
    }

    /// A new fault is logged.
    pub(crate) fn set_seal_fault(&self, fault: Option<(usize, SealFault)>, now: UnixTime) {
        let pack = |(hop, fault)| (now.seconds() + SEAL_FAULT_SECONDS) << 16 | (fault as u64) << 8 | hop as u64;
        let is_new = self.seal_fault(now) != fault;
        self.seal_fault.store(fault.map_or(0, pack), Ordering::Relaxed);
        if let Some(problem) = self.seal_problem(now).filter(|_| is_new) {
            warn!("gateway: on the path {:?}, {problem}", self.names);
        }
    }

    /// The fault in words, with its mend.
    pub fn seal_problem(&self, now: UnixTime) -> Option<String> {
        let (hop, fault) = self.seal_fault(now)?;
        Some(format!("{:?} {}", self.names.get(hop.checked_sub(1)?)?, fault.explanation()))
    }

    #[inline]
    pub fn count(&self, packets: usize, bytes: usize) {
        self.packets.fetch_add(packets as u64, Ordering::Relaxed);
        self.bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// The packets and bytes sent.
    pub fn traffic(&self) -> [u64; 2] {
        [&self.packets, &self.bytes].map(|count| count.load(Ordering::Relaxed))
    }

    pub(crate) fn await_echo(&self, id: PathId, counter: u64, reply: Sender<Echo>) {
        let asked = &mut self.probe_state().asked;
        asked.truncate(MAX_ASKED - 1);
        asked.push_front(((id, counter), Instant::now(), reply));
    }

    /// Says whether it is about a command's probe.
    pub(crate) fn handle_echo(&self, id: PathId, counter: u64, hop: usize, report: ErrorPayload) -> bool {
        let outcome = match report {
            ErrorPayload::Answer | ErrorPayload::Opened => Some(ProbeAnswer::Answer),
            ErrorPayload::FunctionDown => Some(ProbeAnswer::FunctionDown),
            ErrorPayload::NoKey { .. } => Some(ProbeAnswer::NoKey),
            ErrorPayload::NoRoute => Some(ProbeAnswer::NoRoute),
            ErrorPayload::Policy => Some(ProbeAnswer::Policy),
            ErrorPayload::TooBig { .. } => Some(ProbeAnswer::TooBig),
            ErrorPayload::Undeliverable { obstacle } => Some(ProbeAnswer::Undeliverable(obstacle as u8)),
            // Only the worker that has the path's key can read it.
            ErrorPayload::TrialDropped { .. } => return true,
            _ => None,
        };
        self.echo(|key| key == (id, counter), hop, outcome)
    }

    /// Says whether such a probe was open.
    pub(crate) fn echo(&self, is_it: impl Fn((PathId, u64)) -> bool, hop: usize, outcome: Option<ProbeAnswer>) -> bool {
        let asked = &mut self.probe_state().asked;
        let place = asked.iter().position(|(key, ..)| is_it(*key));
        let Some((_, sent, reply)) = place.and_then(|place| asked.remove(place)) else { return false };
        let _ =
            outcome.map(|outcome| reply.try_send(Echo { hop, outcome, ms: sent.elapsed().as_micros() as f64 / 1e3 }));
        true
    }

    pub fn keep_sample(&self, counter: u64, packet: &[u8]) {
        let samples = &mut self.probe_state().samples;
        samples.swap(0, 1);
        let sample = &mut samples[0];
        let mut bytes = sample.take().map(|(_, bytes)| bytes).unwrap_or_default();
        packet.clone_into(&mut bytes);
        *sample = Some((counter, bytes));
    }

    pub fn take_sample(&self, counter: u64) -> Option<Vec<u8>> {
        let samples = &mut self.probe_state().samples;
        samples.iter_mut().find_map(|sample| sample.take_if(|(kept, _)| *kept == counter)).map(|(_, bytes)| bytes)
    }
}

#[derive(Clone)]
pub struct OwnPath {
    /// Kept here, since an error in the short form does not list the hops.
    pub hops: Arc<[[u8; HOP_LEN]]>,
    pub state: Arc<PathState>,
    /// The worker that sends under this ID.
    pub worker: usize,
}

/// A verified error, for the worker that sent its packet.
pub struct PathNotice {
    pub state: Arc<PathState>,
    pub reporter: usize,
    pub counter: u64,
    pub error: ErrorPayload,
}

/// The gateway's paths, by the path IDs that they have lately used.
pub struct OwnPaths(Mutex<LruCache<PathId, OwnPath>>);

impl Default for OwnPaths {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_PATH_IDS)))
    }
}

impl OwnPaths {
    fn table(&self) -> MutexGuard<'_, LruCache<PathId, OwnPath>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn insert(&self, id: PathId, path: Path<'_>, state: &Arc<PathState>, worker: usize) {
        self.table().put(id, OwnPath { hops: path.0.into(), state: Arc::clone(state), worker });
    }

    pub fn remove(&self, id: PathId) {
        self.table().pop(&id);
    }

    pub fn find(&self, id: PathId) -> Option<OwnPath> {
        self.table().peek(&id).cloned()
    }
}
