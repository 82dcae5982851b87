//! Follows the kernel's routes change by change, and merges the configuration's over them.
//!
//! The kernel gives no notice of the routes that go with a link or an address. Then another thread reads the whole table,
//! while changes go on being applied, and those are applied to its result too.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tracing::warn;
use waybill_dataplane::router::Router;
use waybill_linux::background_drop::BackgroundDrop;
use waybill_linux::netlink::{
    InterfaceIndex, KernelHop, Link, Netlink, Placement, RouteChange, RouteChanges, RouteKind,
};
use waybill_linux::threads;
use waybill_rbf::routes::{NextHop, Place, Routes, Via};
use waybill_wire::ip_table::IpTable;
use waybill_wire::port::PortId;

use super::rib::{MAX_ROUTES, Rib};
use super::{RETRY, ports_by_interface, rest_after, warn_of_surplus};

/// Each new table empties the workers' caches of lookups, so changes are gathered for this long.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(20);
/// If more changes come during a read, its result is thrown away.
const MAX_CHANGES_DURING_READ: usize = 1 << 18;
/// The table is read again when it has met so many more kinds of route than twice those that it began with.
const SPARE_KINDS: usize = 4096;

/// What decides how the kernel's routes are used.
struct Overlay {
    router: Arc<Router>,
    ports: HashMap<InterfaceIndex, PortId>,
    configured: Routes,
    claimed: IpTable<()>,
}

impl Overlay {
    fn of(router: &Arc<Router>) -> io::Result<Arc<Self>> {
        let (rbf, gateway) = (router.config.rbf.as_ref(), router.config.gateway.as_ref());
        Ok(Arc::new(Self {
            router: Arc::clone(router),
            ports: ports_by_interface(router, &mut Netlink::open()?)?,
            configured: rbf.map(|rbf| rbf.routes(gateway)).unwrap_or_default(),
            claimed: rbf.map(|rbf| rbf.claimed_prefixes(gateway)).unwrap_or_default(),
        }))
    }

    /// `None` for a route that brings the host's packets to us, and says nothing of where they go next.
    fn place(&self, kind: &RouteKind) -> Option<Place> {
        let next_hop = |hop: &KernelHop| {
            Some(NextHop { port: *self.ports.get(&hop.interface)?, via: hop.gateway.map_or(Via::Link, Via::Router) })
        };
        Some(match kind {
            RouteKind::Local => Place::Own,
            RouteKind::Unicast { hops, mtu } => {
                let hops: Vec<_> = hops.iter().filter_map(next_hop).collect();
                hops.iter().all(|hop| hop.port != PortId::LOCAL).then(|| Place::behind(hops, *mtu))?
            }
            RouteKind::Unreachable | RouteKind::Throw => Place::Unreachable,
            RouteKind::Prohibit => Place::Prohibited,
            RouteKind::Blackhole => Place::Blackhole,
        })
    }

    /// Whether this interface has become a port's, or has stopped being one.
    fn is_outdated_by(&self, link: &Link) -> bool {
        let config = &self.router.config;
        let is_named = config.ports.iter().any(|port| port.interface() == Some(&link.name))
            || config.gateway.as_ref().is_some_and(|gateway| gateway.interface == link.name);
        is_named != self.ports.contains_key(&link.index)
    }
}

/// The kernel's routes, and what the workers are given for them.
struct Tables {
    overlay: Arc<Overlay>,
    rib: Rib,
    routes: Routes,
    kinds_at_start: usize,
}

impl Tables {
    fn read(overlay: Arc<Overlay>) -> io::Result<Self> {
        let mut rib = Rib::default();
        Netlink::open()?.each_route(|route| rib.add(&route, Placement::Last))?;
        warn_of_surplus(rib.surplus, MAX_ROUTES, "routes");
        let mut tables = Self { kinds_at_start: rib.kinds_seen(), overlay, rib, routes: Routes::default() };
        tables.rebuild();
        Ok(tables)
    }

    fn rebuild(&mut self) {
        self.routes = self.overlay.configured.clone();
        self.rib.prefixes().for_each(|prefix| select(&self.overlay, &self.rib, prefix, &mut self.routes));
    }

    /// Returns `false` if the table must be read again.
    fn apply(&mut self, change: &RouteChange) -> bool {
        let (prefix, is_known) = match change {
            RouteChange::Added(route, placement) => {
                let had_surplus = self.rib.surplus > 0;
                self.rib.add(route, *placement);
                (route.prefix, had_surplus || self.rib.surplus == 0)
            }
            RouteChange::Removed(route) => (route.prefix, self.rib.remove(route) && self.rib.surplus == 0),
            RouteChange::Link(Link { index, .. }) | RouteChange::Address(index) => {
                return !self.rib.may_use(*index) && !self.overlay.ports.contains_key(index);
            }
            RouteChange::Unknown => return false,
        };
        select(&self.overlay, &self.rib, prefix, &mut self.routes);
        is_known && self.rib.kinds_seen() <= 2 * self.kinds_at_start + SPARE_KINDS
    }

