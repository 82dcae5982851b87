//! What RBF needs that changes while the router runs. Other threads publish, and workers take a snapshot.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use waybill_config::router::RouterConfig;
use waybill_linux::wake::Waker;
use waybill_rbf::attributes::RouterAttributes;
use waybill_rbf::certifiers::{Certifiers, Verdicts};
use waybill_rbf::route_cache::RouteCache;
use waybill_rbf::routes::{Neighbors, Routes};
use waybill_rbf::rule_sender::RuleSender;
use waybill_wire::port::PortId;

const MAX_NEIGHBOR_REQUESTS: usize = 1024;

pub type NeighborRequest = (PortId, IpAddr);

pub struct RbfTables {
    pub routes: ArcSwap<Routes>,
    neighbors: ArcSwap<Neighbors>,
    pub attributes: Arc<ArcSwap<RouterAttributes>>,
    /// The configured certifiers, with the authority's verdicts applied.
    pub certifiers: ArcSwap<Certifiers>,
    pub verdicts: ArcSwap<Verdicts>,
    epoch: AtomicU64,
    /// Locked once for a batch of the host's own packets, and for a return rule. Transit never touches it.
    book: Mutex<RuleSender>,
    neighbor_requests: SyncSender<NeighborRequest>,
    unclaimed_requests: Mutex<Option<Receiver<NeighborRequest>>>,
    wakers: Arc<[Waker]>,
}

/// One worker's snapshot.
pub struct View {
    epoch: u64,
    pub routes: RouteCache,
    pub neighbors: Arc<Neighbors>,
    pub attributes: Arc<RouterAttributes>,
    pub certifiers: Arc<Certifiers>,
}

impl Default for View {
    fn default() -> Self {
        Self {
            epoch: 0,
            routes: RouteCache::new(Arc::default()),
            neighbors: Arc::default(),
            attributes: Arc::default(),
            certifiers: Arc::default(),
        }
    }
}

impl RbfTables {
    pub fn new(config: &RouterConfig, wakers: &Arc<[Waker]>) -> Self {
        let (rbf, (neighbor_requests, requests)) = (config.rbf.as_ref(), sync_channel(MAX_NEIGHBOR_REQUESTS));
        Self {
            routes: ArcSwap::from_pointee(rbf.map(|rbf| rbf.routes(config.gateway.as_ref())).unwrap_or_default()),
            neighbors: ArcSwap::default(),
            attributes: Arc::new(ArcSwap::from_pointee(rbf.map(|rbf| rbf.attributes.clone()).unwrap_or_default())),
            certifiers: ArcSwap::from_pointee(rbf.map(|rbf| rbf.certifiers.clone()).unwrap_or_default()),
            verdicts: ArcSwap::default(),
            epoch: AtomicU64::new(1),
            book: Mutex::new(RuleSender::new(rbf.map_or(&[], |rbf| &rbf.given))),
            neighbor_requests,
            unclaimed_requests: Mutex::new(Some(requests)),
            wakers: Arc::clone(wakers),
        }
    }

    /// Routes and neighbours are published again by the threads that mirror them.
    pub fn reconfigure(&self, config: &RouterConfig) {
        self.book().reconfigure(config.rbf.as_ref().map_or(&[], |rbf| &rbf.given));
        self.set_verdicts(config, self.verdicts.load_full());
        self.set_attributes(config.rbf.as_ref().map(|rbf| rbf.attributes.clone()).unwrap_or_default());
    }

    /// The certifiers that the router would trust under this configuration.
    pub fn certifiers_under(&self, config: &RouterConfig) -> Certifiers {
        let after = |listed: &Certifiers| listed.after(&self.verdicts.load(), &self.certifiers.load());
        config.rbf.as_ref().map(|rbf| after(&rbf.certifiers)).unwrap_or_default()
    }

    pub fn set_verdicts(&self, config: &RouterConfig, verdicts: Arc<Verdicts>) {
        self.verdicts.store(verdicts);
        let certifiers = self.certifiers_under(config);
        self.book().gateway_rules.forget_unless(|rule| rule.is_from(&certifiers));
        self.publish(&self.certifiers, certifiers);
    }

    fn publish<T>(&self, table: &ArcSwap<T>, value: T) {
        table.store(Arc::new(value));
        self.notify_workers();
    }

    /// This also has workers retry the packets that wait for a name.
    pub fn notify_workers(&self) {
        self.epoch.fetch_add(1, Ordering::Release);
        self.wakers.iter().for_each(Waker::wake);
    }

    pub fn set_routes(&self, routes: Routes) {
        self.publish(&self.routes, routes);
    }

    pub fn set_neighbors(&self, neighbors: Neighbors) {
        if **self.neighbors.load() != neighbors {
            self.publish(&self.neighbors, neighbors);
        }
    }

    pub fn set_attributes(&self, attributes: RouterAttributes) {
        self.publish(&self.attributes, attributes);
    }

    /// Says whether anything has changed.
    #[inline]
    pub(crate) fn refresh(&self, view: &mut View) -> bool {
        let epoch = self.epoch.load(Ordering::Acquire);
        let is_stale = epoch != view.epoch;
        if is_stale {
            let routes = self.routes.load_full();
            if !view.routes.is_of(&routes) {
                view.routes = RouteCache::new(routes);
            }
            (view.epoch, view.neighbors, view.attributes) =
                (epoch, self.neighbors.load_full(), self.attributes.load_full());
            view.certifiers = self.certifiers.load_full();
        }
        is_stale
    }

    pub fn book(&self) -> MutexGuard<'_, RuleSender> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A request that finds no room is made again with a later packet.
    pub(crate) fn ask_for_neighbor(&self, request: NeighborRequest) {
        let _ = self.neighbor_requests.try_send(request);
    }

    /// For the one thread that answers them.
    pub fn take_neighbor_requests(&self) -> Option<Receiver<NeighborRequest>> {
        self.unclaimed_requests.lock().ok()?.take()
    }
}
