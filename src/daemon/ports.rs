//! Keeps the workers' ports and links in step with the kernel's interfaces.

use std::sync::Arc;

use anyhow::Result;
use tracing::{info, warn};

use super::open::Opened;
use super::workers::Workers;
use super::{gateway, open};
use crate::base::port::PortId;
use crate::config::router::{Backend, PortConfig};
use crate::io::PortEnds;
use crate::io::netlink::{InterfaceIndex, Link, Netlink};
use crate::pipeline::router::{LinkState, Router};
use crate::telemetry::status::Status;
use crate::wire::ethernet::Mac;

#[derive(Default)]
struct Slot {
    /// The interface that the workers have open, and its back end.
    opened: Option<(InterfaceIndex, &'static str)>,
    state: LinkState,
    /// Why it could not be reopened, kept so that the log says it once.
    failure: Option<String>,
}

pub struct Ports {
    router: Arc<Router>,
    workers: Workers,
    netlink: Netlink,
    slots: Vec<Slot>,
    inner_mtus: Vec<usize>,
}

impl Ports {
    /// At the start, a port that cannot be opened is an error. Later it is waited for.
    pub fn open(router: Arc<Router>, workers: Workers, netlink: Netlink) -> Result<Self> {
        let config = Arc::clone(&router.config);
        let slots = config.port_names().map(|_| Slot::default()).collect();
        let mut ports = Self { router, workers, netlink, slots, inner_mtus: Vec::new() };
        config.ports.iter().try_for_each(|port| ports.attach(port.id))?;
        if let Some(gateway) = &config.gateway {
            ports.inner_mtus = gateway::inner_mtus(gateway, |port| ports.slots[port.index()].state.mtu)?;
            ports.attach(PortId::LOCAL)?;
        }
        Ok(ports)
    }

    pub fn status(&self) -> Status {
        self.router.status(|id| {
            (self.slots[id.index()].opened.map_or("none", |(_, backend)| backend), self.slots[id.index()].state)
        })
    }

    pub fn has_failed_port(&self) -> bool {
        self.slots.iter().any(|slot| slot.failure.is_some())
    }

    /// Looks at every interface again.
    pub fn refresh(&mut self) {
        for id in PortId::all().take(self.slots.len()) {
            let failure = self.refresh_port(id).err().map(|error| format!("{error:#}"));
            if let Some(failure) =
                failure.as_ref().filter(|failure| self.slots[id.index()].failure.as_ref() != Some(failure))
            {
                warn!("{failure}");
            }
            self.slots[id.index()].failure = failure;
        }
    }

    /// Closes a port whose device is gone, and opens it again if that can be done.
    pub fn lost(&mut self, id: PortId) {
        self.detach(id);
        self.refresh();
    }

    fn refresh_port(&mut self, id: PortId) -> Result<()> {
        let config = Arc::clone(&self.router.config);
        let port = config.ports.iter().find(|port| port.id == id);
        let gateway_interface = config.gateway.as_ref().map(|gateway| &gateway.interface);
        let Some(interface) = port.map(|port| &port.interface).or(gateway_interface) else { return Ok(()) };
        let is_made_by_us = port.is_none_or(|port| port.backend == Backend::Tap);
        let link = self.netlink.link(interface)?;
        match (self.slots[id.index()].opened, link) {
            (Some((index, _)), Some(link)) if link.index == index => return self.follow(id, &link),
            // It may have been moved to another namespace, where it still works. If not, a worker will say so.
            (Some((_, backend)), _) if is_made_by_us && backend != "veth" => {
                self.publish(id, LinkState { is_up: true, ..self.slots[id.index()].state });
                return Ok(());
            }
            (Some(_), _) => self.detach(id),
            (None, _) => {}
        }
        if is_made_by_us || self.netlink.link(interface)?.is_some() { self.attach(id) } else { Ok(()) }
    }

    fn attach(&mut self, id: PortId) -> Result<()> {
        let config = Arc::clone(&self.router.config);
        let Opened { ends, backend, link } = match (self.port_config(id).cloned(), &config.gateway) {
            (Some(port), _) => open::port(&port, &self.router, &mut self.netlink)?,
            (None, Some(gateway)) => {
                gateway::open(gateway, &self.inner_mtus, config.pipeline.workers, &mut self.netlink)?
            }
            (None, None) => return Ok(()),
        };
        let state = self.link_state(id, &link);
        if !state.is_up {
            let mend = if link.is_enabled {
                "it has no carrier".into()
            } else {
                format!("run `ip link set {} up`", link.name)
            };
            warn!("{}: the link is down; {mend}", self.label(id));
        }
        if let Some(mtu) = self.port_config(id).and_then(|port| port.mtu).filter(|&mtu| mtu > state.mtu) {
            warn!("{}: mtu = {mtu} is more than {} carries, so it is {}", self.label(id), link.name, state.mtu);
        }
        self.slots[id.index()].opened = Some((link.index, backend));
        self.workers.set_port(id, ends);
        self.publish(id, state);
        Ok(())
    }

    fn detach(&mut self, id: PortId) {
        if self.slots[id.index()].opened.take().is_some() {
            warn!("{}: its interface is gone", self.label(id));
            self.publish(id, LinkState { is_up: false, ..self.slots[id.index()].state });
            self.workers.set_port(id, PortEnds::new());
        }
    }

    fn follow(&mut self, id: PortId, link: &Link) -> Result<()> {
        let (state, was_up) = (self.link_state(id, link), self.slots[id.index()].state.is_up);
        self.publish(id, state);
        if state.is_up != was_up {
            info!("{}: the link is {}", self.label(id), if state.is_up { "up" } else { "down" });
            // The kernel forgets routes and IPv6 addresses when a device goes down.
            if let Some(gateway) = self.router.config.gateway.as_ref().filter(|_| state.is_up && id == PortId::LOCAL) {
                gateway::configure(gateway, &self.inner_mtus, link.index, &mut self.netlink)?;
            }
        }
        Ok(())
    }

    fn publish(&mut self, id: PortId, state: LinkState) {
        if std::mem::replace(&mut self.slots[id.index()].state, state) != state {
            self.workers.set_link(id, state);
        }
    }

    fn link_state(&self, id: PortId, link: &Link) -> LinkState {
        let port = self.port_config(id);
        let mtu = link.mtu.min(self.router.arena.mtu()).min(port.and_then(|port| port.mtu).unwrap_or(usize::MAX));
        // A TAP device's own address is that of the kernel's side. We are the far side, and need another.
        let [a, b, c, d, e, ..] = self.router.config.realm.id.0;
        let is_tap = port.is_some_and(|port| port.backend == Backend::Tap);
        let mac = if is_tap { Mac::local([a, b, c, d, e, id.index() as u8]) } else { link.mac };
        LinkState { is_up: link.is_enabled && link.has_carrier, mtu, mac }
    }

    fn port_config(&self, id: PortId) -> Option<&PortConfig> {
        self.router.config.ports.iter().find(|port| port.id == id)
    }

    fn label(&self, id: PortId) -> String {
        self.port_config(id).map_or_else(|| "gateway".into(), |port| format!("port {:?}", port.name))
    }
}
