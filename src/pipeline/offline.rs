//! A worker between memory ports, with the caller for its clock.

use std::io;
use std::sync::Arc;

use super::router::{LinkState, Router, Wiring};
use super::worker::{Mode, Worker};
use crate::base::port::PortId;
use crate::base::time::UnixTime;
use crate::config::router::{DEFAULT_MTU, RouterConfig};
use crate::io::frames::{Arena, Packet, Pool};
use crate::io::memory::MemoryPort;
use crate::telemetry::status::Status;
use crate::wire::ethernet::Mac;

pub struct OfflineWorker {
    router: Arc<Router>,
    worker: Worker,
    ports: Vec<MemoryPort>,
    now: UnixTime,
}

impl OfflineWorker {
    /// A whole router with one worker, whose frames hold packets of up to `max_len` bytes.
    pub fn alone(mut config: RouterConfig, max_len: usize, frames: usize) -> io::Result<Self> {
        config.pipeline.workers = 1;
        let (_, mut wirings) = Router::start(Arc::new(config), Arena::new(max_len, frames)?)?;
        Ok(Self::new(wirings.remove(0)))
    }

    /// Every link is up.
    pub fn new(wiring: Wiring) -> Self {
        let router = Arc::clone(&wiring.router);
        let (worker, ports) =
            (Worker::new(wiring, Mode::Offline), PortId::all().map(|_| MemoryPort::default()).collect());
        let mut offline = Self { router, worker, ports, now: UnixTime::default() };
        offline.attach_ports();
        offline
    }

    fn attach_ports(&mut self) {
        for (id, _) in self.router.config.port_names() {
            self.worker.set_port(id, Some(Box::new(self.ports[id.index()].clone())));
            self.worker.set_link(id, link_state(&self.router, id));
        }
    }

    #[cfg(test)]
    pub(super) fn reconfigure(&mut self, config: RouterConfig) {
        self.router = self.router.successor(Arc::new(config)).unwrap();
        self.router.tables.reconfigure(&self.router.config);
        self.router.tables.set_routes(
            self.router
                .config
                .rbf
                .iter()
                .map(|rbf| rbf.routes(self.router.config.gateway.as_ref(), Vec::new()))
                .next()
                .unwrap_or_default(),
        );
        self.worker.reconfigure(Arc::clone(&self.router));
        self.attach_ports();
    }

    pub fn config(&self) -> &RouterConfig {
        &self.router.config
    }

    pub const fn pool(&mut self) -> &mut Pool {
        self.worker.pool()
    }

    pub fn feed(&self, port: PortId, packet: Packet) {
        self.ports[port.index()].feed(packet);
    }

    /// Runs until every packet fed is sent or dropped, waiting for the slow path where it must.
    pub fn settle(&mut self, now: UnixTime) {
        self.now = now;
        loop {
            while self.worker.step(now) > 0 {}
            if !self.worker.has_parked() {
                return;
            }
            self.worker.sleep();
        }
    }

    /// Shows each packet that a port has sent, and frees it.
    pub fn drain<E>(&mut self, port: PortId, mut look: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        while let Some(packet) = self.ports[port.index()].take_sent() {
            let outcome = look(&packet);
            self.worker.pool().release(packet);
            outcome?;
        }
        Ok(())
    }

    #[cfg(test)]
    pub(super) const fn inner(&mut self) -> &mut Worker {
        &mut self.worker
    }

    #[cfg(test)]
    pub(super) const fn router(&self) -> &Arc<Router> {
        &self.router
    }

    /// Of the whole router, if it has other workers.
    pub fn status(&self) -> Status {
        self.router.status(self.now, |id| ("memory", link_state(&self.router, id)))
    }
}

fn link_state(router: &Router, id: PortId) -> LinkState {
    let mtu = router.config.port(id).and_then(|port| port.mtu).unwrap_or(DEFAULT_MTU);
    LinkState { is_up: true, mtu, mac: Mac::local([0, 0, 0, 0, 0, id.index() as u8]) }
}
