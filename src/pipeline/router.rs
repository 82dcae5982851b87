//! What the workers of one router share, and how they are wired to each other and to the slow path.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::elements::output;
use super::elements::steer::{self, Steer};
use super::parking::MAX_PARKED_PACKETS;
use super::slow_path::{self, SlowPathClient};
use crate::base::BATCH;
use crate::base::port::PortId;
use crate::config::router::RouterConfig;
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
    pub(super) wakers: Box<[Waker]>,
    pub(super) key_agreements: Counter,
    /// For each port. Worker 0 writes one when it changes, which is seldom.
    neighbor_macs: Box<[AtomicU64]>,
}

/// The parts of a worker that must be made together with the others'. It is finished on its own thread.
pub struct Wiring {
    pub(super) router: Arc<Router>,
    pub(super) number: usize,
    pub(super) steer: Steer,
    pub(super) slow_path: SlowPathClient,
}

impl Router {
    /// How many frames the workers' own queues can hold when all are full.
    pub fn frames_needed(config: &RouterConfig) -> usize {
        let workers = config.pipeline.workers;
        let handed_over = (workers - 1) * steer::ring_len(workers);
        let queued = config.port_count() * output::queue_len(config.port_count());
        workers * (MAX_PARKED_PACKETS + handed_over + queued + 2 * TRADE + 2 * BATCH)
    }

    /// Starts the slow path, which runs until the last worker is dropped.
    pub fn start(config: Arc<RouterConfig>, arena: Arc<Arena>) -> io::Result<(Arc<Self>, Vec<Wiring>)> {
        let workers = config.pipeline.workers;
        let router = Arc::new(Self {
            counters: (0..workers).map(|_| Counters::new(config.port_count())).collect(),
            wakers: (0..workers).map(|_| Waker::new()).collect::<io::Result<_>>()?,
            key_agreements: Counter::default(),
            neighbor_macs: (0..config.port_count()).map(|_| AtomicU64::new(pack(Mac::BROADCAST))).collect(),
            config,
            arena,
        });
        let parts = Steer::mesh(workers).into_iter().zip(slow_path::start(&router)?).enumerate();
        let wirings =
            parts.map(|(number, (steer, slow_path))| Wiring { router: Arc::clone(&router), number, steer, slow_path });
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
        status
    }
}

const fn pack(Mac([a, b, c, d, e, f]): Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}
