//! Keeps the workers' routes and neighbours the same as the kernel's, which BIRD, FRR or `ip route` may feed.
//!
//! Each table has a thread, which lasts as long as the process.

mod neighbors;
mod rib;
mod routes;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::warn;
use waybill_dataplane::router::Router;
use waybill_linux::netlink::{InterfaceIndex, Netlink};
use waybill_wire::port::PortId;

use self::neighbors::NeighborMirror;
use self::routes::RouteMirror;

const RETRY: Duration = Duration::from_secs(1);

pub struct KernelTables {
    routes: Arc<RouteMirror>,
    neighbors: Arc<NeighborMirror>,
}

impl KernelTables {
    /// Returns once both tables have been read.
    pub fn start(router: &Arc<Router>) -> Result<Self> {
        Ok(Self {
            routes: RouteMirror::start(router).context("cannot read the kernel's routes")?,
            neighbors: NeighborMirror::start(router).context("cannot read the kernel's neighbours")?,
        })
    }

    pub fn reconfigure(&self, router: &Arc<Router>) {
        if let Err(error) = self.routes.reconfigure(router).and(self.neighbors.reconfigure(router)) {
            warn!("cannot read the kernel's tables: {error}; the old ones stay in use");
        }
    }
}

/// How long to wait after reading a whole table, so that this never uses more than a fifth of a core.
fn rest_after(read: Duration) -> Duration {
    (read * 4).min(10 * RETRY)
}

fn ports_by_interface(router: &Router, netlink: &mut Netlink) -> io::Result<HashMap<InterfaceIndex, PortId>> {
    let gateway = router.config.gateway.iter().map(|gateway| (gateway.interface.as_str(), PortId::LOCAL));
    let mut ports = HashMap::new();
    for (name, id) in router.config.ports.iter().filter_map(|port| Some((port.interface()?, port.id))).chain(gateway) {
        ports.extend(netlink.link(name)?.map(|link| (link.index, id)));
    }
    Ok(ports)
}

fn warn_of_surplus(surplus: usize, limit: usize, what: &str) {
    if surplus > 0 {
        warn!("the kernel has {surplus} {what} more than the limit of {limit}, and those are not used");
    }
}
