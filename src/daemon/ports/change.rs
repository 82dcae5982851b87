//! Moves the ports and the gateway from one configuration to the next, and touches only what differs.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tracing::{info, warn};
use waybill_config::port::PortConfig;
use waybill_config::router::RouterConfig;
use waybill_dataplane::router::{LinkState, Router};
use waybill_linux::backend::{Absent, Attachment, DEFAULT_MTU, Opened, XdpMode};
use waybill_linux::frames::Arena;
use waybill_linux::port_filter::PortFilter;
use waybill_linux::xdp;
use waybill_wire::port::{PortId, PortSet};

use super::Ports;
use crate::daemon::memory_trial;
use crate::daemon::{gateway, open};

/// A change that can still be called off.
pub struct Prepared {
    router: Arc<Router>,
    opened: Vec<(PortId, Opened, Option<PortFilter>)>,
    /// Those that must be opened again, with rings for a larger MTU.
    outgrown: PortSet,
    /// The new ports whose interfaces or addresses are not there yet, each with its message.
    absent: Vec<(PortId, String)>,
    inner_mtus: Vec<usize>,
    shortfalls: Vec<String>,
}

/// Whether what is open under `old` serves `new` as it is.
fn stays_open(id: PortId, old: &RouterConfig, new: &RouterConfig) -> bool {
    let is_same = |(old, new): (&PortConfig, &PortConfig)| {
        let suits = match old.backend.attachment {
            // It may have learned where the old neighbour is.
            Attachment::Address => {
                old.neighbor == new.neighbor || old.neighbor.iter().any(|id| new.neighbor.contains(id))
            }
            Attachment::OwnDevice => old.mtu == new.mtu,
            Attachment::Interface => true,
        };
        suits && old.medium == new.medium && old.backend == new.backend
    };
    old.port(id).zip(new.port(id)).is_some_and(is_same) && old.patterns(id) == new.patterns(id)
}

fn device(config: &RouterConfig) -> Option<&str> {
    config.gateway.as_ref().map(|gateway| gateway.interface.as_str())
}

impl Ports {
    pub fn arena_for(&mut self, config: &RouterConfig) -> Result<Arc<Arena>> {
        self.memory.for_workers(config, &self.router.arena, &mut self.netlink)
    }

    /// Opens the ports that are new, and finds what else would fail. The running router is not disturbed.
    pub fn prepare(&mut self, router: Arc<Router>) -> Result<Prepared> {
        let (old, new) = (Arc::clone(&self.router.config), &router.config);
        if let Some(name) = device(new).filter(|name| device(&old) != Some(name)) {
            ensure!(
                self.netlink.link(name)?.is_none(),
                "gateway on {name}: there is such an interface; choose another name"
            );
        }
        let (mut opened, mut absent, mut mtus, mut shortfalls) = (Vec::new(), Vec::new(), HashMap::new(), Vec::new());
        let mut outgrown = PortSet::EMPTY;
        for port in &new.ports {
            let name = format!("port {:?}", port.name);
            if !stays_open(port.id, &old, new) && !old.ports.iter().any(|other| other.clashes_with(port)) {
                memory_trial::ensure_room_for_port(&port.name)?;
                let outcome = open::filter(port, new, &mut self.netlink).and_then(|filter| {
                    let ends = open::port(port, &router, &mut self.memory, &mut self.netlink, &mut self.peers.sockets)?;
                    Ok((port.id, ends, filter))
                });
                match outcome {
                    Ok(port) => opened.push(port),
                    Err(error) => absent.push((port.id, error.downcast::<Absent>()?.to_string())),
                }
            }
            let link = port.interface().and_then(|name| self.netlink.link(name).ok()?);
            // A port cannot be opened beside its old self, but most that would fail can be known.
            let asked_mode = port.backend.xdp.filter(|mode| *mode != XdpMode::Auto);
            if let Some((mode, link)) = asked_mode.zip(link.as_ref()).filter(|_| !stays_open(port.id, &old, new)) {
                let label = format!("{name} on {}", port.medium);
                xdp::Plan::new(mode, link, &mut self.netlink).map_err(|it| xdp::explain(&label, &it))?;
            }
            let link = link.map(|link| link.mtu);
            let mut mtu = link.into_iter().chain(port.mtu).min().unwrap_or(DEFAULT_MTU);
            match self.slots[port.id.index()].ring_mtu.filter(|most| mtu > *most && stays_open(port.id, &old, new)) {
                Some(most) if asked_mode.is_some() && link > Some(xdp::MAX_MTU) => {
                    shortfalls.push(format!(
                        "{name}: its MTU stays {most}, since {mtu} is too large for XDP; use backend = \"auto\" or \"packet\""
                    ));
                    mtu = most;
                }
                Some(_) => outgrown = outgrown | PortSet::only(port.id),
                None => {}
            }
            mtus.insert(port.id, mtu);
        }
        new.gateway.iter().try_for_each(|it| gateway::check_mtus(it, |port| mtus[&port]))?;
        let inner_mtus = new.gateway.as_ref().map(|it| gateway::inner_mtus(it, |port| mtus[&port]));
        Ok(Prepared { router, opened, outgrown, absent, inner_mtus: inner_mtus.unwrap_or_default(), shortfalls })
    }

