//! Keeps the workers' ports and links in step with the kernel's interfaces.

mod cards;
mod change;
mod names;
mod udp;

use std::sync::Arc;

use anyhow::{Result, ensure};
use tracing::{info, warn};
use waybill_admin::paths::Paths;
use waybill_admin::status::Status;
use waybill_config::port::PortConfig;
use waybill_dataplane::router::{LinkState, Router};
use waybill_dataplane::shared::control_state::ControlState;
use waybill_groups::settings::GUESTS_PORT;
use waybill_guard::{Device, Host};
use waybill_linux::backend::{Absent, Attachment, DEFAULT_MTU, Opened, Recheck, ReservedFrames};
use waybill_linux::netlink::{InterfaceIndex, Link, Netlink};
use waybill_linux::port_filter::PortFilter;
use waybill_linux::udp::Peer;
use waybill_linux::{BACKENDS, PortEnds, clock};
use waybill_wire::ethernet::Mac;
use waybill_wire::icing::Form;
use waybill_wire::path::MIN_HOPS;
use waybill_wire::port::PortId;

use self::cards::CardDrops;
use self::udp::Peers;
use super::gateway_routes::GatewayRoutes;
use super::guard::Guard;
use super::memory::Memory;
use super::workers::Workers;
use super::{gateway, open};

#[derive(Default)]
struct PortState {
    /// The interface that the workers have open, and its back end.
    opened: Option<(InterfaceIndex, &'static str)>,
    state: LinkState,
    /// Why it could not be reopened, kept so that the log says it once.
    failure: Option<String>,
    peer: Option<Arc<Peer>>,
    ring_mtu: Option<usize>,
    frames: Option<ReservedFrames>,
    filter: Option<PortFilter>,
    recheck: Option<Recheck>,
    card_drops: CardDrops,
}

pub struct Ports {
    router: Arc<Router>,
    pub workers: Workers,
    netlink: Netlink,
    slots: Vec<PortState>,
    inner_mtus: Vec<usize>,
    /// While the gateway's device is open.
    gateway_routes: Option<GatewayRoutes>,
    pub guard: Guard,
    pub peers: Peers,
    memory: Memory,
}

impl Ports {
    /// At the start, a port that cannot be opened is an error, unless its interface or address is absent. Later any
    /// is waited for.
    pub fn open(router: Arc<Router>, workers: Workers, netlink: Netlink, memory: Memory, guard: Guard) -> Result<Self> {
        let (config, slots) = (Arc::clone(&router.config), PortId::all().map(|_| PortState::default()).collect());
        let (inner_mtus, gateway_routes, peers) = (Vec::new(), None, Peers::new());
        let mut ports = Self { router, workers, netlink, slots, inner_mtus, gateway_routes, guard, peers, memory };
        for port in &config.ports {
            if let Err(error) = ports.attach(port.id) {
                let absent = error.downcast::<Absent>()?.to_string();
                warn!(port = %port.name, "{absent}");
                ports.wait_for(port, absent);
            }
        }
        ports.resize_gateway()?;
        ports.attach(PortId::LOCAL)?;
        ports.publish_udp_links();
        // Last, so that a first start which fails leaves the host as it was.
        ports.guard.reconfigure(&ports.router)?;
        ports.peers.may_send = true;
        ports.publish_udp_links();
        ports.look_up_names();
        Ok(ports)
    }

    /// Its routes need an MTU meanwhile.
    fn wait_for(&mut self, port: &PortConfig, absent: String) {
        self.publish(port.id, LinkState { mtu: port.mtu.unwrap_or(DEFAULT_MTU), ..LinkState::default() });
        self.slots[port.id.index()].failure = Some(absent);
    }

    pub const fn router(&self) -> &Arc<Router> {
        &self.router
    }

    fn ids(&self) -> Vec<PortId> {
        self.router.config.port_names().map(|(id, _)| id).filter(|id| !self.router.config.is_guests_port(*id)).collect()
    }

    /// It has no interface of its own, and is always up.
    pub fn open_guests(&mut self, ends: PortEnds) {
        self.slots[PortId::GUESTS.index()].opened = Some((InterfaceIndex::default(), GUESTS_PORT));
        self.workers.set_port(PortId::GUESTS, ends);
        self.publish(PortId::GUESTS, LinkState { is_up: true, mtu: DEFAULT_MTU, ..LinkState::default() });
    }

    pub fn gateway_device(&self) -> Option<InterfaceIndex> {
        self.slots[PortId::LOCAL.index()].opened.map(|(index, _)| index)
    }

