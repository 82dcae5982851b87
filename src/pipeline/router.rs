//! What the workers of one router share, and how they are wired to each other and to the slow path.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::SyncSender;

use super::elements::steer::{self, Steer};
use super::elements::{invoke, output};
use super::parking::MAX_PARKED_PACKETS;
use super::rules::{MAX_AWAITING_NEIGHBORS, parking_limit};
use super::signatures::{self, SignatureClient};
use super::slow_path::{self, SlowPathClient};
use super::tables::Tables;
use crate::base::BATCH;
use crate::base::port::PortId;
use crate::config::function::FunctionId;
use crate::config::router::RouterConfig;
use crate::crypto::random;
use crate::functions::mail::{Inbox, Post};
use crate::functions::station::{self, Health, Job};
use crate::functions::{self, Factory};
use crate::io::frames::{Arena, TRADE};
use crate::io::wake::Waker;
use crate::telemetry::counters::{Counter, Counters};
use crate::telemetry::status::Status;
use crate::wire::ethernet::Mac;

/// A port's link, as the workers need to know it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkState {
    pub is_up: bool,
    pub mtu: usize,
    pub mac: Mac,
}

pub struct Router {
    pub config: Arc<RouterConfig>,
    pub arena: Arc<Arena>,
    pub(super) counters: Box<[Counters]>,
    pub(super) wakers: Arc<[Waker]>,
    pub(super) key_agreements: Counter,
    pub(super) signature_checks: Counter,
    /// It differs from one run to the next.
    pub(super) seed: u32,
    pub tables: Tables,
    pub post: Post,
    function_health: Vec<Arc<Health>>,
    /// For each port. Worker 0 writes one when it changes, which is seldom.
    neighbor_macs: Box<[AtomicU64]>,
}

/// The parts of a worker that must be made together with the others'. It is finished on its own thread.
pub struct Wiring {
    pub(super) router: Arc<Router>,
    pub(super) number: usize,
    pub(super) steer: Steer,
    pub(super) slow_path: SlowPathClient,
    pub(super) signatures: Option<SignatureClient>,
    pub(super) functions: Vec<SyncSender<Job>>,
    pub(super) inbox: Inbox,
}

impl Router {
    /// How many frames the workers' own queues can hold when all are full.
    pub fn frames_needed(config: &RouterConfig) -> usize {
        let workers = config.pipeline.workers;
        let handed_over = (workers - 1) * steer::ring_len(workers);
        let queued = config.port_count() * output::queue_len(config.port_count());
        let parked_for_rbf = config.ports.len() * parking_limit(config.port_count()) + MAX_AWAITING_NEIGHBORS;
        let parked = MAX_PARKED_PACKETS + if config.rbf.is_some() { parked_for_rbf } else { 0 };
        let invoking = config.functions.len() * (invoke::QUEUE_LEN + station::WINDOW);
        workers * (parked + invoking + handed_over + queued + 2 * TRADE + 2 * BATCH)
    }

    /// Starts the slow path and the functions, which run until the last worker is dropped.
    pub fn start(config: Arc<RouterConfig>, arena: Arc<Arena>) -> io::Result<(Arc<Self>, Vec<Wiring>)> {
        Self::start_with(config, arena, |_, factory| factory)
    }

    /// `choose` may put another function in the place of each that is configured.
    pub fn start_with(
        config: Arc<RouterConfig>,
        arena: Arc<Arena>,
        mut choose: impl FnMut(FunctionId, Factory) -> Factory,
    ) -> io::Result<(Arc<Self>, Vec<Wiring>)> {
        let workers = config.pipeline.workers;
        let wakers = (0..workers).map(|_| Waker::new()).collect::<io::Result<_>>()?;
        let ((post, inboxes), tables) = (Post::open(&wakers), Tables::new(&config, &wakers));
        let stations = FunctionId::all().zip(&config.functions).map(|(id, function)| {
            let factory = choose(id, functions::factory(function, &tables.attributes));
            // An external function keeps its own time, and should be the one to say what went wrong.
            station::start((id, &function.name), factory, function.timeout * 3 / 2, (post.clone(), workers))
        });
        let (functions, function_health): (Vec<_>, _) = stations.collect::<io::Result<_>>()?;
        let router = Arc::new(Self {
            counters: (0..workers).map(|_| Counters::new(config.port_count())).collect(),
            neighbor_macs: (0..config.port_count()).map(|_| AtomicU64::new(pack(Mac::BROADCAST))).collect(),
            key_agreements: Counter::default(),
            signature_checks: Counter::default(),
            seed: u32::from_ne_bytes(random()),
            wakers,
            tables,
            post,
            function_health,
            config,
            arena,
        });
        let signatures = router.config.rbf.as_ref().map(|_| signatures::start(&router)).transpose()?;
        let mut signatures = signatures.into_iter().flatten();
        let parts = Steer::mesh(workers).into_iter().zip(slow_path::start(&router)?).zip(inboxes).enumerate();
        let wirings = parts.map(|(number, ((steer, slow_path), inbox))| {
            let (router, signatures, functions) = (Arc::clone(&router), signatures.next(), functions.clone());
            Wiring { router, number, steer, slow_path, signatures, functions, inbox }
        });
        let wirings = wirings.collect();
        Ok((router, wirings))
    }

    /// Broadcast, until the neighbour has answered a hello.
    #[inline]
    pub(super) fn neighbor_mac(&self, port: PortId) -> Mac {
        let [mac @ .., _, _] = self.neighbor_macs[port.index()].load(Ordering::Relaxed).to_le_bytes();
        Mac(mac)
    }

    pub(super) fn set_neighbor_mac(&self, port: PortId, mac: Mac) {
        self.neighbor_macs[port.index()].store(pack(mac), Ordering::Relaxed);
    }

    pub fn wake(&self, worker: usize) {
        self.wakers[worker].wake();
    }

    /// `link` gives each port's back end and state.
    pub fn status(&self, link: impl Fn(PortId) -> (&'static str, LinkState)) -> Status {
        let mut status =
            Status { key_agreements: self.key_agreements.get(), ..Status::sum(&self.config, &self.counters) };
        for (id, port) in PortId::all().zip(&mut status.ports) {
            let (backend, state) = link(id);
            (port.backend, port.up, port.mtu) = (backend.into(), state.is_up, state.mtu);
            port.neighbor_mac =
                Some(self.neighbor_mac(id)).filter(|mac| *mac != Mac::BROADCAST).map(|mac| mac.to_string());
        }
        if let Some(rbf) = &mut status.rbf {
            (rbf.signature_checks, rbf.learned_rules) =
                (self.signature_checks.get(), self.tables.book().learned_count());
            (rbf.routes, rbf.attributes) = (self.tables.routes.load().count(), self.tables.attributes.load().to_json());
        }
        for (function, health) in status.functions.iter_mut().zip(&self.function_health) {
            (function.running, function.restarts) =
                (health.is_running.load(Ordering::Relaxed), health.restarts.load(Ordering::Relaxed));
        }
        status
    }
}

const fn pack(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}
