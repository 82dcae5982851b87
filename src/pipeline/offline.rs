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
        let mut worker = Worker::new(wiring, Mode::Offline);
        let attach = |id| {
            let port = MemoryPort::default();
            worker.set_port(id, Some(Box::new(port.clone())));
            worker.set_link(id, link_state(&router, id));
            port
        };
        let ports = PortId::all().take(router.config.port_count()).map(attach).collect();
        Self { router, worker, ports }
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
    pub(super) fn router(&self) -> &Router {
        &self.router
    }

    /// Of the whole router, if it has other workers.
    pub fn status(&self) -> Status {
        self.router.status(|id| ("memory", link_state(&self.router, id)))
    }
}

fn link_state(router: &Router, id: PortId) -> LinkState {
    let mtu = router.config.ports.iter().find(|port| port.id == id).and_then(|port| port.mtu).unwrap_or(DEFAULT_MTU);
    LinkState { is_up: true, mtu, mac: Mac::local([0, 0, 0, 0, 0, id.index() as u8]) }
}