    pub fn status(&mut self) -> Status {
        let slot = |id: PortId| &self.slots[id.index()];
        let link = |id| (slot(id).opened.map_or("none", |(_, backend)| backend), slot(id).state);
        let mut status = self.router.status(clock::now(), link);
        for (id, port) in self.ids().into_iter().zip(&mut status.ports) {
            let name = self.interface(id).filter(|_| is_tun_or_tap(&port.backend));
            port.missed += name.and_then(|name| self.netlink.link(&name).ok()?).map_or(0, |link| link.unsent_packets);
            port.card_dropped = self.card_drops(id);
            self.add_peer_status(id, port);
        }
        Status { guard: self.guard.status(), ..status }
    }

    pub fn paths(&self) -> Paths {
        self.router.paths(clock::now(), |id| self.slots[id.index()].state)
    }

    pub fn link_states(&self) -> impl Iterator<Item = (PortId, LinkState)> + Clone {
        self.router.config.ports.iter().map(|port| (port.id, self.slots[port.id.index()].state))
    }

    /// The ports whose links are up, each with its MTU.
    pub fn links(&self) -> Vec<(PortId, usize)> {
        self.link_states().filter(|(_, state)| state.is_up).map(|(id, state)| (id, state.mtu)).collect()
    }

    pub fn set_control_state(&mut self, control_state: ControlState) {
        let (old, new) = (&self.router.control_state.findings, &control_state.findings);
        let concerns_kernel = (&old.addresses, &old.reach) != (&new.addresses, &new.reach);
        self.router = self.router.with_control_state(control_state);
        self.workers.set_control_state(&self.router);
        if concerns_kernel {
            self.guard.set_findings(&self.router.control_state.findings);
            self.change_gateway().unwrap_or_else(|error| warn!("{error:#}"));
        }
    }

    pub fn has_failed_port(&self) -> bool {
        self.slots.iter().any(|slot| slot.failure.is_some())
    }

    /// Looks at every interface again, but leaves a device that could not be made to [`Self::retry`].
    /// Each attempt at one changes the interfaces, and so would bring the next at once.
    pub fn refresh(&mut self) {
        let is_resting = |id: &PortId| self.slots[id.index()].failure.is_some() && self.is_made_by_us(*id);
        let ports = self.ids().into_iter().filter(|id| !is_resting(id)).collect();
        self.resizing_gateway(|this| this.refresh_ports(ports));
    }

    pub fn retry(&mut self) {
        self.recheck_cards();
        if self.has_failed_port() {
            self.resizing_gateway(|this| this.refresh_ports(this.ids()));
        }
        self.look_up_names();
    }

    fn refresh_ports(&mut self, ports: Vec<PortId>) {
        for id in ports {
            let failure = self.refresh_port(id).err().map(|error| format!("{error:#}"));
            if let Some(failure) =
                failure.as_ref().filter(|failure| self.slots[id.index()].failure.as_ref() != Some(failure))
            {
                warn!("{failure}");
            }
            self.slots[id.index()].failure = failure;
        }
        self.publish_udp_links();
    }

    /// Makes a change, and then has the gateway follow any new MTUs.
    fn resizing_gateway(&mut self, change: impl FnOnce(&mut Self)) {
        let mtus_before = self.port_mtus();
        change(self);
        if self.port_mtus() != mtus_before
            && let Err(error) = self.resize_gateway()
        {
            warn!("{error:#}");
        }
    }

    fn port_mtus(&self) -> Vec<usize> {
        self.router.config.ports.iter().map(|port| self.slots[port.id.index()].state.mtu).collect()
    }

    /// Keeps the host's routes in step with what the gateway's paths now carry.
    fn resize_gateway(&mut self) -> Result<()> {
        let Some((configured, gateway)) = self.router.config.gateway.as_ref().zip(self.router.gateway.as_ref()) else {
            return Ok(());
        };
        let port_mtu = |port: PortId| self.slots[port.index()].state.mtu;
        let headers_fit = gateway::check_mtus(configured, port_mtu);
        self.inner_mtus = gateway::inner_mtus(configured, port_mtu);
        let Some((index, _)) = self.slots[PortId::LOCAL.index()].opened else { return headers_fit };
        self.netlink.set_mtu(index, self.device_mtu())?;
        if let Some(routes) = &mut self.gateway_routes {
            routes.update(gateway, &self.inner_mtus, &mut self.netlink)?;
        }
        self.update_device();
        headers_fit
    }

    /// The longest RBF packet that fits every way out.
    fn outer_mtu(&self) -> usize {
        self.port_mtus().into_iter().chain(self.inner_mtus.iter().copied()).min().unwrap_or_default()
    }

