//! A worker whose ports are in memory, and whose caller gives it the time.

use std::io;
use std::sync::Arc;

use pnet_packet::ethernet::EtherTypes;
use waybill_admin::spool::Spool;
use waybill_admin::status::Status;
use waybill_config::router::RouterConfig;
use waybill_icing::consent_policy::Schedule;
use waybill_linux::backend::DEFAULT_MTU;
use waybill_linux::frames::{Arena, Packet, Pool};
use waybill_linux::memory::MemoryPort;
use waybill_wire::ethernet::{self, Mac};
use waybill_wire::icing;
use waybill_wire::path::MAX_HOPS;
use waybill_wire::port::PortId;
use waybill_wire::time::UnixTime;

use super::router::{LinkState, Router};
use super::worker::Worker;
use crate::environment::Environment;
use crate::shared::control_state::ControlState;
use crate::shared::guest_list::GuestList;

pub struct OfflineWorker {
    pub(crate) router: Arc<Router>,
    pub(crate) worker: Worker,
    ports: Vec<MemoryPort>,
    now: UnixTime,
}

impl OfflineWorker {
    /// A router with one worker, whose frames hold packets of up to `max_len` bytes.
    pub fn alone(mut config: RouterConfig, max_len: usize, frames: usize) -> io::Result<Self> {
        config.pipeline.workers = 1;
        let router = Router::start(Arc::new(config), Arena::new(max_len, frames)?)?;
        let mut worker = Self::new(&router, 0);
        if let Some(routing) = &router.config.routing {
            // There is no store here, and the same input must give the same output at any time.
            let mut policy = routing.policy.clone().unwrap_or_default();
            policy.rules.retain(|rule| rule.schedule == Schedule::default());
            let terms = Some(Arc::new(routing.terms(router.realm.id(), policy)));
            worker.set_control_state(&router.with_control_state(ControlState { terms, ..ControlState::default() }));
        }
        Ok(worker)
    }

    /// For packets of up to `longest` bytes that go in one at a time. A function may answer one with many.
    pub fn for_captures(config: RouterConfig, longest: usize) -> io::Result<Self> {
        // Frames for the longest possible packet take 256 MiB, and only a router that reassembles needs them.
        let RouterConfig { gateway, routing, groups, functions, .. } = &config;
        let reassembles = gateway.is_some() || routing.is_some() || groups.is_some() || !functions.is_empty();
        let with_header = longest.max(DEFAULT_MTU) + icing::Form::Full.header_len(MAX_HOPS);
        let max_len = if reassembles { icing::MAX_LEN } else { with_header.min(icing::MAX_LEN) };
        Self::alone(config, max_len, 2048)
    }

    /// Every link is up.
    pub fn new(router: &Arc<Router>, number: usize) -> Self {
        let router = Arc::clone(router);
        let (worker, ports) = (
            Worker::new(Arc::clone(&router), number, Environment::REPEATABLE),
            PortId::all().map(|_| MemoryPort::default()).collect(),
        );
        let mut offline = Self { router, worker, ports, now: UnixTime::default() };
        offline.attach_ports();
        offline
    }

    pub(crate) fn attach_ports(&mut self) {
        for (id, _) in self.router.config.port_names() {
            self.worker.set_port(id, Some(Box::new(self.ports[id.index()].clone())));
            self.worker.set_link(id, link_state(&self.router, id));
        }
    }

    pub fn set_control_state(&mut self, router: &Arc<Router>) {
        self.router = Arc::clone(router);
        self.worker.set_control_state(Arc::clone(router));
    }

    /// Applies the limits and timers that need time to pass, with real randomness. It still sends no hellos.
    pub fn go_live(&mut self) {
        let environment = &mut self.worker.context.environment;
        (environment.is_real_time, environment.random) = (true, waybill_crypto::random);
    }

    pub fn set_guest_list(&mut self, now: UnixTime, guest_list: Arc<GuestList>) {
        self.worker.set_time(now);
        self.worker.set_guest_list(guest_list);
    }

    pub fn config(&self) -> &RouterConfig {
        &self.router.config
    }

    pub const fn pool(&mut self) -> &mut Pool {
        self.worker.pool()
    }

    pub fn capture(&mut self, spool: &Arc<Spool>) {
        self.worker.capture(spool);
    }

    pub fn feed(&self, port: PortId, packet: Packet) {
        self.ports[port.index()].feed(packet);
    }

    /// Takes a captured frame. One that the port could not carry goes in empty, and so is counted as malformed.
    pub fn feed_frame(&mut self, port: PortId, frame: Option<(ethernet::Header, &[u8])>) -> io::Result<()> {
        let is_ip = |header: &[u8]| matches!(ethernet::ether_type(header), Some(EtherTypes::Ipv4 | EtherTypes::Ipv6));
        let (header, body): (&[u8], &[u8]) = match &frame {
            Some((header, body)) if port != PortId::LOCAL => (header, body),
            Some((header, body)) if is_ip(header) => (&[], body),
            _ => (&[], &[]),
        };
        // Bytes past the longest packet can only be padding.
        let body = &body[..body.len().min(icing::MAX_LEN)];
        let mut packet = self.pool().copy_of(body).ok_or_else(|| io::Error::other("no frame is free"))?;
        packet.prepend(header.len()).copy_from_slice(header);
        self.feed(port, packet);
        Ok(())
    }

    /// Runs until every packet fed is sent or dropped, waiting for the slow path where it must.
    pub fn run_until_idle(&mut self, now: UnixTime) {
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

    /// The status of the whole router, with any other workers.
    pub fn status(&self) -> Status {
        self.router.status(self.now, |id| ("memory", link_state(&self.router, id)))
    }
}

fn link_state(router: &Router, id: PortId) -> LinkState {
    let mtu = router.config.port(id).and_then(|port| port.mtu).unwrap_or(DEFAULT_MTU);
    LinkState {
        is_up: true,
        mtu,
        mac: Mac::local([0, 0, 0, 0, 0, id.index() as u8]),
        ring_mtu: None,
        is_simulated: true,
    }
}
