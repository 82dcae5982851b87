//! One worker's ends of the router's ports.

use std::collections::HashSet;
use std::sync::Arc;

use waybill_linux::Port;
use waybill_linux::udp::Peer;
use waybill_wire::port::{PORT_SLOTS, PortId};

pub struct Ports {
    ends: Box<[Option<Box<dyn Port>>; PORT_SLOTS]>,
    polled: Vec<PortId>,
}

impl Ports {
    pub fn new() -> Self {
        Self { ends: Box::new([const { None }; _]), polled: Vec::new() }
    }

    pub fn replace(&mut self, id: PortId, port: Option<Box<dyn Port>>) {
        self.ends[id.index()] = port;
        let mut sockets = HashSet::new();
        let is_polled = |id: &PortId| {
            self.ends[id.index()]
                .as_ref()
                .is_some_and(|it| it.peer().is_none_or(|peer| sockets.insert(peer.socket_id())))
        };
        self.polled = PortId::all().filter(is_polled).collect();
    }

    /// The open ports, with only the first of those that share a socket.
    #[inline]
    pub fn polled(&self) -> &[PortId] {
        &self.polled
    }

    /// `None` while the port's device is missing.
    #[inline]
    pub fn get_mut(&mut self, id: PortId) -> Option<&mut (dyn Port + 'static)> {
        self.ends[id.index()].as_deref_mut()
    }

    pub fn peer(&self, id: PortId) -> Option<&Arc<Peer>> {
        self.ends[id.index()].as_ref()?.peer()
    }

    /// Whether a congestion mark on a packet that leaves by this port reaches the far end.
    pub fn carries_ecn(&self, id: PortId) -> bool {
        self.peer(id).is_some_and(|peer| peer.takes_ecn())
    }

    /// The ports that are polled.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (PortId, &dyn Port)> {
        self.polled.iter().filter_map(|id| Some((*id, self.ends[id.index()].as_deref()?)))
    }
}