    fn publish(&mut self) {
        let local = self.rib.local.iter().rev().map(IpNet::addr);
        self.routes.addresses = self.overlay.configured.addresses.iter().copied().chain(local).collect();
        if self.overlay.router.config.rbf.is_some() {
            self.overlay.router.tables.set_routes(self.routes.clone());
        }
    }
}

/// The host's own addresses come first, then the configuration, and then the kernel's best route.
fn select(overlay: &Overlay, rib: &Rib, prefix: IpNet, routes: &mut Routes) {
    let learned =
        || rib.kinds_of(prefix).find_map(|kind| overlay.place(kind)).filter(|_| !overlay.claimed.covers(prefix));
    let own = rib.local.contains(&prefix).then_some(Place::Own);
    match own.or_else(|| overlay.configured.get(prefix).cloned()).or_else(learned) {
        Some(place) => routes.insert(prefix, &place),
        None => routes.remove(prefix),
    }
}

/// A read of the whole table that is under way.
struct Reading {
    thread: JoinHandle<io::Result<Tables>>,
    start: Instant,
    changes: Vec<RouteChange>,
}

pub struct RouteMirror(Mutex<Tables>);

impl RouteMirror {
    pub fn start(router: &Arc<Router>) -> io::Result<Arc<Self>> {
        // Watching starts first, so that no change falls between the first look and the first notice.
        let changes = RouteChanges::open()?;
        let mirror = Arc::new(Self(Mutex::new(Tables::read(Overlay::of(router)?)?)));
        mirror.tables().publish();
        let follower =
            Follower { mirror: Arc::clone(&mirror), reading: None, is_stale: false, rests_until: Instant::now() };
        threads::spawn("routes", || follower.run(changes))?;
        Ok(mirror)
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reconfigure(&self, router: &Arc<Router>) -> io::Result<()> {
        let mut tables = self.tables();
        tables.overlay = Overlay::of(router)?;
        tables.rebuild();
        tables.publish();
        Ok(())
    }
}

struct Follower {
    mirror: Arc<RouteMirror>,
    reading: Option<Reading>,
    /// Whether a read must start, once any other has ended.
    is_stale: bool,
    rests_until: Instant,
}

impl Follower {
    fn run(mut self, mut source: RouteChanges) {
        loop {
            source.wait((self.is_stale || self.reading.is_some()).then_some(PUBLISH_INTERVAL));
            let (changes, has_more) = source.read();
            if let Err(error) = self.turn(changes) {
                warn!("cannot read the kernel's routes: {error}; the old ones stay in use");
                (self.is_stale, self.rests_until) = (true, Instant::now() + RETRY);
            }
            if !has_more {
                std::thread::sleep(PUBLISH_INTERVAL);
            }
        }
    }

    fn turn(&mut self, changes: Vec<RouteChange>) -> io::Result<()> {
        let mut tables = self.mirror.tables();
        changes.iter().for_each(|change| self.is_stale |= !tables.apply(change));
        let has_new_port =
            changes.iter().any(|it| matches!(it, RouteChange::Link(link) if tables.overlay.is_outdated_by(link)));
        if !changes.is_empty() {
            tables.publish();
        }
        if let Some(reading) = &mut self.reading {
            reading.changes.extend(changes.into_iter().take(MAX_CHANGES_DURING_READ - reading.changes.len()));
        }
        if has_new_port {
            tables.overlay = Overlay::of(&tables.overlay.router)?;
            tables.rebuild();
            tables.publish();
        }
        if let Some(Reading { thread, start, changes }) = self.reading.take_if(|it| it.thread.is_finished()) {
            self.rests_until = Instant::now() + rest_after(start.elapsed());
            let mut fresh = thread.join().expect("a panic ends the daemon")?;
            self.is_stale |= changes.len() == MAX_CHANGES_DURING_READ;
            if changes.len() < MAX_CHANGES_DURING_READ {
                if !Arc::ptr_eq(&fresh.overlay, &tables.overlay) {
                    fresh.overlay = Arc::clone(&tables.overlay);
                    fresh.rebuild();
                }
                // Any of these that needs another read has asked for it already.
                changes.iter().for_each(|change| _ = fresh.apply(change));
                std::mem::swap(&mut *tables, &mut fresh);
                tables.publish();
            }
            // To free a full table takes longer than a change may wait.
            drop(BackgroundDrop::new(fresh));
        }
        if self.is_stale && self.reading.is_none() && Instant::now() >= self.rests_until {
            let overlay = Arc::clone(&tables.overlay);
            let thread = threads::spawn("routes", || Tables::read(overlay))?;
            (self.reading, self.is_stale) =
                (Some(Reading { thread, start: Instant::now(), changes: Vec::new() }), false);
        }
        Ok(())
    }
}
