//! Keeps the UDP ports in step with their peers' names, their probed MTUs and the guard.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use tracing::info;
use waybill_admin::status::PortStatus;
use waybill_config::port::PortConfig;
use waybill_dataplane::router::LinkState;
use waybill_linux::backend::{DEFAULT_MTU, Medium, Overlay};
use waybill_linux::udp::{Peer, Sockets};
use waybill_wire::port::PortId;

use super::Ports;
use super::names::{Answer, Names};

pub enum UdpEvent {
    Lookup(Answer),
    MtuChanged,
}

impl Ports {
    pub fn has_names(&self) -> bool {
        !self.peers.names.is_empty()
    }

    pub fn look_up_names(&mut self) {
        self.peers.names.poll(|port| self.router.is_answered(port));
    }

    pub fn handle_udp_event(&mut self, event: UdpEvent) {
        match event {
            UdpEvent::Lookup(answer) => {
                // This has the port send a hello at once.
                let changed = self.peers.names.handle(answer);
                changed.into_iter().for_each(|port| self.workers.set_link(port, self.slots[port.index()].state));
                self.look_up_names();
            }
            UdpEvent::MtuChanged => self.resizing_gateway(Self::publish_udp_links),
        }
    }

    /// For a port that has been opened, or reloaded.
    pub(super) fn configure_peer(&mut self, port: &PortConfig) {
        let Some(peer) = &self.slots[port.id.index()].peer else { return };
        peer.set_identities(&port.neighbor);
        if let Medium::Overlay(Overlay { peer: Some(host), .. }) = &port.medium
            && host.literal().is_none()
        {
            self.peers.names.add(port.id, &port.name, host, peer);
        }
    }

    /// Brings the UDP links up, once the guard keeps their datagrams out of the gateway, and gives them their MTUs.
    pub(super) fn publish_udp_links(&mut self) {
        let ports: BTreeSet<_> = self.slots.iter().filter_map(|slot| Some(slot.peer.as_ref()?.local_port())).collect();
        self.guard.set_own_udp_ports(ports);
        for PortConfig { id, name, mtu, .. } in &self.router.config.clone().ports {
            let slot = &self.slots[id.index()];
            let Some(peer) = &slot.peer else { continue };
            let (most, old) = (mtu.unwrap_or(DEFAULT_MTU), slot.state);
            let mtu = most.min(peer.probed_mtu());
            if old.is_up && mtu != old.mtu {
                info!(port = %name, "port {name:?}: its MTU is {mtu}, {}", if mtu < most { "as probes have found" } else { "as configured" });
            }
            self.publish(*id, LinkState { is_up: self.peers.may_send, mtu, ..old });
        }
    }

    pub fn peer_named(&self, name: &str) -> Option<&Peer> {
        self.slots[self.router.config.port_named(name).ok()?.index()].peer.as_deref()
    }

    /// For a neighbour that has no `peer`. A change has the port send its hellos at once.
    pub fn set_candidates(&mut self, name: &str, addresses: Vec<SocketAddr>) {
        let port = self.router.config.ports.iter().find(|port| port.name == name);
        let Some(port) = port.filter(|port| matches!(port.medium, Medium::Overlay(Overlay { peer: None, .. }))) else {
            return;
        };
        let slot = &self.slots[port.id.index()];
        if slot.peer.as_ref().is_some_and(|peer| peer.set_candidates(addresses)) {
            self.workers.set_link(port.id, slot.state);
        }
    }

    pub(super) fn add_peer_status(&self, id: PortId, status: &mut PortStatus) {
        let Some(peer) = &self.slots[id.index()].peer else { return };
        status.peer = peer.address().map(|it| it.address.to_string());
        status.up &= status.peer.is_some() || !self.peers.names.has(id);
        status.mtu_is_probed = peer.probed_mtu() == status.mtu;
    }
}

/// What the UDP ports share.
pub struct Peers {
    pub(super) sockets: Sockets,
    pub(super) names: Names,
    /// Not before the guard is up.
    pub(super) may_send: bool,
}

impl Peers {
    pub(super) fn new() -> Self {
        Self { sockets: Sockets::default(), names: Names::new(), may_send: false }
    }

    pub async fn event(&mut self) -> UdpEvent {
        tokio::select! {
            Some(answer) = self.names.answers.recv() => UdpEvent::Lookup(answer),
            () = self.sockets.mtu_changed.notified() => UdpEvent::MtuChanged,
        }
    }
}
