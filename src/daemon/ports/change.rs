//! Moves the ports and the gateway from one configuration to the next, and touches only what differs.

use std::sync::Arc;

use anyhow::Result;
use tracing::{info, warn};

use super::Ports;
use crate::base::port::PortId;
use crate::config::port::Medium;
use crate::config::router::{DEFAULT_MTU, PortConfig, RouterConfig};
use crate::daemon::gateway;
use crate::daemon::open::{self, Opened};
use crate::io::guard::Guard;
use crate::io::netlink::Existing;
use crate::pipeline::router::{LinkState, Router};

/// A change that can still be called off.
pub struct Prepared {
    router: Arc<Router>,
    opened: Vec<(PortId, Opened, Option<Guard>)>,
}

/// Whether what is open under `old` serves `new` as it is.
fn stays_open(id: PortId, old: &RouterConfig, new: &RouterConfig) -> bool {
    let is_same = |(old, new): (&PortConfig, &PortConfig)| old.medium == new.medium && old.backend == new.backend;
    old.port(id).zip(new.port(id)).is_some_and(is_same) && old.patterns(id) == new.patterns(id)
}

impl Ports {
    /// Opens the ports that are new, and finds what else would fail. The running router is not disturbed.
    pub fn prepare(&mut self, router: Arc<Router>) -> Result<Prepared> {
        let (old, new, mut opened) = (Arc::clone(&self.router.config), &router.config, Vec::new());
        let mut spare_frames = self.spare_frames();
        for port in new.ports.iter().filter(|port| !stays_open(port.id, &old, new)) {
            if !old.ports.iter().any(|other| other.clashes_with(port)) {
                let (guard, port_ends) =
                    (open::guard(port, new)?, open::port(port, &router, spare_frames, &mut self.netlink)?);
                spare_frames -= port_ends.frames;
                opened.push((port.id, port_ends, guard));
            }
        }
        let mtu = |port: &PortConfig| {
            let link = port.interface().and_then(|name| self.netlink.link(name).ok()?).map(|link| link.mtu);
            (port.id, link.into_iter().chain(port.mtu).min().unwrap_or(DEFAULT_MTU).min(router.arena.mtu()))
        };
        let mtus: std::collections::HashMap<_, _> = new.ports.iter().map(mtu).collect();
        new.gateway.as_ref().map(|it| gateway::inner_mtus(it, |port| mtus[&port])).transpose()?;
        Ok(Prepared { router, opened })
    }

    /// Returns once every worker has the new configuration. A port that cannot be opened again is waited for.
    pub fn change(&mut self, Prepared { router, opened }: Prepared) {
        let (old, new) = (Arc::clone(&self.router.config), Arc::clone(&router.config));
        for port in old.ports.iter().filter(|port| !stays_open(port.id, &old, &new)) {
            info!("port {:?}: closed", port.name);
            self.close(port.id);
            self.slots[port.id.index()].guard = None;
        }
        let device = |config: &RouterConfig| config.gateway.as_ref().map(|gateway| gateway.interface.clone());
        if device(&old) != device(&new) {
            self.close(PortId::LOCAL);
        }
        self.router = router;
        // The links come first, so that the new routes never meet a port that is not there yet.
        for (id, opened, guard) in opened {
            self.slots[id.index()].guard = guard;
            self.install(id, opened);
        }
        self.workers.reconfigure(&self.router);
        new.ports.iter().for_each(|port| self.update_overlay(port));
        self.refresh_ports(new.ports.iter().map(|port| port.id).collect(), false);
        if let Err(error) = self.change_gateway(&old) {
            warn!("{error:#}");
        }
        self.refresh_ports(vec![PortId::LOCAL], true);
    }

    /// Its peer's name may lead elsewhere by now.
    fn update_overlay(&mut self, port: &PortConfig) {
        let (slot, Medium::Overlay(overlay)) = (&self.slots[port.id.index()], &port.medium) else { return };
        let Some(peer) = &slot.peer else { return };
        match open::peer_address(&self.label(port.id), overlay) {
            Ok(Some(address)) if peer.load().as_deref().is_some_and(|old| old.is_ipv4() == address.is_ipv4()) => {
                peer.store(Some(Arc::new(address)));
            }
            Ok(_) => {}
            Err(error) => warn!("{error:#}"),
        }
        self.publish(
            port.id,
            LinkState { mtu: port.mtu.unwrap_or(DEFAULT_MTU).min(self.router.arena.mtu()), ..slot.state },
        );
    }

    fn change_gateway(&mut self, old: &RouterConfig) -> Result<()> {
        self.configure_diversion()?;
        let config = Arc::clone(&self.router.config);
        let Some(new) = &config.gateway else { return Ok(()) };
        self.inner_mtus = gateway::inner_mtus(new, |port| self.slots[port.index()].state.mtu)?;
        if let Some(((index, _), old)) = self.slots[PortId::LOCAL.index()].opened.zip(old.gateway.as_ref()) {
            let taken = gateway::configure(new, &self.inner_mtus, index, Existing::Fail, &mut self.netlink)?;
            gateway::prune(old, new, index, &mut self.netlink);
            if let Some(prefix) = taken.iter().find(|prefix| !(old.add_routes && old.routes.contains(**prefix))) {
                anyhow::bail!("gateway: the host has a route to {prefix} already, which stays; remove it, and reload");
            }
        }
        self.resize_gateway()
    }
}