    /// Returns once every worker has the new configuration, with what could not be done.
    /// A port that cannot be opened again is waited for.
    pub fn change(&mut self, prepared: Prepared) -> Vec<String> {
        let Prepared { router, opened, outgrown, absent, inner_mtus, mut shortfalls } = prepared;
        let (old, new) = (Arc::clone(&self.router.config), Arc::clone(&router.config));
        let must_close = |port: &&PortConfig| outgrown.contains(port.id) || !stays_open(port.id, &old, &new);
        old.ports.iter().filter(must_close).for_each(|port| self.retire(port, &new));
        if device(&old) != device(&new) {
            self.close(PortId::LOCAL);
        }
        self.router = router;
        self.inner_mtus = inner_mtus;
        // The links come first, so that the new routes never meet a port that is not there yet.
        for (id, opened, filter) in opened {
            self.slots[id.index()].filter = filter;
            self.install(id, opened);
        }
        self.publish_udp_links();
        self.workers.reconfigure(&self.router);
        for (port, message) in absent.into_iter().filter_map(|(id, message)| Some((new.port(id)?, message))) {
            shortfalls.extend(port.interface().map(|_| message.clone()));
            self.wait_for(port, message);
        }
        for port in &new.ports {
            self.configure_peer(port);
            let slot = &self.slots[port.id.index()];
            if port.interface().is_none() && slot.peer.is_none() {
                self.publish(port.id, LinkState { mtu: port.mtu.unwrap_or(DEFAULT_MTU), ..slot.state });
            }
        }
        self.refresh_ports(new.ports.iter().map(|port| port.id).collect());
        shortfalls.extend(new.ports.iter().filter_map(|port| self.reopen_as_before(port, old.port(port.id)?)));
        self.look_up_names();
        new.gateway.iter().filter(|_| self.gateway_device().is_some()).for_each(gateway::warn_if_ipv6_is_off);
        shortfalls.extend(self.change_gateway().err().map(|error| format!("{error:#}")));
        shortfalls.iter().for_each(|shortfall| warn!("{shortfall}"));
        self.resizing_gateway(|this| this.refresh_ports(vec![PortId::LOCAL]));
        shortfalls.into_iter().chain(self.slots.iter().filter_map(|slot| slot.failure.clone())).collect()
    }

    /// Keeps a port in service whose card has refused its new back end. Gives the warning, if it did so.
    fn reopen_as_before(&mut self, port: &PortConfig, old: &PortConfig) -> Option<String> {
        let has_only_new_backend =
            old.medium == port.medium && old.backend != port.backend && port.backend.xdp.is_some();
        let failure = self.slots[port.id.index()].failure.clone().filter(|_| has_only_new_backend)?;
        let as_before = PortConfig { backend: old.backend, ..port.clone() };
        let opened = open::port(&as_before, &self.router, &mut self.memory, &mut self.netlink, &mut self.peers.sockets);
        self.install(port.id, opened.ok()?);
        self.slots[port.id.index()].failure = None;
        Some(format!("{failure}; until a restart it stays on {:?}", old.backend.name))
    }

    /// If its interface stays, its packets remain hidden from the kernel until it is open again.
    fn retire(&mut self, port: &PortConfig, new: &RouterConfig) {
        info!(port = %port.name, "port {:?}: {}", port.name, if new.port(port.id).is_some() { "has changed" } else { "closed" });
        let is_filtered = |it: &PortConfig| it.medium == port.medium && new.filtered_interface(it).is_some();
        let stays_filtered = new.port(port.id).is_some_and(is_filtered);
        let filter = &mut self.slots[port.id.index()].filter;
        *filter = filter.take().filter(|filter| stays_filtered && filter.update(new.patterns(port.id)).is_ok());
        self.close(port.id);
    }

    pub(super) fn change_gateway(&mut self) -> Result<()> {
        if self.gateway_routes.is_some() {
            self.resize_gateway()?;
        }
        self.gateway_routes.as_ref().and_then(|routes| routes.foreign.first()).map_or(Ok(()), |prefix| {
            anyhow::bail!("gateway: the host has a route to {prefix} already, which stays; remove it, and reload")
        })
    }
}
