//! What every element may use: the time, the links, the frame pool and the counters.

use std::sync::Arc;

use super::router::{LinkState, Router};
use crate::base::drop::DropReason;
use crate::base::port::{PortId, PortSet};
use crate::base::time::UnixTime;
use crate::io::frames::{Packet, Pool};
use crate::telemetry::counters::Counters;
use crate::telemetry::element::Element;

pub struct Context {
    pub router: Arc<Router>,
    pub worker: usize,
    /// Read once for each round of the ports.
    pub now: UnixTime,
    pub pool: Pool,
    links: Vec<LinkState>,
    up: PortSet,
}

impl Context {
    pub fn new(router: Arc<Router>, worker: usize) -> Self {
        let (pool, links) = (Pool::new(&router.arena), vec![LinkState::default(); router.config.port_count()]);
        Self { router, worker, now: UnixTime::default(), pool, links, up: PortSet::only(PortId::LOCAL) }
    }

    #[inline]
    pub fn link(&self, port: PortId) -> &LinkState {
        &self.links[port.index()]
    }

    /// The ports whose links are up, and always the local one.
    #[inline]
    pub const fn up(&self) -> PortSet {
        self.up
    }

    pub fn set_link(&mut self, port: PortId, state: LinkState) {
        self.links[port.index()] = state;
        self.up = PortId::all()
            .zip(&self.links)
            .filter(|(id, link)| link.is_up || *id == PortId::LOCAL)
            .map(|(id, _)| id)
            .collect();
    }

    #[inline]
    pub fn counters(&self) -> &Counters {
        &self.router.counters[self.worker]
    }

    /// Counts packets into an element.
    #[inline]
    pub fn enter(&self, element: Element, packets: usize) {
        self.counters().element(element).packets.add(packets);
    }

    /// Drops a packet, and counts it against the port that it came in by.
    pub fn discard(&mut self, element: Element, packet: Packet, reason: DropReason) {
        self.count_drops(element, packet.ingress(), reason, 1);
        self.pool.release(packet);
    }

    pub fn count_drops(&self, element: Element, port: PortId, reason: DropReason, packets: usize) {
        self.counters().element(element).dropped.add(packets);
        self.counters().port(port).dropped(reason).add(packets);
    }
}
