//! Reads the kernel's neighbours again after any change, and has it find those that workers ask for.

use std::io;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tracing::warn;
use waybill_dataplane::router::Router;
use waybill_dataplane::shared::rbf_tables::NeighborRequest;
use waybill_linux::netlink::{Netlink, TableWatch};
use waybill_linux::threads;
use waybill_rbf::routes::{Neighbor, Neighbors};

use super::{RETRY, ports_by_interface, rest_after, warn_of_surplus};

const MAX_NEIGHBORS: usize = 1 << 16;

/// It is locked during a read, so that a read under an old configuration is never published last.
pub struct NeighborMirror(Mutex<Arc<Router>>);

impl NeighborMirror {
    pub fn start(router: &Arc<Router>) -> io::Result<Arc<Self>> {
        // Watching starts first, so that no change falls between the first look and the first notice.
        let (watch, mirror) = (TableWatch::neighbors()?, Arc::new(Self(Mutex::new(Arc::clone(router)))));
        mirror.read()?;
        let requests =
            router.tables.take_neighbor_requests().ok_or_else(|| io::Error::other("they are mirrored already"))?;
        let (follower, resolver, netlink) = (Arc::clone(&mirror), Arc::clone(&mirror), Netlink::open()?);
        threads::spawn("neighbours", move || follower.follow(&watch))?;
        threads::spawn("resolver", move || resolver.resolve(&requests, netlink))?;
        Ok(mirror)
    }

    fn router(&self) -> MutexGuard<'_, Arc<Router>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reconfigure(&self, router: &Arc<Router>) -> io::Result<()> {
        *self.router() = Arc::clone(router);
        self.read()
    }

    fn follow(&self, watch: &TableWatch) {
        loop {
            watch.wait();
            let start = Instant::now();
            while let Err(error) = self.read() {
                warn!("cannot read the kernel's neighbours: {error}; the old ones stay in use");
                std::thread::sleep(RETRY);
            }
            std::thread::sleep(rest_after(start.elapsed()));
        }
    }

    fn read(&self) -> io::Result<()> {
        let (router, mut netlink) = (self.router(), Netlink::open()?);
        let (ports, mut neighbors, mut surplus) = (ports_by_interface(&router, &mut netlink)?, Neighbors::new(), 0);
        netlink.each_neighbor(|found| match ports.get(&found.interface) {
            Some(_) if neighbors.len() == MAX_NEIGHBORS => surplus += 1,
            Some(port) => {
                _ = neighbors.insert((*port, found.address), Neighbor { mac: found.mac, is_stale: found.is_stale })
            }
            None => {}
        })?;
        warn_of_surplus(surplus, MAX_NEIGHBORS, "neighbours");
        router.tables.set_neighbors(neighbors);
        Ok(())
    }

    /// A request that fails shows as `no_neighbor` drops, and is made again with a later packet.
    fn resolve(&self, requests: &Receiver<NeighborRequest>, mut netlink: Netlink) {
        for (id, address) in requests {
            let config = Arc::clone(&self.router().config);
            if let Some(Ok(Some(link))) = config.port(id).and_then(|it| it.interface()).map(|name| netlink.link(name)) {
                let _ = netlink.use_neighbor(link.index, address);
            }
        }
    }
}