    fn device_mtu(&self) -> usize {
        let with_rules = self.rule_mtus().into_iter().flatten();
        // A found path's length is not known yet, and one that carries less tells the host so by ICMP.
        let to_neighbors = self.port_mtus().into_iter().filter(|_| self.router.config.routing.is_some());
        let found = to_neighbors.map(|mtu| mtu.saturating_sub(Form::Short.header_len(MIN_HOPS)));
        let for_guests = self.router.config.groups.iter().map(|_| DEFAULT_MTU);
        gateway::device_mtu(self.inner_mtus.iter().copied().chain(with_rules).chain(found).chain(for_guests))
    }

    fn rule_mtus(&self) -> Option<[usize; 2]> {
        let config = &self.router.config;
        let rbf = config.rbf.as_ref().filter(|_| config.gateway.as_ref().is_some_and(|gateway| gateway.add_routes));
        rbf.map(|rbf| gateway::rule_mtus(&rbf.given, self.outer_mtu()))
    }

    /// Tells the guard where its routes lead.
    fn update_device(&mut self) {
        let index = self.gateway_device().filter(|_| self.slots[PortId::LOCAL.index()].state.is_up);
        self.guard.set_device(index.map(|index| Device { index, rule_mtus: self.rule_mtus().unwrap_or_default() }));
    }

    /// Routes to the gateway exactly the addresses that now have a rule by name.
    pub fn divert_found(&mut self) -> Result<()> {
        let addresses = self.router.tables.book().gateway_rules.found_addresses();
        self.guard.set_found(&addresses)
    }

    /// Puts back the addresses, routes, policy rules and tables that other programs have removed.
    pub fn repair(&mut self, repair_guests: impl FnOnce(&Host) -> bool) {
        let routes = self.gateway_routes.as_mut().filter(|_| self.slots[PortId::LOCAL.index()].state.is_up);
        self.guard.check(|host| {
            let Some((gateway, routes)) = self.router.gateway.as_ref().zip(routes) else { return Vec::new() };
            let mut repaired = routes.repair(gateway, &self.inner_mtus, host, &mut self.netlink);
            repaired.extend(repair_guests(host).then_some("guests' routes"));
            repaired
        });
    }

    /// Closes a port whose device is gone, and opens it again if that can be done.
    pub fn lost(&mut self, id: PortId) {
        self.detach(id);
        self.refresh();
    }

    fn refresh_port(&mut self, id: PortId) -> Result<()> {
        let Some(interface) = &self.interface(id) else {
            return if self.slots[id.index()].opened.is_none() { self.attach(id) } else { Ok(()) };
        };
        let is_made_by_us = self.is_made_by_us(id);
        let link = self.netlink.link(interface)?;
        match (self.slots[id.index()].opened, link) {
            (Some((index, _)), Some(link)) if link.index == index => {
                self.sync(id, &link);
                return Ok(());
            }
            // It may have been moved to another namespace, where it still works. If not, a worker will say so.
            (Some((_, backend)), _) if is_tun_or_tap(backend) => {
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
        let opened = match (config.port(id), &self.router.gateway.clone()) {
            (Some(port), _) => {
                let filter = &mut self.slots[id.index()].filter;
                *filter =
                    filter.take().map_or_else(|| open::filter(port, &config, &mut self.netlink), |it| Ok(Some(it)))?;
                open::port(port, &self.router, &mut self.memory, &mut self.netlink, &mut self.peers.sockets)?
            }
            (None, Some(gateway)) => {
                let (mtu, workers) = (self.device_mtu(), config.pipeline.workers);
                let (opened, routes) = gateway::open(gateway, &self.inner_mtus, mtu, workers, &mut self.netlink)?;
                if let Some(taken) = routes.foreign.iter().find(|it| !gateway.handle_pools.contains(it)) {
                    let problem =
                        format!("gateway on {}: the host has a route to {taken} already; remove it", gateway.interface);
                    // A site that did not start could not be sent a mended description.
                    ensure!(config.is_in_network, "{problem}, or set add_routes = false and route by hand");
                    warn!("{problem}");
                }
                self.gateway_routes = Some(routes);
                opened
            }
            (None, None) => return Ok(()),
        };
        self.install(id, opened);
        config.port(id).into_iter().for_each(|port| self.configure_peer(port));
        Ok(())
    }

    fn install(&mut self, id: PortId, Opened { ends, backend, link, ring_mtu, frames, recheck }: Opened) {
        let slot = &mut self.slots[id.index()];
        (slot.ring_mtu, slot.recheck) = (ring_mtu, recheck);
        slot.card_drops.start(&link);
        let state = self.link_state(id, &link);
        if !state.is_up {
            let mend = if link.is_enabled {
                "it has no carrier".into()
            } else {
                format!("run `ip link set {} up`", link.name)
            };
            warn!(port = self.name(id), "{}: the link is down; {mend}", self.label(id));
        }
        if let Some(mtu) = self.port_config(id).and_then(|port| port.mtu).filter(|&mtu| mtu > state.mtu) {
            warn!(
                port = self.name(id),
                "{}: mtu = {mtu} is more than {} carries, so it is {}",
                self.label(id),
                link.name,
                state.mtu
            );
        }
        let (slot, peer) = (&mut self.slots[id.index()], ends.first().and_then(|end| end.peer()).cloned());
        // `publish_udp_links` brings a UDP link up.
        let state = LinkState { is_up: state.is_up && peer.is_none(), ..state };
        (slot.opened, slot.peer, slot.frames) = (Some((link.index, backend)), peer, frames);
        self.workers.set_port(id, ends);
        self.publish(id, state);
    }

    fn detach(&mut self, id: PortId) {
        if self.slots[id.index()].opened.is_some() {
            warn!(port = self.name(id), "{}: its interface is gone", self.label(id));
            self.close(id);
        }
    }

    fn close(&mut self, id: PortId) {
        let slot = &mut self.slots[id.index()];
        (slot.opened, slot.peer, slot.ring_mtu, slot.frames, slot.failure) = (None, None, None, None, None);
        slot.recheck = None;
        self.gateway_routes.take_if(|_| id == PortId::LOCAL);
        self.publish(id, LinkState { is_up: false, ..self.slots[id.index()].state });
        self.workers.set_port(id, PortEnds::new());
    }

    fn sync(&mut self, id: PortId, link: &Link) {
        let (state, was_up) = (self.link_state(id, link), self.slots[id.index()].state.is_up);
        self.publish(id, state);
        if state.is_up != was_up {
            info!(port = self.name(id), "{}: the link is {}", self.label(id), if state.is_up { "up" } else { "down" });
        }
        // A device that goes down loses its routes and IPv6 addresses.
        if id == PortId::LOCAL && state.is_up && !was_up {
            self.guard.check_soon();
        }
    }

    fn publish(&mut self, id: PortId, state: LinkState) {
        if std::mem::replace(&mut self.slots[id.index()].state, state) != state {
            self.workers.set_link(id, state);
        }
        if id == PortId::LOCAL {
            self.update_device();
        }
    }

    fn link_state(&self, id: PortId, link: &Link) -> LinkState {
        let port = self.port_config(id);
        let ring_mtu = self.slots[id.index()].ring_mtu;
        let limits = [ring_mtu, port.and_then(|port| port.mtu), Some(self.router.arena.mtu())];
        let mtu = limits.into_iter().flatten().fold(link.mtu, usize::min);
        // A TAP device's own address is that of the kernel's side. We are the far side, and need another.
        let [a, b, c, d, e, ..] = self.router.config.realm.id().0;
        let mac = if port.is_some() && self.is_made_by_us(id) {
            Mac::local([a, b, c, d, e, id.index() as u8])
        } else {
            link.mac
        };
        LinkState { is_up: link.is_enabled && link.has_carrier, mtu, mac, ring_mtu, is_simulated: false }
    }

    fn port_config(&self, id: PortId) -> Option<&PortConfig> {
        self.router.config.port(id)
    }

    fn interface(&self, id: PortId) -> Option<String> {
        let gateway = self.router.config.gateway.as_ref().map(|gateway| gateway.interface.as_str());
        self.port_config(id).map_or(gateway, PortConfig::interface).map(String::from)
    }

    fn is_made_by_us(&self, id: PortId) -> bool {
        self.port_config(id).is_none_or(|port| port.backend.attachment != Attachment::Interface)
    }

    fn name(&self, id: PortId) -> &str {
        self.port_config(id).map_or(waybill_settings::values::LOCAL_PORT, |port| &port.name)
    }

    fn label(&self, id: PortId) -> String {
        self.port_config(id).map_or_else(|| "gateway".into(), |port| format!("port {:?}", port.name))
    }
}

/// Whether the workers read the device through a file, so that its transmit queue is our receive queue.
fn is_tun_or_tap(backend: &str) -> bool {
    backend == "tun" || BACKENDS.iter().any(|it| it.name == backend && it.attachment == Attachment::OwnDevice)
}
